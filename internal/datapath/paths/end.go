package paths

// A tunnel's end answers the checks of its sources. Before it stops, it tells
// them so, and goes on unwrapping until each has said that it wraps no more.

import (
	"time"

	"github.com/altmark/altmark/internal/wire/option"
	"github.com/altmark/altmark/timesync"
)

const (
	// answerRate is the most answers in a second. It serves about as many sources.
	answerRate = 5000
	// A source that has not asked for this long has stopped wrapping, or has stopped.
	askingFor = int64(2500 * time.Millisecond)
	// longestFarewell is how long an end waits for such a source.
	longestFarewell = 2 * time.Second
)

// Question is a check that has come through a tunnel.
type Question struct {
	Back Way    // to its source
	Port uint16 // that it came from, in Geneve
	Data [option.CheckLen]byte
}

// asker is a source that may be wrapping.
type asker struct {
	Question
	at int64
}

// Answer has a question answered, unless too many wait. It never waits itself.
func (c *Checker) Answer(q Question) {
	select {
	case c.questions <- q:
	default:
	}
}

// Leave returns once no source wraps packets for this node, or after two seconds. Packets must still be unwrapped meanwhile.
func (c *Checker) Leave() {
	close(c.leave)
	select {
	case <-c.left:
	case <-time.After(longestFarewell):
	}
}

func (c *Checker) reply(q *Question) {
	e, ok := decodeEcho(q.Data[:])
	switch {
	case !ok:
		return
	case !c.leaving && (c.askers[e.token] != nil || len(c.askers) < answerRate):
		c.askers[e.token] = &asker{*q, timesync.Monotonic()}
	case c.leaving && e.flags&notWrapping != 0:
		delete(c.askers, e.token)
	}
	if c.leaving {
		e.flags |= leaving
	}
	if c.answering.Allow() {
		_ = c.sockets.answer(&q.Back, q.Port, e) // the source asks again, and says so if it hears nothing
	}
}

// tendAskers forgets the sources that have fallen silent, and tells the others if the node is leaving.
func (c *Checker) tendAskers() {
	now := timesync.Monotonic()
	for token, a := range c.askers {
		if e, _ := decodeEcho(a.Data[:]); now-a.at > askingFor {
			delete(c.askers, token)
		} else if c.leaving && c.answering.Allow() {
			e.flags |= leaving
			_ = c.sockets.answer(&a.Back, a.Port, e) // it is sent again at the next tick
		}
	}
	if c.leaving && len(c.askers) == 0 {
		select {
		case c.left <- struct{}{}:
		default:
		}
	}
}
