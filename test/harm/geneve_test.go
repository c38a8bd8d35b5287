package harm_test

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/lab"
)

// carriage is a tunnel, and the IP version of what it carries.
type carriage struct {
	name, encap, to string
	four            bool
}

var (
	fourInUDP4 = carriage{"IPv4 in UDP over IPv4", "udp", lab.EndAddr4, true}
	sixInSix   = carriage{"IPv6 in IPv6", "tunnel", endAddr, false}
	carriages  = []carriage{
		fourInUDP4, {"IPv6 in UDP over IPv4", "udp", lab.EndAddr4, false},
		{"IPv4 in UDP over IPv6", "udp", endAddr, true}, {"IPv6 in UDP over IPv6", "udp", endAddr, false}, {"IPv4 in IPv6", "tunnel", endAddr, true},
	}
)

const allowSource = "[tunnel]\nallow = ['" + lab.SourceAddr4 + "', '" + sourceAddr + "']\n"

func (c carriage) flow() string {
	return fmt.Sprintf("[[flow]]\nname = 'site'\nid = 7\ndst = '%s'\nencap = '%s'\ntunnel_to = '%s'\n", c.receiver(), c.encap, c.to)
}

func (c carriage) receiver() netip.Addr {
	if c.four {
		return netip.MustParseAddr(lab.ReceiverAddr4)
	}
	return netip.MustParseAddr(lab.ReceiverAddr)
}

func (c carriage) sink() netip.AddrPort { return netip.AddrPortFrom(c.receiver(), port) }

func newDualRig(t *testing.T, o lab.ChainOptions) *rig {
	t.Helper()
	r := newRig(t, o)
	r.AddIPv4()
	return r
}

// wantWellFormed has gopacket read the datagrams of the tunnel, and returns the source ports of those with the flow's mark.
func wantWellFormed(t *testing.T, packets []lab.Packet) (ports []layers.UDPPort) {
	t.Helper()
	for _, p := range packets {
		d := gopacket.NewPacket(p.Data, layers.LayerTypeEthernet, gopacket.Default)
		g, _ := d.Layer(layers.LayerTypeGeneve).(*layers.Geneve)
		if g == nil || len(g.Options) == 1 && binary.BigEndian.Uint32(g.Options[0].Data)>>12 != flowID {
			continue
		}
		outer := d.Layer(layers.LayerTypeUDP).(*layers.UDP)
		_ = outer.SetNetworkLayerForChecksum(d.NetworkLayer())
		err, sum := outer.VerifyChecksum()
		if four, ok := d.NetworkLayer().(*layers.IPv4); ok {
			err, sum = four.VerifyChecksum()
		}
		if err != nil || !sum.Valid || d.ErrorLayer() != nil || len(g.Options) != 1 || outer.Checksum == 0 && d.NetworkLayer().LayerType() != layers.LayerTypeIPv4 {
			t.Fatalf("the core saw %v with the checksum %+v: %v", d, sum, err)
		}
		ports = append(ports, outer.SrcPort)
	}
	return ports
}

