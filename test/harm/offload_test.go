package harm_test

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

func steered(s health.Status) uint64   { return s.Counters.Steered }
func offloaded(s health.Status) uint64 { return s.Counters.Offloaded }

// Sequence numbers keep a flow in the loops of both its source and its end, so each reload moves every connection at both.
func TestAThousandMovesBetweenThePaths(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	const connections, reloads = 20, 50
	flow := "[[flow]]\nname = 'moving'\nid = 7\nproto = 'udp'\n" + monitored
	r.Period = time.Second
	r.measure(inKernel.toml, flow)
	sink := r.Receiver.UDPSink(port)
	var streams []*lab.Sender
	for range connections {
		streams = append(streams, r.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: endless, Rate: 500, Burst: 8, Follow: sink}))
	}
	// allTake is true once every connection has sent some packets, and neither node has put one on the other path.
	allTake := func(other counter) bool {
		before := [2]uint64{other(r.source.Status()), other(r.end.Status())}
		var sent []uint64
		for _, s := range streams {
			sent = append(sent, s.Packets())
		}
		var all uint64
		for i, s := range streams {
			lab.Eventually(t, "a stream to go on", func() bool { return s.Packets() > sent[i]+1 })
			all += s.Packets()
		}
		sink.Wait(all)
		return before == [2]uint64{other(r.source.Status()), other(r.end.Status())}
	}
	for n := range reloads {
		keys, other := "reorder = true\n", offloaded
		if n%2 == 1 {
			keys, other = "", steered
		}
		r.source.Reload(inKernel.toml + flow + keys)
		lab.Eventually(t, "the connections to move", func() bool { return allTake(other) })
	}
	var sent uint64
	for _, s := range streams {
		sent += s.Stop().Packets
	}
	wantIntact(t, sink, sent)
	r.wantExact(sent, 0)
}

// One connection that never pauses always has a packet in the loop, and must still leave it in order.
func TestAConnectionWithoutPausesLeavesTheLoop(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.start(inKernel.toml, udpFlow)
	sink := r.Receiver.UDPSink(port)
	stream := r.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: endless, Rate: 100_000, Burst: 256, Follow: sink, OneCPU: true})
	for n := range 9 {
		// The flow changes, goes and comes back.
		if r.source.Reload(inKernel.toml + []string{udpFlow + "samples = 2\n", "", udpFlow}[n%3]); n%3 != 1 {
			before := offloaded(r.source.Status())
			lab.Eventually(t, "the kernel to take the connection", func() bool { return offloaded(r.source.Status()) > before })
		}
	}
	wantIntact(t, sink, stream.Stop().Packets)
}

// The first packet that an agent ever gets waits in the end's loop, and an aggregate of its connection wants the kernel's path.
func TestAnAgentsFirstPacketIsNotOvertaken(t *testing.T) {
	r := newRig(t, lab.ChainOptions{Aggregates: true})
	r.source = r.Source.Agent(inKernel.toml + udpFlow)
	sink := r.Receiver.UDPSink(port)
	one := lab.UDP{To: sink.Addr, FromPort: port, Count: 1}
	var sent uint64
	lab.Eventually(t, "the source's kernel to take the connection", func() bool {
		sent += r.Sender.SendUDP(one).Wait().Packets
		sink.Wait(sent)
		return offloaded(r.source.Status()) > 0
	})
	r.end = r.End.Agent("[datapath]\noffload = 'auto'\n")
	core, far := arrivals(r.Second.B), arrivals(r.Exit.B)
	began := time.Now()
	r.freeze(r.end)
	r.Sender.SendUDP(one).Wait()
	first := take(t, core, 1)[0]
	r.Sender.SendUDP(lab.UDP{To: sink.Addr, FromPort: port, Count: 1, Size: 2000, Prepare: inSegmentsOf(1000)}).Wait()
	second := take(t, core, 1)[0]
	r.end.Signal(syscall.SIGCONT)
	if countMarked([]lab.Packet{first, second}) != 2 || second.Length < 2000 {
		t.Fatalf("the end got no marked packet and marked aggregate: %d and %d bytes", first.Length, second.Length)
	}
	if got := take(t, far, 2); got[0].Length > first.Length {
		r.RepeatIfPausedBetween(began, time.Now(), 200*time.Millisecond)
		t.Errorf("the first packet to arrive has %d bytes", got[0].Length)
	}
}

