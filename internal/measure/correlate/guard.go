package correlate

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/measure/evidence"
	"github.com/altmark/altmark/internal/measure/record"
)

// A packet that is late by more than half a period is counted two periods on,
// in the next period of its colour. It then passes for a loss here, and for a
// duplicate there, or hides a true loss. It leaves these traces:
//
//   - the delays that can be measured are near half a period;
//   - the last packet here comes at the very edge of the period's window;
//   - two periods on, a node has too many packets, or one that is too early.
//
// The last trace costs two periods of waiting, so it is looked for only where
// a plausible delay would be enough.
const (
	// stall is the longest plausible hold-up of a queue. It delays the period's last packets.
	stall = int64(time.Second)
	// straggle is the longest plausible lag of one packet behind its successors.
	straggle = int64(200 * time.Millisecond)
	// busy is the number of packets in a period from which a pause between them is unlikely to be chance.
	busy = 32
)

// guardCheck is what a period's own times and counts say of RFC 9341's guard band.
type guardCheck struct {
	finding  evidence.Finding
	headroom int64  // how much more delay it has room for
	longest  int64  // of the delays that it shows
	broken   *hop   // of the hops at which it is broken, the one with the fewest packets
	course   course // as it stands with this period
}

// checkGuard runs whatever else is wrong with the period, since later periods need to know of a breach.
func (v *view) checkGuard() {
	g := guardCheck{finding: evidence.Holds, headroom: v.e.length / 2}
	if !v.evidence.Clocks.Refuted() && !v.evidence.Identity.Refuted() {
		// If a source missed packets, a node may well have counted some before its first.
		from, sound := &v.from, !v.evidence.Refuted()
		if !sound && !v.sentIsKnown() {
			from = &side{}
		}
		for _, h := range v.all[len(v.sources):] {
			room, high, f := breach(v.e.slot, from, h, sound, 0)
			if h.late > 0 && v.to.packets+h.late < from.packets {
				f.Add(evidence.Slipped.At(h.node)) // some came late, and others may have come later still
			}
			if g.finding.Add(f); f.Refuted() && (g.broken == nil || h.packets < g.broken.packets) {
				g.broken = h
			}
			g.headroom, g.longest = min(g.headroom, room), max(g.longest, high)
		}
	}
	v.guard = g
	v.guard.course = v.past.course.next(v)
}

// timely examines the claim that each packet was counted in its own period.
func (v *view) timely() evidence.Finding {
	e, colour, past := v.e, v.e.period&1, v.past
	switch {
	case v.guard.finding.Refuted():
		return v.guard.finding
	case past.slipped[colour] == e.plus(-2),
		past.slipped[1-colour] == e.plus(-1) && !v.addsUp,
		past.lossy[colour] == e.plus(-2) && (distinct(v.ends) > v.from.packets || slices.ContainsFunc(v.all, isRecovered)):
		return evidence.FollowsSlip.At(v.ends[0].node)
	case v.guard.course.astray != nil && v.guard.course.astray.dry:
		v.ambiguous = true // every packet is lost, but the nodes on the way may count them in other periods
	case v.guard.course.astray != nil:
		return evidence.StillLong.At(cmp.Or(v.guard.course.astray.at.node, v.ends[0].node))
	}
	if v.to.packets >= v.from.packets || v.carried() {
		return evidence.Holds
	}
	if v.fallsBehind() {
		return evidence.Slipped.At(v.ends[0].node)
	}
	if past.broken != e.plus(-1) && past.broken != e.plus(-2) && !v.mayBeLate() {
		return evidence.Holds
	}
	f, known := v.lookAhead()
	v.awaited.lookAhead = !known
	return f
}

// isRecovered reports whether h's count was rebuilt from totals, so that it has no times to show a late packet.
func isRecovered(h *hop) bool { return h.recovered }

