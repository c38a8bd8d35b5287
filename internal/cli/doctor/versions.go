package doctor

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/netdump"
	"github.com/altmark/altmark/internal/wire/option"
)

// version is one of IP.
type version string

const ipv4, ipv6 version = "IPv4", "IPv6"

func versionOf(f *config.Flow) version {
	if f.Match.Is4() {
		return ipv4
	}
	return ipv6
}

// setting reads a sysctl of one interface, or of "all". It is empty where the version is absent.
func (v version) setting(name, key string) string {
	value, _ := os.ReadFile(filepath.Join("/proc/sys/net", strings.ToLower(string(v)), "conf", name, key))
	return strings.TrimSpace(string(value))
}

// leastMTU is the size below which no sender can be asked to go.
func (v version) leastMTU() int { return option.LeastMTU(v == ipv4) }

// addresses reports whether an interface has an address of the version that can be routed.
func (v version) addresses(link *netlink.LinkAttrs) bool {
	family := netlink.FAMILY_V6
	if v == ipv4 {
		family = netlink.FAMILY_V4
	}
	all, _ := netdump.AddressesOf(family) // a version that cannot be listed is absent
	return slices.ContainsFunc(all, func(a netlink.Addr) bool { return a.LinkIndex == link.Index && a.IP.IsGlobalUnicast() })
}

// forwarding checks that a node with edges forwards its flows' versions. Without flows, the edges' addresses tell the version.
func (r *Report) forwarding(a *config.Agent, edge []*netlink.LinkAttrs) {
	if len(a.Node.Edge) == 0 {
		return
	}
	needed := map[version]bool{}
	for i := range a.Flows {
		needed[versionOf(&a.Flows[i])] = true
	}
	if len(needed) == 0 {
		only4 := slices.ContainsFunc(edge, ipv4.addresses) && !slices.ContainsFunc(edge, ipv6.addresses)
		needed[ipv4], needed[ipv6] = only4, !only4
	}
	for _, v := range []version{ipv6, ipv4} {
		if needed[v] && v.setting("all", "forwarding") == "0" {
			r.add(Warn, "forwarding", "edge interfaces are named, but this machine does not forward "+string(v),
				fmt.Sprintf("on a router, `sysctl -w net.%s.conf.all.forwarding=1`; on a host, leave edge out", strings.ToLower(string(v))))
		}
	}
}

// reversePath is for a node that ends tunnels. An unwrapped packet arrives by the tunnel's interface, with its own source address.
func (r *Report) reversePath(a *config.Agent, core []*netlink.LinkAttrs) {
	const strict = "1"
	for _, link := range core {
		// The kernel goes by the greater of the two.
		if len(a.Tunnel.Allow) > 0 && max(ipv4.setting("all", "rp_filter"), ipv4.setting(link.Name, "rp_filter")) == strict {
			r.add(Warn, "rp_filter "+link.Name, "it is strict, so an unwrapped IPv4 packet is dropped unless the route back to its sender leaves by "+link.Name,
				"check the routes to the flows' senders, or `sysctl -w net/ipv4/conf/"+link.Name+"/rp_filter=2`")
		}
	}
}