// The second link is narrower than the first, and both are too narrow for a full-size packet in a tunnel.
func TestEachTunnelIsExactAndLosesNoSize(t *testing.T) {
	t.Parallel()
	// A source's loop has the first packets either way, and its code is the same for each version within.
	for i, c := range slices.Concat(carriages, []carriage{fourInUDP4, carriages[3]}) {
		offload := fmt.Sprint(i < len(carriages))
		t.Run(c.name+", offload "+offload, func(t *testing.T) {
			r := newDualRig(t, lab.ChainOptions{CoreMTU: 1520})
			r.Offload = offload
			r.Second.SetMTU(1500)
			r.Entry.A.SetFeatures(false, "tx-checksum-ip-generic") // so that a capture shows finished checksums
			r.measure(allowSource, c.flow())
			sink, core := r.Receiver.UDPSink(port), r.Second.In.Capture(lab.CaptureOptions{})
			dropper := r.Second.Drop(lab.Loss{Every: 10, IPv4: c.to == lab.EndAddr4})
			for range 4 {
				r.Sender.SendUDP(lab.UDP{To: c.sink(), Count: 50, Size: 8, Burst: 16}).Wait()
			}
			if total := r.wantExact(200, dropper.Packets()); total.Lost != 20 || total.SegmentLost["2>3"] != 20 {
				t.Errorf("the totals are %+v", total)
			}
			wantIntact(t, sink, 180)
			if ports := slices.Compact(wantWellFormed(t, core.Stop())); c.encap == "udp" && (len(ports) < 3 || len(ports) > 4) {
				t.Errorf("four connections had the source ports %v", ports)
			}
			if s := r.end.Status(); (s.Counters.Offloaded > 0) != (offload == "true") || (r.source.Status().Counters.Offloaded > 0) != (offload == "true") {
				t.Errorf("the end has %+v", s.Counters)
			}

			// TCP is the first to find the narrower link. After that, no size of UDP may be lost to it.
			dropper.Set(lab.Loss{})
			r.Sender.SendTCP(lab.TCP{To: r.Receiver, Addr: c.receiver(), Bytes: 1 << 20}).Wait()
			if s := r.source.Status(); marked(s) < 800 || s.Counters.TooBig == 0 {
				t.Errorf("the source has %+v and %v", s.Counters, s.Unmarked)
			}
			sent := uint64(180)
			for size := 1340; size < 1500; size += 3 {
				sent += r.Sender.SendUDP(lab.UDP{To: c.sink(), Count: 1, Size: size, Prepare: func(fd int) error {
					return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, size%2*unix.IP_PMTUDISC_WANT)
				}}).Wait().Packets
			}
			wantIntact(t, sink, sent)
		})
	}
}

func TestAggregatesCrossEachTunnel(t *testing.T) {
	t.Parallel()
	for _, c := range []carriage{carriages[0], carriages[1], carriages[2], carriages[4]} {
		t.Run(c.name, func(t *testing.T) {
			r := newDualRig(t, lab.ChainOptions{Aggregates: true})
			r.Offload = "auto"
			r.Exit.A.CutAggregates()
			r.measure(allowSource, c.flow())
			far := r.Exit.B.Capture(lab.CaptureOptions{Snap: 64, Keep: func(p lab.Packet) bool { return !p.Outgoing && p.Data[12] != 0x08 != c.four && p.Data[13] != 0x06 }})
			r.Sender.SendTCP(lab.TCP{To: r.Receiver, Addr: c.receiver(), Bytes: 2 << 20, Rate: 20 << 20}).Wait()
			lab.Eventually(t, "the counts to match the receiver's", func() bool {
				n := marked(r.source.Status())
				return n == ended(r.end.Status()) && n == transited(r.transit.Status()) && n > 1400 && n <= uint64(len(far.Packets()))
			})
			// Over IPv6, each segment needs a UDP checksum of its own.
			if s := r.source.Status().Counters; (s.Offloaded > s.Steered) != (c.encap != "udp" || c.to == lab.EndAddr4) {
				t.Errorf("the source has %+v", s)
			}
		})
	}
}

// The transit router stands for a NAT that passes nothing but UDP and TCP.
func TestTheUDPTunnelPassesANAT(t *testing.T) {
	r := newDualRig(t, lab.ChainOptions{})
	r.Transit.Run("nft", `table inet operator {
		counter lost {}
		chain out { type nat hook postrouting priority srcnat; oifname east masquerade random; }
		chain pass { type filter hook forward priority 0; policy drop;
			meta length 172 numgen inc mod 10 0 counter name lost drop
			iifname west udp dport 7000 accept
			ct state established accept
		}
	}`)
	r.collector = r.Collector("")
	r.start("[tunnel]\nport = 7000\nallow = ['10.0.2.1']\n", fourInUDP4.flow())
	r.WaitWhole()
	sink := r.Receiver.UDPSink(port)
	r.Sender.SendUDP(lab.UDP{To: fourInUDP4.sink(), Count: 200, Burst: 16}).Wait()
	r.wantExact(200, int64(number(t, `packets (\d+)`, r.Transit.Run("nft", "list counter inet operator lost"))))
	wantIntact(t, sink, 180)
}

