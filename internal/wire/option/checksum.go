package option

import (
	"encoding/binary"
	"math/bits"
)

// FinishChecksum completes a TCP or UDP checksum that holds only the pseudo-header's
// sum, as one does that is left to offload. It leaves any other packet as it is.
func (p *Packet) FinishChecksum(b []byte) {
	at := p.Upper + 6
	if p.Proto == protoTCP {
		at = p.Upper + 16
	}
	if !p.IsTCPOrUDP() || p.Fragment != Whole || p.Routed() || p.Len > len(b) || at+2 > p.Len {
		return
	}
	if pseudo := sum(uint64(p.Len-p.Upper)+uint64(p.Proto), b[offSrc:HeaderLen]); pseudo != binary.BigEndian.Uint16(b[at:]) {
		return
	}
	// The field stands in for the pseudo-header. UDP has no checksum of 0, and to TCP it equals 0xFFFF.
	check := ^sum(0, b[p.Upper:p.Len])
	if check == 0 {
		check = 0xFFFF
	}
	binary.BigEndian.PutUint16(b[at:], check)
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
