package evidence

// A node predicts its role by a route lookup. In these tests the packet goes elsewhere.

import (
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

const (
	endsAddr = "2001:db8:b::2"
	// The source and the transit node route this prefix to the end node, which has no link in it.
	virtualPrefix, virtualAddr = "2001:db8:8::/64", "2001:db8:8::1"
)

func (w *watched) routeVirtual() {
	w.Source.Route(virtualPrefix, w.First.B)
	w.Transit.Route(virtualPrefix, w.Second.B)
}

// routeByTable leaves the transit node only table 9 as its way on through the core.
func (w *watched) routeByTable() *lab.Capture {
	w.sh(w.Transit, "ip -6 route del "+lab.ReceiverPrefix+"; ip -6 route add "+lab.ReceiverPrefix+" via "+endsAddr+" table 9")
	return w.uplink(w.Transit)
}

func (w *watched) checkMarkRule() {
	w.routeByTable()
	w.sh(w.Transit, "ip -6 rule add fwmark 5 table 9")
	w.prerouting(w.Transit, "filter", "meta mark set 5")
	w.start()
	sink := w.Receiver.UDPSink(watchedPort)
	w.wantExact(sink, lab.UDP{To: sink.Addr})
}

func TestTransitByMarkRule(t *testing.T) { newWatched(t).checkMarkRule() }

func TestVMAlsoTransitByMarkRule(t *testing.T) {
	lab.NeedVM(t)
	newWatched(t).checkMarkRule()
}

// One node takes each rule in turn, so they are also added while the agent runs.
func TestTransitByOtherRules(t *testing.T) {
	w := newWatched(t)
	w.routeByTable()
	// This program sets the mark, and passes the packet, behind the agent's.
	const offMark = 8
	w.attachTCX(w.First.B, ebpf.AttachTCXIngress, asm.Mov.Imm(asm.R2, 5), asm.StoreMem(asm.R1, offMark, asm.R2, asm.Word), asm.Mov.Imm(asm.R0, tcxPass))
	w.start()
	sink := w.Receiver.UDPSink(watchedPort)
	for _, rule := range []string{"ipproto udp dport 5004", "iif west", "tos 0x10", "fwmark 5"} {
		w.sh(w.Transit, "ip -6 rule add "+rule+" table 9")
		w.waitClear()
		w.wantExact(sink, lab.UDP{To: sink.Addr, DSCP: 4})
		w.sh(w.Transit, "ip -6 rule del "+rule+" table 9")
	}
}

// The end node has no route. A filter sends the frames straight to its edge, past routing and netfilter.
func TestRedirectByTC(t *testing.T) {
	w := newWatched(t)
	w.sh(w.End, "ip -6 route del "+lab.ReceiverPrefix+"; tc qdisc add dev wan clsact; "+
		"tc filter add dev wan ingress protocol ipv6 u32 match ip6 dst "+lab.ReceiverAddr+" action mirred egress redirect dev lan")
	w.sh(w.Receiver, "ip link set "+w.Exit.B.Name+" address "+w.Second.B.MAC.String())
	w.start()
	sink := w.Receiver.UDPSink(watchedPort)
	w.wantExact(sink, lab.UDP{To: sink.Addr})
	if got := sink.Stats(); got.WithOptions != 0 {
		t.Errorf("the receiver has %+v", got)
	}
}

// The kernel forwards by all.forwarding, and the lookup goes by the interface's own.
func TestForwardingThatTheLookupDenies(t *testing.T) {
	w := newWatched(t)
	w.Transit.Sysctl("net.ipv6.conf.west.forwarding", "0")
	w.End.Sysctl("net.ipv6.conf.wan.forwarding", "0")
	w.start()
	sink := w.Receiver.UDPSink(watchedPort)
	w.wantExact(sink, lab.UDP{To: sink.Addr})
}

func (w *watched) checkDelivery(prepare func(), to string) {
	w.routeVirtual()
	w.End.Route("::/0", w.Second.A)
	prepare()
	w.start()
	w.wantExact(w.End.UDPSink(watchedPort), lab.UDP{To: watchedAddr(to)})
}

func TestDeliveryThatTheLookupMisses(t *testing.T) {
	t.Parallel()
	t.Run("local route", func(t *testing.T) {
		w := newWatched(t)
		w.checkDelivery(func() { w.sh(w.End, "ip -6 route add local "+virtualPrefix+" dev lo") }, virtualAddr)
	})
	t.Run("anycast", func(t *testing.T) {
		newWatched(t).checkDelivery(func() {}, "2001:db8:2::") // the routers' address in the receiver's subnet
	})
	t.Run("redirect", func(t *testing.T) {
		w := newWatched(t)
		w.checkDelivery(func() { w.prerouting(w.End, "nat", "redirect") }, virtualAddr)
	})
}

func TestVMAlsoRedirect(t *testing.T) {
	lab.NeedVM(t)
	w := newWatched(t)
	w.checkDelivery(func() { w.prerouting(w.End, "nat", "redirect") }, virtualAddr)
}

func TestDeliveryByTPROXY(t *testing.T) {
	w := newWatched(t)
	w.routeVirtual()
	w.sh(w.End, "ip -6 rule add fwmark 1 table 100; ip -6 route add local ::/0 dev lo table 100")
	w.prerouting(w.End, "filter", "meta mark set 1 tproxy to :6000")
	transparent := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		return c.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_IPV6, unix.IPV6_TRANSPARENT, 1) })
	}}
	var proxy net.PacketConn
	w.End.Do(func() (err error) { proxy, err = transparent.ListenPacket(t.Context(), "udp6", ":6000"); return err })
	defer proxy.Close()
	w.start()

	const count = 50
	total := w.SumOK(w.send(lab.UDP{To: watchedAddr(virtualAddr), Count: count})...)
	_ = proxy.SetReadDeadline(time.Now().Add(lab.Patience()))
	for range count {
		if _, _, err := proxy.ReadFrom(make([]byte, 1)); err != nil {
			t.Fatal(err)
		}
	}
	if total.Received != count {
		t.Errorf("the proxy has %d packets, and the results say %+v", count, total)
	}
}

