package correlate

import (
	"slices"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
)

// A delay that has grown to two periods looks like none at all: each period's
// packets arrive on time for the period after next. A single period cannot show
// that. So once the guard band is broken, the path is astray until one of these
// shows that the delay has come back:
//
//   - too few packets are outstanding for two periods of them to be on their way;
//   - the delay is the path's least one again, and has not crept up to that from below;
//   - the counts match those of their own periods, and not those of earlier ones;
//   - nothing has arrived for so long that any queue is empty, or the flow has a new path.
const (
	// enoughSigns is the weight of the signs in a row that end the doubt.
	enoughSigns = 3
	// nearFloor is how far from the least delay a delay may always be, and still be taken for it.
	nearFloor = int64(2 * time.Millisecond)
)

// course follows a path's delay from period to period.
type course struct {
	// delay is the latest that was measured, and floor is the least of an ok period.
	delay, floor       int64
	hasDelay, hasFloor bool
	// spread is how far the delays lay apart in the period of the floor.
	spread int64
	// climbing is set when the delay, at its latest rate, is about to break the guard band.
	climbing bool
	way      [2]uint32 // the source and the end of the latest delay
	astray   *astray
}

// astray is what has been seen since the guard band was broken.
type astray struct {
	at place // where the breach was seen, if that is known
	// dry is set once no end has had a packet for longer than any queue holds one.
	dry bool
	// owed is the packets sent less those received, unless some counts were not sound.
	owed      int64
	owedKnown bool
	arrival   int64 // the end of the latest period in which packets may have reached an end
	// sent holds the sources' counts of the latest periods, by number.
	sent  [8]periodCount
	signs int
	below bool // the latest delay that was not near the floor was a little under it
}

type periodCount struct {
	period  int64
	packets uint64
}

// next returns the course with the period at hand taken in. It changes nothing.
func (c course) next(v *view) course {
	if v.onNewPath() {
		return course{}
	}
	if v.evidence.Clocks.Refuted() {
		c.hasDelay, c.hasFloor = false, false
	}
	sound := !v.evidence.Refuted()
	delay, measured := v.pathDelay()
	measured = measured && sound
	if c.astray != nil {
		c.astray = c.follow(v, sound, delay, measured)
	} else if c.climbing && !measured {
		c.stray(v) // it was lost from sight on its way up
	}
	// Between other nodes, or shared out otherwise among several, a delay can differ without having grown.
	way := [2]uint32{soleNode(v.sources), soleNode(v.ends)}
	follows := measured && c.hasDelay && c.hasFloor && way == c.way && way[0] != 0 && way[1] != 0
	c.climbing = follows && delay > c.delay && delay-c.floor+3*(delay-c.delay) >= v.e.length/2 && delay-c.delay >= v.e.length/20
	c.delay, c.hasDelay, c.way = delay, measured, way
	return c
}

// soleNode returns the node that has all of a side's packets, or 0.
func soleNode(hops []*hop) uint32 {
	if i := slices.IndexFunc(hops, func(h *hop) bool { return h.packets > 0 }); i >= 0 && hops[i].packets == packets(hops) {
		return hops[i].node
	}
	return 0
}

// onNewPath reports whether the flow has been moved, or a new node has all its packets and an old one none.
func (v *view) onNewPath() bool {
	joined, left := false, false
	for i := range v.hops {
		if h := &v.hops[i]; h.role != record.Source {
			joined, left = joined || !h.point.met && h.packets == v.from.packets, left || h.point.met && h.absent && h.report.whole()
		}
	}
	return v.addsUp && joined && left && !v.f.multicast || v.f.rerouted.touches(v.e.slot)
}

// trust takes the latest delay as that of an ok period.
func (c *course) trust(v *view) {
	if c.hasDelay && (!c.hasFloor || c.delay < c.floor) {
		c.floor, c.hasFloor = c.delay, true
		if spread, known := v.delaySpread(); known && v.addsUp {
			c.spread = spread
		}
	}
}

// stray begins the doubt with the period at hand, unless it has begun.
func (c *course) stray(v *view) {
	if c.astray == nil {
		c.astray = &astray{
			owed: int64(v.from.packets - v.to.packets), owedKnown: !v.evidence.Heard.Refuted() && v.sentIsKnown(), arrival: v.e.end(),
		}
		c.astray.sent[v.e.period&7] = periodCount{v.e.period, v.from.packets}
	}
	if h := v.guard.broken; h != nil {
		c.astray.at = h.place
	}
}

