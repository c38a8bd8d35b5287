package harm_test

import (
	"cmp"
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

const (
	icmpTooBig       = 2
	icmpTimeExceeded = 3
)

func sized(size int) []byte { return envelope{}.around(udp(40000, port, size-ipLen)) }

// sizedTCP is a reset, which gets no answer. Its sender is one that adapts to an MTU.
func sizedTCP(size int) []byte {
	h := udp(40000, port, size-ipLen)
	h.proto, h.bytes[12], h.bytes[13] = unix.IPPROTO_TCP, 5<<4, 4
	return envelope{}.around(h)
}

// wantTooBig expects a Packet Too Big that quotes the packet as its sender sent it.
func wantTooBig(t *testing.T, p lab.Packet, mtu uint32, sent []byte) {
	t.Helper()
	message := p.Headers().Upper
	if got := binary.BigEndian.Uint32(message[4:]); got != mtu {
		t.Errorf("Packet Too Big says %d, want %d", got, mtu)
	}
	wantQuote(t, p, sent)
}

func wantQuote(t *testing.T, p lab.Packet, sent []byte) {
	t.Helper()
	h := p.Headers()
	if quote := h.Upper[8:]; h.Octets > 1280 || len(quote) < ipLen+8 || !same(quote, sent[:min(len(quote), len(sent))]) {
		t.Errorf("an error of %d bytes quotes\n%.64x\nwant\n%.64x", h.Octets, quote, sent)
	}
}

func TestTooBigForTheLinkGoesUnmarked(t *testing.T) {
	eachOffload(t, lab.ChainOptions{CoreMTU: 1500}, checkTooBigForTheLinkGoesUnmarked)
}

func checkTooBigForTheLinkGoesUnmarked(t *testing.T, r *rig) {
	r.start("", wholeFlow)
	core, far, errors := arrivals(r.First.In), arrivals(r.Exit.B), icmpErrors(r.Entry.A, icmpTooBig)

	r.inject(sizedTCP(1492))
	wantBytes(t, "the longest that fits", far, sizedTCP(1492))
	if n := countMarked(core.Take()); n != 1 || len(errors.Packets()) != 0 {
		t.Errorf("a packet that just fits: %d marked, %d errors", n, len(errors.Packets()))
	}

	const rounds, burst = 10, 100
	began := time.Now()
	for range rounds {
		packets := slices.Repeat([][]byte{sizedTCP(1493)}, burst)
		r.inject(packets...)
		wantBytes(t, "one byte more", far, packets...)
	}
	wantCount(t, r.source, unmarked("mtu"), rounds*burst)
	told := take(t, errors, 1)
	if limit := 51 + int(200*time.Since(began).Seconds()); len(told) > limit {
		t.Errorf("%d Packet Too Big messages, want %d at most", len(told), limit)
	}
	wantTooBig(t, told[0], 1492, sizedTCP(1493))
	if n := countMarked(core.Take()); n != 0 {
		t.Errorf("%d oversize packets were marked", n)
	}
}

func TestNoTooBigBelowTheMinimum(t *testing.T) {
	eachOffload(t, lab.ChainOptions{CoreMTU: 1280}, checkNoTooBigBelowTheMinimum)
}

func checkNoTooBigBelowTheMinimum(t *testing.T, r *rig) {
	r.start("", wholeFlow)
	far, errors := arrivals(r.Exit.B), icmpErrors(r.Entry.A, icmpTooBig)
	for _, size := range []int{1272, 1273, 1280} {
		r.inject(sizedTCP(size))
		wantBytes(t, "near 1280", far, sizedTCP(size))
	}
	wantCount(t, r.source, marked, 1)
	wantCount(t, r.source, unmarked("mtu"), 2)
	if n := len(errors.Packets()); n != 0 {
		t.Errorf("%d Packet Too Big messages, though the sender can go no lower", n)
	}
}

func TestErrorsFromFurtherOnAreCorrected(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, offload, keys string
		link                int
		told                uint32
	}{
		{"altmark", "true", "", 1400, 1392},
		{"flow-monitor", "false", monitored + "scope = 'end-to-end'", 1400, 1384},
		{"tunnel", "true", viaTunnel, 1400, 1352},
		{"altmark-1280", "auto", "", 1280, 1280},
		{"tunnel-1280", "auto", viaTunnel, 1280, 1280},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRig(t, lab.ChainOptions{})
			r.Second.SetMTU(c.link)
			r.Offload = cmp.Or(r.Offload, c.offload)
			r.start("", wholeFlow+c.keys)
			far, errors := arrivals(r.Exit.B), icmpErrors(r.Entry.A, icmpTooBig)

			r.inject(sizedTCP(c.link))
			wantTooBig(t, take(t, errors, 1)[0], c.told, sizedTCP(c.link))
			lab.Eventually(t, "the sender's kernel to accept the checksum", func() bool {
				return number(t, `Icmp6InPktTooBigs\s+(\d+)`, r.Sender.Run("cat", "/proc/net/snmp6")) == 1
			})
			// A sender that obeys gets through, and so does one that does not.
			for _, size := range []int{int(c.told), c.link} {
				r.inject(sizedTCP(size))
				wantBytes(t, "after Packet Too Big", far, sizedTCP(size))
			}
		})
	}
}

