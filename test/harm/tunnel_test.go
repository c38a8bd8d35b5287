package harm_test

import (
	"encoding/binary"
	"net"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
)

func classOf(p lab.Packet) uint8  { return uint8(binary.BigEndian.Uint32(p.Data[ethLen:]) >> 20) }
func labelOf(p lab.Packet) uint32 { return binary.BigEndian.Uint32(p.Data[ethLen:]) & 0xFFFFF }

func TestTunnelIsRoutedByItsOwnDestination(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	const loopback = "2001:db8:f::3"
	short := r.Link(r.Source, r.End, lab.LinkOptions{MTU: 1600})
	run(t, r.End, "ip addr add "+loopback+" dev lo")
	r.Source.Route(loopback+"/128", short.B)
	r.Transit.Route(loopback+"/128", r.Second.B)
	r.start("", udpFlow+"encap = 'tunnel'\ntunnel_to = '"+loopback+"'\n")
	sink, usual, direct := r.Receiver.UDPSink(port), arrivals(r.First.In), arrivals(short.B)

	sent := int(r.deliver(sink))
	if n, astray := countMarked(direct.Take()), len(usual.Take()); n != sent || astray != 0 {
		t.Errorf("%d of %d packets took the tunnel's route, and %d the inner one", n, sent, astray)
	}

	probe := envelope{}.around(udp(40000, port+1, 64))
	r.Source.Route(loopback+"/128", r.First.B)
	lab.Eventually(t, "the tunnel to follow its route", func() bool {
		r.inject(probe)
		return countMarked(usual.Take()) > 0
	})
	r.deliver(sink)

	run(t, r.Source, "ip -6 route del "+loopback)
	lab.Eventually(t, "the tunnel to be given up", func() bool {
		r.inject(probe)
		return unmarked("no-route")(r.source.Status()) > 0
	})
	r.deliver(sink)
}

func TestTunnelKeepsClassAndEntropy(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.start("", udpFlow+viaTunnel)
	core, far := arrivals(r.First.In), arrivals(r.Exit.B)
	outer := func(packet []byte) lab.Packet {
		t.Helper()
		r.inject(packet)
		wantBytes(t, "through the tunnel", far, packet)
		p := take(t, core, 1)[0]
		if h := p.Headers(); h.Src.String() != sourceAddr || h.Dst.String() != endAddr || h.FlowID != flowID || !same(h.Upper, packet) {
			t.Fatalf("the core saw %+v", h)
		}
		return p
	}

	for _, class := range []uint8{0, 46 << 2, 10<<2 | 1, 10<<2 | 2, 0xFF} {
		if p := outer(envelope{class: class, label: 0x12345}.around(datagram())); classOf(p) != class || labelOf(p) != 0x12345 {
			t.Errorf("class %#x: the outer header has class %#x and label %#x", class, classOf(p), labelOf(p))
		}
	}
	labels := map[uint32]bool{}
	const connections = 32
	for from := range uint16(connections) {
		first, second := outer(envelope{}.around(udp(40000+from, port, 64))), outer(envelope{}.around(udp(40000+from, port, 90)))
		if labels[labelOf(first)] = true; labelOf(first) == 0 || labelOf(first) != labelOf(second) {
			t.Errorf("one connection has the labels %#x and %#x", labelOf(first), labelOf(second))
		}
	}
	if len(labels) != connections {
		t.Errorf("%d connections without a label share %d outer ones", connections, len(labels))
	}
}

// checkECN holds the end node to figure 4 of RFC 6040.
func (r *rig) checkECN() {
	r.t.Helper()
	const notECT, ect1, ect0, ce, drop, dscp = 0, 1, 2, 3, 4, 10 << 2
	far := arrivals(r.Exit.B)
	defer far.Stop()
	for in, row := range [4][4]uint8{
		notECT: {notECT: notECT, ect0: notECT, ect1: notECT, ce: drop},
		ect0:   {notECT: ect0, ect0: ect0, ect1: ect1, ce: ce},
		ect1:   {notECT: ect1, ect0: ect1, ect1: ect1, ce: ce},
		ce:     {notECT: ce, ect0: ce, ect1: ce, ce: ce},
	} {
		for out, want := range row {
			r.Second.A.SendPacket(r.Second.B, envelope{src: sourceAddr, dst: endAddr, class: uint8(out), label: 1}.around(
				hopByHop(altMark(flowID)), inner(envelope{class: dscp | uint8(in)}.around(datagram()))))
			// One that should have been dropped shows before the next.
			if want != drop {
				wantBytes(r.t, "ECN", far, envelope{class: dscp | want}.around(datagram()))
			}
		}
	}
}

