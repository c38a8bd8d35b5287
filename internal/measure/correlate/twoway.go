package correlate

import (
	"slices"

	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/measure/record"
)

// maxAlike limits the flows with one match that are candidates for pairing.
const maxAlike = 16

// oneWay is what the opposite flow needs of a flow's latest ok result.
type oneWay struct {
	slot          slot
	way, opposite uint64 // signatures of its sources and ends, and of its ends and sources
	delay         int64
	index         int // of the result, in the slice that it was appended to
}

func mirror(m acl.Match) acl.Match {
	m.Src, m.Dst, m.SrcPort, m.DstPort = m.Dst, m.Src, m.DstPort, m.SrcPort
	return acl.Canonical(m)
}

// index lists f under its match, for the flow with the mirrored one to find.
func (c *Correlator) index(f *flow) {
	m := acl.Canonical(f.descriptions[0].Match)
	if len(c.matches[m]) < maxAlike {
		c.matches[m] = append(c.matches[m], f)
	}
}

func (c *Correlator) unindex(f *flow) {
	if len(f.descriptions) == 0 {
		return
	}
	m := acl.Canonical(f.descriptions[0].Match)
	if c.matches[m] = slices.DeleteFunc(c.matches[m], func(o *flow) bool { return o == f }); len(c.matches[m]) == 0 {
		delete(c.matches, m)
	}
}

// opposite returns the flow that answers f, or nil: the one that is declared
// so, or else one with the mirrored match that starts where f ends.
func (c *Correlator) opposite(f *flow) *flow {
	if f.multicast {
		return nil
	}
	if f.reverse != nil {
		return c.flows[*f.reverse]
	}
	if len(f.descriptions) == 0 {
		return nil
	}
	for _, o := range c.matches[mirror(f.descriptions[0].Match)] {
		if o != f && !o.multicast && o.startsAtEndOf(f) && f.startsAtEndOf(o) {
			return o
		}
	}
	return nil
}

func (f *flow) startsAtEndOf(o *flow) bool {
	for i := range f.points {
		if f.points[i].role != record.Source {
			break
		}
		if _, ok := o.searchPoints(place{record.End, f.points[i].node}); ok {
			return true
		}
	}
	return false
}

// decidePaired decides the ready entries of flows that have an opposite. Each
// waits a little for the other, so that both results carry the two-way delay.
func (v *view) decidePaired(out []record.Result, ready []*entry) []record.Result {
	for _, e := range ready {
		f, o := e.flow, v.opposite(e.flow)
		if o != nil && !v.force && v.now < e.ready+pairWait {
			if other := o.entry(e.slot); other != nil && other.ready == 0 && !other.blank() {
				v.b.wake = min(v.b.wake, e.ready+pairWait)
				continue
			}
		}
		v.heldUntil(e)
		sources, ends := nodes(v.sources, false), nodes(v.ends, false)
		out = v.decide(out)
		if o == nil {
			continue
		}
		r := &out[len(out)-1]
		r.Reverse = new(o.key)
		if r.DelayNs == nil {
			continue
		}
		f.latest = oneWay{e.slot, signature(sources, ends), signature(ends, sources), *r.DelayNs, len(out) - 1}
		// The clocks' offsets cancel only between the same nodes.
		if o.latest.slot == e.slot && (f.reverse != nil || o.latest.opposite == f.latest.way) {
			r.TwoWayDelayNs = new(f.latest.delay + o.latest.delay)
			if i := o.latest.index; i < len(out) && out[i].FlowKey == o.key && out[i].Period == e.period && out[i].PeriodNs == e.length {
				out[i].TwoWayDelayNs = r.TwoWayDelayNs
			}
		}
	}
	return out
}
