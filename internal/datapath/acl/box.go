package acl

import (
	"encoding/binary"
	"math"
	"net/netip"
)

// The dimensions of a Key.
const (
	dstHi = iota
	dstLo
	srcHi
	srcLo
	dstPort
	srcPort
	proto
	dscp
	dimensions
)

// noPort stands for the ports of a packet that has none. Only an unset Range holds it.
const noPort = 1 << 16

// Version4 is added to the protocol of an IPv4 packet, and to the range of a match for such. The kernel programs have its twin.
const Version4 = 256

// Protocols returns the range of m's protocols, with Version4 added for IPv4.
func (m *Match) Protocols() Range {
	r := Range{Hi: 255, Set: true}
	if m.Proto.Set {
		r = m.Proto
	}
	if m.Is4() {
		r.Lo, r.Hi = r.Lo+Version4, r.Hi+Version4
	}
	return r
}

// Key is the part of a packet that matches look at.
type Key [dimensions]uint64

// Set fills the key with a packet's fields.
func (k *Key) Set(src, dst *[16]byte, class, upper uint8, sport, dport uint16) {
	k[srcHi], k[srcLo] = binary.BigEndian.Uint64(src[:]), binary.BigEndian.Uint64(src[8:])
	k[dstHi], k[dstLo] = binary.BigEndian.Uint64(dst[:]), binary.BigEndian.Uint64(dst[8:])
	k[proto], k[dscp], k[srcPort], k[dstPort] = uint64(upper), uint64(class), uint64(sport), uint64(dport)
}

// SetIPv4 makes the key that of an IPv4 packet, once Set has had its addresses mapped into IPv6.
func (k *Key) SetIPv4() { k[proto] |= Version4 }

// ClearPorts makes the key that of a packet without ports.
func (k *Key) ClearPorts() { k[srcPort], k[dstPort] = noPort, noPort }

// SetDst replaces the destination.
func (k *Key) SetDst(dst *[16]byte) {
	k[dstHi], k[dstLo] = binary.BigEndian.Uint64(dst[:]), binary.BigEndian.Uint64(dst[8:])
}

// Reverse returns the key of a reply.
func (k *Key) Reverse() Key {
	r := *k
	r[srcHi], r[srcLo], r[srcPort] = k[dstHi], k[dstLo], k[dstPort]
	r[dstHi], r[dstLo], r[dstPort] = k[srcHi], k[srcLo], k[srcPort]
	return r
}

// Tuple returns the key without its DSCP: the 5-tuple.
func (k *Key) Tuple() Key {
	t := *k
	t[dscp] = 0
	return t
}

// Match returns the match for the key's 5-tuple.
func (k *Key) Match() Match {
	src, dst := address(k[srcHi], k[srcLo]), address(k[dstHi], k[dstLo])
	if k[proto] >= Version4 {
		src, dst = src.Unmap(), dst.Unmap()
	}
	m := Match{Src: netip.PrefixFrom(src, src.BitLen()), Dst: netip.PrefixFrom(dst, dst.BitLen()), Proto: Only(uint16(k[proto] % Version4))}
	if k[srcPort] != noPort {
		m.SrcPort, m.DstPort = Only(uint16(k[srcPort])), Only(uint16(k[dstPort]))
	}
	return m
}

func address(hi, lo uint64) netip.Addr {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:], hi)
	binary.BigEndian.PutUint64(b[8:], lo)
	return netip.AddrFrom16(b)
}

// box is a Match as numbers, in one cache line.
type box struct {
	addr  [4]uint64 // by dimension
	lo    [4]uint16 // the ranges, from dstPort on
	width [4]uint32 // of each range, less one
	free  [4]uint8  // the bits of each addr that may vary
	index int32     // its place in the list; the lowest wins
}

func newBox(m *Match, index int) box {
	b := box{index: int32(index)}
	for i, p := range [...]netip.Prefix{Wide(m.Dst), Wide(m.Src)} {
		bits := max(p.Bits(), 0)
		if bits > 0 {
			a := p.Masked().Addr().As16()
			b.addr[2*i], b.addr[2*i+1] = binary.BigEndian.Uint64(a[:]), binary.BigEndian.Uint64(a[8:])
		}
		b.free[2*i], b.free[2*i+1] = uint8(64-min(bits, 64)), uint8(64-max(bits-64, 0))
	}
	for i, r := range [...]Range{m.DstPort, m.SrcPort, m.Protocols(), m.DSCP} {
		b.width[i] = noPort
		if r.Set {
			b.lo[i], b.width[i] = r.Lo, uint32(r.Hi-r.Lo)
		}
	}
	return b
}

func (b *box) holds(k *Key) bool {
	return (k[dstHi]^b.addr[dstHi])>>b.free[dstHi]|(k[dstLo]^b.addr[dstLo])>>b.free[dstLo]|
		(k[srcHi]^b.addr[srcHi])>>b.free[srcHi]|(k[srcLo]^b.addr[srcLo])>>b.free[srcLo] == 0 &&
		k[dstPort]-uint64(b.lo[0]) <= uint64(b.width[0]) && k[srcPort]-uint64(b.lo[1]) <= uint64(b.width[1]) &&
		k[proto]-uint64(b.lo[2]) <= uint64(b.width[2]) && k[dscp]-uint64(b.lo[3]) <= uint64(b.width[3])
}

// span returns the box's least and greatest value in dimension d.
func (b *box) span(d int) (lo, hi uint64) {
	if d < dstPort {
		return b.addr[d], b.addr[d] | ^(uint64(math.MaxUint64) << b.free[d])
	}
	lo = uint64(b.lo[d-dstPort])
	return lo, lo + uint64(b.width[d-dstPort])
}