// The lookup has no route for the address. Once the connection is known, full-size packets lose their option in time.
func TestNATToAnEdge(t *testing.T) {
	w := newWatched(t)
	w.routeVirtual()
	w.prerouting(w.End, "nat", "dnat to "+lab.ReceiverAddr)
	w.start()
	sink := w.Receiver.UDPSink(watchedPort)
	w.wantExact(sink, lab.UDP{To: watchedAddr(virtualAddr), FromPort: 40000})
	w.wantExact(sink, lab.UDP{To: watchedAddr(virtualAddr), FromPort: 40000, Size: 1452})

	// They must not pass for delivered once they go nowhere.
	w.End.Run("nft", "table ip6 cut { chain c { type filter hook prerouting priority 0; udp dport 5004 drop; }; }")
	for _, r := range w.send(lab.UDP{To: watchedAddr(virtualAddr), FromPort: 40000, Size: 1452, Count: 400}) {
		if r.Status == record.OK && lab.Value(r.Received) != 0 && r.Period > w.PeriodAt(time.Now())-2 {
			t.Errorf("nothing arrived:\n%s", lab.Format([]record.Result{r}))
		}
	}
	w.waitProblem(w.End, "wan", "went nowhere")
}

// The first packet is for the transit node's own address, and loses its mark. Nothing can tell beforehand.
func TestNATToTheCore(t *testing.T) {
	w := newWatched(t)
	w.prerouting(w.Transit, "nat", "dnat to "+lab.ReceiverAddr)
	w.start()
	sink, to := w.Receiver.UDPSink(watchedPort), watchedAddr("2001:db8:a::2")
	w.wantWithheld(w.send(lab.UDP{To: to, Count: 1}), "interface east sent on packets that had been unmarked")
	w.waitClear()
	w.wantExact(sink, lab.UDP{To: to})
}

