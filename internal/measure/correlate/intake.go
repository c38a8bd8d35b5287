package correlate

import (
	"slices"
	"time"

	"github.com/altmark/altmark/internal/measure/evidence"
	"github.com/altmark/altmark/internal/measure/record"
)

const (
	// maxReports limits the periods that are open for one agent.
	maxReports = 1 << 15
	// maxPoints limits the places at which one flow is counted, and
	// pointsPerFlow their mean number when the flow table is full.
	maxPoints     = 1024
	pointsPerFlow = 8
)

// Add takes a node's whole report of a period.
func (c *Correlator) Add(now int64, r *record.Report) {
	c.addCounts(now, r.Node, slot{int64(r.Length), r.Period}, r.Counts, r.Final)
	c.AddProgress(now, r.Progress, len(r.Counts))
}

// AddCounts takes some of the counts of a node's final report. It keeps no
// part of counts but their Flow, Flaw and Exits.
func (c *Correlator) AddCounts(now int64, node uint32, length time.Duration, period int64, counts []record.Count) {
	c.addCounts(now, node, slot{int64(length), period}, counts, true)
}

// AddEarlyCounts is [Correlator.AddCounts] for a report that is not final.
// They are kept apart so that they cannot fill a hole in the final one.
func (c *Correlator) AddEarlyCounts(now int64, node uint32, length time.Duration, period int64, counts []record.Count) {
	c.addCounts(now, node, slot{int64(length), period}, counts, false)
}

// AddProgress takes a node's word that it has read a period, and has sent so
// many counts this way. Only when all have come does the lack of one mean
// that a flow had no packets.
func (c *Correlator) AddProgress(now int64, p record.Progress, counts int) {
	b, r := c.report(now, p.Node, slot{int64(p.Length), p.Period})
	if r == nil {
		c.refused++
		return
	}
	c.checkIdentity(r.agent, &p)
	if r.closed && (r.Final || !p.Final) {
		if r.anonymous() && p.Final && !p.Partial && counts != r.want {
			c.clash(r.agent)
		}
		return
	}
	r.Progress, r.closed, r.want = p, true, counts
	c.progressed(r.agent, b.slot, p)
	c.check(b, r)
}

// report finds or opens a node's report. It returns nil beyond a limit.
func (c *Correlator) report(now int64, node uint32, s slot) (*batch, *report) {
	c.tick(now)
	if !s.valid() {
		return nil, nil
	}
	a := c.hear(node, now)
	if a == nil {
		return nil, nil
	}
	b := c.batch(s)
	if b == nil || b.reports[node] == nil {
		if a.reports >= maxReports || c.held >= c.options.MaxHeld {
			return nil, nil
		}
		b = c.openBatch(s)
		b.reports[node] = &report{agent: a}
		a.reports++
		c.held += reportCost
	}
	b.touched = c.now
	return b, b.reports[node]
}

func (c *Correlator) addCounts(now int64, node uint32, s slot, counts []record.Count, final bool) {
	b, r := c.report(now, node, s)
	if r == nil {
		c.refused += uint64(len(counts))
		return
	}
	if r.settled() {
		if final && r.anonymous() && slices.ContainsFunc(counts, func(n record.Count) bool { return c.hasOtherTotals(node, s, &n) }) {
			c.clash(r.agent)
		}
		// The flows that only the second of two agents counts must learn that they cross its node.
		for i := 0; i < len(counts) && r.fromAnother(c.now) && c.held < c.options.MaxHeld; i++ {
			if counts[i].Role.Valid() && c.file(b, node, &counts[i], final) {
				b.wake = 0
			}
		}
		return
	}
	if r.counts == nil {
		// A node's reports are much the same size. The hint serves once, so that
		// many small reports cannot each take the room of a large one.
		r.counts = make(map[countID]bool, max(len(counts), r.agent.lastSize))
		r.agent.lastSize = 0
	}
	for i := range counts {
		n := &counts[i]
		if c.held >= c.options.MaxHeld || !n.Role.Valid() || !c.file(b, node, n, final) {
			c.refused++ // and the report keeps a hole
			continue
		}
		id := countID(n.Key.Uint64()<<8 | uint64(n.Role))
		wasFinal, had := r.counts[id]
		if !had {
			c.held++
		}
		if final && !wasFinal {
			r.final++
		}
		r.counts[id] = final || wasFinal
	}
	c.check(b, r)
}