// The source has learned the MTU, so a sender that may not adapt is told just what the router said.
func TestAUDPSenderGetsTheRoutersOwnMTU(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.Second.SetMTU(1400)
	r.start("", udpFlow)
	far, errors := arrivals(r.Exit.B), icmpErrors(r.Entry.A, icmpTooBig)
	r.inject(sized(1400))
	wantTooBig(t, take(t, errors, 1)[0], 1400, sized(1400))
	r.inject(sized(1400))
	wantBytes(t, "after Packet Too Big", far, sized(1400))
}

func TestTracerouteSeesItsOwnPackets(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.start("", udpFlow)
	errors := icmpErrors(r.Entry.A, icmpTimeExceeded)
	for hops := range byte(3) {
		probe := sized(100)
		probe[offHopLimit] = hops + 1
		r.inject(probe)
		wantQuote(t, take(t, errors, 1)[0], probe)
	}
}

// A source in the middle of a domain has the sender behind a core interface.
func TestTooBigPassesASourceWithoutAnEdge(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.Second.SetMTU(1400)
	r.End.Agent("")
	source := r.Source.Agent("[node]\ncore = ['lan', 'wan']\n" + wholeFlow)
	r.Sender.SendTCP(lab.TCP{To: r.Receiver, Bytes: 1 << 20}).Wait()
	if marked(source.Status()) == 0 {
		t.Error("nothing was marked")
	}
}

// An operator lowers IPv6's MTU where the link carries less than the
// interface's, and drops the rest in silence.
func TestMTUBelowTheInterfaces(t *testing.T) {
	t.Parallel()
	for name, lower := range map[string]func(*rig){
		"sysctl": func(r *rig) { r.Source.Sysctl("net.ipv6.conf.wan.mtu", "1400") },
		"route": func(r *rig) {
			run(r.t, r.Source, "ip -6 route replace "+lab.ReceiverPrefix+" via 2001:db8:a::2 mtu 1400")
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, lab.ChainOptions{})
			r.First.In.SetMTU(1400)
			lower(r)
			r.start("", wholeFlow)
			r.Sender.SendTCP(lab.TCP{To: r.Receiver, Bytes: 1 << 20}).Wait()
			if marked(r.source.Status()) == 0 {
				t.Error("nothing was marked")
			}
		})
	}
}

func TestLongestPacketThatIsMeasured(t *testing.T) {
	eachOffload(t, lab.ChainOptions{EdgeMTU: 16000, CoreMTU: 16100}, checkLongestPacketThatIsMeasured)
}

func checkLongestPacketThatIsMeasured(t *testing.T, r *rig) {
	r.start("", udpFlow+viaTunnel)
	far := arrivals(r.Exit.B)
	for _, size := range []int{14952, 14953, 15000, 15001} {
		r.inject(sized(size))
		wantBytes(t, "near the limit", far, sized(size))
	}
	// The limit is the loop's, and the kernel's path has none.
	var left uint64
	if r.Offload == "false" {
		left = 1
	}
	wantCount(t, r.end, ended, 4-left)
	wantCount(t, r.source, unmarked("jumbo"), left)
}

func TestFullSizePacketsAreMeasured(t *testing.T) {
	t.Parallel()
	for name, o := range map[string]lab.ChainOptions{
		"1500": {EdgeMTU: 1500, CoreMTU: 1508},
		"9000": {EdgeMTU: 9000, CoreMTU: 9008},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, o)
			r.measure("", udpFlow+"[[flow]]\nname = 'bulk'\nid = 8\nproto = 'tcp'\n")
			if o.EdgeMTU > 1500 && !r.source.Status().Jumbo {
				lab.Unavailable(t, "jumbo frames need multi-buffer AF_XDP (Linux 6.6)")
			}
			errors, sink := icmpErrors(r.Entry.A, icmpTooBig), r.Receiver.UDPSink(port)
			loss := r.Second.Drop(lab.Loss{Every: 10, Port: port})
			const count = 200
			r.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: count, Size: o.EdgeMTU - ipLen - 8, Burst: 16}).Wait()
			r.wantExact(count, count/10)
			wantIntact(t, sink, count-uint64(loss.Packets()))
			if _, octets := r.source.Counted(flowID, record.Source); octets != count*uint64(o.CoreMTU) {
				t.Errorf("the source counts %d octets, want %d packets of %d", octets, count, o.CoreMTU)
			}

			core := arrivals(r.First.In)
			r.Sender.SendTCP(lab.TCP{To: r.Receiver, Bytes: 1 << 20, Rate: 10 << 20}).Wait()
			segments := core.Stop()
			full := slices.ContainsFunc(segments, func(p lab.Packet) bool { return p.Headers().Octets == o.CoreMTU })
			if n := countMarked(segments); n != len(segments) || !full || len(errors.Packets()) != 0 {
				t.Errorf("%d of %d segments marked, full-size ones: %v, and %d errors", n, len(segments), full, len(errors.Packets()))
			}
		})
	}
}