// A rule that may lead to the core puts the end node in doubt, which must cost the traffic nothing.
func TestDoubtHarmsNoFullSizePacket(t *testing.T) {
	w := newWatched(t)
	w.sh(w.End, "ip -6 route add default via 2001:db8:b::1 table 9; ip -6 rule add fwmark 5 table 9")
	w.start()
	sink := w.Receiver.UDPSink(watchedPort)
	w.wantExact(sink, lab.UDP{To: sink.Addr, Size: 1452})
	w.wantExact(sink, lab.UDP{To: sink.Addr})
	if got := sink.Stats(); got.WithOptions != 0 {
		t.Errorf("the receiver has %+v", got)
	}
}

func TestFullSizePacketsLeaveByAMarkRule(t *testing.T) {
	w := newWatched(t)
	w.End.Route(lab.ReceiverAddr+"/128", w.Second.A)
	w.sh(w.End, "ip -6 route add "+lab.ReceiverPrefix+" dev lan table 9; ip -6 rule add fwmark 5 table 9")
	w.prerouting(w.End, "filter", "meta mark set 5")
	w.start()
	sink := w.Receiver.UDPSink(watchedPort)
	w.wantExact(sink, lab.UDP{To: sink.Addr, Size: 1452})
}

// The lookup finds the edge, but the node drops the packet.
func TestWhatRoutingDropsIsLost(t *testing.T) {
	t.Parallel()
	for name, script := range map[string]string{
		"forwarding off": "echo 0 >/proc/sys/net/ipv6/conf/all/forwarding; echo 1 >/proc/sys/net/ipv6/conf/wan/forwarding",
		"IPv6 off":       "echo 1 >/proc/sys/net/ipv6/conf/wan/disable_ipv6",
		"blackhole":      "ip -6 route add blackhole default table 9; ip -6 rule add fwmark 5 table 9",
	} {
		t.Run(name, func(t *testing.T) {
			w := newWatched(t)
			w.prerouting(w.End, "filter", "meta mark set 5")
			w.start()
			sink := w.Receiver.UDPSink(watchedPort)
			w.SumOK(w.send(lab.UDP{To: sink.Addr, Count: 10})...)
			w.sh(w.End, script)
			w.waitClear()
			if total := w.SumOK(w.send(lab.UDP{To: sink.Addr, Count: 50})...); total.Lost != 50 || sink.Stats().Packets != 10 {
				t.Errorf("the receiver has %+v, and the results say %+v", sink.Stats(), total)
			}
		})
	}
}

// The transit node's route goes, and the flow falls out of the domain by a shorter one.
func TestFallbackIsNoDelivery(t *testing.T) {
	t.Parallel()
	for _, fallback := range []string{"default", "2001:db8::/40"} {
		t.Run(fallback, func(t *testing.T) {
			w := newWatched(t)
			outside := w.uplink(w.Transit)
			w.sh(w.Transit, "route=$(ip -6 route show default | cut -d' ' -f2-5); ip -6 route del default; ip -6 route add "+fallback+" $route")
			w.start()
			sink := w.Receiver.UDPSink(watchedPort)
			w.wantExact(sink, lab.UDP{To: sink.Addr})
			w.sh(w.Transit, "ip -6 route del "+lab.ReceiverPrefix)
			w.wantWithheld(w.send(lab.UDP{To: sink.Addr, Count: 600}), "left by interface uplink")
			w.wantUnmarked(outside, 600)
		})
	}
}

func TestFlowEndsByAnUnconfiguredInterface(t *testing.T) {
	t.Parallel()
	for name, sides := range map[string]string{"one core": "core = ['wan']", "two cores": "core = ['wan', 'spare']"} {
		t.Run(name, func(t *testing.T) {
			w := newWatched(t)
			w.Link(w.End, w.Router("other"), lab.LinkOptions{NameA: "spare"})
			w.sh(w.End, "ip -6 route add default via 2001:db8:b::1 table 9; ip -6 rule add fwmark 5 table 9")
			w.startWith("[node]\n" + sides)
			sink := w.Receiver.UDPSink(watchedPort)
			if w.wantExact(sink, lab.UDP{To: sink.Addr}); sink.Stats().WithOptions != 0 {
				t.Errorf("the receiver has %+v", sink.Stats())
			}
		})
	}
}

