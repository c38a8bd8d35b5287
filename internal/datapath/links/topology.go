package links

import (
	"bytes"
	"net"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/bpf"
)

// place is what an interface is to the kernel programs.
type place struct {
	link       netlink.Link
	role       bpf.Role
	flags      bpf.LinkFlags
	configured bool
	// exit is set where packets can leave the domain: by an edge, or by an interface that is neither core nor edge.
	exit bool
}

func (p *place) name() string { return p.link.Attrs().Name }

// takesCoreFrames is true of a core interface, and of one that lies on a core interface.
func (p *place) takesCoreFrames() bool { return p.flags&bpf.LinkInward != 0 && p.link.Type() != "vrf" }

// isInDomain is true of a configured interface, and of one that lies on a core interface.
func (p *place) isInDomain() bool { return p.configured || p.takesCoreFrames() }

// topology says how the machine's interfaces relate to the configured ones.
type topology struct {
	places map[int]*place // by index, for every interface
	claims []bpf.Claim
}

// newTopology does no I/O.
func newTopology(found []iface, links []netlink.Link) *topology {
	t := &topology{places: make(map[int]*place, len(links))}
	for _, link := range links {
		t.places[link.Attrs().Index] = &place{link: link}
	}
	for _, i := range found {
		if i.link == nil {
			continue
		}
		p := t.places[i.index()]
		if p.configured = true; i.core {
			p.role, p.flags = bpf.Core, bpf.LinkCore|bpf.LinkInward
		} else {
			p.role, p.flags, p.exit = bpf.Edge, bpf.LinkEdge|bpf.LinkEnds, true
		}
	}
	// Each interface that takes a core interface's frames may have others on top of it in turn.
	for done, more := map[*place]bool{}, true; more; {
		more = false
		for _, p := range t.places {
			if p.takesCoreFrames() && !done[p] {
				done[p], more = true, true
				t.addMaster(p)
				t.addUppers(p)
			}
		}
	}
	for _, p := range t.places {
		if p.role == bpf.Master {
			t.finishMaster(p)
		} else if p.flags == 0 {
			t.addOther(p)
		}
	}
	for _, p := range t.places {
		if p.role == bpf.Core {
			t.spareLowers(p)
		}
	}
	return t
}

// spareLowers keeps the programs off the interfaces that carry p's frames. A program there could not
// tell those from packets that leave the domain, and would unmark them. Netfilter's forward hook can.
func (t *topology) spareLowers(p *place) {
	a := p.link.Attrs()
	for _, lower := range t.places {
		isParent := lower.link.Attrs().Index == a.ParentIndex && a.NetNsID < 0 && slices.Contains(untaggedUppers, p.link.Type())
		if isParent && lower.role == bpf.Other {
			lower.role = bpf.Unhooked
		}
		if isParent || lower.link.Attrs().MasterIndex == a.Index {
			t.spareLowers(lower)
		}
	}
}

// untaggedUppers are the kinds of interface whose frames leave by their parent unchanged.
var untaggedUppers = []string{"macvlan", "macvtap", "ipvlan", "ipvtap"}

func isUp(link netlink.Link) bool { return link.Attrs().Flags&net.FlagUp != 0 }

func isEthernet(link netlink.Link) bool { return link.Attrs().EncapType == "ether" }

// isBare is true of an interface whose frames are IP packets, such as WireGuard, tun, xfrm, GRE and PPP. The last two are GRE over IPv6, and a modem's raw IP.
func isBare(link netlink.Link) bool {
	return slices.Contains([]string{"none", "tunnel6", "sit", "ipip", "gre", "ppp", "unknown823", "unknown519"}, link.Attrs().EncapType)
}

// CanUse reports whether an interface can be core or edge.
func CanUse(link netlink.Link) bool { return isEthernet(link) || isBare(link) }

// isPipe is true of both ends of a pipe.
func isPipe(link netlink.Link) bool {
	return link.Type() == "veth" && pipeName.MatchString(strings.TrimSuffix(link.Attrs().Name, "x"))
}

