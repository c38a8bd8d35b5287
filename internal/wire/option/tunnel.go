package option

import "encoding/binary"

const (
	tunnelHopLimit = 64
	labelMask      = 1<<20 - 1

	// The ECN field, in the fixed header's second byte (RFC 3168).
	ecnMask = 0x30
	ecnECT1 = 0x10
	ecnECT0 = 0x20
	ecnCE   = 0x30
)

// Tunnel holds an outer header's addresses.
type Tunnel struct{ From, To [16]byte }

// Wrap puts an outer header with the option before the packet at buf[start:].
// The packet then starts HeaderLen+m.Growth() bytes earlier. The traffic class
// is copied (RFC 6040's normal mode), and so is the flow label; a packet without
// one gets a hash of its addresses and ports (RFC 6438).
func (p *Packet) Wrap(buf []byte, start int, t *Tunnel, scope Scope, m *Mark, monitorType uint8) {
	grow := m.Growth()
	inner, b := buf[start:], buf[start-grow-HeaderLen:]
	word := binary.BigEndian.Uint32(inner)
	if word&labelMask == 0 {
		upper := uint64(p.Proto) << 32
		if p.Fragment == Whole {
			upper |= uint64(p.SrcPort)<<16 | uint64(p.DstPort)
		}
		word |= max(uint32(Mix(Mix(HashAddress(IP(inner).Src()), HashAddress(IP(inner).Dst())), upper)>>44), 1)
	}
	binary.BigEndian.PutUint32(b, word)
	binary.BigEndian.PutUint16(b[offPayloadLen:], uint16(p.Len+grow))
	b[offNextHeader], b[offHopLimit] = headerProto(scope), tunnelHopLimit
	copy(b[offSrc:], t.From[:])
	copy(b[offDst:], t.To[:])
	writeHeader(b[HeaderLen:HeaderLen+grow], ProtoIPv6, m, monitorType)
}

// Wrapped reports whether the packet has the shape that Wrap gives: the option
// alone in the only extension header, and then an IPv6 packet at p.Upper.
func (p *Packet) Wrapped(b []byte) bool {
	return p.Proto == ProtoIPv6 && p.Marked() && p.Problem == None && p.headers == 1 && p.alone(b) &&
		p.Upper+HeaderLen <= min(len(b), p.Len) && b[p.Upper]>>4 == 6
}

// Unwrap passes a Wrapped packet's congestion marks to the inner packet, as
// RFC 6040 section 4.2 says. It returns false when that means dropping it.
func (p *Packet) Unwrap(b []byte) bool {
	outer, inner := b[1]&ecnMask, b[p.Upper+1]&ecnMask
	switch {
	case outer == ecnCE && inner == 0:
		return false
	case outer == ecnCE, outer == ecnECT1 && inner == ecnECT0:
		b[p.Upper+1] = b[p.Upper+1]&^ecnMask | outer
	}
	return true
}