// fallsBehind reports whether the delay has risen by a quarter of a period, and the packets that
// came were half a period late, from the first or on average. The others may then be too late to leave a trace.
func (v *view) fallsBehind() bool {
	c, length := &v.past.course, v.e.length
	if !c.hasFloor || len(v.sources) > 1 || len(v.ends) > 1 || !v.from.timed || !v.to.timed {
		return false // between other nodes, a delay can differ without having risen
	}
	return v.to.last-v.from.last-c.floor > length/4 && max(v.to.first-v.from.first, v.to.mean-v.from.mean) >= length/2
}

// mayBeLate reports whether a plausible delay could explain the packets that are missing.
func (v *view) mayBeLate() bool {
	headroom := v.guard.headroom
	if headroom >= stall {
		return false
	}
	if !v.to.timed || !v.from.timed || v.unshown {
		return true
	}
	// The period's last packets are among the missing, or the delay has grown and may have gone on growing.
	growth := (v.to.last - v.from.last) - (v.to.first - v.from.first)
	shown := v.e.length / 100
	if v.from.packets >= busy { // then a single packet shows, where the delay is steady
		shown = min(shown, (v.from.last-v.from.first)/int64(v.from.packets)/2+nearFloor/2+v.past.course.spread)
	}
	if growth < -shown || headroom-max(growth, v.guard.longest-v.past.longest, 0) < straggle {
		return true
	}
	// The delays on one branch say nothing of another, whose node had its first packet late, or had none.
	return slices.ContainsFunc(v.all[len(v.sources):], func(h *hop) bool {
		return h.packets > 0 && h.first-v.from.first+v.from.bound+h.bound() > v.e.length/2-straggle || h.absent && h.point.absent == 0
	})
}

// noteGuard keeps what the guard band of later periods depends on.
func (v *view) noteGuard(ok bool) {
	colour, past := v.e.period&1, v.past
	// Counts that are not sound cannot show that none of the packets are missing.
	if v.to.packets < v.from.packets || v.evidence.Counted.Refuted() {
		past.lossy[colour] = v.e.slot
	}
	past.longest = v.guard.longest
	wasAstray := past.course.astray != nil
	past.course = v.guard.course
	if v.guard.finding.Refuted() || v.evidence.Timely.Cause == evidence.Slipped {
		if past.broken = v.e.slot; !v.addsUp {
			past.slipped[colour] = v.e.slot
		}
		past.course.stray(v)
	} else if ok {
		past.course.trust(v)
	}
	if wasAstray != (past.course.astray != nil) {
		v.revision++
	}
}

// breach compares a downstream hop with the sources. It returns how much more delay
// the guard band has room for, the longest delay, and whether the guard band is broken.
// sound says that neither side missed packets, so that equal counts are of the same
// ones. longest is the path's longest delay just before.
func breach(s slot, from *side, h *hop, sound bool, longest int64) (headroom, high int64, f evidence.Finding) {
	one := [...]*hop{h}
	to := merge(one[:])
	clocks := from.bound + h.bound()
	// Some packet took at most low, and some at least high.
	var low int64
	note := func(delay int64) { low, high = min(low, delay), max(high, delay) }
	atEdge := false
	if from.timed && to.timed {
		first, last := to.first-from.first, to.last-from.last
		low, high = min(first, 0), max(last, 0)
		if sound && to.packets == from.packets {
			note(first)
			note(last)
			note(to.mean - from.mean)
		} else {
			edge := s.length / 50
			atEdge = to.last > s.read()-edge || to.first < s.start()-s.length/2+edge
		}
	}
	var buffer [record.MaxSamples]int64
	if delays := matchSamples(buffer[:0], from, &to); len(delays) > 0 {
		if mean, deviation := moments(delays); from.nodes == 1 { // several sources' delays differ without varying
			note(mean + 3*deviation)
		}
		for _, d := range delays {
			note(d)
		}
	}
	headroom = s.length/2 - clocks - max(high, -low)
	switch {
	case headroom <= 0 || atEdge:
		return headroom, high, evidence.WideGuard.At(h.node)
	case from.watched && to.watched && -low > clocks+s.length/100,
		// Without a time service a delay can be negative, but not while others are long.
		-low > clocks+s.length/10 && max(high, longest) > clocks+s.length/8:
		return headroom, high, evidence.TooEarly.At(h.node)
	}
	return headroom, high, evidence.Holds
}

