package distributed

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

func TestTwoWayAndTheReverseChannel(t *testing.T) {
	t.Parallel()
	const port, replyPort, there, back = 5000, 6000, 10 * time.Millisecond, 30 * time.Millisecond
	c := lab.NewChain(t, lab.ChainOptions{})
	c.UseRace()
	common := notifyTOML(c.Lab, c.First.A.Addr, `channel = "reverse"`)
	agents := start(c.Source.NewAgent(common+flowTOML(port, "model = \"source\"\ntwo_way = true")), c.End.NewAgent(common))
	source, end := agents[0], agents[1]
	c.First.Delay(lab.Delay{Delay: there})
	c.First.Reverse().Delay(lab.Delay{Delay: back})
	c.Second.Drop(lab.Loss{Every: 23, Port: port})
	nearSource, nearEnd, byUDP := marked(c.First.In), marked(c.Second.Out), notifications(c.Second.Out)

	// The hosts only send: a socket that is bound to send is the other's sink.
	first := c.WaitWhole()
	defer stream(c.Sender, netip.AddrPortFrom(c.Receiver.Addr(), port), replyPort).Stop()
	replies := stream(c.Receiver, netip.AddrPortFrom(c.Sender.Addr(), replyPort), port)
	forward := waitOK(source, port, first, 2, func(r record.Result) bool { return r.TwoWayDelayNs != nil })
	agree(t, c.Lab, forward, nearSource.Packets(), nearEnd.Packets())
	key := *forward[0].Reverse
	reverse := waitOK(source, key.ID, first, 2, func(r record.Result) bool { return r.TwoWayDelayNs != nil })
	agree(t, c.Lab, reverse, nearEnd.Packets(), nearSource.Packets())
	// A result whose last packets are lost waits, and the other direction's may then go without the sum.
	var f, r record.Result
	lab.Eventually(t, "a period with the sum in both directions", func() bool {
		for _, f = range source.Results(port) {
			for _, r = range source.Results(key.ID) {
				if f.Period == r.Period && f.Period >= first && f.TwoWayDelayNs != nil && r.TwoWayDelayNs != nil {
					return true
				}
			}
		}
		return false
	})
	if key.Origin != c.End.ID || *r.Reverse != f.FlowKey || *f.TwoWayDelayNs != *f.DelayNs+*r.DelayNs || *r.TwoWayDelayNs != *f.TwoWayDelayNs ||
		*f.DelayNs < int64(there) || *r.DelayNs < int64(back) || *f.Lost == 0 {
		t.Errorf("the two directions:\n%s", lab.Format([]record.Result{f, r}))
	}

	carried := 0
	for _, p := range nearSource.Packets() {
		h := p.Headers()
		if origin, twoWay := uint32(h.Option[4])<<12|uint32(h.Option[5])<<4|uint32(h.Option[6])>>4, h.Option[6]&8 != 0; h.FlowID == key.ID && (origin != c.End.ID || twoWay) || h.FlowID == port && !twoWay {
			t.Fatalf("wrong NodeMonID or F: % x", h.Option)
		}
		if h.Option[9]&2 != 0 {
			carried++
		}
	}
	// Only the first period's repeat goes by UDP, unless the machine stalls the replies.
	if udp := len(byUDP.Take()); carried < 3 || udp >= carried+2 || output(end, "notify reverse").Sent == 0 {
		t.Errorf("%d notifications were carried, and %d went by UDP", carried, udp)
	}

	// Losing replies would lose notifications too, so their loss is measured only now.
	c.First.Reverse().Drop(lab.Loss{Rate: 1, Proto: protoUDP, Port: replyPort})
	lab.Eventually(t, "a notification to be lost with its packet", func() bool {
		return slices.ContainsFunc(source.Results(port), func(r record.Result) bool { return r.Status == record.Incomplete })
	})
	stopped := c.PeriodAt(replies.Stop().Last)
	waitOK(source, port, stopped, 1, nil)
	agree(t, c.Lab, source.Results(port), nearSource.Packets(), nearEnd.Packets())
	if len(byUDP.Take()) == 0 {
		t.Error("no notification fell back to UDP")
	}
}

