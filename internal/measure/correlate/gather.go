package correlate

import (
	"slices"

	"github.com/altmark/altmark/internal/measure/evidence"
	"github.com/altmark/altmark/internal/measure/record"
)

// gather examines the claims that an ok result would make of one path, as its
// reports stand. It also notes which of them more reports could still change.
func (v *view) gather(receiver *hop) {
	v.awaited = awaited{}
	v.follow(receiver)
	e := &v.evidence
	*e = evidence.Evidence{Clocks: v.clocks(), Identity: v.identity(), Counted: v.counted(receiver), Heard: v.heard()}
	if e.Counted.Add(v.anyMarked()); v.e.doubt != nil {
		// The caller knows why the reports look as they do, so its word is the whole case.
		*e = evidence.Evidence{Counted: *v.e.doubt}
	}
	v.checkGuard()
	// The other claims compare counts, and mean nothing unless those are sound.
	if !e.Refuted() {
		e.Elsewhere = v.elsewhere(receiver)
	}
	if !e.Refuted() {
		if e.Balance = v.anchored(); !e.Balance.Refuted() {
			e.Balance, e.Timely = v.balance(), v.timely()
		}
	}
}

func (v *view) clocks() evidence.Finding {
	f := evidence.Holds
	for _, h := range v.all {
		a := h.agent
		if h.report != nil {
			f.Add(evidence.OfClock(&h.report.Progress))
		} else if a != nil && a.heard >= v.e.arrived && a.reached != 0 && !a.Clock.Synchronised {
			f.Add(evidence.Unsynchronised.At(h.node)) // a clock that is far off puts its reports in other periods
		}
		if len(v.sources) > 0 && h != v.sources[0] {
			f.Add(v.skew(a, v.sources[0].agent, v.e.length))
		}
	}
	return f
}

func (v *view) identity() evidence.Finding {
	f, doubt := evidence.Holds, max(memory, 10*v.e.length)
	if v.addsUp {
		doubt = 0
	}
	for _, h := range v.all {
		f.Add(v.soleAgent(h.agent, v.e.arrived, v.e.length, doubt))
		if v.hasOtherLength(h) {
			f.Add(evidence.OtherLength.At(h.node))
		}
	}
	if v.from.nodes < 2 {
		return f
	}
	var first *record.Flow
	for _, h := range v.sources {
		switch d := v.f.description(h.node); {
		case h.absent:
		case d == nil:
			v.awaited.reports = true
		case first == nil:
			first = d
		case d.Name != first.Name || d.Generated || first.Generated:
			f.Add(evidence.SharedFlowID.At(h.node))
		}
	}
	return f
}

// hasOtherLength reports whether h has lately counted the flow, but in periods of
// another length, or has described it so while no other source explains the packets.
func (v *view) hasOtherLength(h *hop) bool {
	if h.role == record.Source && !v.from.counted {
		if d := v.f.description(h.node); d != nil && d.Length != 0 && int64(d.Length) != v.e.length {
			return true
		}
	}
	other := h.point.last.length
	return h.absent && other != 0 && other != v.e.length && h.point.absent <= v.patience(h.point)
}

func (v *view) counted(receiver *hop) evidence.Finding {
	f, balanced := evidence.Holds, v.addsUp && !v.loses()
	for _, h := range v.all {
		if h.report != nil {
			f.Add(evidence.OfCounting(&h.report.Progress, balanced))
		}
		if f.Add(evidence.OfFlaw(h.node, h.flaw, balanced)); h.late > 0 {
			f.Add(evidence.Late.At(h.node))
		}
		// Two counts on a branch can each miss a packet and still agree. Only the sources' count shows that one is whole.
		if inner(h.role) && h.packets != v.from.packets && (h.flaw != nil || h.report != nil && h.report.Flaw != nil) {
			v.ambiguous, v.sealed = true, false
		}
	}
	if v.addsUp || len(v.sources) == 0 || len(v.ends) == 0 {
		return f
	}
	if v.f.rerouted.touches(v.e.slot) {
		f.Add(evidence.Switched.At(v.sources[0].node))
	}
	// One of several receivers, or an end that has only its own count, cannot tell a loss from its own late start.
	if receiver != nil && v.joinedBy(v.ends) && v.to.packets < v.from.packets ||
		v.carried() && v.ends[0].point.lastPacket < v.e.start()-v.e.length {
		f.Add(evidence.Joined.At(v.ends[0].node))
	}
	return f
}

func (v *view) heard() evidence.Finding {
	f, bare := evidence.Holds, 0
	for _, h := range v.all {
		r := v.e.reportOf(v.b, h.node)
		if n := v.e.notice(h.node); n != nil && n.bare {
			bare++
			v.awaited.strangers = true // its figures come one by one
		}
		// Counts that add up vouch for each other. Otherwise only a final, whole report will do.
		if h.carried || v.hasOtherLength(h) || r.settled() || v.addsUp && h.report != nil && (!h.absent || r.whole()) {
			continue
		}
		if v.awaited.node(h); inner(h.role) && h.notifies() {
			// A notice is not sent again. Without it, the ends' figures stand, but no segment's do.
			v.ambiguous, v.sealed = true, false
			continue
		}
		if f.Add(gap(r, h.node)); h.report == nil {
			v.e.awaits, v.e.until = h.node, v.deadline()
		}
	}
	if bare > 1 && len(v.sources) > 0 {
		f.Add(evidence.Nameless.At(v.sources[0].node))
	}
	if v.b.crowded && !v.f.measured && !v.addsUp {
		f.Add(evidence.TooManyFlows.At(0))
	}
	return f
}

