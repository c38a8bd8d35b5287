package harm_test

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
)

func TestShapesArriveAsTheyWereSent(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.routeBeyond()
	placements := []struct {
		keys string
		in   uint8
	}{
		{"", unix.IPPROTO_HOPOPTS},
		{"scope = 'end-to-end'\n", unix.IPPROTO_DSTOPTS},
		{monitored + "reorder = true\n", unix.IPPROTO_HOPOPTS},
		{monitored + "scope = 'segment'\n", unix.IPPROTO_DSTOPTS},
		{viaTunnel, unix.IPPROTO_HOPOPTS},
	}
	var flows string
	for n, p := range placements {
		flows += fmt.Sprintf("[[flow]]\nname = 'f%d'\nid = %[1]d\ndst = '2001:db8:d:%[1]d::/64'\n%s", n+1, p.keys)
	}
	r.start("", flows)
	core, far := arrivals(r.Second.In), arrivals(r.Exit.B)

	var sent uint64
	for n, placement := range placements {
		e := envelope{dst: fmt.Sprintf("2001:db8:d:%d::1", n+1), class: 0xB9, label: 0xABCDE}
		for name, headers := range map[string][]header{
			"plain":                {datagram()},
			"no next header":       {{unix.IPPROTO_NONE, nil}},
			"router alert":         {hopByHop(routerAlert), datagram()},
			"hop-by-hop, unpadded": {hopByHop(skippable(4)), datagram()},
			"hop-by-hop, Pad1":     {hopByHop(skippable(3)), datagram()},
			"hop-by-hop, long":     {hopByHop(routerAlert, skippable(200)), datagram()},
			"destination":          {destination(skippable(9)), datagram()},
			"routing":              {routing(e.dst), datagram()},
			"every header":         {hopByHop(routerAlert), destination(skippable(2)), routing(e.dst), destination(skippable(5)), datagram()},
			"ESP":                  {{unix.IPPROTO_ESP, filler(80)}},
			"first fragment":       {fragment(1, 0, true), datagram()},
			"later fragment":       {fragment(1, 64, false), {unix.IPPROTO_UDP, filler(30)}},
			"atomic fragment":      {hopByHop(routerAlert), fragment(2, 0, false), destination(skippable(4)), datagram()},
			"IPv6 in IPv6":         {inner(envelope{}.around(datagram()))},
			"unknown protocol":     {{253, filler(3)}},
			"only padding":         {hopByHop(), destination(), datagram()},
		} {
			what, packet := fmt.Sprintf("%s, flow %d", name, n+1), e.around(headers...)
			r.inject(packet)
			if name == "only padding" {
				// Such a header says nothing, and cannot be told from one that the source added.
				take(t, far, 1)
			} else {
				wantBytes(t, what, far, packet)
			}
			if h := take(t, core, 1)[0].Headers(); h.FlowID != uint32(n+1) || h.OptionIn != placement.in {
				t.Errorf("%s: the core saw flow %d in header %d", what, h.FlowID, h.OptionIn)
			}
			sent++
		}
	}
	wantCount(t, r.source, marked, sent)
	wantCount(t, r.end, ended, sent)
}

func TestLaterFragmentsFollowTheFirst(t *testing.T) {
	t.Parallel()
	const reassembled = "reassembled on the way"
	for _, mode := range []mode{modes[1], {name: reassembled}} {
		t.Run(mode.name, func(t *testing.T) {
			r := newRig(t, lab.ChainOptions{})
			if mode.name == reassembled {
				for _, n := range []*lab.Node{r.Source, r.End} {
					n.Run("nft", "table ip6 operator { chain c { type filter hook forward priority filter; ct state invalid drop; }; }")
				}
			}
			r.measure(mode.toml, udpFlow)
			core, measured, other := arrivals(r.First.In), r.Receiver.UDPSink(port), r.Receiver.UDPSink(9000)
			const count, parts = 50, 3
			for _, sink := range []*lab.Sink{measured, other} {
				r.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: count, Size: 4000, Burst: 8})
			}
			wantIntact(t, measured, count)
			wantIntact(t, other, count)
			r.wantExact(count*parts, 0)
			if all := core.Packets(); len(all) != 2*count*parts || countMarked(all) != count*parts {
				t.Errorf("%d of %d fragments are marked, want %d", countMarked(all), len(all), count*parts)
			}
		})
	}
}

