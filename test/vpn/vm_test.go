package vpn

import (
	"bytes"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/altmark/altmark/internal/lab"
)

// tunnelKinds has the commands that make each kind of interface, for `ip -batch`. HERE and THERE
// are the underlay's IPv6 addresses, and HERE4 and THERE4 its IPv4 ones.
var tunnelKinds = []struct{ name, commands string }{
	{"xfrm1", `link add xfrm1 type xfrm dev wan if_id 1
		xfrm state add src HERE dst THERE proto esp spi 256 mode tunnel if_id 1 flag af-unspec enc cipher_null "" auth sha1 0x0123456789abcdef
		xfrm state add src THERE dst HERE proto esp spi 256 mode tunnel if_id 1 flag af-unspec enc cipher_null "" auth sha1 0x0123456789abcdef
		xfrm policy add src ::/0 dst 2001:db8::/32 dir out if_id 1 tmpl src HERE dst THERE proto esp mode tunnel
		xfrm policy add src ::/0 dst 2001:db8::/32 dir in if_id 1 tmpl src THERE dst HERE proto esp mode tunnel
		xfrm policy add src ::/0 dst 2001:db8::/32 dir fwd if_id 1 tmpl src THERE dst HERE proto esp mode tunnel`},
	{"gre1", "link add gre1 type gre local HERE4 remote THERE4 ttl 64"},
	{"ip6tnl1", "link add ip6tnl1 type ip6tnl local HERE remote THERE mode any encaplimit none"},
	{"sit1", "link add sit1 type sit local HERE4 remote THERE4 ttl 64"},
}

func batch(n *lab.Node, commands string) {
	n.Run("ip", "-batch", n.Lab().WriteFile("batch", commands+"\n"))
}

// One pair of agents serves all the kinds, since each start is slow here. The k'th kind carries flow k, to the receiver's k'th prefix.
func TestVMKernelTunnels(t *testing.T) {
	lab.NeedVM(t)
	l := lab.New(t)
	a, b, sender, receiver := l.Router("source"), l.Router("end"), l.Host("sender"), l.Host("receiver")
	l.Link(sender, a, lab.LinkOptions{NameB: "lan", Prefix: lab.SenderPrefix})
	exit := l.Link(b, receiver, lab.LinkOptions{NameA: "lan", Prefix: lab.ReceiverPrefix})
	underlay := l.Link(a, b, lab.LinkOptions{NameA: "wan", NameB: "wan", MTU: 1600, Wire: true})
	l.AutoRoute()
	underlay4 := [2]netip.Addr{underlay.A.AddAddr("198.51.100.1/24"), underlay.B.AddAddr("198.51.100.2/24")}

	wireGuard := underlay.WireGuard(lab.WireGuardOptions{Number: 1})
	if wireGuard.Userspace {
		t.Fatal("the kernel has no WireGuard")
	}
	core := []string{wireGuard.A.Name}
	for _, kind := range tunnelKinds {
		core = append(core, kind.name)
		for side, link := range []*lab.Link{underlay, underlay.Reverse()} {
			addresses := strings.NewReplacer("THERE4", underlay4[1-side].String(), "HERE4", underlay4[side].String(), "THERE", link.B.Addr.String(), "HERE", link.A.Addr.String())
			batch(link.A.Node, addresses.Replace(kind.commands)+"\nlink set "+kind.name+" mtu 1420 up")
		}
	}
	var flows string
	var streams []lab.Stream
	for i, name := range core {
		id := uint32(i + 1)
		to := exit.B.AddAddr(fmt.Sprintf("2001:db8:2:%d::2/64", id))
		a.Iface(name).Route(to.String() + "/128")
		b.Route(to.String()+"/128", exit.B)
		flows += flow(id, "dst = '%v'", to)
		streams = append(streams, stream(id, sender, receiver, to, 50))
	}
	flows += flow(9, "dst = %q\nencap = 'udp'\ntunnel_to = '%v'", lab.ReceiverPrefix, wireGuard.B4)
	wireGuard.A.Route(lab.ReceiverPrefix)
	wrapped := stream(9, sender, receiver, receiver.Addr(), 50)

	collector := l.Collector("[collector]\nwait = '10s'")
	node := fmt.Sprintf("[node]\ncore = ['%s']\nedge = 'lan'\n", strings.Join(core, "', '"))
	source, end := a.NewAgent(node+flows), b.NewAgent(node+fmt.Sprintf("[tunnel]\nallow = '%v'", wireGuard.A4))
	lab.StartAll(source, end)

	trial := &lab.Trial{Source: source, Collector: collector, Streams: append(streams, wrapped), Droppers: []*lab.Dropper{underlay.Drop(lab.Loss{}), underlay.Drop(lab.Loss{})}}
	expectExact(t, trial, onFirst, fault{"1>2", true})
	for _, s := range trial.Streams {
		expectIntact(t, source, s.FlowID, sender, lab.TCP{To: receiver, Addr: s.To.Addr(), Bytes: 200_000})
	}
	expectKernelTakesGeneve(t, wireGuard, wrapped)
}

// expectKernelTakesGeneve hands what the source sends into a tunnel to a Geneve device, in a node of its own that has the end's and the receiver's addresses.
func expectKernelTakesGeneve(t *testing.T, tunnel *lab.WireGuard, s lab.Stream) {
	t.Helper()
	capture := tunnel.A.Capture(lab.CaptureOptions{Keep: func(p lab.Packet) bool { return p.Outgoing && p.Length > datagram && p.Data[0]>>4 == 4 }})
	s.Sink.Wait(s.Sink.Stats().Packets + s.From.SendUDP(s.UDP).Wait().Packets)
	packets := capture.Stop()

	l := s.From.Lab()
	link := l.Link(l.Host("replay"), l.Host("geneve"), lab.LinkOptions{})
	link.B.AddAddr(tunnel.B4.String() + "/30")
	batch(link.B.Node, fmt.Sprintf("link add geneve0 type geneve id 0 remote %v innerprotoinherit\nlink set geneve0 up", tunnel.A4))
	link.B.Node.Iface("geneve0").AddAddr(s.To.Addr().String() + "/64")
	sink := link.B.Node.UDPSink(s.To.Port())
	for _, p := range packets {
		link.A.SendFrame(bytes.Join([][]byte{link.B.MAC, link.A.MAC, {8, 0}, p.Data}, nil))
	}
	if got := sink.Wait(uint64(s.Count)); len(packets) != s.Count || got.Corrupt+got.Duplicates > 0 {
		t.Errorf("the source wrapped %d of %d datagrams, and the Geneve device gave %+v", len(packets), s.Count, got)
	}
}