// elsewhere looks beyond the path. If the counts do not add up, a node that the flow has
// never crossed may hold the difference, so every live agent must have reported soundly.
func (v *view) elsewhere(receiver *hop) evidence.Finding {
	short := v.to.packets < v.from.packets
	if v.carried() || receiver != nil && short {
		return evidence.Holds // no other node holds a receiver's packets
	}
	if v.addsUp && v.balanced() {
		// A new flow waits for its transit nodes, which it does not know yet.
		v.awaited.reports = v.awaited.reports || !v.f.measured && v.others.whole.Refuted()
		v.awaited.strangers = v.awaited.strangers || !v.f.measured || v.moved
		return evidence.Holds
	}
	v.awaited.reports = v.awaited.reports || v.others.settled.Refuted()
	v.awaited.strangers, v.awaited.backlogs = true, true
	if v.addsUp || short && v.sealed {
		return evidence.Holds
	}
	f := v.others.settled
	if short {
		if f.Add(v.others.soundEnds); v.unshown || v.crossesStranger() {
			f.Add(v.others.kept) // a transit node that has dropped all of a branch's packets has no count of the flow
		}
		f.Add(v.others.endsInOtherPeriods(v.f.key))
	} else {
		f.Add(v.others.sound)
	}
	// A node that is adrift files the packets under other periods. Once it has
	// reported all around the true time of this one, it would be known to the flow.
	for _, a := range v.others.adrift {
		if k, _ := a.current(v.e.length, v.e.arrived); k.unbroken > v.e.arrived-2*v.e.length || k.settled < v.e.arrived+v.e.length*3/2 {
			f.Add(a.why)
			v.awaited.adrift = true
		}
	}
	return f
}

// anchored examines the claim that the path has both a source's count and an end.
func (v *view) anchored() evidence.Finding {
	switch {
	case !v.from.counted && len(v.sources) > 0:
		return evidence.FollowsSlip.At(v.e.seen[0].node)
	case !v.from.counted:
		return evidence.NoSource.At(v.e.seen[0].node)
	}
	source := v.sources[0].node
	if v.f.rerouted.precedes(v.e.slot) && v.to.packets == 0 {
		v.awaited.ends = true
		return evidence.NoEnd.At(source)
	}
	if slices.ContainsFunc(v.ends, func(h *hop) bool { return !h.point.unproven }) {
		return evidence.Holds
	}
	f := v.others.reported
	if _, overflows := v.others.pending[0]; overflows && v.f.key.Origin == 0 {
		f.Add(evidence.NoEnd.At(source))
	}
	for _, node := range v.others.ends {
		if _, isSource := v.e.search(place{record.Source, node}); !isSource {
			f.Add(evidence.Unreached.At(source))
		}
	}
	if !f.Refuted() {
		v.awaited.ends = true
		return evidence.NoEnd.At(source)
	}
	return f
}

// balance examines the claim that every packet that was counted came from a source that is known.
func (v *view) balance() evidence.Finding {
	if h := v.oversupplied(); h != nil {
		return evidence.Surplus.At(h.node)
	}
	// One surplus may be a passing duplicate. Several in a row are a source that keeps sending.
	hold := grace + 2*v.e.length
	if v.past.surpluses > 1 {
		hold = max(10*v.e.length, memory)
	}
	if v.past.surpluses > 0 && v.to.packets < v.from.packets && v.e.end()-v.past.surplus.end() <= hold && !v.joinedBy(v.sources) {
		return evidence.UnheardSource.At(v.ends[0].node)
	}
	return evidence.Holds
}

// oversupplied returns a node at which more packets arrived than the sources sent
// and sequence numbers can explain as duplicates, or nil.
func (v *view) oversupplied() *hop {
	if distinct(v.ends) > v.from.packets {
		return v.ends[0]
	}
	if distinct(v.ends) < v.to.packets || !v.even {
		return nil // duplicates are known, or a loop may take packets past a node twice
	}
	for _, s := range v.stretches {
		if s.to[0].role == record.Transit && s.lost() < 0 && packets(s.to) > v.from.packets && !s.overlaps() {
			return s.to[0]
		}
	}
	return nil
}

// crossesStranger reports whether the hop limits show a router on the way that has not counted the flow. The path may fork there.
func (v *view) crossesStranger() bool {
	for _, h := range v.all[len(v.sources):] {
		follows := func(before *hop) bool {
			return before != h && (!before.hasHopLimits() || int(h.hopMax) == before.leavesWith())
		}
		if h.hasHopLimits() && !slices.ContainsFunc(v.all, follows) {
			return true
		}
	}
	return false
}
