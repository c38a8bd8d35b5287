package harm_test

import (
	"net/netip"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
)

func TestARoutesTunnelMetadataSurvives(t *testing.T) {
	eachOffload(t, lab.ChainOptions{}, checkTunnelMetadata)
}

func checkTunnelMetadata(t *testing.T, r *rig) {
	run(t, r.End, `
		ip link add vx address 02:00:00:00:00:03 mtu 1530 type vxlan id 5 dstport 4789 local `+endAddr+` remote `+sourceAddr+`
		ip link set vx up`)
	run(t, r.Source, `
		ip link add vx mtu 1530 type vxlan external dstport 4789
		ip link set vx up
		ip neigh add fe80::3 lladdr 02:00:00:00:00:03 dev vx
		ip route replace `+lab.ReceiverPrefix+` encap ip6 id 5 src `+sourceAddr+` dst `+endAddr+` csum via fe80::3 dev vx metric 1`)
	r.collector = r.Collector("")
	const node = "[node]\ncore = ['vx']\nedge = ['lan']\n"
	r.source, r.end = r.Source.Agent(node+udpFlow), r.End.Agent(node)
	r.WaitWhole()
	sink := r.Receiver.UDPSink(port)
	const count = 200
	r.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: count, Burst: 1}).Wait()
	wantIntact(t, sink, count)

	s := r.source.Status()
	if left := unmarked("state")(s); left == 0 || left+marked(s) != count || (marked(s) == 0) != (r.Offload == "false") {
		t.Fatalf("of %d packets, the source has %+v and %v", count, s.Counters, s.Unmarked)
	}
	if marked(s) > 0 {
		r.wantExact(marked(s), 0)
	}
}

func TestAPortForwardBehindABridgeSurvives(t *testing.T) {
	eachOffload(t, lab.ChainOptions{}, checkBridgeNetfilter)
}

func checkBridgeNetfilter(t *testing.T, r *rig) {
	const service = "2001:db8:2::80"
	run(t, r.End, `
		ip link add br0 address `+r.Second.B.MAC.String()+` mtu 1600 type bridge mcast_snooping 0
		ip -6 addr flush dev wan scope global
		ip link set wan master br0
		ip addr add `+endAddr+`/64 dev br0 nodad
		ip link set br0 up
		ip -6 neigh replace 2001:db8:b::1 lladdr `+r.Second.A.MAC.String()+` dev br0
		ip -6 route replace `+lab.SenderPrefix+` via 2001:db8:b::1 dev br0 metric 1`)
	r.End.Sysctl("net.bridge.bridge-nf-call-ip6tables", "1")
	r.End.Run("nft", "table ip6 operator { chain c { type nat hook prerouting priority dstnat; ip6 daddr "+service+" dnat to "+lab.ReceiverAddr+"; }; }")
	r.source, r.end = r.Source.Agent(wholeFlow), r.End.Agent("[node]\ncore = ['br0']\nedge = ['lan']\n")
	listener := r.Receiver.Listen("[::]:8080")
	for range 5 {
		conn, err := r.Sender.Dial(t.Context(), "tcp6", "["+service+"]:8080")
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		peer, err := listener.Accept()
		if err != nil {
			t.Fatal(err)
		}
		defer peer.Close()
	}
	if ended(r.end.Status()) < 10 {
		t.Errorf("the end has %+v", r.end.Status().Counters)
	}
}

// A host has no edge on which to correct the error later.
func TestTooBigReachesAHostBehindABridge(t *testing.T) {
	r := newRig(t, lab.ChainOptions{Probe: true})
	r.Second.SetMTU(1400)
	run(t, r.Source, `
		ip link add br0 address `+r.First.A.MAC.String()+` mtu 1600 type bridge mcast_snooping 0
		ip -6 addr flush dev wan scope global
		ip link set wan master br0
		ip addr add `+lab.SenderAddr+`/64 dev br0 nodad
		ip link set br0 up
		ip -6 neigh replace `+r.First.B.Addr.String()+` lladdr `+r.First.B.MAC.String()+` dev br0
		ip -6 route replace `+lab.ReceiverPrefix+` via `+r.First.B.Addr.String()+` dev br0 metric 1`)
	r.Source.Sysctl("net.bridge.bridge-nf-call-ip6tables", "1")
	r.source = r.Source.Agent("[node]\ncore = ['br0']\n" + wholeFlow)
	r.Sender.SendTCP(lab.TCP{To: r.Receiver, Bytes: 256 << 10}).Wait()
	if c := r.source.Status().Counters; c.Corrected == 0 || c.Marked == 0 {
		t.Errorf("the source has %+v", c)
	}
}

