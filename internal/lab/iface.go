package lab

import (
	"net"
	"net/netip"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Iface is a network interface.
type Iface struct {
	Node  *Node
	Name  string
	Index int
	MAC   net.HardwareAddr
	// Addr is its first address, and Prefix that address's subnet.
	Addr   netip.Addr
	Prefix netip.Prefix

	peers []*Iface // the others on its link or bridge
}

// Iface returns an interface by name, whoever made it.
func (n *Node) Iface(name string) *Iface {
	n.t.Helper()
	link, err := n.Netlink.LinkByName(name)
	check(n.t, err, "find "+name+" in "+n.Name)
	for _, i := range n.ifaces {
		if i.Index == link.Attrs().Index {
			return i
		}
	}
	return &Iface{Node: n, Name: name, Index: link.Attrs().Index, MAC: link.Attrs().HardwareAddr}
}

// Addr returns the node's address on its first link.
func (n *Node) Addr() netip.Addr {
	n.t.Helper()
	if len(n.ifaces) == 0 {
		n.t.Fatalf("%s has no link", n.Name)
	}
	return n.ifaces[0].Addr
}

func (i *Iface) String() string { return i.Node.Name + "/" + i.Name }

func (i *Iface) link() netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: i.Index, Name: i.Name}}
}

func (i *Iface) check(err error, what string) {
	i.Node.t.Helper()
	check(i.Node.t, err, what+" "+i.String())
}

// Attrs returns what the kernel says of the interface now, with its counters.
func (i *Iface) Attrs() *netlink.LinkAttrs {
	i.Node.t.Helper()
	link, err := i.Node.Netlink.LinkByIndex(i.Index)
	i.check(err, "read")
	return link.Attrs()
}

// AddAddr adds an address such as 2001:db8:1::5/64, usable at once, and
// tells the neighbours.
func (i *Iface) AddAddr(cidr string) netip.Addr {
	i.Node.t.Helper()
	p, err := netip.ParsePrefix(cidr)
	i.check(err, "add an address to")
	i.check(i.Node.Netlink.AddrAdd(i.link(), &netlink.Addr{IPNet: ipNet(p), Flags: unix.IFA_F_NODAD}), "add "+cidr+" to")
	if !i.Addr.IsValid() {
		i.Addr, i.Prefix = p.Addr(), p.Masked()
	}
	// Even without DAD, the kernel adds the local route from a work queue.
	Eventually(i.Node.t, cidr+" to be local", func() bool {
		routes, err := i.Node.Netlink.RouteGet(p.Addr().AsSlice())
		return err == nil && len(routes) > 0 && routes[0].Type == unix.RTN_LOCAL
	})
	for _, peer := range i.peers {
		peer.learn(p.Addr(), i.MAC)
	}
	return p.Addr()
}

// learn adds a permanent neighbour, so that no packet waits for discovery.
func (i *Iface) learn(addr netip.Addr, mac net.HardwareAddr) {
	i.Node.t.Helper()
	i.check(i.Node.Netlink.NeighSet(&netlink.Neigh{
		LinkIndex: i.Index, State: netlink.NUD_PERMANENT, IP: addr.AsSlice(), HardwareAddr: mac,
	}), "add a neighbour to")
}

// ForgetNeighbours removes the permanent entries, so that neighbour discovery has to work.
func (i *Iface) ForgetNeighbours() {
	i.Node.t.Helper()
	all, err := i.Node.Netlink.NeighList(i.Index, unix.AF_INET6)
	i.check(err, "list the neighbours of")
	for _, n := range all {
		if n.State == netlink.NUD_PERMANENT {
			i.check(i.Node.Netlink.NeighDel(&n), "remove a neighbour of")
		}
	}
}

// SetMTU changes this end's MTU.
func (i *Iface) SetMTU(mtu int) {
	i.Node.t.Helper()
	i.check(i.Node.Netlink.LinkSetMTU(i.link(), mtu), "set the MTU of")
}

// Down takes the interface down.
func (i *Iface) Down() {
	i.Node.t.Helper()
	i.check(i.Node.Netlink.LinkSetDown(i.link()), "take down")
}

// Up brings the interface up, with the neighbours and routes that the lab gave it.
func (i *Iface) Up() {
	i.Node.t.Helper()
	i.check(i.Node.Netlink.LinkSetUp(i.link()), "bring up")
	i.waitUp()
	for _, peer := range i.peers {
		peer.waitUp()
		i.learn(peer.Addr, peer.MAC)
		peer.learn(i.Addr, i.MAC)
	}
	for _, r := range i.Node.routes {
		// A route through another interface that is down comes back with that one.
		_ = i.Node.Netlink.RouteReplace(r)
	}
}

func (i *Iface) waitUp() {
	i.Node.t.Helper()
	Eventually(i.Node.t, i.String()+" to come up", func() bool {
		a := i.Attrs()
		return a.Flags&net.FlagUp == 0 || a.OperState == netlink.OperUp || a.OperState == netlink.OperUnknown
	})
}

// SendFrame transmits Ethernet frames as they are.
func (i *Iface) SendFrame(frames ...[]byte) {
	i.Node.t.Helper()
	fd := i.packetSocket()
	defer unix.Close(fd)
	for _, frame := range frames {
		_, err := unix.Write(fd, frame)
		i.check(err, "send a frame on")
	}
}

// SendPacket transmits IPv6 packets as they are, to a neighbour's MAC address.
func (i *Iface) SendPacket(to *Iface, packets ...[]byte) {
	i.Node.t.Helper()
	frames := make([][]byte, len(packets))
	for k, p := range packets {
		frames[k] = append(append(append(append(frames[k], to.MAC...), i.MAC...), 0x86, 0xdd), p...)
	}
	i.SendFrame(frames...)
}

// packetSocket opens a socket that sends on the interface, and receives nothing yet.
func (i *Iface) packetSocket() int {
	i.Node.t.Helper()
	fd := i.Node.socket(unix.AF_PACKET, unix.SOCK_RAW)
	i.check(unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: i.Index}), "bind to")
	return fd
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

// SetFeatures turns offloads on or off, by their names in `ethtool -k`.
func (i *Iface) SetFeatures(on bool, names ...string) {
	i.Node.t.Helper()
	features := map[string]bool{}
	for _, name := range names {
		features[name] = on
	}
	i.Node.Do(func() error {
		tool, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer tool.Close()
		return tool.Change(i.Name, features)
	})
}

// CutAggregates makes the kernel cut aggregates into segments before the interface sends them.
func (i *Iface) CutAggregates() {
	i.Node.t.Helper()
	i.SetFeatures(false, "tx-tcp-segmentation", "tx-tcp-mangleid-segmentation", "tx-tcp6-segmentation", "tx-udp-segmentation")
}
