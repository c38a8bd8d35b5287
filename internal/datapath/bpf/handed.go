package bpf

import (
	"encoding/binary"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/altmark/altmark/internal/wire/option"
)

// Limits of the kernel's path; see c/handed.h.
const (
	MaxHanded   = 1 << 18 // connections
	MaxMarkings = 1 << (32 - altmarkHandedTableMARKING_SHIFT)

	ways    = len(altmarkBucket{}.Ways)
	dueRows = 1 << altmarkHandedTableMARKING_SHIFT / int(altmarkDueTableDUE_ROW)
)

// Offload says which packets the kernel takes.
type Offload uint32

// The settings.
const (
	OffloadNever  = Offload(altmarkOffloadOFFLOAD_NEVER)
	OffloadAuto   = Offload(altmarkOffloadOFFLOAD_AUTO)
	OffloadAlways = Offload(altmarkOffloadOFFLOAD_ALWAYS)
)

// Handed is the table of the connections that a source's kernel may mark. It lies in
// memory that the programs read as it changes. One goroutine at a time may change it.
type Handed struct {
	shared   *altmarkShared
	buckets  []altmarkBucket
	markings []altmarkMarking
	dues     []altmarkDueRow
}

// Handed returns the table. It is nil with OffloadNever.
func (p *Programs) Handed() *Handed { return p.handed }

// Epoch is the age of what the table holds. A connection from an earlier one is void.
type Epoch struct{ flows, rest uint16 }

// Epoch returns the present one. Any goroutine may call it.
func (h *Handed) Epoch() Epoch {
	return Epoch{uint16(atomic.LoadUint32(&h.shared.FlowGeneration)), uint16(atomic.LoadUint32(&h.shared.RestGeneration))}
}

func (e Epoch) of(flow uint32) uint16 {
	if flow == 0 {
		return e.rest
	}
	return e.flows
}

// VoidFlows voids the connections that belong to a flow.
func (h *Handed) VoidFlows() { atomic.AddUint32(&h.shared.FlowGeneration, 1) }

// VoidRest voids those that belong to none.
func (h *Handed) VoidRest() { atomic.AddUint32(&h.shared.RestGeneration, 1) }

// Connection is a 5-tuple with one DSCP, on its way out by one interface.
type Connection struct {
	Hash    uint64 // as in a Meta
	Ifindex uint32
	DSCP    uint8
}

// Put adds a connection of the flow with an ID, or of none with 0. With the marking 0, its packets go on unmarked.
// It may displace one that has been idle for two sweeps. It returns the place, or -1, and whether that was free.
func (h *Handed) Put(c Connection, id, marking uint32) (at int, grown bool) {
	key, epoch := option.Mix(c.Hash, uint64(c.Ifindex)<<8|uint64(c.DSCP))|1, h.Epoch()
	b := int(key >> 32 & uint64(len(h.buckets)-1))
	bucket := &h.buckets[b]
	flow := marking<<altmarkHandedTableMARKING_SHIFT | id
	var place *altmarkHanded
	idlest := 1
	for i := range bucket.Ways {
		w := &bucket.Ways[i]
		idle, void := int(w.Idle), w.Key == 0 || w.Generation != epoch.of(w.Flow)
		if w.Key == key && !void && w.Flow == flow {
			return b*ways + i, false
		} else if w.Key == key {
			place, at = w, b*ways+i
			break
		} else if void {
			idle = 256
		}
		if idle > idlest {
			place, at, idlest = w, b*ways+i, idle
		}
	}
	if place == nil {
		return -1, false
	}
	grown = atomic.SwapUint64(&place.Key, 0) == 0
	place.Flow, place.Generation, place.Idle, place.Asked = flow, epoch.of(flow), 0, 0
	atomic.StoreUint64(&place.Key, key)
	return at, grown
}

// Sweep removes the void connections, and those for which keep is false. It returns how many remain.
// keep gets the connection's place, the ID of its flow, and the number of ageing sweeps since its last packet.
func (h *Handed) Sweep(ageing bool, keep func(place int, id uint32, idle int) bool) (remain int) {
	epoch := h.Epoch()
	for b := range h.buckets {
		for i := range ways {
			switch w := &h.buckets[b].Ways[i]; {
			case w.Key == 0:
			case w.Generation != epoch.of(w.Flow) || !keep(b*ways+i, w.Flow%(1<<altmarkHandedTableMARKING_SHIFT), int(w.Idle)):
				atomic.StoreUint64(&w.Key, 0)
			default:
				remain++
				w.Idle += uint8(number(ageing))
			}
		}
	}
	return remain
}

