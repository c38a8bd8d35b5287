package loop

import (
	"time"

	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
)

// source marks and counts a packet that is leaving by a core interface. It
// reports whether the packet belongs to a flow.
func (l *loop) source(f *frame) bool {
	fl, p, ip, inner := f.flow, &l.packet, f.ip(), 0
	if h := ip.Plain(); h != nil && h.Unmarked() {
		if setKey(&l.key, h); fl == nil {
			fl = l.flows.Find(&l.key)
		}
		if fl != nil && l.markPlain(f, h, fl) {
			return true
		}
		p.Parse(ip, l.settings.MonitorType)
	} else if p.Parse(ip, l.settings.MonitorType); p.Problem == option.None {
		fl, inner = l.classify(ip)
	} else {
		l.leave(reason(p.Problem))
		return false
	}
	if fl == nil {
		l.hand(f, nil)
		l.batchCounts.unmatched++
		return false
	}
	if fl, why := l.prepare(f, fl, inner); why == noReason {
		l.markAndCount(f, fl)
	} else {
		l.leaveUnmarked(fl, why)
	}
	return true
}

// look does all that source does before it marks. It is for a copy of a packet that could not come here itself.
func (l *loop) look(f *frame) {
	if l.packet.Parse(f.ip(), l.settings.MonitorType); l.packet.Problem != option.None {
		return
	}
	if fl, inner := l.classify(f.ip()); fl == nil {
		l.hand(f, nil)
	} else {
		l.prepare(f, fl, inner)
	}
}

// prepare finds the flow and the way of a packet that has matched a rule, and hands its
// connection over. It says why the packet cannot be marked, if so.
func (l *loop) prepare(f *frame, fl *flows.Flow, inner int) (*flows.Flow, reason) {
	if fl.Learns() {
		if fl = l.learn(fl); fl == nil {
			return nil, reasonLearnLimit
		}
	}
	l.findWay(f, fl)
	l.hand(f, fl)
	why := l.fits(f, fl, inner)
	// A router that joins fragments would wait in vain for one that has gone into the tunnel without the others.
	switch {
	case fl.Tunnel == nil || l.packet.Fragment == option.Whole || l.first == nil:
	case l.packet.Fragment == option.FirstFragment:
		l.first.refusal = why
	case why == noReason:
		why = l.first.refusal
	}
	return fl, why
}

// fits says why the packet cannot take the flow's option on l.way, if so.
func (l *loop) fits(f *frame, fl *flows.Flow, inner int) reason {
	p, ip, growth, w := &l.packet, f.ip(), int(fl.Growth), &l.way
	switch {
	case inner != 0 && l.inner.Marked():
		return reason(option.AlreadyMarked)
	case fl.Ordered != nil && l.queue != 0:
		return reasonOverload // only while a reload moves the flow to the first queue
	case w.refusal != noReason:
		return w.refusal
	}
	if why := fl.Carrier.Refuses(p, ip, growth); why != option.None {
		return reason(why)
	}
	if size := p.Len + growth; size > fl.Carrier.LeastMTU() {
		mtu := l.mtu(w.Ifindex, &w.To)
		if last := p.LastSegment(ip); last != nil && w.tunnel == nil {
			mtu = l.paths.limit(last, l.mono, mtu)
		}
		if size > mtu {
			// Nothing here says which VRF a packet was in before SRv6 took it, and another may have its sender's address too.
			if inner == 0 && p.Adapts() || inner != 0 && l.inner.Adapts() && !l.machine.HasVRFs {
				l.tooBig(f, ip[inner:], mtu-growth-inner)
			}
			return reasonMTU
		}
	}
	return noReason
}

func (l *loop) mtu(ifindex uint32, dst *option.Address) int {
	l.askRoute(ifindex, dst)
	return l.paths.limit(dst, l.mono, l.linkOf(ifindex).MTU)
}

// leaveUnmarked lets a flow's packet go on as it is, and counts it for the flow, which is nil if it could not be learned.
// If it should have gone into a tunnel that has no route, the period gets a flaw.
func (l *loop) leaveUnmarked(fl *flows.Flow, why reason) {
	if l.leave(why); fl == nil {
		return
	}
	own := l.countingOf(fl)
	n := own.Meter.Period(l.now)
	c := own.Meter.Find(&own.Slot, n)
	if c == nil {
		// openSource would set fl.Seen, which says that the flow has a path that takes its marks.
		c = own.Meter.OpenExit(&own.Slot, n, meter.UnmarkedExit)
		c.Flow = fl.Info()
		c.Key, c.Role = c.Flow.Key, record.Source
		fl.Wanted.Store(l.mono)
	}
	more := c.Extended()
	more.Unmarked++
	more.Uncounted = more.Uncounted || why == reasonBlocked || l.mono < fl.BlockedUntil.Load()
	if why == reasonNoRoute {
		more.Flaw = fl.Tunnel.Unrouted
	}
}

func (l *loop) countingOf(fl *flows.Flow) *flows.Counting {
	own := &fl.Queues[l.queue]
	if own.Meter == nil {
		own.Meter = l.meterOf(fl.Length)
	}
	return own
}

