package option

import (
	"encoding/binary"
	"math/bits"
)

// FinishChecksum completes a TCP or UDP checksum that holds only the pseudo-header's
// sum, as one does that is left to offload. It leaves any other packet as it is.
func (p *Packet) FinishChecksum(b []byte) {
	if !p.hasChecksum(b) || p.cut || pseudoSum(b, p.Proto, p.Len-p.Upper) != binary.BigEndian.Uint16(b[p.checksumAt():]) {
		return
	}
	// The field stands in for the pseudo-header.
	binary.BigEndian.PutUint16(b[p.checksumAt():], udpChecksum(sum(0, b[p.Upper:p.Len])))
}

func (p *Packet) checksumAt() int {
	if p.Proto == protoTCP {
		return p.Upper + 16
	}
	return p.Upper + 6
}

// hasChecksum is true of TCP or UDP whose checksum is there, and covers the addresses of its fixed header.
func (p *Packet) hasChecksum(b []byte) bool {
	at := p.checksumAt()
	return p.IsTCPOrUDP() && p.Fragment == Whole && !p.Routed() && at+2 <= min(p.Len, len(b)) && (p.Proto == protoTCP || b[at]|b[at+1] != 0)
}

// pseudoSum adds up the pseudo-header for an upper layer of a size.
func pseudoSum(ip IP, proto uint8, size int) uint16 {
	return sum(uint64(size)+uint64(proto), ip.addresses())
}

// udpChecksum turns a sum into a checksum. UDP has none of 0, and to TCP that equals 0xFFFF.
func udpChecksum(total uint16) uint16 {
	if total == 0xFFFF {
		return total
	}
	return ^total
}

// sum adds b to a ones' complement sum (RFC 1071).
func sum(total uint64, b []byte) uint16 {
	var carry uint64
	for ; len(b) >= 8; b = b[8:] {
		total, carry = bits.Add64(total, binary.BigEndian.Uint64(b), carry)
	}
	total = total>>32 + total&(1<<32-1) + carry
	for i, v := range b {
		total += uint64(v) << (8 * (^i & 1))
	}
	for total > 0xFFFF {
		total = total>>16 + total&0xFFFF
	}
	return uint16(total)
}
