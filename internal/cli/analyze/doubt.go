package analyze

import (
	"fmt"

	"github.com/altmark/altmark/internal/measure/evidence"
	"github.com/altmark/altmark/internal/measure/record"
)

// doubtf gives a reason, peculiar to captures, not to trust a flow's period.
func doubtf(status record.Status, format string, args ...any) evidence.Finding {
	return evidence.Doubt(status, fmt.Sprintf(format, args...))
}

// stop is one file on a flow's path, in one period.
type stop struct {
	*capture
	node  uint32
	tally *tally // nil if the file has no packet of it
	taps  int    // how many tallies there were to choose from
}

// choose finds the file's tally among a flow's. A capture on all of a router's
// interfaces has each packet twice; it is then counted where an agent would count it.
func (s *stop) choose(list []tally, outgoing bool) {
	for _, want := range [...]bool{outgoing, !outgoing} {
		for i := range list {
			if t := &list[i]; uint32(t.file)+1 == s.node && t.tap.outgoing == want {
				s.tally = t
				s.taps++
			}
		}
		if s.tally != nil {
			return
		}
	}
}

func (s *stop) packets() uint64 {
	if s.tally == nil {
		return 0
	}
	return s.tally.packets
}

// doubtOf judges a flow's period. The path is in the flow's direction.
func (o *Options) doubtOf(f *flow, s slot, path []stop) evidence.Finding {
	window := s.window()
	for _, at := range path {
		switch {
		case !at.covered.covers(window):
			return doubtf(record.Partial, "%s does not cover this period and half a period on either side", at.name)
		case at.stepped.overlaps(window):
			return doubtf(record.ClockStep, "the timestamps in %s go backwards", at.name)
		case at.dropped > 0:
			return doubtf(record.OwnDrops, "the capture %s dropped packets, %d at least", at.name, at.dropped)
		case at.hides(f, window):
			return doubtf(record.Incomplete, "the snap length of %s cuts off headers that may hold the option", at.name)
		case at.taps > 1:
			return doubtf(record.Incomplete, "%s has the flow on %d interfaces or VLANs, perhaps as copies: capture on one", at.name, at.taps)
		case at.tally != nil && int(at.tally.longest) > o.MTU:
			return doubtf(record.Incomplete, "%s has a packet of %d bytes, which may be several: turn off GRO and GSO there, or raise --mtu", at.name, at.tally.longest)
		}
	}
	if f.direction == undecided {
		return doubtf(record.Incomplete, "the files hold both directions of a link, and do not show which way this flow goes")
	}
	if first := path[0].tally; first != nil && (!s.fits(first) || f.misfits*4 >= f.periods) {
		return doubtf(record.PeriodMismatch, "the colours in %s do not fit a period of %v: check --period, --invert-colour and that clock", path[0].name, s.length)
	}
	return doubtBetween(f, path)
}

// doubtBetween looks for what the files show only when compared.
func doubtBetween(f *flow, path []stop) evidence.Finding {
	first := path[0].tally
	for i := 1; i < len(path); i++ {
		at := &path[i]
		if first != nil && at.tally != nil && first.longestPayload > 0 && at.tally.longestPayload > first.longestPayload {
			return doubtf(record.Incomplete, "%s has longer packets than %s, so some were merged: turn off GRO there", at.name, path[0].name)
		}
		if i+1 < len(path) && f.seenIn(at.node) && at.packets() < min(path[i-1].packets(), path[i+1].packets()) {
			return doubtf(record.OwnDrops, "%s misses packets that the files on both sides have: it dropped them, or they took another path", at.name)
		}
	}
	return evidence.Holds
}

func (f *flow) seenIn(node uint32) bool {
	for _, s := range f.sightings {
		if uint32(s.file)+1 == node {
			return true
		}
	}
	return false
}

// fits reports whether a tally keeps clear of the instants at which two periods
// of one colour meet. With the wrong period or parity, packets lie anywhere.
func (s slot) fits(t *tally) bool {
	window, margin := s.window(), int64(s.length/20)
	return span{window.from + margin, window.to - margin}.covers(t.seen)
}

// countMisfits looks at each flow as a whole, since a wrong period fits by chance here and there.
func (ts *tallies) countMisfits(files int) {
	for s, flows := range ts.slots {
		for key, list := range flows {
			f, first, file := ts.flows[key], &list[0], 0
			if f.direction == backward {
				first, file = &list[len(list)-1], files-1
			}
			if int(first.file) == file {
				if f.periods++; !s.fits(first) {
					f.misfits++
				}
			}
		}
	}
}
