package bpf

import (
	"encoding/binary"
	"net"
	"net/netip"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/wire/option"
)

// Limits of the programs.
const (
	MaxQueues  = 16 // sockets with lower numbers are the pipes'
	MaxSockets = len(altmarkShared{}.Sockets)
	MaxCores   = 256
	MaxRules   = len(altmarkShared{}.Rules)
	// Batch is the number of stamps that a socket has.
	Batch = len(altmarkSocket{}.Stamps)
)

// Meta goes before each frame that crosses a socket; see c/shared.h.
type Meta = altmarkMeta

// MetaLen is the size of a Meta.
const MetaLen = int(unsafe.Sizeof(Meta{}))

// Meta's kinds and flags.
const (
	KindSource = uint8(altmarkKindKIND_SOURCE)
	KindEnd    = uint8(altmarkKindKIND_END)
	KindStrip  = uint8(altmarkKindKIND_STRIP)
	KindError  = uint8(altmarkKindKIND_ERROR)
	KindCheck  = uint8(altmarkKindKIND_CHECK)
	KindCopy   = uint8(altmarkKindKIND_COPY)

	FlagEgress  = uint8(altmarkFlagFLAG_EGRESS)
	FlagLocal   = uint8(altmarkFlagFLAG_LOCAL)
	FlagClean   = uint8(altmarkFlagFLAG_CLEAN)
	FlagReroute = uint8(altmarkFlagFLAG_REROUTE)
	FlagDirect  = uint8(altmarkFlagFLAG_DIRECT)
	FlagPassing = uint8(altmarkFlagFLAG_PASSING)
	FlagVouched = uint8(altmarkFlagFLAG_VOUCHED)
	FlagNew     = uint8(altmarkFlagFLAG_NEW)
)

// view returns the T that starts b.
func view[T Meta | altmarkShared](b []byte) *T {
	var v *T
	return (*T)(unsafe.Pointer(unsafe.SliceData(b[:unsafe.Sizeof(*v)])))
}

// viewAll returns the Ts that fill b.
func viewAll[T altmarkBucket | altmarkMarking | altmarkDueRow | altmarkDeparted](b []byte) []T {
	first := (*T)(unsafe.Pointer(unsafe.SliceData(b)))
	return unsafe.Slice(first, len(b)/int(unsafe.Sizeof(*first)))
}

// SetType gives the EtherType of the packet that follows.
func (m *Meta) SetType(etherType uint16) {
	m.Ethertype = binary.NativeEndian.Uint16([]byte{byte(etherType >> 8), byte(etherType)})
}

// MaxGap is the highest EtherType that is none, but counts the bytes between its header and the packet; see c/bare.h.
const MaxGap = 255

// MetaAt returns the Meta that starts b.
func MetaAt(b []byte) *Meta { return view[Meta](b) }

// Socket is the state by which the programs know whether a socket can take a packet.
type Socket altmarkSocket

// Socket returns the state of the socket with the given number.
func (p *Programs) Socket(number int) *Socket { return (*Socket)(&p.shared.Sockets[number]) }

// Offer lets the programs steer to the socket until the monotonic instant, and
// claim frames up to credit. Every packet reads these, so small gains are not written.
func (s *Socket) Offer(until int64, credit uint32) {
	if until-int64(atomic.LoadUint64(&s.Lease)) > int64(time.Millisecond) {
		atomic.StoreUint64(&s.Lease, uint64(until))
	}
	if credit-atomic.LoadUint32(&s.Credit) >= uint32(Batch) {
		atomic.StoreUint32(&s.Credit, credit)
	}
}

// Withdraw stops the programs steering to the socket.
func (s *Socket) Withdraw() { atomic.StoreUint64(&s.Lease, 0) }

// Settle writes off the claims of packets that never came, and returns the newest claim.
func (s *Socket) Settle() uint32 {
	claimed := atomic.LoadUint32(&s.Claimed)
	atomic.StoreUint32(&s.Arrived, claimed)
	return claimed
}

// Latest returns the claim of the packet that was steered last.
func (s *Socket) Latest() uint32 { return atomic.LoadUint32(&s.Newest) }

// LastReturned returns the claim of the packet that came back from the loop last.
func (s *Socket) LastReturned() uint32 { return atomic.LoadUint32(&s.Returned) }

// Stamp returns the monotonic instant at which the last packet that asked for stamp i went back to the kernel.
func (s *Socket) Stamp(i int) int64 { return int64(atomic.LoadUint64(&s.Stamps[i])) }

// SetPipe gives the index of the interface that leads to the socket.
func (s *Socket) SetPipe(ifindex int) { atomic.StoreUint32(&s.Ifindex, uint32(ifindex)) }

// Base returns UTC less CLOCK_MONOTONIC, as the programs have it.
func (p *Programs) Base() int64 { return atomic.LoadInt64(&p.shared.Base) }

// SetBase follows a step of the clock.
func (p *Programs) SetBase(base int64) { atomic.StoreInt64(&p.shared.Base, base) }

// SetClockError gives the clock's error bound, which keeps D packets from a period's edges.
func (p *Programs) SetClockError(bound time.Duration) {
	atomic.StoreUint64(&p.shared.ClockError, uint64(bound))
}

// PathMTUs is the table of paths that the loops keep, and the programs read.
type PathMTUs = [len(altmarkShared{}.PathMtus)]uint64

