package correlate

import (
	"slices"

	"github.com/altmark/altmark/internal/measure/evidence"
	"github.com/altmark/altmark/internal/measure/record"
)

// A source also counts the packets that it lets go without a mark. They are in
// no other figure, so a result says what share of the flow they were.

// unmeasured reports whether the entry tells nothing of the path: no node has counted a marked packet, or has a flaw.
func (e *entry) unmeasured() bool {
	return !slices.ContainsFunc(e.seen, func(s observation) bool { return s.packets+s.late > 0 || s.flaw != nil })
}

// blank reports whether the entry has nothing to give a result for.
func (e *entry) blank() bool {
	return e.unmeasured() && !slices.ContainsFunc(e.seen, func(s observation) bool { return s.unmarked > 0 })
}

// anyMarked examines the claim that there were packets to measure. Where a source's count is unsound, another claim says so.
func (v *view) anyMarked() evidence.Finding {
	i := slices.IndexFunc(v.sources, func(h *hop) bool { return h.unmarked > 0 })
	if i < 0 || v.from.packets+v.to.packets > 0 || !v.sentIsKnown() {
		return evidence.Holds
	}
	return evidence.Unmarked.At(v.sources[i].node)
}

// addUnmarked completes a result that has the sources' count, if each of them knows how many packets it left unmarked.
func (v *view) addUnmarked(r *record.Result) {
	var unmarked uint64
	for _, h := range v.sources {
		if h.unmarkedUnknown {
			return
		}
		unmarked += h.unmarked
	}
	if r.Sent != nil && unmarked > 0 {
		r.Unmarked, r.UnmeasuredShare = &unmarked, new(record.UnmeasuredShare(*r.Sent, unmarked))
	}
}