// Marking is how some flows' packets are marked on one interface.
type Marking struct {
	Length, Guard time.Duration
	Samples       uint8
	MTU           int
	Whole         bool // the interface may pass an aggregate on without cutting it
	Carrier       option.Carrier
	// Mark has no FlowID, L, D or extension.
	Monitor, TwoWay   bool
	Code, MonitorType uint8
	Origin            uint32
	// These are for an Outer carrier.
	Tunnel        option.Tunnel
	Ifindex, Exit uint32
}

// SetMarking gives a marking its number, which no connection may have yet.
func (h *Handed) SetMarking(at uint32, m Marking) {
	to := altmarkMarking{
		Guard: uint64(m.Guard), PeriodMs: uint32(m.Length.Milliseconds()), Origin: m.Origin, Mtu: uint32(m.MTU),
		Ifindex: m.Ifindex, Exit: kernelExit(m.Exit), Samples: uint16(m.Samples), Whole: uint16(number(m.Whole)),
	}
	c := &to.Carrier
	var header [unsafe.Sizeof(c.Header)]byte
	proto, size := m.Carrier.Template(header[:], &option.Mark{Monitor: m.Monitor, F: m.TwoWay, P: m.Code, Origin: m.Origin}, m.MonitorType)
	for i := range c.Header {
		c.Header[i] = binary.NativeEndian.Uint32(header[4*i:])
	}
	c.Proto, c.Size, c.Outer.From.Bytes, c.Outer.To.Bytes = proto, uint8(size), m.Tunnel.From, m.Tunnel.To
	c.Wraps, c.Four, c.Port = uint8(number(m.Carrier.Outer)), uint8(number(m.Carrier.Four)), m.Carrier.Port
	h.markings[at] = to
}

// ClaimSample reports whether a flow may have a D packet at the monotonic instant now, as
// far as the kernel's path goes. If so, that gives it none before next. Any goroutine may call it.
func (h *Handed) ClaimSample(id uint32, now, next int64, length time.Duration) bool {
	const shift, row = altmarkDueTableDUE_SHIFT, uint32(altmarkDueTableDUE_ROW)
	due := &h.dues[id/row].Due[id%row]
	was := atomic.LoadUint32(due)
	ahead := was - uint32(now>>shift)
	return (was == 0 || ahead == 0 || ahead > uint32(length>>shift)) && atomic.CompareAndSwapUint32(due, was, uint32(next>>shift))
}

// Lanes tells the programs which of one queue's packets have left its loop; see c/lanes.h.
type Lanes altmarkDeparted

// Lanes returns those of a queue.
func (p *Programs) Lanes(queue int) *Lanes { return (*Lanes)(&p.lanes[queue]) }

// Depart says that the connection's packets up to a claim have gone on.
func (l *Lanes) Depart(connection uint64, claim uint32) {
	atomic.StoreUint32(&l.Claims[connection%uint64(len(l.Claims))], claim)
}

// Sighting is a packet that the kernel has marked, as routing had it.
type Sighting struct {
	At                int64 // monotonic
	Way               option.Tunnel
	ID, Ifindex, Mark uint32
	// Opens is set for a flow's first packet of a period to one next hop, and Asks
	// for a long one whose route's MTU is due to be looked up.
	Opens, Asks bool
}

// Sightings takes the sightings so far, and yields them.
func (p *Programs) Sightings(yield func(Sighting) bool) {
	m := p.collection.Maps[altmarkMapSightings]
	var s altmarkSighting
	for range m.MaxEntries() {
		if m.LookupAndDelete(nil, &s) != nil || !yield(Sighting{
			At: int64(s.Time), Way: option.Tunnel{From: s.Way.From.Bytes, To: s.Way.To.Bytes},
			ID: s.Id, Ifindex: s.Ifindex, Mark: s.Mark, Opens: s.Opens != 0, Asks: s.Asks != 0,
		}) {
			return
		}
	}
}