func macOf(link netlink.Link) (mac [6]byte) {
	copy(mac[:], link.Attrs().HardwareAddr)
	return mac
}

// addUppers follows the VLAN, macvlan and ipvlan interfaces of lower.
func (t *topology) addUppers(lower *place) {
	index := lower.link.Attrs().Index
	for _, p := range t.places {
		a := p.link.Attrs()
		if a.ParentIndex != index || a.NetNsID >= 0 || !isUp(p.link) {
			continue
		}
		role := bpf.Stacked
		switch link := p.link.(type) {
		case *netlink.Vlan:
			t.claims = append(t.claims, bpf.Claim{Index: index, VLAN: uint16(link.VlanId)})
		case *netlink.Macvlan, *netlink.Macvtap, *netlink.IPVlan, *netlink.IPVtap:
			t.claims = append(t.claims, bpf.Claim{Index: index, MAC: macOf(link)})
			p.flags |= bpf.LinkEchoes
			if bytes.Equal(a.HardwareAddr, lower.link.Attrs().HardwareAddr) {
				role = bpf.Other // the lower interface cannot tell these frames from its own, and counts them
			}
		default:
			continue
		}
		if !p.configured {
			p.role, p.exit = role, true
			p.flags |= bpf.LinkStacked | bpf.LinkInward
		}
	}
}

// addMaster follows the bridge, the bond or the VRF that port belongs to.
func (t *topology) addMaster(port *place) {
	master := t.places[port.link.Attrs().MasterIndex]
	switch {
	case master == nil || master.role == bpf.Edge:
	case master.link.Type() == "vrf":
		master.flags |= bpf.LinkInward // past routing, its packets are known by its index
	case isUp(master.link) && slices.Contains([]string{"bridge", "bond", "team"}, master.link.Type()):
		port.flags |= bpf.LinkPort
		master.flags |= bpf.LinkInward | bpf.LinkEchoes
		if !master.configured {
			master.role = bpf.Master
		}
		t.claims = append(t.claims, bpf.Claim{Index: port.link.Attrs().Index, MAC: macOf(master.link)})
		if master.link.Type() != "bridge" || t.allPorts(master, func(p *place) bool { return p.configured }) {
			port.flags |= bpf.LinkEnclosed
		}
	}
}

// finishMaster makes a master part of the core if all its ports are.
func (t *topology) finishMaster(master *place) {
	if t.allPorts(master, func(p *place) bool { return p.role == bpf.Core }) {
		master.flags |= bpf.LinkCore
	} else {
		master.exit = true
	}
}

func (t *topology) allPorts(master *place, are func(*place) bool) bool {
	for _, p := range t.places {
		if p.link.Attrs().MasterIndex == master.link.Attrs().Index && !are(p) {
			return false
		}
	}
	return true
}

// addOther deals with an interface that has nothing to do with the configured ones.
func (t *topology) addOther(p *place) {
	a := p.link.Attrs()
	master := t.places[a.MasterIndex]
	if isPipe(p.link) || p.link.Type() == "ifb" {
		p.flags = bpf.LinkRequeues
		return
	}
	if a.Flags&net.FlagLoopback != 0 || p.link.Type() == "vrf" || master != nil && master.link.Type() != "vrf" {
		return // no route leads out of the node by it
	}
	p.exit = true
	if CanUse(p.link) {
		p.role = bpf.Other
	}
}

// tableOf returns the routing table with the local routes for packets that come by an interface.
func (t *topology) tableOf(p *place) uint32 {
	if master := t.places[p.link.Attrs().MasterIndex]; master != nil {
		if vrf, ok := master.link.(*netlink.Vrf); ok {
			return vrf.Table
		}
	}
	return unix.RT_TABLE_LOCAL
}

// flagsOf returns an interface's flags, or none for an unknown index.
func (t *topology) flagsOf(index int) bpf.LinkFlags {
	if p := t.places[index]; p != nil {
		return p.flags
	}
	return 0
}
