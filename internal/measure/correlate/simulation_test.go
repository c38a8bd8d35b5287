package correlate

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"slices"
	"testing"

	"github.com/altmark/altmark/internal/measure/record"
)

var (
	cases     = flag.Uint64("cases", 10_000, "the number of simulated networks")
	firstSeed = flag.Uint64("seed", 0, "the first of their seeds")
)

// rareSeeds have networks that few others resemble, so every run takes them.
var rareSeeds = []uint64{144936, 188441, 292856, 311513, 830752, 928034}

// Heavy loss and a clock that is nearly half a period off can look like a growing queue.
// So one calm network in this many may have a guard-band result.
const casesPerFalseAlarm = 100_000

// TestSimulation holds every ok result, and the segment that it blames, to the fates of the packets themselves.
func TestSimulation(t *testing.T) {
	statuses, faults := map[record.Status]int{}, map[string]int{}
	var total, lossy, located, delays int
	var falseAlarms []uint64
	seeds := slices.Clone(rareSeeds)
	for n := range *cases {
		seeds = append(seeds, *firstSeed+n)
	}
	for _, seed := range seeds {
		w := newNetwork(seed)
		results := w.correlate()
		decided := map[int64]bool{}
		for i := range results {
			r := &results[i]
			if w.cancels(r.Period) {
				break
			}
			if err := w.verify(r); err != nil || decided[r.Period] && w.restartAt == 0 {
				t.Errorf("seed %d (%s), period %d: %v (repeated: %v)\n%s", seed, w.fault, r.Period-w.first, err, decided[r.Period], dump(*r))
			}
			if w.calm && r.Status == record.GuardBand {
				falseAlarms = append(falseAlarms, seed)
			}
			decided[r.Period] = true
			statuses[r.Status]++
			total++
			if r.Status != record.OK {
				faults[w.fault]++
			} else if *r.Lost > 0 {
				lossy++
				if len(r.Segments) > 1 {
					located++
				}
			}
			if r.DelayNs != nil {
				delays++
			}
		}
		for _, p := range w.packets {
			if w.calm && !decided[p.period] {
				t.Fatalf("seed %d: period %d has no result", seed, p.period-w.first)
			}
		}
	}
	t.Logf("%d results: %v; of the ok ones %d have loss, %d locate it, and %d have a D packet's delay", total, statuses, lossy, located, delays)
	if uint64(len(falseAlarms)) > *cases/casesPerFalseAlarm {
		t.Errorf("nothing is wrong with seeds %v, yet they have guard-band results", falseAlarms)
	}
	if statuses[record.OK] < total*6/10 || lossy < total/5 || located < total/10 || delays < total/4 {
		t.Error("too few results are usable")
	}
	for _, s := range record.Statuses {
		if statuses[s] == 0 && s != record.PeriodMismatch && s != record.Unmarked { // all nodes here have one period length, and mark every packet
			t.Errorf("no case is %s", s)
		}
	}
	for _, fault := range agentFaultNames {
		if faults[fault] == 0 {
			t.Errorf("no result shows the fault %q", fault)
		}
	}
}

// cancels reports whether just as many packets were lost in a period as a source that
// is no longer heard sent. The counts then add up, and nothing can show that source.
func (w *network) cancels(period int64) bool {
	i := slices.IndexFunc(w.layers[0], func(n *simNode) bool { return n.muteTo == never && n.muteFrom <= period })
	if i < 0 {
		return false
	}
	balance := 0
	for _, p := range w.packets {
		if p.period == period && p.path[0].node == w.layers[0][i].id {
			balance++
		}
		if p.period == period && !p.arrived {
			balance--
		}
	}
	return balance == 0
}

func (w *network) correlate() (results []record.Result) {
	skew := w.Int64N(200*second) - 100*second // the collector's clock
	start := func(now int64, known Roster) *Correlator {
		c := New(Options{Links: w.links})
		c.Restore(now, known)
		for _, n := range w.layers[0] {
			if n.muteTo != never || n.muteFrom*w.length+skew > now {
				c.Describe(n.id, &record.Flow{Key: voice, Name: "voice"})
			}
		}
		return c
	}
	deliveries := w.deliveries()
	c, restartAt := start(deliveries[0].at+skew-3*second, Roster{}), cmp.Or(w.restartAt, never)
	c.Hear(deliveries[0].at+skew-3*second, deliveries[0].Node, 0)
	for _, d := range deliveries {
		now := d.at + skew
		results = append(results, c.Advance(now-1)...)
		if d.at >= restartAt {
			c, restartAt = start(now, c.Roster()), never
		}
		c.Hear(now, d.Node, d.Instance)
		if d.Final {
			c.AddCounts(now, d.Node, d.Length, d.Period, d.Counts)
		} else {
			c.AddEarlyCounts(now, d.Node, d.Length, d.Period, d.Counts)
		}
		c.AddProgress(now, d.Progress, d.sent)
		results = append(results, c.Advance(now)...)
	}
	return append(results, c.Flush()...)
}