func TestTunnelPassesCongestionOn(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.End.Agent("")
	r.checkECN()
}

func TestEndUnwrapsOnlyItsOwn(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.routeBeyond()
	r.end = r.End.Agent("")
	far, mark := arrivals(r.Exit.B), hopByHop(altMark(flowID))
	payload := func(n int) []byte { return envelope{}.around(udp(40000, port, 64+n)) }
	own, other := envelope{src: sourceAddr, dst: endAddr}, envelope{src: sourceAddr, dst: "2001:db8:d::1"}

	r.Second.A.SendPacket(r.Second.B, own.around(inner(payload(1))))
	r.Exit.B.SendPacket(r.Exit.A, envelope{src: lab.ReceiverAddr, dst: endAddr}.around(mark, inner(payload(2))))
	r.Second.A.SendPacket(r.Second.B, other.around(mark, inner(payload(3))), own.around(mark, inner(payload(4))))
	wantBytes(t, "unmarked, from the edge, for another node, and its own", far, other.around(inner(payload(3))), payload(4))
	wantCount(t, r.end, ended, 2)
	wantCount(t, r.end, foreign, 1)
}

// RFC 2473, section 8.2: the sender hears that the address is unreachable, about the packet that it sent.
func TestErrorsInsideATunnelAreRelayed(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.AddIPv4()
	r.start(allowSource, udpFlow+viaTunnel+strings.Replace(fourInUDP4.flow(), "id = 7", "id = 8", 1))
	const unreachable, addressUnreachable = 1, 3
	errors := icmpErrors(r.Entry.A, unreachable)
	packet := envelope{}.around(udp(40000, port, 400))
	// A packet that follows a fault at once is still wrapped.
	run(t, r.Transit, "ip -6 route add prohibit "+endAddr)
	r.inject(packet)
	relayed := take(t, errors, 1)[0]
	if wantQuote(t, relayed, packet); relayed.Headers().Upper[1] != addressUnreachable {
		t.Errorf("the code is %d", relayed.Headers().Upper[1])
	}

	// The sender's kernel must find its socket from the quote.
	conn, err := r.Sender.Dial(t.Context(), "udp4", fourInUDP4.sink().String())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	raw, _ := conn.(*net.UDPConn).SyscallConn()
	_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_RECVERR, 1) })
	run(t, r.Transit, "ip route add prohibit "+lab.EndAddr4)
	_, _ = conn.Write(make([]byte, 400))
	_ = conn.SetReadDeadline(time.Now().Add(lab.Patience()))
	if _, err := conn.Read(make([]byte, 1)); !strings.Contains(err.Error(), unix.EHOSTUNREACH.Error()) {
		t.Errorf("the IPv4 sender is told: %v", err)
	}
}

// The main table leads nowhere, so both the tunnel and Packet Too Big must use the VRF's.
func TestVMASourceInAVRF(t *testing.T) {
	lab.NeedVM(t)
	r := newRig(t, lab.ChainOptions{CoreMTU: 1500})
	r.Source.Sysctl("net.ipv6.conf.all.keep_addr_on_down", "1")
	run(t, r.Source, `
		ip link add red up type vrf table 10
		ip link set lan master red
		ip link set wan master red
		ip -6 route add default via 2001:db8:a::2 vrf red`)
	r.Source.Run("nft", savedFirewall)
	r.start("", wholeFlow+viaTunnel)
	// This also shows that a saved firewall loads where the agent has two tables, as before Linux 6.4.
	restore(t, r.Source, r.WriteFile("saved.nft", r.Source.Run("nft", "list ruleset")))
	r.Sender.SendTCP(lab.TCP{To: r.Receiver, Bytes: 512 << 10}).Wait()
	if route := r.Sender.Run("ip", "-6", "route", "get", lab.ReceiverAddr); number(t, `mtu (\d+)`, route) != 1452 {
		t.Errorf("the sender's route is %s", route)
	}
	if s := r.source.Status(); marked(s) < 100 || unmarked("no-route")(s) != 0 {
		t.Errorf("the source has %+v and %v", s.Counters, s.Unmarked)
	}
}
