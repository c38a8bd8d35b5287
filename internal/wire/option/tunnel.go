package option

import "encoding/binary"

const (
	tunnelHopLimit = 64
	labelMask      = 1<<20 - 1

	// The ECN field (RFC 3168).
	ecnMask = 3
	ecnECT1 = 1
	ecnECT0 = 2
	ecnCE   = 3
)

// Tunnel holds an outer header's addresses.
type Tunnel struct{ From, To [16]byte }

// entropy is the packet's flow label, or else a hash of its addresses and ports (RFC 6438). It is never 0.
func (p *Packet) entropy(ip IP) uint32 {
	if label := ip.label(); label != 0 {
		return label
	}
	upper := uint64(p.Proto) << 32
	if p.Fragment == Whole {
		upper |= uint64(p.SrcPort)<<16 | uint64(p.DstPort)
	}
	return max(uint32(Mix(ip.HashHosts(), upper)>>44), 1)
}

// writeHeader starts b with an IP header of the addresses' version, for a packet of size bytes in all.
func (t *Tunnel) writeHeader(b IP, class uint8, label uint32, proto uint8, size int) {
	if Is4(&t.To) {
		binary.BigEndian.PutUint64(b, (0x4500|uint64(class))<<48|uint64(size)<<32|dontFragment)
		b[off4TTL], b[off4Proto] = tunnelHopLimit, proto
		copy(b[off4Src:], t.From[mappedAt:])
		copy(b[off4Dst:], t.To[mappedAt:])
		b.sealHeader4()
		return
	}
	binary.BigEndian.PutUint32(b, 6<<28|uint32(class)<<20|label)
	binary.BigEndian.PutUint16(b[offPayloadLen:], uint16(size-HeaderLen))
	b[offNextHeader], b[offHopLimit] = proto, tunnelHopLimit
	copy(b[offSrc:], t.From[:])
	copy(b[offDst:], t.To[:])
}

// protoOf returns the protocol number of a packet within another.
func protoOf(inner IP) uint8 {
	if inner.Is4() {
		return ProtoIPv4
	}
	return ProtoIPv6
}

// Wrap puts an outer IPv6 header with the option before the packet at buf[start:].
// The packet then starts HeaderLen+m.Growth() bytes earlier. The traffic class
// is copied (RFC 6040's normal mode), and so is the flow label; a packet without
// one gets a hash of its addresses and ports.
func (p *Packet) Wrap(buf []byte, start int, t *Tunnel, scope Scope, m *Mark, monitorType uint8) {
	grow := m.Growth()
	inner, b := IP(buf[start:]), buf[start-grow-HeaderLen:]
	t.writeHeader(b, inner.class(), p.entropy(inner), headerProto(scope), HeaderLen+grow+p.Len)
	writeHeader(b[HeaderLen:HeaderLen+grow], protoOf(inner), m, monitorType)
}

// Wrapped reports whether the packet has the shape that Wrap gives: the option
// alone in the only extension header, and then an IP packet at p.Upper.
func (p *Packet) Wrapped(b []byte) bool {
	if p.Proto != ProtoIPv6 && p.Proto != ProtoIPv4 || !p.Marked() || p.Problem != None || p.headers != 1 || !p.alone(b) {
		return false
	}
	inner := IP(b[p.Upper:min(len(b), p.Len)])
	return inner.HasHeader() && protoOf(inner) == p.Proto
}

// Unwrap passes the congestion marks of a Wrapped packet, or of a Geneve one, to the
// inner packet, as RFC 6040 section 4.2 says. It returns false when that means dropping it.
func (p *Packet) Unwrap(b []byte) bool {
	ip := IP(b[p.innerAt():])
	outer, inner := IP(b).class()&ecnMask, ip.class()&ecnMask
	switch {
	case outer == ecnCE && inner == 0:
		return false
	case outer != ecnCE && (outer != ecnECT1 || inner != ecnECT0):
	case ip.Is4():
		// The checksum is moved by as much, so that a header which was damaged stays so (RFC 1624).
		check := uint64(^binary.BigEndian.Uint16(ip[off4Checksum:])) + uint64(^binary.BigEndian.Uint16(ip))
		ip[1] = ip[1]&^ecnMask | outer
		binary.BigEndian.PutUint16(ip[off4Checksum:], ^sum(check, ip[:2]))
	default:
		ip[1] = ip[1]&^(ecnMask<<4) | outer<<4
	}
	return true
}
