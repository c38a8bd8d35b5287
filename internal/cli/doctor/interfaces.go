package doctor

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath"
	machine "github.com/altmark/altmark/internal/datapath/links"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
)

// ipv6Setting reads a sysctl of one interface, or of "all". It is empty where IPv6 is absent.
func ipv6Setting(name, key string) string {
	value, _ := os.ReadFile(filepath.Join("/proc/sys/net/ipv6/conf", name, key))
	return strings.TrimSpace(string(value))
}

func (r *Report) interfaces(a *config.Agent) {
	links, err := datapath.ListLinks(&a.Node)
	if err != nil {
		r.add(Fail, "interfaces", err.Error(), "allow netlink sockets, which the agent needs too")
		return
	}
	find := func(side string, names []string) (usable []*netlink.LinkAttrs) {
		for _, name := range names {
			if link := r.link(side, name, links); link != nil {
				usable = append(usable, link)
			}
		}
		return usable
	}
	core, edge := find("core", a.Node.Core), find("edge", a.Node.Edge)
	if len(a.Node.Edge) > 0 && ipv6Setting("all", "forwarding") == "0" {
		r.add(Warn, "forwarding", "edge interfaces are named, but this machine does not forward IPv6",
			"on a router, `sysctl -w net.ipv6.conf.all.forwarding=1`; on a host, leave edge out")
	}
	r.hashing(core)
	r.headroom(a, core, edge)
	for _, link := range core {
		r.offloads(link)
	}
	r.routes(a, links)
}

// hashing is for a node that may forward marked packets. A source marks after it has routed.
func (r *Report) hashing(core []*netlink.LinkAttrs) {
	if len(core) < 2 || ipv6Setting("all", "forwarding") == "0" {
		return
	}
	hashed := machine.HashedByNextHeader()
	for _, link := range core {
		if slices.Contains(hashed, link.Index) {
			r.add(Warn, "multipath "+link.Name, machine.UnevenHash, "`sysctl -w net.ipv6.fib_multipath_hash_policy=1`, if marked packets pass through this node")
		}
	}
}

// link returns an interface if the agent can attach to it.
func (r *Report) link(side, name string, links []netlink.Link) *netlink.LinkAttrs {
	check := side + " " + name
	i := slices.IndexFunc(links, func(l netlink.Link) bool { return machine.HasName(l, name) })
	if i < 0 {
		r.add(Fail, check, "there is no such interface", "correct the name, which `ip -br link` shows; a running agent takes the interface up when it appears")
		return nil
	}
	switch link := links[i].Attrs(); {
	case link.EncapType != "ether":
		r.add(Fail, check, "it has no Ethernet header", "name the Ethernet interface beneath it, or leave it out")
		return nil
	case link.Flags&net.FlagUp == 0:
		r.add(Warn, check, "it is down", "`ip link set "+name+" up`")
	case link.RawFlags&unix.IFF_LOWER_UP == 0:
		r.add(Warn, check, "it has no carrier", "check the cable, and the link's other end")
	case link.MasterIndex != 0 && !isVRF(links, link.MasterIndex):
		master := linkName(links, link.MasterIndex)
		r.add(Warn, check, "it is a port of "+master+", and roles follow the routes", "name "+master+" instead")
	case link.MTU < option.MinMTU:
		r.add(Fail, check, fmt.Sprintf("its MTU of %d is too small for IPv6", link.MTU), "`ip link set "+name+" mtu 1500`")
	case ipv6Setting(link.Name, "disable_ipv6") != "0":
		r.add(Fail, check, "IPv6 is off on it", "`sysctl -w net/ipv6/conf/"+link.Name+"/disable_ipv6=0`")
	case side == "core" && machine.HasBlindFilter(links[i]):
		r.add(Warn, check, machine.BlindFilter, "replace the filter, or classify by the firewall mark")
	default:
		r.ok(check, "up, MTU %d", link.MTU)
	}
	return links[i].Attrs()
}

func linkName(links []netlink.Link, index int) string {
	if i := slices.IndexFunc(links, func(l netlink.Link) bool { return l.Attrs().Index == index }); i >= 0 {
		return links[i].Attrs().Name
	}
	return ""
}

