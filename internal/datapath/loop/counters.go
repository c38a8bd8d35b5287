package loop

import (
	"sync/atomic"

	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/wire/option"
)

// reason says why a packet of a flow went on unmarked. It extends option.Reason.
type reason uint8

const (
	noReason  = reason(option.None)
	reasonMTU = reason(option.AlreadyMarked) + iota
	reasonJumbo
	reasonNoRoute
	reasonLearnLimit
	reasonOverload
	reasonStalled
	reasonState
	reasonUnchecked
	reasonBlocked
	reasons
)

func (r reason) String() string {
	if r < reasonMTU {
		return option.Reason(r).String()
	}
	return [...]string{"mtu", "jumbo", "no-route", "learn-limit", "overload", "stalled", "state", "unchecked", "blocked"}[r-reasonMTU]
}

// batchCounts holds the counts that most packets add to, until their batch ends.
type batchCounts struct{ steered, unmatched, marked, ended uint64 }

// counters are written by one loop, and read by anyone.
type counters struct {
	steered, unmatched, marked, ended atomic.Uint64
	untracked, tooBig, corrected      atomic.Uint64
	unmarked                          [reasons]atomic.Uint64
}

func (c *counters) add(t *batchCounts) {
	c.steered.Add(t.steered)
	c.unmatched.Add(t.unmatched)
	c.marked.Add(t.marked)
	c.ended.Add(t.ended)
	*t = batchCounts{}
}

func (l *loop) leave(why reason) { l.counters.unmarked[why].Add(1) }

// Untracked returns the number of marked packets for whose flow the loops had no room.
func (g *Group) Untracked() (packets uint64) {
	for _, l := range g.loops {
		packets += l.counters.untracked.Load()
	}
	return packets
}

// Describe fills in a status's counts of packets: the loops' own, added to the kernel programs'.
func (g *Group) Describe(s *health.Status, k bpf.Stats) {
	c := &s.Counters
	c.Transit, c.Ended, c.LeftOn, c.Foreign, c.Untracked = k.Transit, k.Ended, k.LeftOn, k.Foreign, k.Untracked+g.Untracked()
	c.Marked, c.Unmatched, c.Offloaded = k.Marked, k.Unmatched, k.Marked+k.Unmatched+k.Blocked+k.Ended
	unmarked := [reasons]uint64{
		option.Malformed: k.Malformed, option.LongChain: k.LongChain, option.Jumbogram: k.Jumbogram, option.AlreadyMarked: k.AlreadyMarked,
		reasonJumbo: k.Jumbo, reasonOverload: k.Overload, reasonStalled: k.Stalled, reasonState: k.Fragile, reasonBlocked: k.Blocked,
	}
	for _, l := range g.loops {
		own := &l.counters
		c.Steered += own.steered.Load()
		c.Unmatched += own.unmatched.Load()
		c.Marked += own.marked.Load()
		c.Ended += own.ended.Load()
		c.TooBig += own.tooBig.Load()
		c.Corrected += own.corrected.Load()
		for why := range unmarked {
			unmarked[why] += own.unmarked[why].Load()
		}
	}
	for why := noReason + 1; why < reasons; why++ {
		s.Unmarked = append(s.Unmarked, health.Reason{Reason: why.String(), Packets: unmarked[why]})
	}
}