// The core has just room for the option. Its first link carries aggregates whole, and
// the end gets them whole or in segments. A capture behind a cut is the truth.
func checkAggregates(t *testing.T, keys string, growth int, whole bool, size int64) {
	r := newRig(t, lab.ChainOptions{Aggregates: true, CoreMTU: 1500 + growth})
	if r.Exit.A.CutAggregates(); !whole {
		r.Second.A.CutAggregates()
	}
	r.Period = max(r.Period, time.Second) // the shortest that the Flow Monitor option can name
	r.measure("[datapath]\noffload = 'auto'\n", "[[flow]]\nname = 'bulk'\nid = 7\nproto = 'tcp'\nsamples = 4\n"+keys)
	far := r.Exit.B.Capture(lab.CaptureOptions{Snap: 96, Keep: func(p lab.Packet) bool { return !p.Outgoing && p.Headers().Proto == unix.IPPROTO_TCP }})
	errors := icmpErrors(r.Entry.A, icmpTooBig)
	r.Sender.SendTCP(lab.TCP{To: r.Receiver, Bytes: size, Rate: size / 2}).Wait()
	lab.Eventually(t, "the connection to fall silent", func() bool {
		seen := far.Packets()
		return time.Since(seen[len(seen)-1].Time) > r.Period
	})
	var packets, octets uint64
	for _, p := range far.Stop() {
		packets, octets = packets+1, octets+uint64(p.Headers().Octets+growth)
	}
	r.wantExact(packets, 0)
	for a, role := range map[*lab.Agent]record.Role{r.source: record.Source, r.end: record.End} {
		s := a.Status()
		if n, o := a.Counted(flowID, role); n != packets || o != octets {
			t.Errorf("the %v counts %d packets and %d octets, and the receiver had %d and %d", role, n, o, packets, octets)
		}
		// Where a router would misread an aggregate's length, or the kernel cannot unwrap one, the loop has it.
		if mayLoop := strings.Contains(keys, "end-to-end") || role == record.End && (!whole || len(s.Offload.Limits) > 0); !mayLoop && offloaded(s) < packets/2 {
			t.Errorf("the kernel of the %v took %d of %d packets", role, offloaded(s), packets)
		}
	}
	results := r.collector.Results(flowID)
	if !slices.ContainsFunc(results, func(x record.Result) bool { return lab.Value(x.DelayNs) > 0 }) || len(errors.Packets()) > 0 {
		t.Errorf("the sender got %d errors, or no D packet gave a delay:\n%s", len(errors.Packets()), lab.Format(results))
	}
}

func TestAggregatesTakeTheKernelsPath(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		keys   string
		growth int
		whole  bool
	}{
		"whole":      {"", 8, true},
		"cut":        {"", 8, false},
		"end-to-end": {"scope = 'end-to-end'\n", 8, true},
		"tunnel":     {viaTunnel, 48, true},
		"cut tunnel": {viaTunnel + monitored, 56, false},
	} {
		t.Run(name, func(t *testing.T) { checkAggregates(t, c.keys, c.growth, c.whole, 20<<20) })
	}
}

func TestVMAggregatesTakeTheKernelsPath(t *testing.T) {
	lab.NeedVM(t)
	checkAggregates(t, viaTunnel, 48, true, 1<<20)
}

// In an aggregate with Destination Options, a Linux router takes the top of the sequence number
// for the TCP header's length, and drops what then seems too long or too short. Each connection draws its own.
func TestAggregatesFitWhateverTheirSequenceNumber(t *testing.T) {
	r := newRig(t, lab.ChainOptions{Aggregates: true, CoreMTU: 1516})
	r.start(inKernel.toml, wholeFlow+"scope = 'end-to-end'\n")
	errors := icmpErrors(r.Entry.A, icmpTooBig)
	for n := range 26 {
		if n == 24 {
			r.source.Reload(inKernel.toml + wholeFlow + "scope = 'end-to-end'\n" + monitored)
		}
		r.Sender.SendTCP(lab.TCP{To: r.Receiver, Bytes: 200_000}).Wait()
	}
	timeouts := number(t, `TcpExtTCPTimeouts\s+(\d+)`, r.Sender.Run("nstat", "-asz", "TcpExtTCPTimeouts"))
	if n := len(errors.Packets()); n > 0 || timeouts > 2 || offloaded(r.source.Status()) == 0 {
		t.Errorf("the sender got %d errors and %d timeouts, and the source has %+v", n, timeouts, r.source.Status().Counters)
	}
}

