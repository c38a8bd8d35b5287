package doctor

import (
	"fmt"
	"net"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath"
	machine "github.com/altmark/altmark/internal/datapath/links"
	"github.com/altmark/altmark/internal/wire/option"
)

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
	r.forwarding(a, edge)
	r.reversePath(a, core)
	r.hashing(core)
	r.headroom(a, core, edge)
	for _, link := range core {
		r.offloads(link)
	}
	r.cutting(core, links)
	r.routes(a, links)
}

// mayTransit reports whether the node could forward IPv6 from one core interface to another.
func mayTransit(core []*netlink.LinkAttrs) bool {
	return len(core) >= 2 && ipv6.setting("all", "forwarding") != "0"
}

// hashing is for a node that may forward marked packets. A source marks after it has routed.
func (r *Report) hashing(core []*netlink.LinkAttrs) {
	if !mayTransit(core) {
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
	case !machine.CanUse(links[i]):
		r.add(Fail, check, "it is a "+link.EncapType+" link, with neither Ethernet headers nor bare IP packets", "leave it out")
		return nil
	case link.Flags&net.FlagUp == 0:
		r.add(Warn, check, "it is down", "`ip link set "+name+" up`")
	case link.RawFlags&unix.IFF_LOWER_UP == 0:
		r.add(Warn, check, "it has no carrier", "check the cable, and the link's other end")
	case link.MasterIndex != 0 && machine.VRFOf(links[i], links) == 0:
		master := linkName(links, link.MasterIndex)
		r.add(Warn, check, "it is a port of "+master+", and roles follow the routes", "name "+master+" instead")
	case ipv6.setting(link.Name, "disable_ipv6") != "0" && ipv4.addresses(link):
		r.add(Note, check, fmt.Sprintf("up, MTU %d, with IPv4 only", link.MTU), `nothing is needed; marks cross it with encap = "udp"`)
	case link.MTU < option.MinMTU:
		r.add(Fail, check, fmt.Sprintf("its MTU of %d is too small for IPv6", link.MTU), "`ip link set "+name+" mtu 1500`")
	case ipv6.setting(link.Name, "disable_ipv6") != "0":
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