func TestDerivedAndLearnedFlows(t *testing.T) {
	t.Parallel()
	const twoWay, configured, learning, replyPort = 5000, 5010, 7000, 6000
	c := lab.NewChain(t, lab.ChainOptions{})
	common := notifyTOML(c.Lab, c.First.A.Addr, "") + "[node]\nflow_timeout = \"1s\"\nmax_derived = 2\n"
	flows := fmt.Sprintf("[[flow]]\nname = \"each\"\nproto = \"udp\"\ndport = \"%d-%d\"\nlearn = true\nlearn_limit = 3\nmodel = \"source\"\n", learning, learning+9)
	for _, port := range []uint16{twoWay, twoWay + 1, twoWay + 2, configured} {
		flows += flowTOML(port, "model = \"source\"\ntwo_way = true")
	}
	agents := start(c.Source.NewAgent(common+flows), c.End.NewAgent(common+flowTOML(replyPort+10, "")))
	source, end := agents[0], agents[1]
	wire := marked(c.Second.Out)
	to := func(n *lab.Node, port uint16) netip.AddrPort { return netip.AddrPortFrom(n.Addr(), port) }
	// ids gives the FlowMonID with which the packets to each port cross the core.
	ids := func(from, to uint16) map[uint16]uint32 {
		found := map[uint16]uint32{}
		for _, p := range wire.Packets() {
			if h := p.Headers(); h.DstPort >= from && h.DstPort <= to {
				if id, ok := found[h.DstPort]; ok && id != h.FlowID {
					t.Fatalf("port %d has the IDs %d and %d", h.DstPort, id, h.FlowID)
				}
				found[h.DstPort] = h.FlowID
			}
		}
		return found
	}

	first := c.WaitWhole()
	var forward []*lab.Sender
	var sinks []*lab.Sink
	for _, i := range []uint16{10, 0, 1, 2} {
		forward = append(forward, stream(c.Sender, to(c.Receiver, twoWay+i), replyPort+i))
		defer stream(c.Receiver, to(c.Sender, replyPort+i), twoWay+i).Stop()
	}
	for i := range uint16(5) {
		sinks = append(sinks, c.Receiver.UDPSink(learning+i))
		forward = append(forward, stream(c.Sender, sinks[i].Addr, 0))
	}
	lab.Eventually(t, "flows to be learned", func() bool { return len(ids(learning, learning+9)) >= 3 })
	names := map[string]bool{}
	for _, id := range ids(learning, learning+9) {
		r := waitOK(source, id, first, 1, nil)[0]
		if names[r.Flow] = true; *r.Lost != 0 || *r.Sent != uint64(batches(c.Lab, wire.Packets(), id)[r.Period].packets) {
			t.Errorf("a learned flow:\n%s", lab.Format([]record.Result{r}))
		}
	}
	if learned := ids(learning, learning+9); len(learned) != 3 || len(names) != 3 || len(flowsFrom(t, source, "learned")) != 3 {
		t.Errorf("with learn_limit = 3: %v, named %v", learned, names)
	}
	if derived := ids(replyPort, replyPort+2); len(derived) != 2 || len(flowsFrom(t, end, "derived")) != 2 {
		t.Errorf("with max_derived = 2: %v", derived)
	}
	if got := ids(replyPort+10, replyPort+10); got[replyPort+10] != replyPort+10 {
		t.Errorf("the configured flow's replies have the ID %v", got)
	}

	for i, s := range forward {
		if sent := s.Stop(); i >= 4 {
			sinks[i-4].Wait(sent.Packets) // over the limit or not, every packet arrives
		}
	}
	lab.Eventually(t, "the flows to age out", func() bool {
		return len(flowsFrom(t, source, "learned"))+len(flowsFrom(t, end, "derived")) == 0
	})
	wire.Take()
	defer stream(c.Sender, to(c.Receiver, learning+9), 0).Stop()
	lab.Eventually(t, "a new flow to take a free place", func() bool { return len(ids(learning+9, learning+9)) == 1 })
	wire.Take()
	lab.Eventually(t, "more replies", func() bool { return len(wire.Packets()) > 20 })
	if derived := ids(replyPort, replyPort+2); len(derived) != 0 {
		t.Errorf("replies are still marked: %v", derived)
	}
}

func TestReorderingAcrossSequenceWrap(t *testing.T) {
	t.Parallel()
	const port, each = 5000, 17_000 // four streams pass 65,536 together
	c := lab.NewChain(t, lab.ChainOptions{})
	common := notifyTOML(c.Lab, c.First.A.Addr, "") + "[datapath]\nqueues = 2\nframes = 8192\n"
	source := start(c.Source.NewAgent(common+flowTOML(port, "model = \"source\"\nreorder = true")), c.End.NewAgent(common))[0]
	line := c.Second.Delay(lab.Delay{Reorder: 0.01, ReorderBy: 2 * time.Millisecond, Duplicate: 0.005})
	sink := c.Receiver.UDPSink(port)
	c.WaitWhole()
	var streams []*lab.Sender
	for range 4 {
		streams = append(streams, c.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: each, Rate: 4000, Size: 8, Burst: 16}))
	}
	var sent uint64
	for _, s := range streams {
		sent += s.Wait().Packets
	}
	results := source.WaitSent(port, sent)
	c.RepeatIfPaused(results)
	truth, total := line.Stats(), lab.Sum(results)
	var reordered, duplicates uint64
	for _, r := range results {
		reordered, duplicates = reordered+lab.Value(r.Reordered), duplicates+lab.Value(r.Duplicates)
		if r.Status == record.OK && lab.Value(r.ReorderRate) != float64(*r.Reordered)/float64(*r.Sent) {
			t.Errorf("wrong rate:\n%s", lab.Format([]record.Result{r}))
		}
	}
	if reordered != truth.Reordered || duplicates != truth.Duplicated || total.Lost != -int64(duplicates) || reordered == 0 || duplicates == 0 || source.Status().Queues != 2 {
		t.Errorf("the line has %+v, and the results %d and %d:\n%s", truth, reordered, duplicates, lab.Format(results))
	}
}
