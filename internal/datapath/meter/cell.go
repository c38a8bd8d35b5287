// Package meter counts packets by flow and period, and turns the counts into
// records. A packet loop owns its meters, so counting takes no lock; a period
// leaves the loop whole, in constant time.
package meter

import (
	"cmp"
	"math/bits"
	"net/netip"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
)

// Cell is what one loop, or one CPU in the kernel, saw of a flow in a period.
// Its times count from the start of the period before, so they are positive.
type Cell struct {
	Packets, Octets uint64
	First, Last     uint64
	// The sum of the times has 96 bits. An hour at 100 Mpps needs 82.
	SumLo          uint64
	SumHi          uint32
	HopMin, HopMax uint8
	Role           record.Role
	Multicast      bool
	// Exit is the next hop that all the cell's packets went to. A flow has a cell for each.
	Exit         uint32
	conversation uint32 // of the last D packet
	// Left replaces Packets for Exit in the kernel's cells, which count a packet as it arrives and again as it leaves.
	Left uint64

	Key    record.FlowKey
	Late   uint64
	Sample Sample // the first D packet
	Flow   *record.Flow
	Sender [16]byte
	More   *More
	next   *Cell // the flow's cell for another exit, in the same loop and period
}

// Sample is a D packet. At is 0 for none.
type Sample struct {
	At     uint64
	SentAt int64 // the source's time that it carried, in UTC
}

// More is what only some flows need.
type More struct {
	Samples []Sample // after the first
	// Unmatched is set when some D packets' times were not kept.
	Unmatched bool
	lastDelay uint64 // the time of the last D packet, once there have been two

	Ordered bool
	Order   record.Order

	Carried  bool
	Previous uint64

	// Unmarked counts the packets that a source let go without a mark. Uncounted is set if the kernel may have let more go.
	Unmarked  uint64
	Uncounted bool

	Flaw *record.Flaw
}

// Add counts a packet.
func (c *Cell) Add(at uint64, octets int, hopLimit uint8) {
	if c.Packets == 0 {
		c.First, c.HopMin = at, hopLimit
	}
	c.Packets++
	c.Octets += uint64(octets)
	c.Last = max(c.Last, at)
	c.addTime(at)
	c.HopMin, c.HopMax = min(c.HopMin, hopLimit), max(c.HopMax, hopLimit)
}

// Postpone makes a packet that was added at `at` later. first says whether it
// was the cell's first, and sample is what AddSample returned for it, if anything.
func (c *Cell) Postpone(at, by uint64, first bool, sample *uint64) {
	c.addTime(by)
	c.Last = max(c.Last, at+by)
	if first {
		c.First += by
	}
	if sample != nil {
		*sample += by
	}
}

func (c *Cell) addTime(t uint64) {
	var carry uint64
	c.SumLo, carry = bits.Add64(c.SumLo, t, 0)
	c.SumHi += uint32(carry)
}

// Extended returns c.More, which it makes on first use.
func (c *Cell) Extended() *More {
	if c.More == nil {
		c.More = new(More)
	}
	return c.More
}

// AddSample keeps a D packet, and returns the place of its time. That stays
// valid until the cell is read. It is nil when the cell has all it can keep.
func (c *Cell) AddSample(s Sample) *uint64 {
	if c.Sample.At == 0 {
		c.Sample = s
		return &c.Sample.At
	}
	m := c.Extended()
	if m.Samples == nil {
		m.Samples = make([]Sample, 0, record.MaxSamples-1)
	}
	if len(m.Samples) == cap(m.Samples) {
		m.Unmatched = true
		return nil
	}
	m.Samples = append(m.Samples, s)
	return &m.Samples[len(m.Samples)-1].At
}

// AddArrival is AddSample for a node that may get an aggregate's segments one by one: see [record.BurstGap].
func (c *Cell) AddArrival(s Sample, conversation uint32, length time.Duration) {
	same := conversation == c.conversation
	if c.conversation = conversation; c.Sample.At != 0 {
		m := c.Extended()
		last := cmp.Or(m.lastDelay, c.Sample.At)
		if m.lastDelay = s.At; same && time.Duration(s.At-last).Abs() < record.BurstGap(length) {
			return
		}
	}
	c.AddSample(s)
}

