package option

import "encoding/binary"

// The fixed header (RFC 8200, section 3).
const (
	HeaderLen     = 40
	MinMTU        = 1280
	offPayloadLen = 4
	offNextHeader = 6
	offHopLimit   = 7
	offSrc        = 8
	offDst        = 24
)

// Address is an IP address, as [net/netip.Addr.As16] gives it.
type Address = [16]byte

// IP is a packet from its IP header on. Its methods need that header whole, and its addresses point into it.
type IP []byte

// HasHeader reports whether the packet starts with a whole IPv6 header.
func (ip IP) HasHeader() bool { return len(ip) >= HeaderLen && ip[0]>>4 == 6 }

// NextHeader returns the protocol that follows the fixed header.
func (ip IP) NextHeader() uint8 { return ip[offNextHeader] }

// Src returns the source address.
func (ip IP) Src() *Address { return (*Address)(ip[offSrc:]) }

// Dst returns the destination address.
func (ip IP) Dst() *Address { return (*Address)(ip[offDst:]) }

// Endpoints returns both addresses.
func (ip IP) Endpoints() Tunnel { return Tunnel{From: *ip.Src(), To: *ip.Dst()} }

// DSCP returns the traffic class without its ECN bits.
func (ip IP) DSCP() uint8 { return uint8(binary.BigEndian.Uint16(ip)>>6) & 0x3F }

// HopLimit returns the hop limit.
func (ip IP) HopLimit() uint8 { return ip[offHopLimit] }

// RestoreHopLimit undoes a router's decrement.
func (ip IP) RestoreHopLimit() { ip[offHopLimit]++ }

// Multicast reports whether the destination is a group.
func (ip IP) Multicast() bool { return IsGroup(ip.Dst()) }

// IsGroup reports whether an address is a multicast group's.
func IsGroup(a *Address) bool { return a[0] == 0xFF }

// HasSender reports whether the source address is one that an error can be sent to (RFC 4443, section 2.4).
func (ip IP) HasSender() bool { return *ip.Src() != Address{} && ip[offSrc] != 0xFF }

// OnLink reports whether the packet never crosses a router (RFC 4291, sections 2.5.6 and 2.7).
func (ip IP) OnLink() bool {
	const linkScope = 2
	linkLocal := func(a *Address) bool { return a[0] == 0xFE && a[1]&0xC0 == 0x80 }
	return linkLocal(ip.Src()) || linkLocal(ip.Dst()) || ip.Multicast() && ip[offDst+1]&0x0F <= linkScope
}

const hashMultiplier = 0x9E3779B97F4A7C15

// HashAddress spreads addresses over the high bits of a word. The kernel programs have its twin.
func HashAddress(a *Address) uint64 {
	return (binary.BigEndian.Uint64(a[:])*hashMultiplier>>7 ^ binary.BigEndian.Uint64(a[8:])) * hashMultiplier
}

// Mix adds a word to a hash. The kernel programs have its twin.
func Mix(hash, word uint64) uint64 {
	hash = (hash ^ word) * hashMultiplier
	return hash ^ hash>>32
}

// MarkingChanges reports whether inserting an option changes some masked bits of the word at an offset in a packet.
func MarkingChanges(offset int, mask uint32) bool {
	const lengthAndNextHeader = 0xFFFFFF00
	return mask != 0 && offset >= HeaderLen || offset == offPayloadLen && mask&lengthAndNextHeader != 0
}

// Conversation is a hash of the addresses and the flow label, which all the segments of an aggregate share.
func (ip IP) Conversation() uint32 {
	return uint32(Mix(Mix(HashAddress(ip.Src()), HashAddress(ip.Dst())), uint64(binary.BigEndian.Uint32(ip)&labelMask)))
}
