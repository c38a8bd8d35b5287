package option

import "encoding/binary"

// TCPSegment is what tells one burst of a TCP connection from the next. A burst is
// what a receiver's GRO may hold back: the segments up to one that makes it let go.
type TCPSegment struct {
	Connection     uint64 // a hash, which is 0 only if the packet is no segment
	Sequence, Next uint32 // TCP's numbers of its first byte, and of the one after its last
	Closes         bool   // it ends a burst
}

// TCPSegment finds the segment in the packet, also within tunnels. It overwrites inner.
func (p *Packet) TCPSegment(ip IP, inner *Packet, monitorType uint8) (s TCPSegment) {
	const (
		maxTunnels, minLen = 4, 20
		flushes            = 0x2F // FIN, SYN, RST, PSH and URG
	)
	for i := 0; i < maxTunnels && p.Problem == None && p.Upper <= len(ip) && p.Tunnelled(ip) != nil; i++ {
		ip, p = p.Tunnelled(ip), inner
		p.Parse(ip, monitorType)
	}
	if p.Proto != protoTCP || !p.HasPorts || p.Fragment != Whole || p.Upper+minLen > min(len(ip), p.Len) {
		return s
	}
	tcp := ip[p.Upper:]
	data := p.Len - p.Upper - int(tcp[12]>>4)*4
	s.Connection = Mix(ip.HashHosts(), uint64(binary.BigEndian.Uint32(tcp))) | 1
	s.Sequence = binary.BigEndian.Uint32(tcp[4:])
	s.Next, s.Closes = s.Sequence+uint32(data), data <= 0 || tcp[13]&flushes != 0
	return s
}
