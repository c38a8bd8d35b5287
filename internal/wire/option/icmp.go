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

// ErrorMessage has room for an ICMPv6 error that stays within the minimum MTU.
type ErrorMessage [MinMTU - HeaderLen]byte

// TooBig writes a Packet Too Big about a packet, and returns it. The kernel adds the checksum.
func (e *ErrorMessage) TooBig(about IP, mtu int) []byte {
	return e.write(icmpTooBig<<56|uint64(mtu), about)
}

// Unreachable does the same for an Address Unreachable.
func (e *ErrorMessage) Unreachable(about IP) []byte {
	const address = 3
	return e.write(icmpUnreachable<<56|address<<48, about)
}

func (e *ErrorMessage) write(header uint64, about IP) []byte {
	binary.BigEndian.PutUint64(e[:], header)
	return e[:icmpHeaderLen+copy(e[icmpHeaderLen:], about)]
}

// IsControlMessage reports whether the packet is ICMPv6 other than echo, or the check of a path.
func (p *Packet) IsControlMessage(ip IP) bool {
	return p.Proto == ProtoICMP && p.Fragment != LaterFragment && p.Upper < len(ip) &&
		(ip[p.Upper] != icmpEchoRequest && ip[p.Upper] != icmpEchoReply || isCheck(ip[p.Upper:]))
}

// Quote returns the packet that p quotes, if p is a whole and intact ICMPv6 error. Otherwise it is nil.
func (p *Packet) Quote(b []byte) []byte {
	if p.Problem != None || p.Proto != ProtoICMP || p.Fragment != Whole || p.Auth ||
		p.Len > len(b) || p.Len < p.Upper+icmpHeaderLen+HeaderLen {
		return nil
	}
	if typ := b[p.Upper]; typ < icmpUnreachable || typ > icmpParameterProblem || icmpChecksum(b[:p.Len], p.Upper) != 0 {
		return nil
	}
	return b[p.Upper+icmpHeaderLen : p.Len]
}

// TooBig returns the MTU of an error that has a Quote, or 0 if it is another kind.
func (p *Packet) TooBig(b []byte) int {
	if b[p.Upper] != icmpTooBig {
		return 0
	}
	return int(min(binary.BigEndian.Uint32(b[p.Upper+4:]), 1<<16-1))
}

// Correct makes an error quote what the sender sent, by removing the option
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
	return ^sum(uint64(sum(uint64(len(b)-upper)+ProtoICMP, b[offSrc:HeaderLen])), b[upper:])
}
