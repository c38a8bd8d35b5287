// Package flows keeps the flows that a node marks: those that are configured,
// those that a rule has learned, and those that answer another node's flow. The
// packet loops read them without a lock.
package flows

import (
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
)

// Marking says how a flow's packets are marked. Flows with equal markings differ only in name and match.
type Marking struct {
	Length, Guard time.Duration
	Tunnel        *Tunnel
	Growth        uint16 // the most that a packet grows, notifications aside
	Carrier       option.Carrier
	Samples       uint8
	Code, Format  uint8 // P and TF
	Monitor       bool
	TwoWay        bool
	Reorder       bool
	Carries       bool // the previous count and the timestamp, for the end-node model
}

// Flow is a flow that this node marks. The loops share it.
type Flow struct {
	Marking
	ID         uint32
	dead       atomic.Bool  // it has aged out, or its rule has gone
	NextSample atomic.Int64 // monotonic: no D packet before this
	Queues     []Counting   // each loop uses its own
	Ordered    *Ordered
	// Notification waits for this flow's next packet. It is nil unless the flow is the reverse of another.
	Notification *atomic.Pointer[[]byte]
	learner      *learner     // set on a rule that makes a flow of each 5-tuple
	Seen         atomic.Int64 // monotonic; a loop renews it once a period
	Wanted       atomic.Int64 // monotonic: when it last had a packet that no loop saw
	// BlockedUntil is the monotonic instant up to which its periods know that it has packets for a blocked path.
	BlockedUntil atomic.Int64
	LastLink     atomic.Uint32 // the core interface that it last left by
	info         atomic.Pointer[record.Flow]
}

// Info describes the flow as its reports do.
func (f *Flow) Info() *record.Flow { return f.info.Load() }

// Dead reports whether the flow has aged out, or its rule has gone.
func (f *Flow) Dead() bool { return f.dead.Load() }

// Counting is where one loop counts a flow.
type Counting struct {
	Slot  meter.Slot
	Meter *meter.Meter
}

// Ordered is the state of the extensions that need all of a flow's packets on one loop.
type Ordered struct {
	sequence          uint16
	period            int64
	length            time.Duration
	packets, previous uint64
}

// Count counts a packet of period n, and returns the count of the period before.
func (o *Ordered) Count(n int64, length time.Duration) (previous uint64) {
	if o.period != n || o.length != length {
		if o.previous = 0; o.period == n-1 {
			o.previous = o.packets
		}
		o.period, o.length, o.packets = n, length, 0
	}
	o.packets++
	return o.previous
}

// IsRecent reports whether n is still the period being counted, and at most so many numbers have been taken since this one.
func (o *Ordered) IsRecent(n int64, sequence, most uint16) bool {
	return o.period == n && o.sequence-sequence <= most
}

// NextSequence takes a sequence number.
func (o *Ordered) NextSequence() uint16 {
	o.sequence++
	return o.sequence - 1
}

// Endpoints are the addresses of an outer header. From is the zero Addr where the route chooses it.
type Endpoints struct{ From, To netip.Addr }

// Tunnel is the far end of some flows' outer header.
type Tunnel struct {
	Endpoints
	Unrouted *record.Flaw                 // for its flows' counts while it has no path
	Paths    atomic.Pointer[[]TunnelPath] // one for each VRF that has a route by a core interface
}

// PathFrom returns the way for packets that were leaving by a VRF, or by none with 0. That
// is the VRF's own route, or else the main table's. It is nil if there is neither.
func (t *Tunnel) PathFrom(vrf uint32) (path *TunnelPath) {
	if all := t.Paths.Load(); all != nil {
		for i := range *all {
			if p := &(*all)[i]; p.VRF == vrf {
				return p
			} else if p.VRF == 0 {
				path = p
			}
		}
	}
	return path
}

// TunnelPath is the way that a tunnel's packets take.
type TunnelPath struct {
	option.Tunnel
	Ifindex uint32
	Exit    uint32 // as in a meter.Cell
	VRF     uint32
}

// complete fills in what follows from the other fields.
func (m Marking) complete() Marking {
	mark := option.Mark{Monitor: m.Monitor}
	if m.Carries {
		mark.Ext = option.ExtPrevious | option.ExtTimestamp
	}
	m.Growth = uint16(m.Carrier.Growth(&mark))
	m.Code = uint8(max(slices.Index(option.Periods[:], m.Length), 0))
	return m
}

func (m *Marking) isOrdered() bool { return m.Reorder || m.Carries }

func markingOf(c *config.Flow, t *Tunnel, port uint16) Marking {
	return Marking{
		Length: c.Period, Guard: c.Guard, Tunnel: t, Samples: uint8(c.Samples), Format: c.TimestampFormat,
		Carrier: c.Carrier(port),
		Monitor: c.Option == config.FlowMonitor, TwoWay: c.TwoWay, Reorder: c.Reorder, Carries: c.Model == record.ModelEnd,
	}.complete()
}

// Expired reports whether a flow has aged out, given when it was last seen, to within a period.
func Expired(seen, mono int64, length, timeout time.Duration) bool {
	return mono-seen > int64(max(timeout, length)+length)
}