func TestMarkStaysOutOfAnInterfaceWithoutEthernet(t *testing.T) {
	w := newWatched(t)
	var tun *os.File
	w.End.Do(func() error {
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
		if err != nil {
			return err
		}
		request, _ := unix.NewIfreq("vpn")
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
		tun = os.NewFile(uintptr(fd), "vpn")
		return err
	})
	defer tun.Close()
	w.routeVirtual()
	w.sh(w.End, "ip link set vpn up; ip -6 route add "+virtualPrefix+" dev vpn table 9; ip -6 rule add fwmark 5 table 9")
	w.prerouting(w.End, "filter", "meta mark set 5")
	w.start()

	const count, offNextHeader, offHopLimit, size = 50, 6, 7, 148
	total := w.SumOK(w.send(lab.UDP{To: watchedAddr(virtualAddr), Count: count})...)
	_ = tun.SetReadDeadline(time.Now().Add(lab.Patience()))
	for got, packet := 0, make([]byte, 1500); got < count; {
		n, err := tun.Read(packet)
		switch {
		case err != nil:
			t.Fatal(err)
		case packet[offHopLimit] != 61: // the node's own
		case n != size || packet[offNextHeader] != unix.IPPROTO_UDP:
			t.Fatalf("the interface got %x", packet[:n])
		default:
			got++
		}
	}
	if total.Received != count {
		t.Errorf("%d packets left, and the results say %+v", count, total)
	}
}

// The lookup and the kernel hash a packet differently, and the two next hops have different roles.
func TestMultipathToCoreAndEdge(t *testing.T) {
	w := newWatched(t)
	shortcut := w.Link(w.Transit, w.Receiver, lab.LinkOptions{NameA: "lan"})
	w.Transit.Route(lab.ReceiverPrefix, w.Second.B, shortcut.B)
	w.collector = w.Collector("")
	lab.StartAll(w.End.NewAgent(""), w.Transit.NewAgent(""), w.Source.NewAgent(watchedFlow))
	w.WaitWhole()
	w.Second.Drop(lab.Loss{Rate: 1})
	sink := w.Receiver.UDPSink(watchedPort)

	// A first round can show that the lookup errs, and a second for which connections.
	// Each is in periods of its own, so that the sink is the truth for it.
	for round := range 3 {
		before, seen := sink.Stats().Packets, len(w.collector.Results(watchedID))
		for port := range uint16(32) {
			w.sent += w.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: 3, FromPort: 40000 + port}).Wait().Packets
		}
		results := w.collector.WaitSent(watchedID, w.sent)[seen:]
		if round == 2 {
			w.SumOK(results...)
		}
		if total, got := lab.Sum(results), sink.Stats().Packets-before; len(total.NotOK) == 0 && (total.Received != got || total.Lost == 0) {
			t.Errorf("in round %d the receiver got %d:\n%s", round, got, lab.Format(results))
		}
		w.waitClear()
	}
}

func TestVMVRFs(t *testing.T) {
	lab.NeedVM(t)
	w := newWatched(t)
	for n, ports := range map[*lab.Node][]string{w.Transit: {"west", "east"}, w.End: {"wan", "lan"}} {
		n.Sysctl("net.ipv6.conf.all.keep_addr_on_down", "1")
		w.sh(n, "ip link add red up type vrf table 10")
		for _, port := range ports {
			w.sh(n, "ip link set "+port+" master red")
		}
	}
	w.sh(w.Transit, "ip -6 route add default via "+endsAddr+" vrf red")
	// The end node translates an address for which it has no route, so those packets end on its egress.
	w.Source.Route(virtualPrefix, w.First.B)
	w.prerouting(w.End, "nat", "ip6 daddr "+virtualAddr+" dnat to "+lab.ReceiverAddr)
	w.start()
	sink := w.Receiver.UDPSink(watchedPort)
	w.wantExact(sink, lab.UDP{To: sink.Addr})
	w.wantExact(sink, lab.UDP{To: watchedAddr(virtualAddr)})
}