func (r *rig) waitVerdict(verdict, words string) {
	r.t.Helper()
	r.waitPaths("the verdict "+verdict, func(p *health.Paths) bool {
		return len(p.Listed) == 1 && p.Listed[0].Verdict == verdict && strings.Contains(p.Listed[0].Problem, words)
	})
}

func TestNoTunnelIsABlackHole(t *testing.T) {
	t.Parallel()
	for _, c := range []carriage{fourInUDP4, sixInSix} {
		t.Run(c.name, func(t *testing.T) {
			r := newDualRig(t, lab.ChainOptions{})
			r.Offload = "true"
			// Both nodes let in only what answers their own packets, and ping.
			for _, n := range []*lab.Node{r.Source, r.End} {
				n.Run("nft", "table inet operator { chain c { type filter hook input priority 0; policy drop; ct state established,related accept; "+
					"icmp type echo-request accept; icmpv6 type { echo-request, nd-neighbor-solicit, nd-neighbor-advert } accept; }; }")
			}
			r.source, r.end = r.Source.NewAgent(c.flow()), r.End.NewAgent(allowSource)
			r.source.Start()
			const rate = 500
			sink := r.Receiver.UDPSink(port)
			stream := r.Sender.SendUDP(lab.UDP{To: c.sink(), Count: endless, Rate: rate, Burst: 8})
			wrapping := func() {
				lab.Eventually(t, "the end to unwrap", func() bool { return ended(r.end.Status()) > 50 })
			}
			r.waitVerdict("blocked", "no agent")
			r.end.Start()
			wrapping()
			r.end.Stop()
			r.waitVerdict("blocked", "has stopped")
			r.end.Start()
			wrapping()
			sent := stream.Stop().Packets
			if got := sink.Wait(sent); got.Packets != sent || got.Corrupt+got.Duplicates != 0 {
				t.Fatalf("the receiver has %+v of %d packets", got, sent)
			}

			stream = r.Sender.SendUDP(lab.UDP{To: c.sink(), Count: endless, Rate: rate, Burst: 8})
			killed := time.Now()
			r.end.Kill()
			r.waitVerdict("blocked", "no agent")
			sink.Wait(sink.Stats().Packets + 50)
			if lost := sent + stream.Stop().Packets - sink.Stats().Packets; lost > 3*rate {
				r.RepeatIfPausedBetween(killed, time.Now(), 300*time.Millisecond)
				t.Errorf("a crash cost %d packets, at %d a second", lost, rate)
			}
		})
	}
}

// geneveTo builds a datagram to the end by gopacket, with one option.
func geneveTo(t *testing.T, r *rig, from string, class uint16, ttl uint8) []byte {
	t.Helper()
	outer := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: netip.MustParseAddr(from).AsSlice(), DstIP: netip.MustParseAddr(lab.EndAddr4).AsSlice()}
	inner := &layers.IPv4{Version: 4, TTL: ttl, Protocol: layers.IPProtocolUDP, SrcIP: []byte{198, 51, 100, 1}, DstIP: fourInUDP4.receiver().AsSlice()}
	tunnel, datagram := &layers.UDP{SrcPort: 50000, DstPort: 6081}, &layers.UDP{SrcPort: 40000, DstPort: port}
	_ = tunnel.SetNetworkLayerForChecksum(outer)
	_ = datagram.SetNetworkLayerForChecksum(inner)
	geneve := gopacket.Payload{2, 0, 8, 0, 0, 0, 0, 0, byte(class >> 8), byte(class), 1, 1, 0, 0, flowID << 4, 0}
	buf := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
		&layers.Ethernet{SrcMAC: r.Second.A.MAC, DstMAC: r.Second.B.MAC, EthernetType: layers.EthernetTypeIPv4},
		outer, tunnel, geneve, inner, datagram, gopacket.Payload(make([]byte, 8))); err != nil {
		t.Fatal(err)
	}
	return buf.Bytes()
}