func TestAggregatesCountAsTheirSegments(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.measure("", udpFlow)
	core, far := arrivals(r.First.In), arrivals(r.Exit.B)
	const count, segments, size = 10, 20, 1000
	r.segmented(count, segments, size)
	r.wantExact(count*segments, 0)
	if n, left := countMarked(core.Packets()), take(t, far, count*segments); n != count*segments || countMarked(left) != 0 {
		t.Errorf("%d segments marked in the core, and %d beyond it", n, countMarked(left))
	}
}

func TestShapesThatAreLeftAlone(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.source = r.Source.Agent(wholeFlow)
	core := arrivals(r.First.In)
	e := envelope{}
	jumbogram := e.around(hopByHop([]byte{0xC2, 4, 0, 1, 0, 0}), datagram())
	binary.BigEndian.PutUint16(jumbogram[4:], 0)

	for reason, packets := range map[string][][]byte{
		"ah":        {e.around(authentication(), datagram()), e.around(hopByHop(routerAlert), authentication(), datagram())},
		"jumbogram": {jumbogram},
		"malformed": {
			e.around(header{unix.IPPROTO_DSTOPTS, []byte{0, 100, 1, 4, 0, 0, 0, 0}}, datagram()),
			e.around(header{unix.IPPROTO_DSTOPTS, []byte{0, 0, 0x3E, 9, 0, 0, 0, 0}}, datagram()),
			e.around(destination(skippable(4)), hopByHop(routerAlert), datagram()),
		},
		"long-chain": {
			e.around(append(slices.Repeat([]header{destination(skippable(4))}, 9), datagram())...),
			e.around(destination(slices.Repeat([][]byte{skippable(250)}, 4)...), datagram()),
			// Linux drops a packet with a ninth option in one header.
			e.around(hopByHop(slices.Repeat([][]byte{skippable(2)}, 8)...), datagram()),
		},
		"already-marked": {e.around(hopByHop(altMark(99)), datagram()), e.around(destination(flowMonitor(99)), datagram())},
	} {
		// No router forwards some of these, so they start on the source itself.
		for _, packet := range packets {
			r.First.A.SendPacket(r.First.B, packet)
			wantBytes(t, reason, core, packet)
		}
		wantCount(t, r.source, unmarked(reason), uint64(len(packets)))
	}
	wantCount(t, r.source, marked, 0)
}

func TestControlTrafficIsNeverSteered(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.End.Collector("[collector]\nlisten = ['udp://[::]:6000', 'tcp://[::]:6001']")
	r.source = r.Source.Agent(`
		[report]
		collectors = ["udp://[` + endAddr + `]:6000", "tcp://[` + endAddr + `]:6001"]
		[[flow]]
		name = "all"
		src = "::/0"
		dst = "::/0"`)
	core := r.First.In.Capture(lab.CaptureOptions{Keep: func(p lab.Packet) bool { return !p.Outgoing }})

	r.First.A.ForgetNeighbours()
	r.First.B.ForgetNeighbours()
	r.Source.UDPSink(9000).Join(netip.MustParseAddr("ff05::99"), r.First.A)
	for _, p := range []uint16{123, 319, 320} {
		r.inject(envelope{}.around(udp(40000, p, 64)), envelope{}.around(udp(p, 40000, 64)))
	}
	r.First.A.SendPacket(r.First.B,
		envelope{src: "fe80::1", dst: "fe80::2"}.around(udp(40000, 9001, 64)),
		envelope{src: sourceAddr, dst: "ff02::5"}.around(udp(40000, 9002, 64)))

	icmp := func(kind byte) func(lab.Headers) bool {
		return func(h lab.Headers) bool { return h.Proto == unix.IPPROTO_ICMPV6 && h.Upper[0] == kind }
	}
	to := func(port uint16) func(lab.Headers) bool { return func(h lab.Headers) bool { return h.DstPort == port } }
	for name, is := range map[string]func(lab.Headers) bool{
		"neighbour solicitation": icmp(135), "MLD": icmp(143), "NTP": to(123), "PTP events": to(319), "PTP": to(320),
		"link-local": to(9001), "link-scope multicast": to(9002), "reports over UDP": to(6000), "reports over TCP": to(6001),
	} {
		lab.Eventually(t, name, func() bool {
			return slices.ContainsFunc(core.Packets(), func(p lab.Packet) bool { return is(p.Headers()) })
		})
	}
	if n, steered := countMarked(core.Packets()), r.source.Status().Counters.Steered; n != 0 || steered != 0 {
		t.Errorf("%d control packets were marked, and %d steered", n, steered)
	}
	r.inject(envelope{}.around(datagram()))
	lab.Eventually(t, "ordinary traffic to be marked", func() bool { return countMarked(core.Packets()) == 1 })
}
