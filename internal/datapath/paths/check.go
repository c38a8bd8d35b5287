package paths

import (
	"time"

	"github.com/altmark/altmark/internal/wire/option"
)

const (
	// interval is the time between rounds while the verdict is not in doubt.
	interval = int64(time.Second)
	// An echo is missed after patience, or one and a half round trips. patience doubles with each silent round.
	patience = int64(150 * time.Millisecond)
	// haste is the time between rounds while only plain echoes are answered.
	haste = int64(100 * time.Millisecond)
	// An end that has ceased to unwrap is likely to be restarting, so for some rounds it is asked more often.
	eager, eagerRounds = int64(250 * time.Millisecond), 40

	// A path is blocked once so many rounds have had their plain echo answered, and none its header.
	// Random loss does that to fewer than one check in 100,000 at 10%.
	blockedAfter = 6
	silentAfter  = int64(time.Second) // without any answer
	// The other headers are tried in the last rounds before the verdict, and then once in so many.
	othersFrom, othersEvery = blockedAfter - 3, 10
)

// probe is a kind of echo.
type probe uint8

const (
	plain     probe = iota
	same            // with a header of the path's kind and size, or through its tunnel
	otherKind       // with Destination Options for Hop-by-Hop, or the reverse
	smaller         // with AltMark's size, where the path's is larger
	header          // for a tunnel: with its header, but not through it
	native          // for a tunnel: a plain one to the packets' own destination
	probes
)

// of returns the header that the probe has on a path. It is false if the probe has no use there.
func (p probe) of(w *Way) (Header, bool) {
	switch h := w.Header(); p {
	case same:
		return h, true
	case otherKind:
		return Header{!h.HopByHop, h.Size}, h.Size != 0
	case smaller:
		return Header{h.HopByHop, option.AltMarkGrowth}, h.Size > option.AltMarkGrowth
	case header:
		return h, w.Carrier.Outer && h.Size != 0
	case native:
		return Header{}, w.Carrier.Outer && w.Native != option.Address{} && !option.IsGroup(&w.Native)
	}
	return Header{}, true
}

// check reaches one path's verdict from rounds of echoes. It does no I/O, and its instants are monotonic.
type check struct {
	tunnel    bool
	reachedIn uint32 // the last round whose plain echo was answered, not counting a native one
	hasLeft   bool   // the tunnel's end has said that it stops
	verdict   Verdict
	due       int64
	round     uint32
	sentAt    int64
	roundTrip int64
	answered  [probes]uint32 // the newest round in which each was
	since     uint32         // the rounds after this one bear on the next verdict
	against   int            // those of them whose plain echo was answered
	passedAt  int64          // when the header last did
	doubtedAt int64          // when it was first missed after that
	heardAt   int64          // when a plain echo was last answered
}

// inDoubt is true while a verdict is being reached.
func (c *check) inDoubt() bool {
	return c.round > c.since && (c.verdict == Unchecked || c.verdict == Passes || c.verdict == Silent && c.against > 0)
}

// begin starts the round that is due, and returns its probes.
func (c *check) begin(now int64) []probe {
	quiet, doubt := c.round-max(c.since, c.answered[plain]), c.inDoubt()
	if doubt && c.round == c.since+1 {
		c.doubtedAt = c.sentAt
	}
	if doubt && now-max(c.doubtedAt, c.heardAt) >= silentAfter+2*c.roundTrip {
		// A silence is a cut, and so loss to be measured, only where a tunnel's end used to answer plain echoes too.
		if c.tunnel && (c.verdict == Unchecked || c.reachedIn == 0) {
			c.verdict = Blocked
		} else {
			c.verdict = Silent
		}
		c.since, c.against, doubt = c.round, 0, false
	}
	c.round, c.sentAt, c.due = c.round+1, now, now+interval
	if c.verdict == Blocked && c.tunnel && c.round-c.since < eagerRounds {
		c.due = now + eager
	}
	switch {
	case c.verdict == Blocked && c.round%othersEvery == 0:
		return []probe{plain, same, otherKind, smaller, header}
	case c.verdict == Blocked && c.tunnel: // the plain one opens a firewall to the other's answer
		return []probe{plain, same}
	case c.verdict == Blocked:
		return []probe{same}
	case c.verdict == Silent && !doubt:
		return []probe{plain, same, native}
	}
	if c.due = now + max(patience<<min(quiet, 2), 3*c.roundTrip/2); c.against > 0 && now-c.heardAt < patience+c.roundTrip {
		c.due = now + haste
	}
	switch {
	case c.verdict == Passes && !doubt:
		return []probe{same}
	case c.against >= othersFrom:
		return []probe{plain, same, otherKind, smaller, header, native}
	}
	return []probe{plain, same, native}
}

// answer takes the answer to a probe of some round.
func (c *check) answer(p probe, round uint32, now int64) {
	if p == plain {
		c.reachedIn = max(c.reachedIn, min(round, c.round))
	}
	if p == native {
		p = plain
	}
	if round > c.round || round <= c.answered[p] {
		return
	}
	if c.answered[p] = round; round == c.round {
		c.roundTrip = min(now-c.sentAt, interval)
	}
	switch {
	case round <= c.since:
	case p == same:
		// Echoes that were sent since may be on their way still.
		c.verdict, c.since, c.against, c.passedAt, c.due = Passes, c.round, 0, now, c.sentAt+interval
		c.hasLeft = false
	case p == plain && c.verdict != Blocked:
		c.heardAt = now
		if c.against++; c.against < blockedAfter {
			c.due = min(c.due, c.sentAt+haste)
		} else {
			c.verdict, c.due = Blocked, c.sentAt+eager
		}
	}
}

// leave takes an end's word that it stops. The next round tells it that the tunnel is given up.
func (c *check) leave(now int64) {
	if c.verdict != Blocked {
		c.due = now
	}
	c.verdict, c.since, c.against, c.hasLeft, c.passedAt = Blocked, c.round, 0, true, now
}

// restart withdraws the verdict.
func (c *check) restart(now int64) {
	c.verdict, c.since, c.against, c.due = Unchecked, c.round, 0, now
}

// giveUp is for a path on which this node may not send the header itself. A flow's packets get theirs after the firewall.
func (c *check) giveUp() {
	if c.verdict != Blocked && !c.tunnel {
		c.verdict, c.since, c.against, c.due = Silent, c.round, 0, c.sentAt+interval
	}
}

// wouldPass reports whether one of the other headers has lately been answered.
func (c *check) wouldPass(p probe) bool {
	return c.answered[p] != 0 && c.round-c.answered[p] <= 2*othersEvery
}