// follow returns what remains of the doubt after the period at hand, or nil.
func (c *course) follow(v *view, sound bool, delay int64, measured bool) *astray {
	a, e := *c.astray, v.e
	// Only the packets that pass the place of the breach can show that it has healed.
	share, witnessed := leastShare(v.ends), true
	if i, ok := e.search(a.at); ok && e.seen[i].packets > 0 {
		share, witnessed = min(share, e.seen[i].packets), v.addsUp || len(e.seen[i].samples) > 0
	}
	drained := sound && a.arrival != 0 && e.start()-a.arrival > grace+2*e.length
	if a.dry = drained && v.to.packets == 0; drained && !a.dry {
		return nil
	}
	if v.to.packets > 0 || a.arrival == 0 || v.evidence.Heard.Refuted() {
		a.arrival = e.end()
	}
	a.owed, a.owedKnown = a.owed+int64(v.from.packets-v.to.packets), a.owedKnown && sound
	a.sent[e.period&7] = periodCount{e.period, v.from.packets}
	if !sound || v.guard.finding.Refuted() || v.to.packets > v.from.packets {
		a.signs = 0
		return &a
	}
	if a.owedKnown && v.to.packets > 0 && 2*a.owed <= int64(share) {
		return nil
	}

	near := c.near(e.length)
	measured = measured && witnessed
	atFloor := measured && c.hasFloor && delay >= c.floor-near && delay <= c.floor+near
	if measured && !atFloor {
		a.below = c.hasFloor && delay < c.floor && delay > c.floor-e.length/4
	}
	switch {
	case v.addsUp && v.from.timed && v.to.timed && !v.delaysWithin(e.length/20+2*c.spread):
		a.signs = 0 // the counts are equal, but hardly of the same packets
	case atFloor && !a.below && v.addsUp && v.from.packets >= enoughSigns && v.delaysWithin(near):
		a.signs += enoughSigns
	case atFloor && !a.below, v.addsUp && a.differs(e.period, v.from.packets) && v.delaysWithin(e.length/20):
		a.signs++
	case measured && !v.addsUp:
		a.signs = 0
	}
	if a.signs >= enoughSigns {
		return nil
	}
	return &a
}

// near returns how far from the least delay a delay may be, and still be taken for it.
func (c *course) near(length int64) int64 {
	return nearFloor + min(max(c.floor, -c.floor)/4, length/100)
}

// differs reports whether a period's count is unlike those of the two before it of
// the same colour. A period that is missing between others had no packets.
func (a *astray) differs(period int64, packets uint64) bool {
	earlier, earliest := a.sent[(period-2)&7], a.sent[(period-4)&7]
	return earlier != periodCount{period - 2, packets} && earliest != periodCount{period - 4, packets} &&
		(earlier.period == period-2 || a.sent[(period-1)&7].period != period-1)
}

// leastShare returns the fewest packets that one of the ends has, of those that have any.
func leastShare(ends []*hop) uint64 {
	least := packets(ends)
	for _, h := range ends {
		if h.packets > 0 {
			least = min(least, h.packets)
		}
	}
	return least
}

// pathDelay returns the delay from the sources to the ends: the mean one if it
// is of the same packets, or else the longest of the D packets.
func (v *view) pathDelay() (delay int64, measured bool) {
	if v.addsUp && v.from.timed && v.to.timed {
		return v.to.mean - v.from.mean, true
	}
	var buffer [record.MaxSamples]int64
	if delays := matchSamples(buffer[:0], &v.from, &v.to); len(delays) > 0 {
		return slices.Max(delays), true
	}
	return 0, false
}

// delaysWithin reports whether the first, the last and the D packets took about the mean delay.
func (v *view) delaysWithin(limit int64) bool {
	if spread, known := v.delaySpread(); known {
		return spread <= limit
	}
	return v.carried()
}

// delaySpread returns how far apart the delays of the first, the last and the D packets, and the mean delay, are.
func (v *view) delaySpread() (spread int64, known bool) {
	first, last, mean := v.to.first-v.from.first, v.to.last-v.from.last, v.to.mean-v.from.mean
	low, high := min(first, last, mean), max(first, last, mean)
	for i := 0; i < len(v.from.samples) && len(v.from.samples) == len(v.to.samples); i++ {
		d := v.to.samples[i] - v.from.samples[i]
		low, high = min(low, d), max(high, d)
	}
	return high - low, v.from.timed && v.to.timed
}