// openSource gives a flow its cell for an exit in period n.
func (l *loop) openSource(fl *flows.Flow, n int64, exit uint32) *meter.Cell {
	own := &fl.Queues[l.queue]
	c := own.Meter.OpenExit(&own.Slot, n, exit)
	c.Flow = fl.Info()
	c.Key, c.Role = c.Flow.Key, record.Source
	fl.Seen.Store(l.mono)
	return c
}

func (l *loop) markAndCount(f *frame, fl *flows.Flow) {
	p, m := &l.packet, &l.mark
	own := l.countingOf(fl)
	n, isSample := l.chooseMark(f, fl, own.Meter.Period(l.now))

	start, growth, exit := f.start, fl.Carrier.Growth(m), f.exit()
	routed := Departure{Flow: fl, At: l.mono, Way: f.ip().Endpoints(), Ifindex: f.meta().Ifindex, Mark: f.meta().Mark}
	l.reached.add(&routed.Way.To)
	var outer *option.Tunnel
	if path := l.way.tunnel; path != nil {
		outer, exit = &path.Tunnel, path.Exit
		f.reroute(path.Ifindex)
	}
	f.move(-growth)
	fl.Carrier.Add(p, f.buf, start, outer, m, l.settings.MonitorType)
	ip := f.ip()
	if outer != nil {
		f.retype()
	}

	c := own.Meter.Find(&own.Slot, n).ByExit(exit)
	if c == nil {
		c = l.openSource(fl, n, exit)
		c.Multicast = ip.Multicast()
		l.noteDeparture(&routed)
	}
	s := stamp{cell: c, at: uint64(l.now - meter.Epoch(n, fl.Length)), first: c.Packets == 0}
	c.Add(s.at, p.Len+growth, ip.HopLimit())
	if isSample {
		s.sample = c.AddSample(meter.Sample{At: s.at})
	}
	// At a high rate, the kernel's time is worth its cost only for the packets that give a delay by themselves.
	if (s.first || isSample || !l.rate.busy) && len(l.stamps) < bpf.Batch {
		l.stamps = append(l.stamps, s)
		f.meta().Stamp = uint8(len(l.stamps))
	}
	l.batchCounts.marked++
}

// sample decides whether this packet of period n is a D packet. The period,
// less the guard at each edge, is cut into one slot for each sample, and the
// first packet of a slot is taken if half a slot has passed since the last.
func (l *loop) sample(fl *flows.Flow, n int64) bool {
	due := fl.NextSample.Load()
	length := int64(fl.Length)
	guard := int64(fl.Guard)
	if guard == 0 {
		guard = min(length/10+2*l.clockError.Load(), length*2/5)
	}
	opens, closes := n*length+guard, (n+1)*length-guard
	next, take := (n+1)*length, false
	switch {
	case fl.Samples == 0 || l.now >= closes:
	case l.now < opens:
		next = opens
	default:
		width := max((closes-opens)/int64(fl.Samples), 1)
		if slot := (l.now-opens)/width + 1; slot < int64(fl.Samples) {
			next = max(opens+slot*width, l.now+max(width/2, 2*int64(record.BurstGap(fl.Length))))
		}
		take = true
	}
	// Of several loops and the kernel, one wins.
	return l.mono >= due && fl.NextSample.CompareAndSwap(due, next-l.base) && take &&
		(l.offload == nil || l.offload.ClaimSample(fl, l.mono, next-l.base))
}

// extend adds to l.mark the Flow Monitor extensions of an ordered flow.
func (l *loop) extend(fl *flows.Flow, n int64) {
	m, previous := &l.mark, fl.Ordered.Count(n, fl.Length)
	if fl.Reorder {
		m.Ext, m.Sequence = option.ExtSequence, fl.Ordered.NextSequence()
	}
	if fl.Carries {
		m.Ext |= option.ExtPrevious
		m.Previous = previous
		if m.D {
			m.SetTime(l.now, fl.Format, time.Duration(l.tai.Load()))
		}
	}
}

// addNotification adds to l.mark the one that waits for the flow, if any. It waits a little longer for a packet that is alone in its burst.
func (l *loop) addNotification(f *frame, fl *flows.Flow, alone bool) {
	const mostPutOff = 8
	m, waiting := &l.mark, fl.Notification.Load()
	if waiting == nil {
		return
	}
	if l.putOff++; !alone && l.putOff%mostPutOff != 0 {
		return
	}
	m.Ext |= option.ExtNotification
	m.Notification = *waiting
	if !l.hasRoom(f, fl) || !fl.Notification.CompareAndSwap(waiting, nil) {
		m.Ext &^= option.ExtNotification
	}
}

// hasRoom reports whether the packet can take l.mark with a notification in it.
func (l *loop) hasRoom(f *frame, fl *flows.Flow) bool {
	growth := fl.Carrier.Growth(&l.mark)
	// Within the minimum MTU, no link further on can refuse it.
	return fl.Carrier.Refuses(&l.packet, f.ip(), growth) == option.None && growth <= f.headroom() && l.packet.Len+growth <= fl.Carrier.LeastMTU()
}