// merged returns a new cell that holds both c and o.
func (c *Cell) merged(o *Cell) *Cell {
	if c.Packets == 0 {
		c, o = o, c
	}
	sum := *c
	sum.Late += o.Late
	a, b := cmp.Or(c.More, &More{}), cmp.Or(o.More, &More{})
	if o.Packets == 0 {
		more := *a
		more.Unmarked, more.Uncounted = a.Unmarked+b.Unmarked, a.Uncounted || b.Uncounted
		more.Flaw, sum.More = cmp.Or(a.Flaw, b.Flaw), &more
		return &sum
	}
	sum.Packets += o.Packets
	sum.Octets += o.Octets
	sum.First, sum.Last = min(c.First, o.First), max(c.Last, o.Last)
	sum.HopMin, sum.HopMax = min(c.HopMin, o.HopMin), max(c.HopMax, o.HopMax)
	sum.addTime(o.SumLo)
	sum.SumHi += o.SumHi

	sum.Sample, sum.More = Sample{}, &More{
		Unmatched: a.Unmatched || b.Unmatched,
		// The order is not known if some packets went past the loop that follows it.
		Ordered: a.Ordered && b.Ordered,
		Order:   record.Order{Reordered: a.Order.Reordered + b.Order.Reordered, Duplicates: a.Order.Duplicates + b.Order.Duplicates},
		Carried: a.Carried || b.Carried, Previous: max(a.Previous, b.Previous), Flaw: cmp.Or(a.Flaw, b.Flaw),
		Unmarked: a.Unmarked + b.Unmarked, Uncounted: a.Uncounted || b.Uncounted,
	}
	for _, s := range slices.Concat([]Sample{c.Sample, o.Sample}, a.Samples, b.Samples) {
		if s.At != 0 {
			sum.AddSample(s)
		}
	}
	return &sum
}

// count gives the cell as a record. epoch is the instant that its times count from.
func (c *Cell) count(epoch int64) record.Count {
	r := record.Count{
		Key: c.Key, Role: c.Role, Flow: c.Flow, Packets: c.Packets, Octets: c.Octets, Late: c.Late, Multicast: c.Multicast,
	}
	if c.Role != record.Source {
		r.Sender = netip.AddrFrom16(c.Sender).Unmap()
	}
	var more More
	if c.More != nil {
		more = *c.More
	}
	// The kernel takes over the connections of a blocked path, and does not count them by flow.
	if r.UnmarkedUnknown = more.Uncounted || more.Flaw != nil && more.Flaw.Kind == record.Blocked; !r.UnmarkedUnknown {
		r.Unmarked = more.Unmarked
	}
	if r.Flaw = more.Flaw; c.Packets == 0 {
		return r
	}
	r.HopMin, r.HopMax = c.HopMin, c.HopMax
	// The remainder only keeps a count that the kernel tore from dividing by too little.
	mean, _ := bits.Div64(uint64(c.SumHi)%c.Packets, c.SumLo, c.Packets)
	r.First, r.Last, r.Mean = epoch+int64(c.First), epoch+int64(c.Last), epoch+int64(mean)

	if more.Ordered {
		r.Order = &record.Order{Reordered: more.Order.Reordered, Duplicates: more.Order.Duplicates}
	}
	if more.Carried {
		r.Carried = &record.Carried{Previous: more.Previous}
	}
	if c.Sample.At == 0 || more.Unmatched {
		return r
	}
	var room [4]Sample
	samples := append(append(room[:0], c.Sample), more.Samples...)
	slices.SortFunc(samples, func(a, b Sample) int { return cmp.Compare(a.At, b.At) })
	for _, s := range samples {
		r.Samples = append(r.Samples, epoch+int64(s.At))
		if r.Carried != nil {
			r.Carried.SentAt = append(r.Carried.SentAt, s.SentAt)
		}
	}
	return r
}