func (w *network) verify(r *record.Result) error {
	switch {
	case r.Status == record.OK:
	case w.calm && r.Status != record.Unreached && r.Status != record.GuardBand:
		return fmt.Errorf("nothing is wrong, yet the status is %s", r.Status)
	case r.Status != record.Unreached && r.Status != record.Surplus && r.Figures != record.Figures{Sent: r.Sent}, r.Segments != nil:
		return fmt.Errorf("it is %s, yet has figures", r.Status)
	default:
		return nil
	}
	if slices.ContainsFunc(w.packets, func(p simPacket) bool { return p.period == r.Period && p.spoilt }) {
		return errors.New("an agent dropped packets, or could not send them")
	}
	whole := func(p *simPacket) (from, to int) {
		if p.arrived {
			return 0, len(p.path) - 1
		}
		return 0, -1
	}
	if err := w.verifyFigures(r.Period, &r.Figures, whole); err != nil {
		return err
	}
	for _, s := range r.Segments {
		if err := w.verifySegment(r, &s); err != nil {
			return fmt.Errorf("from %v to %v: %w", s.From, s.To, err)
		}
	}
	return nil
}

// verifySegment follows each packet from the node of From that it leaves to
// the next node of To.
func (w *network) verifySegment(r *record.Result, s *record.Segment) error {
	// A segment starts at a transit node's ingress, unless the node has one of its own.
	leaves := func(v visit) bool {
		own := slices.ContainsFunc(r.Segments, func(o record.Segment) bool {
			return len(o.From) == 1 && o.From[0] == v.node && slices.Equal(o.From, o.To)
		})
		return v.role == record.Source || v.role == record.Transit && !own || v.role == record.TransitEgress && own
	}
	inside := slices.Equal(s.From, s.To)
	if err := w.verifyBlame(r, s, inside, leaves); err != nil {
		return err
	}
	twice := func(p simPacket) bool {
		first := slices.IndexFunc(p.path, func(v visit) bool { return slices.Contains(s.From, v.node) })
		return first >= 0 && slices.ContainsFunc(p.path[first:], func(v visit) bool { return v.node != p.path[first].node && slices.Contains(s.From, v.node) })
	}
	if w.links != nil && slices.ContainsFunc(w.packets, twice) {
		return nil // a packet can cross such a cluster twice, so only its loss has a meaning
	}
	return w.verifyFigures(r.Period, &s.Figures, func(p *simPacket) (from, to int) {
		from = slices.IndexFunc(p.path, func(v visit) bool {
			return slices.Contains(s.From, v.node) && (inside || leaves(v))
		})
		to = slices.IndexFunc(p.path, func(v visit) bool {
			return slices.Contains(s.To, v.node) && (v.role == record.TransitEgress) == inside
		})
		return from, to
	})
}

// verifyBlame checks that a segment lost what it is said to, and on the way to one of its own nodes.
func (w *network) verifyBlame(r *record.Result, s *record.Segment, inside bool, leaves func(visit) bool) error {
	// A segment spans the nodes that the result does not name, such as one whose agent is silent.
	named := func(node uint32) bool {
		return slices.ContainsFunc(r.Segments, func(o record.Segment) bool { return slices.Contains(o.From, node) || slices.Contains(o.To, node) })
	}
	var lost int64
	for _, p := range w.packets {
		if p.period != r.Period || p.arrived {
			continue
		}
		last := p.path[0]
		for _, v := range p.path {
			if named(v.node) {
				last = v
			}
		}
		if !slices.Contains(s.From, last.node) || inside != (!leaves(last) && last.role == record.Transit) {
			continue
		}
		lost++
		n := p.lostBefore
		if n == nil || !n.agent || w.old || inside || last != p.path[len(p.path)-1] || slices.Contains(s.To, n.id) {
			continue
		}
		if spanned := !named(n.id) && n.link/10 < slices.Max(s.To)/10; !spanned {
			return fmt.Errorf("a packet was lost on its way to node %d", n.id)
		}
	}
	if lost != *s.Lost {
		return fmt.Errorf("%d were lost there", lost)
	}
	return nil
}

// verifyFigures checks one stretch. span gives the visits at which a packet
// enters and leaves it, or -1.
func (w *network) verifyFigures(period int64, f *record.Figures, span func(*simPacket) (from, to int)) error {
	var sent, received uint64
	var all, marked []int64
	var sum int64
	for i := range w.packets {
		p := &w.packets[i]
		if p.period != period {
			continue
		}
		from, to := span(p)
		if from < 0 {
			continue
		}
		if sent++; to >= 0 {
			delay := p.path[to].at - p.path[from].at
			received, sum, all = received+1, sum+delay, append(all, delay)
			if p.d {
				marked = append(marked, delay)
			}
		}
	}
	if *f.Sent != sent || *f.Received != received || *f.Lost != int64(sent-received) || *f.LostOctets != 100**f.Lost {
		return fmt.Errorf("%d were sent and %d received", sent, received)
	}
	var slack int64 = 2 // for rounding
	if f.ErrorBoundNs != nil {
		slack += *f.ErrorBoundNs
	}
	for _, n := range w.nodes {
		if off := max(n.offset, -n.offset); n.clock.Source == "trusted" && off < w.length/2 {
			slack += off
		}
	}
	within := func(got *int64, truth ...int64) bool {
		return got == nil || len(truth) > 0 && *got >= slices.Min(truth)-slack && *got <= slices.Max(truth)+slack
	}
	slices.Sort(marked)
	switch {
	case !within(f.DelayNs, marked...), f.Spread != nil && (!within(&f.Spread.MinNs, marked...) || !within(&f.Spread.MaxNs, marked...)):
		return fmt.Errorf("the D packets took %v", marked)
	case !within(f.FirstDelayNs, all...):
		return fmt.Errorf("the packets took %v", all)
	case !f.MeanApproximate && !within(f.MeanDelayNs, sum/int64(max(received, 1))):
		return fmt.Errorf("the mean delay is %d", sum/int64(max(received, 1)))
	}
	return nil
}
