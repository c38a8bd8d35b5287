package metrics

import (
	"maps"
	"strings"
	"sync"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
)

const (
	// maxSegments bounds the segments that get series.
	maxSegments = 4096
	// A flow's gauges go once it has had no result for three periods and
	// staleAfter. Its counters go after three periods and forgetAfter, and
	// leave room for another flow.
	staleAfter  = 30 * time.Second
	forgetAfter = 15 * time.Minute
)

type alarmID struct {
	record.Series
	condition string
}

// packets keeps negative loss apart, because a counter must not fall.
type packets struct{ sent, lost, duplicated uint64 }

func (p *packets) add(f *record.Figures) {
	if f.Sent != nil && f.Lost != nil {
		p.sent += *f.Sent
		p.lost += uint64(max(*f.Lost, 0))
		p.duplicated += uint64(max(-*f.Lost, 0))
	}
}

func (p packets) emit(s *scrape, prefix, where string, labels ...Label) {
	s.emit(prefix+"sent_packets_total", "Packets sent "+where+", in trusted periods.", float64(p.sent), labels...)
	s.emit(prefix+"lost_packets_total", "Packets lost "+where+", in trusted periods.", float64(p.lost), labels...)
	s.emit(prefix+"duplicated_packets_total", "Packets received beyond those sent "+where+", in trusted periods.", float64(p.duplicated), labels...)
}

// presence says when a series was last fed.
type presence struct {
	seen   time.Time
	length time.Duration
}

func (p presence) absent(now time.Time, margin time.Duration) bool {
	return now.Sub(p.seen) > 3*p.length+margin
}

type reading struct {
	ns    int64
	known bool
}

func read(p *int64) reading {
	if p == nil {
		return reading{}
	}
	return reading{*p, true}
}

type flow struct {
	presence
	packets
	name                         string
	periods, untrusted           uint64
	reordered, unmarked          uint64
	sequenced, trusted           bool
	start                        int64
	delay, bound, jitter, twoWay reading
}

type segment struct {
	presence
	packets
}

type results struct {
	maxFlows int
	now      func() time.Time

	mu       sync.Mutex
	all      packets
	statuses map[record.Status]uint64
	unlisted uint64
	flows    map[record.Series]*flow
	segments map[string]*segment // by "from>to"
	key      []byte
	alarms   map[string]uint64 // raised so far, by condition
	raised   map[alarmID]bool
}

func newResults(maxFlows int, now func() time.Time) *results {
	// A series that begins at 0 lets a query see its first rise.
	statuses := map[record.Status]uint64{}
	for _, status := range record.Statuses {
		statuses[status] = 0
	}
	return &results{
		maxFlows: maxFlows, now: now,
		statuses: statuses,
		flows:    map[record.Series]*flow{}, segments: map[string]*segment{},
		alarms: map[string]uint64{"loss": 0, "delay": 0, "jitter": 0, "silence": 0}, raised: map[alarmID]bool{},
	}
}

func (m *results) observe(results []record.Result) {
	now := m.now()
	m.mu.Lock()
	defer m.mu.Unlock()
	for i := range results {
		r := &results[i]
		m.statuses[r.Status]++
		if f := m.flow(r.Series()); f != nil {
			f.observe(now, r)
		} else {
			m.unlisted++
		}
		if r.Status != record.OK {
			continue
		}
		m.all.add(&r.Figures)
		for j := range r.Segments {
			if s := m.segment(&r.Segments[j]); s != nil {
				s.presence = presence{now, max(s.length, time.Duration(r.PeriodNs))}
				s.add(&r.Segments[j].Figures)
			}
		}
	}
}

func (m *results) flow(id record.Series) *flow {
	f := m.flows[id]
	if f == nil && len(m.flows) < m.maxFlows {
		f = new(flow)
		m.flows[id] = f
	}
	return f
}

func (m *results) segment(of *record.Segment) *segment {
	m.key = appendNodes(append(appendNodes(m.key[:0], of.From), '>'), of.To)
	s := m.segments[string(m.key)]
	if s == nil && len(m.segments) < maxSegments {
		s = new(segment)
		m.segments[string(m.key)] = s
	}
	return s
}

