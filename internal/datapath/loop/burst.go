package loop

// GRO takes packets whose options differ for different flows, holds each back apart, and
// lets one overtake the other. So all the segments of a TCP connection's burst get the same option.

import (
	"time"

	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
)

const burstSlots = 256

// burst is one that has yet to be closed. A later connection's may take its slot.
type burst struct {
	connection uint64
	flow       *flows.Flow
	next       uint32 // TCP's number of the segment that would continue it
	until      int64  // monotonic
	period     int64
	mark       option.Mark
}

// longestBurst keeps a burst's D flags one sample, and its colour ahead of the reading. The kernel programs have its twin.
func longestBurst(length, readDelay time.Duration) time.Duration {
	if readDelay != 0 {
		return min(record.BurstGap(length), readDelay) / 2
	}
	return record.BurstGap(length) / 2
}

// chooseMark sets l.mark for the packet in hand. It returns the packet's period, and whether the packet is the first to have its D flag.
func (l *loop) chooseMark(f *frame, fl *flows.Flow, current int64) (n int64, isSample bool) {
	s := l.packet.TCPSegment(f.ip(), &l.inner, l.settings.MonitorType)
	if s.Connection == 0 {
		l.newMark(f, fl, current, true)
		return current, l.mark.D
	}
	b := &l.bursts[s.Connection>>32%burstSlots]
	if b.continues(&s, fl, l.mono) {
		if l.mark = b.mark; fl.Ordered != nil {
			fl.Ordered.Count(b.period, fl.Length)
		}
		if b.next = s.Next; s.Closes {
			b.connection = 0
		}
		return b.period, false
	}
	if l.newMark(f, fl, current, s.Closes); !s.Closes && l.mark.Ext&option.ExtNotification == 0 {
		if l.mark.Ext&option.ExtSequence != 0 {
			l.mark.Ext ^= option.ExtSequence | option.ExtBurst
		}
		l.mark.Notification = nil
		*b = burst{s.Connection, fl, s.Next, l.mono + int64(longestBurst(fl.Length, l.settings.ReadDelay)), current, l.mark}
	} else if b.connection == s.Connection {
		b.connection = 0
	}
	return current, l.mark.D
}

func (b *burst) continues(s *option.TCPSegment, fl *flows.Flow, mono int64) bool {
	if b.connection != s.Connection || b.flow != fl || b.next != s.Sequence || mono > b.until {
		return false
	}
	// Other connections' packets have taken numbers meanwhile, and may have carried this period's count already.
	return fl.Ordered == nil || fl.Ordered.IsRecent(b.period, b.mark.Sequence, meter.RecentBursts/2)
}

// newMark sets l.mark for a packet of period n that continues no burst. alone is false if it begins one.
func (l *loop) newMark(f *frame, fl *flows.Flow, n int64, alone bool) {
	m := &l.mark
	*m = option.Mark{FlowID: fl.ID, L: n&1 == 1, D: l.mono >= fl.NextSample.Load() && l.sample(fl, n)}
	if !fl.Monitor {
		return
	}
	if m.Monitor, m.Origin, m.P, m.F = true, l.origin, fl.Code, fl.TwoWay; fl.Ordered != nil {
		l.extend(fl, n)
	}
	if fl.Notification != nil {
		l.addNotification(f, fl, alone)
	}
}