func TestAnEndUnwrapsOnlyWhatItMay(t *testing.T) {
	t.Parallel()
	for _, offload := range []string{"false", "true"} {
		t.Run("offload "+offload, func(t *testing.T) {
			r := newRig(t, lab.ChainOptions{})
			r.Offload = offload
			checkWhatIsUnwrapped(t, r)
		})
	}
}

func checkWhatIsUnwrapped(t *testing.T, r *rig) {
	const ours = 0xFFA1
	r.AddIPv4()
	r.End.Run("nft", "table inet operator { counter seen {}; chain c { type filter hook forward priority 0; iifname wan udp dport 5004 counter name seen; }; }")
	r.end = r.End.Agent(allowSource)
	sink, local := r.Receiver.UDPSink(port), r.End.UDPSink(6081)
	byEdge := geneveTo(t, r, lab.SourceAddr4, ours, 64)
	copy(byEdge, r.Exit.A.MAC)
	r.Exit.B.SendFrame(byEdge)
	r.Second.A.SendFrame(geneveTo(t, r, "10.0.1.9", ours, 64), geneveTo(t, r, lab.SourceAddr4, 0x0102, 64), geneveTo(t, r, lab.SourceAddr4, ours, 255), geneveTo(t, r, lab.SourceAddr4, ours, 64))
	// The first three are the stack's to deal with, and the one that could pass for a neighbour's is dropped.
	if got := local.Wait(3).Packets; got != 3 || sink.Wait(1).Packets != 1 {
		t.Errorf("the end's own socket has %d datagrams, and the receiver %d", got, sink.Stats().Packets)
	}
	wantCount(t, r.end, ended, 1)
	if seen := number(t, `packets (\d+)`, r.End.Run("nft", "list counter inet operator seen")); seen != 1 {
		t.Errorf("the firewall saw %d packets", seen)
	}

	// The list holds for the IPv6 tunnel too.
	r.end.Reload("[tunnel]\nallow = ['2001:db8:9::/48']\n")
	r.source = r.Source.NewAgent(sixInSix.flow())
	r.source.Start()
	r.waitVerdict("blocked", "no agent unwraps")
}

func TestIPv4ThatKeepsTheNetworkWorkingIsNotSteered(t *testing.T) {
	r := newDualRig(t, lab.ChainOptions{})
	r.start(allowSource, strings.Replace(fourInUDP4.flow(), lab.ReceiverAddr4, "0.0.0.0/0", 1)+"[[flow]]\nname = 'six'\nproto = 'udp'\n")
	for _, port := range []uint16{67, 123, 319, 520, 3784, 9341} {
		sink := r.Receiver.UDPSink(port)
		r.Sender.SendUDP(lab.UDP{To: netip.AddrPortFrom(fourInUDP4.receiver(), port), Count: 1}).Wait()
		wantIntact(t, sink, 1)
	}
	r.Sender.SendTCP(lab.TCP{To: r.Receiver, Addr: fourInUDP4.receiver(), Port: 179, Bytes: 100}).Wait()
	neighbour := r.Transit.UDPSink(port)
	r.Source.SendUDP(lab.UDP{To: netip.MustParseAddrPort("10.0.1.255:5004"), Count: 1, Prepare: func(fd int) error {
		return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BROADCAST, 1)
	}}).Wait()
	wantIntact(t, neighbour, 1)

	// Header options and fragments are measured: these are one packet, and three.
	sink := r.Receiver.UDPSink(port)
	r.Sender.SendUDP(lab.UDP{To: fourInUDP4.sink(), Count: 1, Prepare: func(fd int) error {
		return unix.SetsockoptString(fd, unix.IPPROTO_IP, unix.IP_OPTIONS, "\x01\x01\x01\x00")
	}}).Wait()
	r.Sender.SendUDP(lab.UDP{To: fourInUDP4.sink(), Count: 1, Size: 4000}).Wait()
	wantIntact(t, sink, 2)
	wantCount(t, r.source, marked, 4)
	wantCount(t, r.end, ended, 4)
}