// check notes whether r has become whole, and wakes whatever waits for it.
func (c *Correlator) check(b *batch, r *report) {
	have := len(r.counts)
	if r.Final {
		have = r.final
	}
	r.complete = r.closed && have >= r.want
	if !r.closed {
		b.wake = min(b.wake, c.now+c.wait)
		return
	}
	b.wake = 0
	if r.settled() {
		r.agent.lastSize = max(r.agent.lastSize, len(r.counts))
		c.forgetCounts(r)
		r.agent.cadence(b.length).settle(b.period, c.now)
		c.wakeFor(b)
	}
}

func (c *Correlator) forgetCounts(r *report) {
	c.held -= len(r.counts)
	r.counts = nil
}

// file puts a count in its flow's entry. It reports whether the count is
// accounted for, as it is when its flow is not followed at all.
func (c *Correlator) file(b *batch, node uint32, n *record.Count, final bool) bool {
	f := c.flow(n.Key)
	if f == nil {
		b.crowded = true
		return true
	}
	if n.Flow != nil {
		c.describe(f, node, n.Flow)
	}
	s := observe(node, n, final)
	p := c.point(f, s.place)
	if p == nil {
		return false
	}
	if n.Multicast || n.Role == record.End && n.Packets > 0 {
		f.multicast = n.Multicast
	}
	if p.last.length == 0 || p.dormant {
		c.revision++ // the roster lists only the places that have had packets of late
	}
	c.recover(f, p, b.slot, n)
	p.absent, p.unproven, p.quiet, p.dormant, p.spare = 0, false, false, false, 0
	if e := c.entry(b, f); e != nil {
		c.put(e, s)
		if n.Carried != nil && n.Role == record.End && final {
			c.fileCarried(e, node, n)
		}
	}
	return true
}

// entry finds or starts a flow's entry in b. It returns nil if the period has been decided.
func (c *Correlator) entry(b *batch, f *flow) *entry {
	i, ok := f.search(b.slot)
	if !ok {
		if f.decided.has(b.slot) {
			return nil
		}
		e := &entry{slot: b.slot, flow: f, key: f.key.Uint64(), arrived: c.now, seen: make([]observation, 0, min(len(f.points), 8))}
		f.open = slices.Insert(f.open, i, e)
		b.entries, b.sorted = append(b.entries, e), false
	}
	f.open[i].until = 0
	return f.open[i]
}

// put gives e an observation, unless it has a later one from the same place.
func (c *Correlator) put(e *entry, s observation) {
	if i, ok := e.search(s.place); !ok {
		e.seen = slices.Insert(e.seen, i, s)
		c.held++
	} else if s.replaces(&e.seen[i]) {
		e.seen[i] = s
	}
}

// Doubt adds evidence that no report carries against a flow's period, whose counts have been added.
func (c *Correlator) Doubt(key record.FlowKey, length time.Duration, period int64, doubt evidence.Finding) {
	if f := c.flows[key]; f != nil {
		if e := f.entry(slot{int64(length), period}); e != nil {
			e.doubt = &doubt
		}
	}
}

// recover rebuilds a single lost count from the totals on either side of it.
// After a restart the totals are too small, and nothing is rebuilt.
func (c *Correlator) recover(f *flow, p *point, s slot, n *record.Count) {
	last, packets, octets := p.last, p.totalPackets+n.Packets, p.totalOctets+n.Octets
	p.last, p.totalPackets, p.totalOctets = s, n.TotalPackets, n.TotalOctets
	if last != s.plus(-2) || n.TotalPackets <= packets || n.TotalOctets < octets {
		return
	}
	e := f.entry(s.plus(-1))
	if e == nil {
		return
	}
	if _, ok := e.search(p.place); !ok && !e.reportOf(c.batch(e.slot), p.node).whole() {
		c.put(e, observation{place: p.place, packets: n.TotalPackets - packets, octets: n.TotalOctets - octets, recovered: true, unmarkedUnknown: true})
		c.batch(e.slot).wake, e.until = 0, 0
	}
}
