package correlate

import (
	"slices"

	"github.com/altmark/altmark/internal/measure/evidence"
	"github.com/altmark/altmark/internal/measure/record"
)

// decide appends the results of the entry that heldUntil has just let go, and closes it.
func (v *view) decide(out []record.Result) []record.Result {
	measured := !v.e.unmeasured() // otherwise the period shows as little of the path as an idle one
	for _, receiver := range v.receivers {
		if len(v.receivers) > 1 {
			v.gather(receiver)
		}
		out = append(out, v.result(receiver))
		r := &out[len(out)-1]
		if v.addUnmarked(r); measured {
			v.notePath(r.Status == record.OK)
		}
	}
	if measured && v.from.counted {
		v.remember()
	}
	v.f.decided.add(v.e.slot)
	v.close(v.e)
	return out
}

// notePath keeps what later periods need to know of this one.
func (v *view) notePath(ok bool) {
	// The late packets of the period before last explain a surplus.
	if v.evidence.Balance.Cause == evidence.Surplus && v.past.lossy[v.e.period&1] != v.e.plus(-2) {
		v.past.surplus = v.e.slot
		v.past.surpluses++
	} else if ok || v.joinedBy(v.sources) {
		v.past.surpluses = 0
	}
	v.noteGuard(ok)
	if ok && (v.bypass || v.full) {
		v.f.bypassed = v.bypass
	}
	if ok && !v.ambiguous {
		v.noteLeads()
	}
}

// joinedBy reports whether one of the hops is new to a flow that has been measured before.
func (v *view) joinedBy(hops []*hop) bool {
	return v.f.measured && slices.ContainsFunc(hops, func(h *hop) bool { return !h.absent && !h.point.met })
}

// remember brings the flow's points up to date, and drops those that it has left.
func (v *view) remember() {
	f, kept := v.f, 0
	f.measured = true
	for i := range v.hops {
		h := &v.hops[i]
		if h.absent && v.left(h) {
			v.points--
			v.revision++
			continue
		}
		p := h.point
		if h.absent {
			p.absent += v.e.length
			p.idle = p.idle || v.addsUp && (h.report.whole() || v.moved)
			p.unproven = p.unproven || h.report != nil && h.report.Partial
			if h.report.whole() {
				p.spare, p.dormant = 0, h.role == record.Source && p.absent > max(memory, v.patience(p))
			} else if v.addsUp || p.spare > 0 {
				p.spare += v.e.length
			}
		} else {
			p.absent, p.met, p.idle, p.unproven, p.lastPacket = 0, true, false, false, h.last
		}
		f.points[kept] = *p
		kept++
	}
	clear(f.points[kept:])
	f.points = f.points[:kept]
	if f.rerouted.precedes(v.e.slot) && v.to.packets > 0 {
		f.rerouted = nil
	}
}

// left reports whether the flow no longer passes h, which has no count in this period.
// Time alone never shows that of a silent source or end: it may still have its share.
func (v *view) left(h *hop) bool {
	p := h.point
	for _, e := range v.f.open {
		if _, ok := e.search(h.place); ok {
			return false
		}
	}
	switch {
	case v.lapsed(h):
		return true
	case v.f.multicast:
		return p.absent > max(memory, v.patience(p))
	case inner(h.role) && h.report.whole() && p.last.length == v.e.length:
		return !v.evidence.Refuted() && (v.addsUp || v.stale)
	case inner(h.role):
		return p.absent > v.patience(p)
	case h.report.whole() && h.role == record.Source:
		return p.dormant && v.f.description(h.node) == nil
	case h.report.whole():
		// The only end is kept for good: without it a cut flow is merely unreached.
		return p.absent > max(memory, v.patience(p)) && v.to.counted
	case h.role == record.Source:
		return v.excused(h) // if it sends again, its packets show as a surplus
	}
	return v.addsUp && p.spare > max(memory, v.patience(p))
}