func isVRF(links []netlink.Link, index int) bool {
	return slices.ContainsFunc(links, func(l netlink.Link) bool { return l.Attrs().Index == index && l.Type() == "vrf" })
}

// growth is the most that marking adds to a packet of a flow.
func growth(f *config.Flow) int {
	const outerHeader = 40
	mark := option.Mark{Monitor: f.Option == config.FlowMonitor}
	if f.Model == record.ModelEnd {
		mark.Ext = option.ExtPrevious | option.ExtTimestamp
	}
	if f.TunnelTo.IsValid() {
		return outerHeader + mark.Growth()
	}
	return mark.Growth()
}

// headroom checks that the largest packet from an edge still fits each core interface once it is marked.
func (r *Report) headroom(a *config.Agent, core, edge []*netlink.LinkAttrs) {
	added, largest := 0, 0
	for i := range a.Flows {
		added = max(added, growth(&a.Flows[i]))
	}
	for _, link := range edge {
		largest = max(largest, link.MTU)
	}
	if added == 0 {
		return // this node marks nothing
	}
	for _, link := range core {
		switch check := "MTU of " + link.Name; {
		case link.MTU-added < option.MinMTU:
			r.add(Warn, check, fmt.Sprintf("packets over %d bytes go unmarked, and senders cannot be asked to go below %d", link.MTU-added, option.MinMTU),
				fmt.Sprintf("raise the MTU to %d or more, on the whole core path", max(largest, option.MinMTU)+added))
		case largest == 0:
			r.add(Note, check, fmt.Sprintf("marking adds %d bytes, so a packet over %d goes unmarked, and its sender is asked for smaller ones", added, link.MTU-added),
				fmt.Sprintf("nothing is needed; to mark from the first packet, give the flows' routes `mtu %d`", link.MTU-added))
		case link.MTU < largest+added:
			r.add(Warn, check, fmt.Sprintf("no room for %d bytes of marking on a %d-byte packet: it goes unmarked, and its sender is asked for smaller ones", added, largest),
				fmt.Sprintf("`ip link set %s mtu %d`, and the same on the whole core path", link.Name, largest+added))
		default:
			r.ok(check, "%d has room for %d bytes of marking on a %d-byte packet", link.MTU, added, largest)
		}
	}
}

// The limits of the check of routes: flows looked up, and findings made.
const (
	routedFlows = 1000
	strayFlows  = 5
)

// routes checks that each flow's destination is routed by a core interface, which is what makes this node its source.
func (r *Report) routes(a *config.Agent, links []netlink.Link) {
	checked, stray := 0, 0
	for i := 0; i < min(len(a.Flows), routedFlows) && stray < strayFlows; i++ {
		f := &a.Flows[i]
		to := f.Match.Dst
		if f.TunnelTo.IsValid() {
			to = netip.PrefixFrom(f.TunnelTo, f.TunnelTo.BitLen())
		}
		if !to.IsValid() || to.Addr().IsMulticast() {
			continue
		}
		checked++
		if detail := strayRoute(to, a.Node.Core, links); detail != "" {
			stray++
			r.add(Warn, "flow "+f.Name, detail, "only packets that leave by a core interface are marked: check the routes and core, unless policy routing takes them there")
		}
	}
	if checked > 0 && stray == 0 {
		r.ok("routes", "the flows' destinations are routed by core interfaces (%d checked)", checked)
	}
}

func strayRoute(to netip.Prefix, core []string, links []netlink.Link) string {
	// The first address of a connected prefix is the router's own anycast address, so take the last.
	last := to.Addr().As16()
	for bit := to.Bits(); bit < 128; bit++ {
		last[bit/8] |= 0x80 >> (bit % 8)
	}
	routes, err := netlink.RouteGet(last[:])
	if err != nil || len(routes) == 0 {
		return fmt.Sprintf("there is no route to %s", to)
	}
	if name := linkName(links, routes[0].LinkIndex); !slices.Contains(core, name) {
		return fmt.Sprintf("%s is routed by %s, which is not a core interface", to, name)
	}
	return ""
}
