package loop

// Nearly every packet at a busy node is plain UDP or TCP, takes or has a lone
// AltMark option, and is neither a D packet nor the first of its period. The
// shortcuts deal with those, and decline any other before changing it. A source
// marks TCP the long way, which follows its bursts.

import (
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
)

// front is all that moves when a plain packet is marked or unmarked.
const front = Overhead + option.PlainMoves

// setKey fills k from an Unmarked packet.
func setKey(k *acl.Key, h *option.Plain) {
	proto, sport, dport := h.Upper()
	src, dst := h.Addresses()
	k.Set(src, dst, h.IP().DSCP(), proto, sport, dport)
}

// movePlain is move, with the fixed header too.
func (f *frame) movePlain(by int) *option.Plain {
	copy(f.buf[f.start+by-Overhead:], f.buf[f.start-Overhead:][:front])
	f.start += by
	return (*option.Plain)(f.ip())
}

// markPlain does what prepare and markAndCount would to an Unmarked packet, and reports whether it did.
func (l *loop) markPlain(f *frame, h *option.Plain, fl *flows.Flow) bool {
	own, size := &fl.Queues[l.queue], h.Len()+option.AltMarkGrowth
	// A rule that learns flows marks nothing itself, so it never has a meter.
	if !l.rate.busy || own.Meter == nil || fl.Monitor || fl.Tunnel != nil || h.IP().NextHeader() == unix.IPPROTO_TCP ||
		l.mono >= fl.NextSample.Load() ||
		size > option.MinMTU && size > min(l.mtu(f.meta().Ifindex, new(h.IP().Dst())), MaxJumboPacket) {
		return false
	}
	n := own.Meter.Period(l.now)
	c := own.Meter.Find(&own.Slot, n).ByExit(f.exit())
	if c == nil {
		return false
	}
	if l.findWay(f, fl); l.way.refusal != noReason {
		return false
	}
	l.hand(f, fl)
	c.Add(uint64(l.now-meter.Epoch(n, fl.Length)), size, h.IP().HopLimit())
	l.batchCounts.marked++
	f.movePlain(-option.AltMarkGrowth).Insert(fl.Carrier.Scope, fl.ID, n&1 == 1)
	return true
}

// endPlain does what end would, and reports whether it did.
func (l *loop) endPlain(f *frame) bool {
	h, s := f.ip().Plain(), l.settings
	if h == nil || !h.Marked() || h.IP().Multicast() || s.ReadDelay != 0 {
		return false
	}
	id, colour, upper := h.Read()
	ef := l.endFlow(record.FlowKey{ID: id})
	if ef == nil || ef.meter.Length != s.PeriodOf(id) {
		return false
	}
	meta := f.meta()
	t := int64(meta.Time) + l.base
	n := ef.meter.Nearest(t, colour != s.Invert)
	c := ef.meter.Find(&ef.slot, n)
	if c == nil {
		return false
	}
	c.Add(uint64(t-meter.Epoch(n, ef.meter.Length)), h.Len(), arrivalHopLimit(meta, h.IP().HopLimit()))
	l.batchCounts.ended++
	f.movePlain(option.AltMarkGrowth).Remove(upper)
	f.meta().Flags |= bpf.FlagClean
	return true
}