func (f *flow) observe(now time.Time, r *record.Result) {
	trusted := r.Status == record.OK
	f.periods++
	f.unmarked += r.SummedUnmarked()
	if trusted {
		f.add(&r.Figures)
	} else {
		f.untrusted++
	}
	if trusted && r.Reordered != nil {
		f.sequenced, f.reordered = true, f.reordered+*r.Reordered
	}
	if r.Flow != "" {
		f.name = r.Flow
	}
	// A result that comes out of order must not replace a newer one's gauges.
	if r.Start() < f.start && !f.absent(now, staleAfter) {
		return
	}
	f.presence, f.start, f.trusted = presence{now, time.Duration(r.PeriodNs)}, r.Start(), trusted
	f.delay, f.bound, f.jitter, f.twoWay = read(r.DelayNs), read(r.ErrorBoundNs), read(r.JitterNs), read(r.TwoWayDelayNs)
}

func (m *results) observeAlarms(alarms []record.Alarm) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, a := range alarms {
		id := alarmID{a.Series(), a.Condition}
		if !a.Raised {
			delete(m.raised, id)
			continue
		}
		m.alarms[a.Condition]++
		m.raised[id] = true
		if f := m.flow(id.Series); f != nil && f.name == "" {
			f.name = a.Flow
		}
	}
}

func (m *results) collect(s *scrape) {
	now := m.now()
	m.mu.Lock()
	defer m.mu.Unlock()

	active, alarmed := map[string]int{}, map[record.Series]bool{}
	for id := range m.raised {
		active[id.condition]++
		if f := m.flows[id.Series]; f != nil {
			alarmed[id.Series] = true
			labels := FlowLabels(f.name, id.Series)
			s.emit("flow_alarm", "1 while the flow breaks a condition of its SLA.", 1, append(labels[:], Label{"condition", id.condition})...)
		}
	}
	for condition, n := range m.alarms {
		s.emit("alarms_total", "Alarms raised.", float64(n), Label{"condition", condition})
		s.emit("alarms_active", "Alarms that are raised now.", float64(active[condition]), Label{"condition", condition})
	}

	maps.DeleteFunc(m.flows, func(id record.Series, f *flow) bool { return f.absent(now, forgetAfter) && !alarmed[id] })
	for id, f := range m.flows {
		f.emit(s, now, id)
	}
	maps.DeleteFunc(m.segments, func(_ string, seg *segment) bool { return seg.absent(now, forgetAfter) })
	for key, seg := range m.segments {
		from, to, _ := strings.Cut(key, ">")
		seg.emit(s, "segment_", "on the segment, by all flows", Label{"from", from}, Label{"to", to})
	}

	m.all.emit(s, "", "by all flows")
	for status, n := range m.statuses {
		s.emit("results_total", "Results, one for each flow and period.", float64(n), Label{"status", string(status)})
	}
	s.emit("listed_flows", "Flows that have series of their own.", float64(len(m.flows)))
	s.emit("unlisted_results_total", "Results of flows that metric_flows left without series of their own.", float64(m.unlisted))
}

func (f *flow) emit(s *scrape, now time.Time, id record.Series) {
	if f.periods == 0 {
		return
	}
	all := FlowLabels(f.name, id)
	labels := all[:]
	f.packets.emit(s, "flow_", "by the flow", labels...)
	s.emit("flow_periods_total", "Periods that have a result.", float64(f.periods), labels...)
	s.emit("flow_untrusted_periods_total", "Periods whose result is not ok.", float64(f.untrusted), labels...)
	s.emit("flow_last_period_timestamp_seconds", "The start of the last period that has a result.", seconds(f.start), labels...)
	if f.unmarked > 0 {
		s.emit("flow_unmarked_packets_total", "Packets that went unmarked and so unmeasured, in trusted periods and in those with no other packets.", float64(f.unmarked), labels...)
	}
	if f.sequenced {
		s.emit("flow_reordered_packets_total", "Packets that arrived out of order, in trusted periods.", float64(f.reordered), labels...)
	}
	if !f.trusted || f.absent(now, staleAfter) {
		return
	}
	gauge := func(name, help string, r reading) {
		if r.known {
			s.emit(name, help, seconds(r.ns), labels...)
		}
	}
	gauge("flow_delay_seconds", "One-way delay in the last period.", f.delay)
	gauge("flow_delay_error_bound_seconds", "The most that clock error can add to or take from the one-way delay.", f.bound)
	gauge("flow_jitter_seconds", "Delay variation in the last period.", f.jitter)
	gauge("flow_two_way_delay_seconds", "The sum of both directions' delays in the last period.", f.twoWay)
}
