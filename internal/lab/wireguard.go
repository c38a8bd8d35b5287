package lab

import (
	"cmp"
	"crypto/ecdh"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// WireGuardOptions are all optional.
type WireGuardOptions struct {
	// Number, from 0 to 63, tells a lab's tunnels apart. It gives the interfaces' name, such as
	// wg1, their UDP port, and their addresses in 2001:db8:f:Number::/64 and in 192.0.2.0/24.
	Number uint8
	MTU    int // default 1420
	// Userspace runs wireguard-go, in this process, even if the kernel has WireGuard.
	Userspace bool
}

// WireGuard is a tunnel over a link, which is its underlay.
type WireGuard struct {
	A, B   *Iface
	A4, B4 netip.Addr // their IPv4 addresses
	// Userspace says that wireguard-go runs it, on tun interfaces.
	Userspace bool

	port    uint16
	closers []func()
}

// wireGuardEnd is the configuration of one end.
type wireGuardEnd struct {
	name string
	key  *ecdh.PrivateKey
	peer *ecdh.PublicKey
	// endpoint is the peer's address. Both ends have the same port.
	endpoint netip.AddrPort
}

// wireGuardAllowed holds the lab's addresses. An interface's own multicast stays out of the tunnel.
var wireGuardAllowed = []netip.Prefix{
	netip.MustParsePrefix("2001:db8::/32"),
	netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("198.51.100.0/24"), netip.MustParsePrefix("203.0.113.0/24"),
}

// WireGuard joins the link's nodes by a tunnel, and returns after its handshake. [Iface.Route] sends traffic into it.
func (k *Link) WireGuard(o WireGuardOptions) *WireGuard {
	t := k.A.Node.t
	t.Helper()
	w := &WireGuard{Userspace: o.Userspace, port: 51820 + uint16(o.Number)}
	t.Cleanup(w.Delete)
	var keys [2]*ecdh.PrivateKey
	for side := range keys {
		var err error
		keys[side], err = ecdh.X25519().GenerateKey(rand.Reader)
		check(t, err, "make a WireGuard key")
	}
	var ends [2]*Iface
	var ends4 [2]netip.Addr
	for side, link := range []*Link{k, k.Reverse()} {
		i := w.add(link.A.Node, wireGuardEnd{
			name: fmt.Sprint("wg", o.Number), key: keys[side], peer: keys[1-side].PublicKey(), endpoint: netip.AddrPortFrom(link.B.Addr, w.port),
		})
		i.SetMTU(cmp.Or(o.MTU, 1420))
		i.Up()
		i.AddAddr(fmt.Sprintf("2001:db8:f:%d::%d/64", o.Number, side+1))
		ends[side], ends4[side] = i, i.AddAddr(fmt.Sprintf("192.0.2.%d/30", 4*int(o.Number)+side+1))
	}
	w.A, w.B, w.A4, w.B4 = ends[0], ends[1], ends4[0], ends4[1]
	w.shakeHands()
	return w
}

func (w *WireGuard) add(n *Node, end wireGuardEnd) *Iface {
	n.t.Helper()
	if !w.Userspace {
		link := &netlink.Wireguard{LinkAttrs: netlink.NewLinkAttrs()}
		link.Name = end.name
		err := n.Netlink.LinkAdd(link)
		if w.Userspace = errors.Is(err, unix.EOPNOTSUPP); !w.Userspace {
			check(n.t, err, "add a WireGuard interface")
			w.closers = append(w.closers, func() { _ = n.Netlink.LinkDel(link) }) // The test may have deleted it.
			n.Do(end.configureKernel)
			return n.Iface(end.name)
		}
	}
	stop, err := end.startUserspace(n)
	if errors.Is(err, fs.ErrNotExist) {
		Unavailable(n.t, "WireGuard needs the kernel's module, or /dev/net/tun: %v", err)
	}
	check(n.t, err, "start wireguard-go")
	w.closers = append(w.closers, stop)
	return n.Iface(end.name)
}

// shakeHands sends datagrams from A until one arrives, so that no test's packet waits for the keys.
func (w *WireGuard) shakeHands() {
	t := w.A.Node.t
	t.Helper()
	var far *net.UDPConn
	w.B.Node.Do(func() (err error) {
		far, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(w.B.Addr, 0)))
		return err
	})
	defer far.Close()
	near, err := w.A.Node.Dial(t.Context(), "udp", far.LocalAddr().String())
	check(t, err, "open a socket")
	defer near.Close()
	Eventually(t, "WireGuard's handshake", func() bool {
		_, _ = near.Write([]byte{0}) // Any failure shows as a datagram that does not arrive.
		check(t, far.SetReadDeadline(time.Now().Add(100*time.Millisecond)), "set a deadline")
		_, err := far.Read(make([]byte, 1))
		return err == nil
	})
}

// Delete removes both interfaces, and so their routes.
func (w *WireGuard) Delete() {
	for _, closer := range w.closers {
		closer()
	}
	w.closers = nil
}