// PathMTUs returns the table. Its entries are read and written atomically.
func (p *Programs) PathMTUs() *PathMTUs { return &p.shared.PathMtus }

// SetPipes describes the pipes: their number, the longest IPv6 packet that they
// carry, and the frames that can wait in one.
func (p *Programs) SetPipes(queues, maxLen, room int) {
	atomic.StoreUint32(&p.shared.Queues, uint32(queues))
	atomic.StoreUint32(&p.shared.MaxLen, uint32(maxLen))
	atomic.StoreUint32(&p.shared.PipeRoom, uint32(room))
}

// Settings are the node's configuration, as far as the programs need it.
type Settings struct {
	Period, ReadDelay   time.Duration
	MonitorType         uint8
	TunnelPort          uint16
	Invert, DropForeign bool
}

// Configure takes effect one field at a time.
func (p *Programs) Configure(s Settings) {
	sh := p.shared
	atomic.StoreUint32(&sh.PeriodMs, uint32(s.Period.Milliseconds()))
	atomic.StoreUint64(&sh.ReadDelay, uint64(s.ReadDelay))
	atomic.StoreUint32(&sh.MonitorType, uint32(s.MonitorType))
	atomic.StoreUint32(&sh.TunnelPort, uint32(s.TunnelPort))
	store(&sh.Invert, s.Invert)
	store(&sh.DropForeign, s.DropForeign)
}

// SetExempt gives the TCP and UDP endpoints whose traffic is never steered. An unspecified address stands for any.
func (p *Programs) SetExempt(endpoints []netip.AddrPort) error {
	var ports [len(p.shared.ExemptPorts)]uint8
	want := make(map[altmarkExemption]uint8, len(endpoints))
	for _, e := range endpoints {
		ports[e.Port()/8] |= 1 << (e.Port() % 8)
		key, address := altmarkExemption{Port: uint32(e.Port())}, e.Addr().As16()
		for i := range key.Address {
			key.Address[i] = binary.NativeEndian.Uint32(address[4*i:])
		}
		want[key] = 1
	}
	err := syncMap(p.collection.Maps[altmarkMapExemptions], &p.exempt, want)
	p.shared.ExemptPorts = ports
	return err
}

// SetSources describes the flows that this node marks: MaxRules matches at most
// that cover them, the most that a packet grows, and whether any needs all its
// packets on the first queue. A packet that meets a rule in mid-change is at
// worst steered for nothing, or left to nftables.
func (p *Programs) SetSources(cover []acl.Match, maxGrowth int, ordered bool) {
	store(&p.shared.HasOrdered, ordered)
	atomic.StoreUint32(&p.shared.MaxGrowth, uint32(maxGrowth))
	var hull altmarkRule
	for i, m := range cover {
		r := ruleOf(m)
		if p.shared.Rules[i] = r; i == 0 {
			hull = r
		}
		hull.widen(&r)
	}
	p.shared.Hull = hull
	atomic.StoreUint32(&p.shared.RuleCount, uint32(len(cover)))
}

// widen makes r cover o too.
func (r *altmarkRule) widen(o *altmarkRule) {
	for d := range r.Addr {
		r.Mask[d] &= o.Mask[d] &^ (r.Addr[d] ^ o.Addr[d])
		r.Addr[d] &= r.Mask[d]
		r.Lo[d], r.Hi[d] = min(r.Lo[d], o.Lo[d]), max(r.Hi[d], o.Hi[d])
	}
}

func ruleOf(m acl.Match) (r altmarkRule) {
	for j, prefix := range [...]netip.Prefix{acl.Wide(m.Src), acl.Wide(m.Dst)} {
		addr, mask := prefix.Addr().As16(), net.CIDRMask(max(prefix.Bits(), 0), 128)
		for k := range 2 {
			r.Addr[2*j+k], r.Mask[2*j+k] = binary.NativeEndian.Uint64(addr[8*k:]), binary.NativeEndian.Uint64(mask[8*k:])
		}
	}
	for j, span := range [...]acl.Range{m.Protocols(), m.SrcPort, m.DstPort, m.DSCP} {
		if r.Hi[j] = 0xFFFF; span.Set {
			r.Lo[j], r.Hi[j] = span.Lo, span.Hi
		}
	}
	return r
}

// Divert has the core interfaces' programs send the sources' packets that nftables has not seen to an interface, or to none with 0.
func (p *Programs) Divert(to int) { atomic.StoreUint32(&p.shared.DivertTo, uint32(to)) }

// HasIPsec reports whether direct mode left its last packet to the kernel, since the namespace has IPsec policies.
func (p *Programs) HasIPsec() bool { return atomic.LoadUint64(&p.shared.HasIpsec) != 0 }

// See notes that a packet had the Flow Monitor period with the given P.
func (p *Programs) See(code uint8) { store(&p.shared.Seen[code], true) }

// Seen returns the Flow Monitor periods that packets have had.
func (p *Programs) Seen() []time.Duration {
	var seen []time.Duration
	for code, period := range option.Periods {
		if atomic.LoadUint32(&p.shared.Seen[code]) != 0 {
			seen = append(seen, period)
		}
	}
	return seen
}

func number(b bool) uint32 {
	if b {
		return 1
	}
	return 0
}

func store(word *uint32, b bool) { atomic.StoreUint32(word, number(b)) }
