package option

import "encoding/binary"

// AltMarkGrowth is the size of an options header that holds only the AltMark option.
const AltMarkGrowth = 8

// Plain is the start of a packet that may be the commonest kind: TCP or UDP, with no extension header
// but the one that a source adds for AltMark. Its methods are shortcuts to the results of Packet's.
type Plain [HeaderLen + AltMarkGrowth]byte

// PlainMoves is how many bytes at the start of a Plain packet must move, to make room for the option or to cover it.
const PlainMoves = HeaderLen

// Plain returns the start of the packet, or nil if it is too short for the shortcuts.
func (ip IP) Plain() *Plain {
	if len(ip) >= len(Plain{})+AltMarkGrowth {
		return (*Plain)(ip)
	}
	return nil
}

// IP returns the fixed header.
func (h *Plain) IP() IP { return h[:] }

// Addresses returns the source and the destination.
func (h *Plain) Addresses() (src, dst *Address) {
	return (*Address)(h[offSrc:]), (*Address)(h[offDst:])
}

// Len returns the length that the fixed header gives.
func (h *Plain) Len() int { return HeaderLen + int(binary.BigEndian.Uint16(h[offPayloadLen:])) }

func (h *Plain) carries(upper uint8) bool {
	return h[0]>>4 == 6 && (upper == protoUDP || upper == protoTCP) && h.Len() >= len(h)
}

// Unmarked reports whether TCP or UDP follows the fixed header.
func (h *Plain) Unmarked() bool { return h.carries(h[offNextHeader]) }

// Upper returns the protocol and the ports of an Unmarked packet.
func (h *Plain) Upper() (proto uint8, src, dst uint16) {
	return h[offNextHeader], binary.BigEndian.Uint16(h[HeaderLen:]), binary.BigEndian.Uint16(h[HeaderLen+2:])
}

// Insert writes the option, once an Unmarked packet's fixed header has been moved AltMarkGrowth bytes forward.
func (h *Plain) Insert(scope Scope, flowID uint32, l bool) {
	binary.BigEndian.PutUint64(h[HeaderLen:], altMarkHeader(h[offNextHeader], flowID<<12|bit(l, 11)))
	binary.BigEndian.PutUint16(h[offPayloadLen:], uint16(h.Len()-HeaderLen+AltMarkGrowth))
	h[offNextHeader] = headerProto(scope)
}

// Marked reports whether the packet is as Insert leaves one, which is without D.
func (h *Plain) Marked() bool {
	const notCompared = 0xFF<<56 | 0xFFFFF800 // Next Header, FlowMonID and L
	return (h[offNextHeader] == protoHopByHop || h[offNextHeader] == protoDest) && h.carries(h[HeaderLen]) &&
		binary.BigEndian.Uint64(h[HeaderLen:])&^notCompared == altMarkHeader(0, 0)
}

// Read returns the option of a Marked packet, and the protocol behind it.
func (h *Plain) Read() (flowID uint32, l bool, upper uint8) {
	word := binary.BigEndian.Uint32(h[HeaderLen+4:])
	return word >> 12, word&(1<<11) != 0, h[HeaderLen]
}

// Remove corrects a Marked packet's fixed header, once that has been moved back over the option.
func (h *Plain) Remove(upper uint8) {
	binary.BigEndian.PutUint16(h[offPayloadLen:], uint16(h.Len()-HeaderLen-AltMarkGrowth))
	h[offNextHeader] = upper
}
