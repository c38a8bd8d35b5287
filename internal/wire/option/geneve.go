package option

import "encoding/binary"

// Geneve (RFC 8926) carries a mark as its only option, whose data is that of the AltMark or the Flow Monitor option.
const (
	GenevePort = 6081
	// GeneveClass is one of the classes for experiments.
	GeneveClass = 0xFFA1
	// The option's type gives its scope. Neither is critical.
	geneveHopByHop, geneveEndToEnd = 1, 2

	udpLen = 8
	// geneveLen is the distance from the UDP header's start to the option's data.
	geneveLen = udpLen + 8 + 4
	// maxGeneveData is as much as an option's length can count.
	maxGeneveData = 124

	etherIPv4 = 0x0800
	// A source port is one of the dynamic ports (RFC 6335).
	firstPort, portMask = 0xC000, 0x3FFF
)

// EtherType returns the type of the frame that holds the packet.
func (ip IP) EtherType() uint16 {
	if ip.Is4() {
		return etherIPv4
	}
	return etherIPv6
}

func (c Carrier) outerLen() int {
	if c.Four {
		return Header4Len
	}
	return HeaderLen
}

// writeGeneve fills h, from after the UDP header to the inner packet.
func writeGeneve(h []byte, etherType uint16, scope Scope, m *Mark) {
	const dataAt = geneveLen - udpLen
	m.Encode(h[dataAt-2:], 0)
	words, kind := uint8(len(h)-dataAt)/4, uint8(geneveHopByHop)
	if scope != HopByHop {
		kind = geneveEndToEnd
	}
	binary.BigEndian.PutUint64(h, uint64(1+words)<<56|uint64(etherType)<<32)
	binary.BigEndian.PutUint32(h[8:], GeneveClass<<16|uint32(kind)<<8|uint32(words))
}

// addGeneve is Add, between two ports. Over IPv4 the datagram has no checksum, as a kernel's aggregates could not have.
func (c Carrier) addGeneve(p *Packet, buf []byte, start int, t *Tunnel, m *Mark, from, to uint16) {
	inner, b := IP(buf[start:]), IP(buf[start-c.Growth(m):])
	udp, size := b[c.outerLen():], c.Growth(m)-c.outerLen()+p.Len
	t.writeHeader(b, inner.class(), p.entropy(inner), protoUDP, c.outerLen()+size)
	binary.BigEndian.PutUint64(udp, uint64(from)<<48|uint64(to)<<32|uint64(size)<<16)
	writeGeneve(udp[udpLen:size-p.Len], inner.EtherType(), c.Scope, m)
	if c.Four {
		return
	}
	total, known := uint64(pseudoSum(b, protoUDP, size)), size
	if p.cut { // the upper layer's own checksum says what its bytes add up to
		total, known = total+uint64(^pseudoSum(inner, p.Proto, p.Len-p.Upper)), size-p.Len+p.Upper
	}
	binary.BigEndian.PutUint16(udp[6:], udpChecksum(sum(total, udp[:known])))
}

// sourcePort spreads connections over paths. It is never the tunnel's own port.
func (c Carrier) sourcePort(entropy uint32) uint16 {
	port := firstPort | uint16(entropy)&portMask
	if port == c.Port {
		return port ^ 1
	}
	return port
}

// FindGeneve makes p a Marked packet if it is a datagram to the port, with a mark in Geneve as
// Add writes it. It leaves any other packet as it is. b is as it was given to Parse.
func (p *Packet) FindGeneve(b []byte, port uint16) {
	if p.Proto != protoUDP || !p.HasPorts || p.DstPort != port || p.Marked() || p.Fragment != Whole || p.headers != 0 {
		return
	}
	udp := b[p.Upper:min(len(b), p.Len)]
	if len(udp) < geneveLen {
		return
	}
	head, option := binary.BigEndian.Uint64(udp[udpLen:]), binary.BigEndian.Uint32(udp[udpLen+8:])
	words, kind, etherType := option&0xFF, option>>8&0xFF, uint16(head>>32)
	size := geneveLen + 4*int(words)
	if head != uint64(1+words)<<56|uint64(etherType)<<32 || etherType != etherIPv4 && etherType != etherIPv6 ||
		option>>16 != GeneveClass || kind != geneveHopByHop && kind != geneveEndToEnd || words == 0 || words > maxGeneveData/4 || size > len(udp) {
		return
	}
	if p.option, p.geneve, p.Scope = uint16(p.Upper+geneveLen-2), uint16(p.Upper+size), HopByHop; kind == geneveEndToEnd {
		p.Scope = EndToEnd
	}
}

// InGeneve reports whether FindGeneve has found a mark.
func (p *Packet) InGeneve() bool { return p.geneve != 0 }

// innerAt is where the packet within this one would start.
func (p *Packet) innerAt() int {
	if p.InGeneve() {
		return int(p.geneve)
	}
	return p.Upper
}

// FromNeighbour reports whether the packet could pass for one from the link that it arrives by. No Geneve tunnel carries such a packet.
func (ip IP) FromNeighbour() bool { return ip.HopLimit() == 255 || ip.OnLink() }
