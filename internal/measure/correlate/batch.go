package correlate

import (
	"cmp"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/measure/evidence"
	"github.com/altmark/altmark/internal/measure/record"
)

// slot names a period. Its length is in nanoseconds.
type slot struct{ length, period int64 }

// valid keeps arithmetic on the slot's instants far from overflow.
func (s slot) valid() bool {
	return s.length >= int64(time.Millisecond) && s.length <= int64(24*time.Hour) &&
		s.period >= 0 && s.period < 1<<62/s.length
}

func (s slot) start() int64 { return s.period * s.length }
func (s slot) end() int64   { return s.start() + s.length }

// read is the instant of the period's final report.
func (s slot) read() int64 { return s.end() + s.length/2 }

func (s slot) plus(periods int64) slot { return slot{s.length, s.period + periods} }

func (s slot) compare(o slot) int {
	return cmp.Or(cmp.Compare(s.end(), o.end()), cmp.Compare(s.length, o.length))
}

// batch is all that is known of one period.
type batch struct {
	slot
	reports map[uint32]*report
	entries []*entry // undecided
	sorted  bool
	touched int64
	wake    int64 // when to scan the entries next
	queued  bool  // an entry waits for its flow's earlier period
	crowded bool  // a flow was refused
}

func (c *Correlator) search(s slot) (int, bool) {
	return slices.BinarySearchFunc(c.batches, s, func(b *batch, s slot) int { return b.compare(s) })
}

// batch returns the batch of s, or nil.
func (c *Correlator) batch(s slot) *batch {
	if i, ok := c.search(s); ok {
		return c.batches[i]
	}
	return nil
}

// openBatch finds or starts the batch of s.
func (c *Correlator) openBatch(s slot) *batch {
	i, ok := c.search(s)
	if !ok {
		c.batches = slices.Insert(c.batches, i, &batch{slot: s, reports: map[uint32]*report{}})
	}
	return c.batches[i]
}

// wakeFor has the periods judged again that a final report of b can decide: its
// own, and the two before, whose counts or late packets it may hold.
func (c *Correlator) wakeFor(b *batch) {
	for back := range int64(3) {
		if earlier := c.batch(b.plus(-back)); earlier != nil {
			earlier.wake = 0
		}
	}
}

// reportCost is the memory of a report, in counts.
const reportCost = 4

// report follows one node's report of one period, as its pieces arrive.
type report struct {
	record.Progress
	agent  *agent
	closed bool // Progress has come
	want   int

	counts   map[countID]bool // true for one of the final report
	final    int
	complete bool
}

// countID packs a flow's key and a role.
type countID uint64

func (r *report) progressed() bool { return r != nil && r.closed }

// whole reports whether a flow without a count had no packets at the node.
func (r *report) whole() bool { return r != nil && r.complete }

// settled reports whether r is whole, and will not change.
func (r *report) settled() bool { return r.whole() && r.Final }

// entry is one flow's counts of one period.
type entry struct {
	slot
	flow    *flow
	key     uint64
	arrived int64
	held    int64         // until when it was last found worth waiting
	ready   int64         // since when it waits for the opposite flow alone
	seen    []observation // in place order
	notices []*notice
	doubt   *evidence.Finding // from the caller
	// Until this time, or a new count, it need not be judged again while this node is silent.
	until  int64
	awaits uint32
}

// reportOf returns what a node has said of the entry's period, or nil. b is the entry's batch.
func (e *entry) reportOf(b *batch, node uint32) *report {
	if n := e.notice(node); n != nil {
		return &n.report
	}
	return b.reports[node]
}

// place is where a flow is counted.
type place struct {
	role record.Role
	node uint32
}

func (p place) compare(o place) int {
	return cmp.Or(cmp.Compare(p.role, o.role), cmp.Compare(p.node, o.node))
}

func (e *entry) search(p place) (int, bool) {
	return searchPlaces(len(e.seen), p, func(i int) place { return e.seen[i].place })
}

// searchPlaces is a binary search that copies no element.
func searchPlaces(n int, p place, at func(int) place) (int, bool) {
	lo, hi := 0, n
	for lo < hi {
		if mid := (lo + hi) / 2; at(mid).compare(p) < 0 {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo, lo < n && at(lo) == p
}

// observation is what the correlator keeps of a [record.Count].
type observation struct {
	place
	packets, octets, late uint64
	unmarked              uint64
	first, last, mean     int64
	samples               []int64
	order                 *record.Order
	flaw                  *record.Flaw
	exits                 []record.Exit
	hopMin, hopMax        uint8
	unmarkedUnknown       bool
	final                 bool
	recovered             bool // from the totals, so without times or hop limits
	// carried is set on a source's count that came in its packets, and uncounted while only their times have.
	carried, uncounted bool
}

func observe(node uint32, n *record.Count, final bool) observation {
	s := observation{
		place: place{n.Role, node}, packets: n.Packets, octets: n.Octets, late: n.Late,
		first: n.First, last: n.Last, mean: n.Mean, hopMin: n.HopMin, hopMax: n.HopMax, final: final, flaw: n.Flaw, exits: n.Exits,
		unmarked: n.Unmarked, unmarkedUnknown: n.UnmarkedUnknown,
	}
	// A duplicated D packet can take a count past the limit. With some cut
	// off, the rest could pass for a match.
	if len(n.Samples) <= record.MaxSamples {
		s.samples = slices.Clone(n.Samples)
		slices.Sort(s.samples)
	}
	if n.Order != nil {
		s.order = new(*n.Order)
	}
	return s
}

// replaces reports whether s is a later word than old on the same count.
func (s *observation) replaces(old *observation) bool {
	if old.recovered || s.final != old.final {
		return old.recovered || s.final
	}
	return s.packets+s.late >= old.packets+old.late
}