func TestAutoLeavesForwardedPacketsInTheLoop(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.start("[datapath]\noffload = 'auto'\n", udpFlow)
	sink := r.Receiver.UDPSink(port)
	forwarded := r.deliver(sink)
	wantCount(t, r.source, steered, forwarded)
	wantCount(t, r.source, offloaded, 0)

	// The node's own packets have a socket, which the trip would take from them.
	own := r.Source.SendUDP(lab.UDP{To: sink.Addr, Count: 100, Burst: 1}).Wait().Packets
	wantIntact(t, sink, forwarded+own)
	wantCount(t, r.source, marked, forwarded+own)
	wantCount(t, r.end, offloaded, 0)
	if s := r.source.Status(); offloaded(s) < own/2 || s.Offload.Connections != 2 {
		t.Errorf("the kernel took %d of the node's own %d packets, and has %+v", offloaded(s), own, s.Offload)
	}
}

func TestAutoMarksWhatAFullLoopCannotTake(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.start(fewFrames+"offload = 'auto'\n", udpFlow)
	core := arrivals(r.First.In)
	const count = 1500
	packets := slices.Repeat([][]byte{sized(100)}, count)
	r.inject(packets[0])
	wantCount(t, r.source, marked, 1)
	began := time.Now()
	r.freeze(r.source)
	r.inject(packets[1:]...)
	r.source.Signal(syscall.SIGCONT)
	if n := countMarked(take(t, core, count)); n != count || offloaded(r.source.Status()) == 0 {
		r.RepeatIfPausedBetween(began, time.Now(), 200*time.Millisecond)
		t.Errorf("%d of %d packets are marked; the source has %+v", n, count, r.source.Status())
	}
}

func TestTheKernelStopsMarkingForAHungAgent(t *testing.T) {
	t.Parallel()
	for _, m := range []mode{inKernel, directInKernel} {
		t.Run(m.name, func(t *testing.T) {
			r := newRig(t, lab.ChainOptions{})
			m.prepare(r)
			r.start(m.toml, udpFlow)
			_, sink := r.stream(port)
			lab.Eventually(t, "the kernel to take the connection", func() bool { return offloaded(r.source.Status()) > 0 })
			hang(t, r.source)
			defer r.source.Signal(syscall.SIGCONT)
			core := arrivals(r.First.In)
			sink.Wait(sink.Stats().Packets + 50)
			if seen := core.Stop(); len(seen) == 0 || countMarked(seen) != 0 {
				t.Errorf("%d of %d packets are marked", countMarked(seen), len(seen))
			}
		})
	}
}

// A veth drops the frames that XDP redirects to it, unless its peer polls for them.
func TestDirectModeFollowsWhatAnInterfaceTakes(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	directInKernel.prepare(r)
	r.start(directInKernel.toml, udpFlow)
	r.stream(port + 1)
	lab.Eventually(t, "the kernel to take the connection", func() bool { return offloaded(r.source.Status()) > 0 })
	r.First.In.SetFeatures(false, "rx-gro")
	lab.Eventually(t, "the status to name the interface", func() bool {
		return strings.Contains(fmt.Sprint(r.source.Status().Offload.Limits), "leave by wan")
	})
	r.deliver(r.Receiver.UDPSink(port))
}

func TestStatusNamesTheFlowsThatStayInTheLoop(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.start(inKernel.toml, udpFlow+monitored+"reorder = true\n[[flow]]\nname = 'ping'\nproto = 'icmpv6'\n[[flow]]\nname = 'web'\nproto = 'tcp'\n")
	sent := r.deliver(r.Receiver.UDPSink(port))
	for a, want := range map[*lab.Agent]string{
		r.source: "[{voice source it has sequence numbers} {ping source it is neither TCP nor UDP}]",
		r.end:    "[{1/7 end it has sequence numbers}]",
	} {
		wantCount(t, a, steered, sent)
		if got := fmt.Sprint(a.Status().Offload.InLoop); got != want {
			t.Errorf("%s lists %s, want %s", a.Node.Name, got, want)
		}
	}
}

func TestALearnedFlowLivesOnInTheKernel(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.measure(inKernel.toml+"[node]\nflow_timeout = '1s'\n", udpFlow+"learn = true\n")
	stream, sink := r.stream(port)
	sink.Wait(500)
	before := steered(r.source.Status())
	sink.Wait(4000)
	if now := steered(r.source.Status()); now != before {
		t.Errorf("%d more packets came to the loop", now-before)
	}
	sent := stream.Stop().Packets
	results := r.collector.WaitSent(0, sent)
	if total := r.SumOK(results...); total.Received != sent || !strings.HasPrefix(results[len(results)-1].Flow, "voice 17 ") {
		t.Errorf("of %d packets:\n%s", sent, lab.Format(results))
	}
	lab.Eventually(t, "the idle flow to take its connection along", func() bool { return r.source.Status().Offload.Connections == 0 })
}