// The sender offers five times what the link takes. Only its socket's buffer keeps the queue from overflowing.
func TestALocalSenderIsStillHeldBack(t *testing.T) {
	r := newRig(t, lab.ChainOptions{Probe: true})
	r.Offload = "auto"
	run(t, r.Source, `
		tc qdisc add dev wan root handle 1: tbf rate 20mbit burst 16k limit 1m
		tc qdisc add dev wan parent 1:1 pfifo limit 500`)
	r.First.In.ReceiveOnOneCPU()
	r.start("", udpFlow)
	sink := r.Receiver.UDPSink(port)
	stream := r.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: 2000, Rate: 10000, Size: 1200, Burst: 8, Prepare: func(fd int) error {
		return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, 100_000)
	}})
	// A reload sends the connection back to the loop, and it must leave again while the queue is long.
	sink.Wait(200)
	r.source.Reload(udpFlow)
	sent := stream.Wait()
	if dropped := number(t, `dropped (\d+)`, r.Source.Run("tc", "-s", "qdisc", "show", "dev", "wan")); dropped != 0 || sent.Packets != 2000 {
		t.Fatalf("the queue dropped %d of %d packets", dropped, sent.Packets)
	}
	wantIntact(t, sink, sent.Packets)
	wantCount(t, r.source, marked, sent.Packets)
}

// inSegmentsOf makes a socket cut what each call sends into datagrams of a size.
func inSegmentsOf(size int) func(fd int) error {
	return func(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_SEGMENT, size) }
}

// segmented sends so many datagrams of each size at once, by UDP_SEGMENT.
func (r *rig) segmented(calls, segments, size int) lab.Sent {
	r.t.Helper()
	return r.Sender.SendUDP(lab.UDP{
		To: netip.MustParseAddrPort("[" + lab.ReceiverAddr + "]:5004"), Count: calls, Size: segments * size, Rate: 100, Burst: 1,
		Prepare: inSegmentsOf(size),
	}).Wait()
}

// wantDatagrams waits until the receiver's kernel has accepted so many, or refused one for its checksum.
func (r *rig) wantDatagrams(want uint64) {
	r.t.Helper()
	var good, bad uint64
	lab.Eventually(r.t, "the datagrams to arrive", func() bool {
		counters := r.Receiver.Run("cat", "/proc/net/snmp6")
		good, bad = number(r.t, `Udp6InDatagrams\s+(\d+)`, counters), number(r.t, `Udp6InCsumErrors\s+(\d+)`, counters)
		return good >= want || bad > 0
	})
	if good != want || bad != 0 {
		r.t.Errorf("the receiver took %d of %d datagrams, and found %d bad checksums", good, want, bad)
	}
}

// Cutting a fraglist aggregate does not finish the checksums that a virtual sender has left to offload.
func TestFraglistAggregatesKeepGoodChecksums(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.Entry.A.CutAggregates()
	r.Entry.A.SetFeatures(false, "tx-tcp-segmentation", "tx-tcp-ecn-segmentation", "tx-tcp-mangleid-segmentation", "tx-generic-segmentation")
	r.Entry.B.SetFeatures(true, "rx-gro", "rx-gro-list")
	r.measure("", udpFlow)
	merged := r.Entry.B.Capture(lab.CaptureOptions{Snap: 64, Keep: func(p lab.Packet) bool { return p.Length > 1514 }})
	r.Receiver.UDPSink(port)
	r.segmented(20, 10, 1200)
	r.wantDatagrams(200)
	if r.wantExact(200, 0); len(merged.Packets()) == 0 {
		t.Error("GRO merged nothing")
	}
}

// A UDP_SEGMENT call fails once its segments are longer than the path's MTU, so its sender must be told no lower one.
func TestASenderThatCannotAdaptIsToldNothing(t *testing.T) {
	r := newRig(t, lab.ChainOptions{CoreMTU: 1500})
	r.start("", udpFlow)
	r.Receiver.UDPSink(port)
	if sent := r.segmented(20, 10, 1452); sent.Refused != 0 {
		t.Fatalf("%d calls failed", sent.Refused)
	}
	r.wantDatagrams(200)
	wantCount(t, r.source, unmarked("mtu"), 200)
}

// The policy has no security association, so the kernel drops what it covers.
func TestDirectModeObeysIPsecPolicy(t *testing.T) {
	t.Parallel()
	for name, add := range map[string]string{
		"out":     "add src " + lab.SenderPrefix + " dst " + lab.ReceiverPrefix + " proto udp dport 5004 dir out tmpl src " + sourceAddr + " dst " + endAddr + " proto esp mode tunnel",
		"forward": "add src " + lab.SenderPrefix + " dst " + lab.ReceiverPrefix + " proto udp dport 5004 dir fwd action block",
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, lab.ChainOptions{})
			directInKernel.prepare(r)
			forwarded := countForwarded(t, r.Source)
			r.start(directInKernel.toml, udpFlow)
			covered, other := r.Receiver.UDPSink(port), r.Receiver.UDPSink(port+1)
			before := r.deliver(covered)
			if n := forwarded(); n != 0 {
				t.Fatalf("%d packets did not take direct mode", n)
			}
			run(t, r.Source, "ip -6 xfrm policy "+add)
			r.Sender.SendUDP(lab.UDP{To: covered.Addr, Count: 100, Rate: 5000}).Wait()
			r.deliver(other)
			if got := covered.Stats().Packets; got != before {
				t.Errorf("%d packets left in clear", got-before)
			}
			if s := r.source.Status(); !strings.Contains(s.Interfaces[0].Problem, "IPsec") {
				t.Errorf("the status does not say why direct mode takes nothing: %+v", s.Interfaces)
			}
		})
	}
}
