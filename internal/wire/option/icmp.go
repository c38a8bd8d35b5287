package option

import "encoding/binary"

// ICMPv6 errors (RFC 4443).
const (
	icmpUnreachable      = 1
	icmpTooBig           = 2
	icmpParameterProblem = 4
	// icmpHeaderLen is the distance from an error's start to the packet that it quotes.
	icmpHeaderLen = 8

	icmpEchoRequest = 128
	icmpEchoReply   = 129
)

// The same for IPv4 (RFC 792, RFC 1191).
const (
	icmp4Unreachable      = 3
	icmp4TimeExceeded     = 11
	icmp4ParameterProblem = 12
	icmp4EchoRequest      = 8
	icmp4EchoReply        = 0
	// These are codes of icmp4Unreachable.
	hostUnreachable, fragmentationNeeded = 1, 4
)

// ErrorMessage has room for an ICMP error that stays within the minimum MTU.
type ErrorMessage [MinMTU - HeaderLen]byte

// TooBig writes a Packet Too Big or a Fragmentation Needed about a packet, and returns it. For IPv6, the kernel adds the checksum.
func (e *ErrorMessage) TooBig(about IP, mtu int) []byte {
	return e.write(about, icmpTooBig<<8, icmp4Unreachable<<8|fragmentationNeeded, mtu)
}

// Unreachable does the same for an Address Unreachable or a Host Unreachable.
func (e *ErrorMessage) Unreachable(about IP) []byte {
	const address = 3
	return e.write(about, icmpUnreachable<<8|address, icmp4Unreachable<<8|hostUnreachable, 0)
}

func (e *ErrorMessage) write(about IP, kind6, kind4 uint16, field int) []byte {
	if !about.Is4() {
		binary.BigEndian.PutUint64(e[:], uint64(kind6)<<48|uint64(field))
		return e[:icmpHeaderLen+copy(e[icmpHeaderLen:], about)]
	}
	binary.BigEndian.PutUint64(e[:], uint64(kind4)<<48|uint64(field))
	b := e[:icmpHeaderLen+copy(e[icmpHeaderLen:MinMTU4-Header4Len], about)]
	binary.BigEndian.PutUint16(b[2:], ^sum(0, b))
	return b
}

func (p *Packet) isICMP() bool {
	return p.four && p.Proto == ProtoICMP4 || !p.four && p.Proto == ProtoICMP
}

// IsControlMessage reports whether the packet keeps the network working: ICMP other than echo, the check of a path, and IPv4's DHCP and routing.
func (p *Packet) IsControlMessage(ip IP) bool {
	if !p.isICMP() || p.Fragment == LaterFragment || p.Upper >= len(ip) {
		return p.four && p.isControl4()
	}
	request, reply := uint8(icmpEchoRequest), uint8(icmpEchoReply)
	if p.four {
		request, reply = icmp4EchoRequest, icmp4EchoReply
	}
	return ip[p.Upper] != request && ip[p.Upper] != reply || p.CheckData(ip) != nil
}

// Quote returns the packet that p quotes, if p is a whole and intact ICMP error. Otherwise it is nil.
func (p *Packet) Quote(b []byte) []byte {
	if p.Problem != None || !p.isICMP() || p.Fragment != Whole || p.Auth || p.Len > len(b) || p.Len < p.Upper+icmpHeaderLen {
		return nil
	}
	quote, typ := IP(b[p.Upper+icmpHeaderLen:p.Len]), b[p.Upper]
	if p.four {
		if typ != icmp4Unreachable && typ != icmp4TimeExceeded && typ != icmp4ParameterProblem || sum(0, b[p.Upper:p.Len]) != 0xFFFF {
			return nil
		}
	} else if typ < icmpUnreachable || typ > icmpParameterProblem || icmpChecksum(b[:p.Len], p.Upper) != 0 {
		return nil
	}
	if !quote.HasHeader() || quote.Is4() != p.four {
		return nil
	}
	return quote
}

// TooBig returns the MTU of an error that has a Quote, or 0 if it is another kind.
func (p *Packet) TooBig(b []byte) int {
	switch h := b[p.Upper:]; {
	case p.four && h[0] == icmp4Unreachable && h[1] == fragmentationNeeded:
		return max(int(binary.BigEndian.Uint16(h[6:])), MinMTU4) // an old router gives none
	case !p.four && h[0] == icmpTooBig:
		return int(min(binary.BigEndian.Uint32(h[4:]), 1<<16-1))
	}
	return 0
}

// Correct makes an ICMPv6 error quote what the sender sent, by removing the option
// from its Marked quote q. With lower, it lowers a reported MTU by as much, to 1280 at
// the least. It returns how many bytes later the error now starts.
func (p *Packet) Correct(b []byte, q *Packet, lower bool) int {
	head := p.Upper + icmpHeaderLen
	mtu, emptied := p.TooBig(b), q.alone(b[head:p.Len])
	shrink := q.Remove(b[head:p.Len])
	copy(b[shrink:], b[:head])
	b = b[shrink:p.Len]
	binary.BigEndian.PutUint16(b[offPayloadLen:], uint16(len(b)-HeaderLen))
	switch field := b[p.Upper+4:]; b[p.Upper] {
	case icmpTooBig:
		if lower && mtu != 0 {
			binary.BigEndian.PutUint32(field, uint32(max(mtu-shrink, MinMTU)))
		}
	case icmpParameterProblem:
		if pointer := binary.BigEndian.Uint32(field); pointer >= uint32(int(q.holder.at)+shrink) {
			binary.BigEndian.PutUint32(field, pointer-uint32(shrink))
		} else if pointer == uint32(q.holder.at) && emptied {
			binary.BigEndian.PutUint32(field, uint32(q.holder.link)) // the Next Header that is at fault has moved there
		}
	default:
		if int(field[0]) >= shrink/8 {
			field[0] -= uint8(shrink / 8) // RFC 4884's length of the quote
		}
	}
	binary.BigEndian.PutUint16(b[p.Upper+2:], 0)
	binary.BigEndian.PutUint16(b[p.Upper+2:], icmpChecksum(b, p.Upper))
	return shrink
}

// icmpChecksum covers the message at b[upper:] and its pseudo-header.
func icmpChecksum(b []byte, upper int) uint16 {
	return ^sum(uint64(pseudoSum(b, ProtoICMP, len(b)-upper)), b[upper:])
}