// lookAhead searches the period after next for the packets that are missing
// from this one. known is false while it is not fully reported. When nobody
// reports it, as at the end of a capture, the loss stands.
func (v *view) lookAhead() (f evidence.Finding, known bool) {
	b := v.batch(v.e.plus(2))
	if b == nil {
		return evidence.Holds, false
	}
	next := v.f.entry(b.slot)
	var sources, others []*hop
	for _, h := range v.all {
		r := b.reports[h.node]
		if next != nil {
			r = next.reportOf(b, h.node)
		}
		if !r.settled() && (!inner(h.role) || !h.notifies()) {
			return evidence.NextMissing.At(h.node), false
		}
		if next == nil || !r.settled() {
			continue
		}
		i, ok := next.search(h.place)
		if !ok {
			continue
		}
		if later := (&hop{observation: &next.seen[i], report: r}); h.role == record.Source {
			sources = append(sources, later)
		} else {
			others = append(others, later)
		}
	}
	// The packets may also have reached a node that the flow has never crossed.
	if !v.sealed {
		if v.ahead == nil {
			v.ahead = new(v.survey(b, v.e.arrived).settled)
		}
		if v.ahead.Refuted() {
			return v.ahead.Because(evidence.NextMissing), false
		}
	}
	from := merge(sources)
	for _, h := range others {
		if _, _, f := breach(b.slot, &from, h, true, max(v.guard.longest, v.past.longest)); f.Refuted() || v.outruns(&from, h) {
			return evidence.Slipped.At(h.node), true
		}
	}
	ends := slices.DeleteFunc(others, func(h *hop) bool { return h.role != record.End })
	if distinct(ends) > from.packets {
		return evidence.Slipped.At(ends[0].node), true
	}
	return evidence.Holds, true
}

// outruns reports whether h, a count two periods on, begins sooner than the path's delay allows.
// Its first packets are then this period's last. Either they were falling far behind, or a
// busy flow stood still in between. That holds on any clocks, since their offset is part of the delays.
func (v *view) outruns(from *side, h *hop) bool {
	i, counted := v.e.search(h.place)
	if !counted || v.e.seen[i].first == 0 || !v.from.timed || !from.timed || h.first == 0 {
		return false
	}
	now, next, length := &v.e.seen[i], h.first-from.first, v.e.length
	if len(v.sources) == 1 && now.first-v.from.first >= length/2 && now.last-v.from.last > length/4 && next < -length/50 {
		return true
	}
	if v.from.packets < busy || len(v.sources) > 1 {
		return false
	}
	if between := v.f.entry(v.e.plus(1)); between != nil {
		if i, ok := between.search(h.place); ok && between.seen[i].packets > 0 && between.seen[i].first < v.e.read() {
			return false
		}
	}
	c, least := &v.past.course, min(now.first-v.from.first, 0)
	if h.role == record.End && c.hasFloor && len(v.ends) == 1 {
		least = c.floor
	}
	return next < least-c.near(length)-3*c.spread
}

// distinct counts the packets at some ends, less those known to be duplicates.
func distinct(ends []*hop) uint64 {
	n := packets(ends)
	for _, h := range ends {
		if h.order != nil {
			n -= min(n, h.order.Duplicates)
		}
	}
	return n
}

// moments returns the mean and the standard deviation.
func moments(values []int64) (mean, deviation int64) {
	var sum, squares float64
	for _, x := range values {
		sum += float64(x)
	}
	m := sum / float64(len(values))
	for _, x := range values {
		squares += (float64(x) - m) * (float64(x) - m)
	}
	return int64(m), int64(math.Sqrt(squares / float64(len(values))))
}
