package lab

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"slices"

	"github.com/vishvananda/netlink"
)

// LinkOptions are all optional.
type LinkOptions struct {
	// NameA and NameB name the interfaces. Each is named after the node at its other end by default.
	NameA, NameB string
	MTU          int // default 1500
	// Prefix is a /64, in which A is ::1 and B is ::2. By default each link has a new one.
	Prefix string
	// Wire puts a namespace in the link, for [Link.Drop] and [Link.Delay]. Its ends cut
	// aggregates into segments, as network cards do, unless Aggregates is set.
	Wire, Aggregates bool
}

// Link joins two nodes. It has a direction, from A to B, for what is done to its packets.
type Link struct {
	A, B *Iface
	// In and Out are the wire's ports that face A and B; nil without a wire.
	In, Out *Iface

	reverse *Link
	line    *DelayLine
	hooks   int
}

// Reverse returns the same link, from B to A.
func (k *Link) Reverse() *Link { return k.reverse }

// SetMTU changes the MTU of the whole link.
func (k *Link) SetMTU(mtu int) {
	k.A.Node.t.Helper()
	for _, i := range []*Iface{k.A, k.B, k.In, k.Out} {
		if i != nil {
			i.SetMTU(mtu)
		}
	}
}

// Link joins two nodes by veth. It carries packets as soon as it returns.
func (l *Lab) Link(a, b *Node, o LinkOptions) *Link {
	l.t.Helper()
	nameA, nameB := cmp.Or(o.NameA, a.freeName(b.Name)), cmp.Or(o.NameB, b.freeName(a.Name))
	k := &Link{}
	if o.Wire {
		wire := l.newSwitch(a.Name+"-"+b.Name, false)
		k.A, k.In = l.plug(a, nameA, wire, o.MTU)
		k.B, k.Out = l.plug(b, nameB, wire, o.MTU)
		if !o.Aggregates {
			k.A.CutAggregates()
			k.B.CutAggregates()
		}
	} else {
		k.A, k.B = l.veth(a, nameA, b, nameB, o.MTU)
	}
	k.reverse = &Link{A: k.B, B: k.A, In: k.Out, Out: k.In, reverse: k}
	l.subnet(o.Prefix, k.A, k.B)
	return k
}

// Bridge joins nodes in one subnet, by interfaces of the given name. It
// returns them in the nodes' order, with addresses from ::1 up. It floods multicast.
func (l *Lab) Bridge(name string, mtu int, nodes ...*Node) []*Iface {
	l.t.Helper()
	sw := l.newSwitch(name, false)
	ifaces := make([]*Iface, len(nodes))
	for k, n := range nodes {
		ifaces[k], _ = l.plug(n, name, sw, mtu)
	}
	l.subnet("", ifaces...)
	return ifaces
}

// HubAddr is the address of [Lab.Hub] on the management network.
const HubAddr = "2001:db8:ffff::ffff"

// Hub returns the node at the centre of the management network.
func (l *Lab) Hub() *Node {
	l.t.Helper()
	if l.hub == nil {
		l.hub = l.newSwitch("hub", true)
		l.hub.mgmt = l.hub.Iface(bridgeName)
		l.hub.ifaces = []*Iface{l.hub.mgmt}
		l.hub.mgmt.AddAddr(HubAddr + "/64")
	}
	return l.hub
}

// Mgmt returns the node's interface on the management network, which it joins
// at the first call: "mgmt", with the address 2001:db8:ffff::ID.
func (n *Node) Mgmt() *Iface {
	n.t.Helper()
	if hub := n.lab.Hub(); n.mgmt == nil {
		n.mgmt, _ = n.lab.plug(n, "mgmt", hub, 0)
		n.mgmt.AddAddr(fmt.Sprintf("2001:db8:ffff::%d/64", n.ID))
		for _, other := range append([]*Node{hub}, n.lab.nodes...) {
			if other != n && other.mgmt != nil {
				other.mgmt.learn(n.mgmt.Addr, n.mgmt.MAC)
				n.mgmt.learn(other.mgmt.Addr, other.mgmt.MAC)
			}
		}
	}
	return n.mgmt
}

func (n *Node) freeName(base string) string {
	base = base[:min(len(base), 13)]
	name := base
	for k := 2; slices.ContainsFunc(n.ifaces, func(i *Iface) bool { return i.Name == name }); k++ {
		name = fmt.Sprint(base, k)
	}
	return name
}

func (l *Lab) newMAC() net.HardwareAddr {
	l.links++
	return net.HardwareAddr{2, 0, 0, 0, byte(l.links >> 8), byte(l.links)}
}

func (l *Lab) veth(a *Node, nameA string, b *Node, nameB string, mtu int) (*Iface, *Iface) {
	l.t.Helper()
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MTU, attrs.HardwareAddr = nameA, cmp.Or(mtu, 1500), l.newMAC()
	// The kernel takes up to a second to notice the carrier of a veth whose ends have the same index.
	attrs.Index = 1000 + l.links
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerNamespace, veth.PeerHardwareAddr = nameB, netlink.NsFd(b.ns), l.newMAC()
	check(l.t, a.Netlink.LinkAdd(veth), fmt.Sprintf("join %s/%s to %s/%s by veth", a.Name, nameA, b.Name, nameB))
	ends := []*Iface{a.Iface(nameA), b.Iface(nameB)}
	for _, i := range ends {
		i.check(i.Node.Netlink.LinkSetUp(i.link()), "bring up")
	}
	for _, i := range ends {
		i.waitUp()
	}
	return ends[0], ends[1]
}

const bridgeName = "bridge"

// newSwitch makes a namespace with a bridge that passes every frame as it is.
func (l *Lab) newSwitch(name string, addressed bool) *Node {
	l.t.Helper()
	n := l.namespace(name)
	if !addressed {
		n.Sysctl("net/ipv6/conf/default/disable_ipv6", "1")
	}
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.HardwareAddr, attrs.Flags = bridgeName, l.newMAC(), net.FlagUp
	check(l.t, n.Netlink.LinkAdd(&netlink.Bridge{LinkAttrs: attrs, MulticastSnooping: new(false)}), "add a bridge")
	n.Do(func() error {
		// br_netfilter, where it is loaded, drops malformed packets.
		err := os.WriteFile("/proc/sys/net/bridge/bridge-nf-call-ip6tables", []byte("0"), 0)
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
	return n
}

// plug joins a node to a switch, and returns its interface and the switch's port.
func (l *Lab) plug(n *Node, name string, sw *Node, mtu int) (iface, port *Iface) {
	l.t.Helper()
	iface, port = l.veth(n, name, sw, fmt.Sprint("port", l.links), mtu)
	port.check(sw.Netlink.LinkSetMasterByIndex(port.link(), sw.Iface(bridgeName).Index), "bridge")
	if sw.mgmt != nil {
		sw.mgmt.waitUp()
	}
	return iface, port
}

// subnet gives addresses to interfaces that reach each other.
func (l *Lab) subnet(prefix string, ifaces ...*Iface) {
	l.t.Helper()
	p, err := netip.ParsePrefix(cmp.Or(prefix, fmt.Sprintf("2001:db8:%x::/64", 0x100+len(l.subnets))))
	check(l.t, err, "a link's prefix")
	addr := p.Masked().Addr()
	for k, i := range ifaces {
		i.peers = slices.Delete(slices.Clone(ifaces), k, k+1)
		i.Node.ifaces = append(i.Node.ifaces, i)
		addr = addr.Next()
		i.AddAddr(netip.PrefixFrom(addr, p.Bits()).String())
	}
	l.subnets = append(l.subnets, ifaces)
}
