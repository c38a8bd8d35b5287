package loop

import (
	"bytes"
	"net/netip"
	"time"

	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/internal/datapath/offload"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
)

// endFlow is a loop's state for a flow that ends here.
type endFlow struct {
	key      record.FlowKey
	slot     meter.Slot
	meter    *meter.Meter
	period   int64 // of its newest cell
	seen     int64 // monotonic; renewed once a period
	sequence *meter.Sequence
	// A multicast packet can leave by several edges, and is counted at one.
	leaf     uint32
	leafSeen int64
}

// end counts a marked packet that is leaving the domain, and unmarks it.
func (l *loop) end(f *frame) {
	p, m, ip := &l.packet, &l.mark, f.ip()
	if l.parse(p, ip); !p.Marked() {
		return
	}
	carrier := p.Carrier(ip, func(t option.Tunnel) bool { return f.meta().Flags&bpf.FlagLocal != 0 && l.machine.agentUnwraps(t) })
	if f.drop = !carrier.Admits(p, ip); f.drop {
		return
	}
	if p.Read(ip, m); m.FlowID != 0 || p.CheckData(ip) == nil {
		l.countEnd(f)
	}
	if m.Ext&option.ExtNotification != 0 && len(l.notifications) < cap(l.notifications) {
		select {
		case l.notifications <- bytes.Clone(m.Notification):
		default:
		}
	}

	if m.F && !ip.Multicast() {
		l.noteTwoWay(ip, carrier)
	}
	shrink, keep := carrier.Remove(p, ip)
	f.drop = !keep
	if f.move(shrink); carrier.Outer {
		f.retype()
	}
	if shrink != 0 && !carrier.Outer && !p.MarkedTwice() {
		f.meta().Flags |= bpf.FlagClean
	} else if p.Parse(f.ip(), l.settings.MonitorType); !p.Auth {
		l.strip(f)
	}
}

// noteTwoWay keeps the reverse of l.packet measured. Its option is in l.mark.
func (l *loop) noteTwoWay(ip option.IP, carrier option.Carrier) {
	// askInterval limits how often a loop asks for a reverse flow.
	const askInterval = 200 * time.Microsecond
	p, m := &l.packet, &l.mark
	if p.Problem != option.None || p.Fragment == option.LaterFragment || m.Period() == 0 {
		return
	}
	if l.setKey(ip, p); carrier.Outer || p.Routed() {
		l.carriedKey(ip)
	}
	reply := l.key.Reverse()
	if l.flows.Renew(&reply, l.mono) || l.mono-l.askedAt < int64(askInterval) || l.flows.Configured.Classifier.Find(&reply) >= 0 {
		return
	}
	l.askedAt = l.mono
	request := flows.ReverseRequest{
		Forward: record.FlowKey{Origin: m.Origin, ID: m.FlowID}, Tuple: reply.Tuple(),
		Marking: flows.Marking{Length: m.Period(), Carrier: carrier, Samples: 1, Monitor: true, Reorder: m.Ext&option.ExtNumbered != 0},
	}
	if carrier.Outer {
		request.Tunnel = flows.Endpoints{From: netip.AddrFrom16(ip.Dst()).Unmap(), To: netip.AddrFrom16(ip.Src()).Unmap()}
	}
	l.registry.Request(request)
}

// strip removes every marking option from l.packet.
func (l *loop) strip(f *frame) {
	p := &l.packet
	for p.Marked() {
		if f.move(p.Remove(f.ip())); !p.MarkedTwice() {
			break
		}
		p.Parse(f.ip(), l.settings.MonitorType)
	}
	f.meta().Flags |= bpf.FlagClean
}

func (l *loop) countEnd(f *frame) {
	p, m, ip, s := &l.packet, &l.mark, f.ip(), l.settings
	ef := l.endFlow(record.FlowKey{Origin: m.Origin, ID: m.FlowID})
	if ef == nil {
		l.counters.untracked.Add(1)
		return
	}
	length := m.Period()
	if length == 0 {
		length = s.PeriodOf(m.FlowID)
	}
	if ef.meter.Length != length {
		if ef.meter = l.meterOf(length); m.Period() != 0 {
			l.kernel.See(m.P)
		}
	}
	multicast := ip.Multicast()
	if multicast && f.meta().Flags&bpf.FlagEgress != 0 {
		if ef.leaf != f.meta().Ifindex && l.mono-ef.leafSeen < int64(length) {
			return
		}
		ef.leaf, ef.leafSeen = f.meta().Ifindex, l.mono
	}

	t := int64(f.meta().Time) + l.base
	n := ef.meter.Nearest(t, m.L != s.Invert)
	c := ef.meter.Find(&ef.slot, n)
	if c == nil {
		c = ef.meter.Open(&ef.slot, n)
		c.Key, c.Role, c.Multicast, c.Sender = ef.key, record.End, multicast, ip.Src()
		if (n > ef.period+1 || n < ef.period-1) && ef.key.Origin == 0 {
			ef.meter.Begin(n, ef.key.ID)
		}
		ef.period, ef.seen = n, l.mono
		if why := offload.LacksAtEnd(m, multicast); why != "" && l.offload != nil {
			l.offload.KeepEnd(ef.key, why, l.mono, length)
		}
	}
	l.batchCounts.ended++
	at := uint64(t - meter.Epoch(n, length))
	if s.ReadDelay != 0 && at >= uint64(2*length+s.ReadDelay) {
		c.Late++
		return
	}
	c.Add(at, p.Len, arrivalHopLimit(f.meta(), ip.HopLimit()))
	if m.D {
		c.AddArrival(meter.Sample{At: at, SentAt: m.Time(time.Duration(l.tai.Load()))}, ip.Conversation(), length)
	}
	if m.Ext&option.ExtPrevious != 0 {
		more := c.Extended()
		more.Carried, more.Previous = true, m.Previous
	}
	if m.Ext&option.ExtNumbered != 0 {
		if ef.sequence == nil {
			ef.sequence = new(meter.Sequence)
		}
		more := c.Extended()
		more.Ordered = true
		ef.sequence.AddMarked(m, p.TCPSegment(ip, &l.inner, s.MonitorType), n, &more.Order)
	}
}

// arrivalHopLimit undoes direct mode's decrement.
func arrivalHopLimit(meta *bpf.Meta, hopLimit uint8) uint8 {
	if meta.Flags&bpf.FlagDirect != 0 {
		return hopLimit + 1
	}
	return hopLimit
}

// endFlow finds or learns a flow. It returns nil when the node has its fill of them.
func (l *loop) endFlow(key record.FlowKey) *endFlow {
	if l.lastEnd != nil && l.lastEnd.key == key {
		return l.lastEnd
	}
	ef := l.ends.byKey[key]
	if ef == nil {
		if l.endFlows.Load() >= l.maxFlows {
			return nil
		}
		l.endFlows.Add(1)
		ef = &endFlow{key: key, meter: &noMeter}
		l.ends.add(key, ef)
	}
	l.lastEnd = ef
	return ef
}

// noMeter has a length that no flow has.
var noMeter meter.Meter
