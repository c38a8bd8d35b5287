package option

import "encoding/binary"

// The fixed header of IPv6 (RFC 8200, section 3).
const (
	HeaderLen     = 40
	MinMTU        = 1280
	offPayloadLen = 4
	offNextHeader = 6
	offHopLimit   = 7
	offSrc        = 8
	offDst        = 24
)

// Address is an IP address, as [net/netip.Addr.As16] gives it. One of IPv4 is mapped into IPv6.
type Address = [16]byte

// IP is a packet of either version, from its IP header on. Its methods need that header whole.
type IP []byte

// HasHeader reports whether the packet starts with a whole IP header.
func (ip IP) HasHeader() bool {
	return len(ip) >= HeaderLen && ip[0]>>4 == 6 || len(ip) >= Header4Len && ip.Is4() && ip.header4Len() >= Header4Len && len(ip) >= ip.header4Len()
}

// Is4 reports whether the packet is IPv4.
func (ip IP) Is4() bool { return ip[0]>>4 == 4 }

// NextHeader returns the protocol that follows the fixed header.
func (ip IP) NextHeader() uint8 {
	if ip.Is4() {
		return ip[off4Proto]
	}
	return ip[offNextHeader]
}

// Src returns the source address.
func (ip IP) Src() Address {
	if ip.Is4() {
		return mapped(ip[off4Src:])
	}
	return Address(ip[offSrc:])
}

// Dst returns the destination address.
func (ip IP) Dst() Address {
	if ip.Is4() {
		return mapped(ip[off4Dst:])
	}
	return Address(ip[offDst:])
}

// addresses returns both, as a pseudo-header has them.
func (ip IP) addresses() []byte {
	if ip.Is4() {
		return ip[off4Src:Header4Len]
	}
	return ip[offSrc:HeaderLen]
}

// Endpoints returns both addresses.
func (ip IP) Endpoints() Tunnel { return Tunnel{From: ip.Src(), To: ip.Dst()} }

// class returns the DSCP and ECN.
func (ip IP) class() uint8 {
	if ip.Is4() {
		return ip[1]
	}
	return uint8(binary.BigEndian.Uint16(ip) >> 4)
}

// label returns the flow label, or 0.
func (ip IP) label() uint32 {
	if ip.Is4() {
		return 0
	}
	return binary.BigEndian.Uint32(ip) & labelMask
}

// DSCP returns the traffic class without its ECN bits.
func (ip IP) DSCP() uint8 { return ip.class() >> 2 }

// HopLimit returns the hop limit, or the time to live.
func (ip IP) HopLimit() uint8 {
	if ip.Is4() {
		return ip[off4TTL]
	}
	return ip[offHopLimit]
}

// RestoreHopLimit undoes a router's decrement of an IPv6 packet's.
func (ip IP) RestoreHopLimit() { ip[offHopLimit]++ }

// LeastMTU returns the size of packet that every path takes in IPv4, or else in IPv6.
func LeastMTU(four bool) int {
	if four {
		return MinMTU4
	}
	return MinMTU
}

// LeastMTU returns that size for the packet's version.
func (ip IP) LeastMTU() int { return LeastMTU(ip.Is4()) }

// Multicast reports whether the destination is a group.
func (ip IP) Multicast() bool {
	if ip.Is4() {
		return isGroup4(ip[off4Dst])
	}
	return ip[offDst] == 0xFF
}

// IsGroup reports whether an address is a multicast group's.
func IsGroup(a *Address) bool { return a[0] == 0xFF || Is4(a) && isGroup4(a[mappedAt]) }

// HasSender reports whether the source address is one that an error can be sent to (RFC 4443, section 2.4; RFC 1812, section 4.3.2.7).
func (ip IP) HasSender() bool {
	if ip.Is4() {
		return isUnicast4(ip[off4Src])
	}
	return ip.Src() != Address{} && ip[offSrc] != 0xFF
}

// OnLink reports whether the packet never crosses a router (RFC 4291, sections 2.5.6 and 2.7).
func (ip IP) OnLink() bool {
	if ip.Is4() {
		return ip.onLink4()
	}
	const linkScope = 2
	linkLocal := func(a []byte) bool { return a[0] == 0xFE && a[1]&0xC0 == 0x80 }
	return linkLocal(ip[offSrc:]) || linkLocal(ip[offDst:]) || ip.Multicast() && ip[offDst+1]&0x0F <= linkScope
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

// HashHosts is a hash of both addresses.
func (ip IP) HashHosts() uint64 { return Mix(HashAddress(new(ip.Src())), HashAddress(new(ip.Dst()))) }

// MarkingChanges reports whether inserting an option changes some masked bits of the word at an offset in a packet.
func MarkingChanges(offset int, mask uint32) bool {
	const lengthAndNextHeader = 0xFFFFFF00
	return mask != 0 && offset >= HeaderLen || offset == offPayloadLen && mask&lengthAndNextHeader != 0
}

// Conversation is a hash of the addresses and the flow label, which all the segments of an aggregate share.
func (ip IP) Conversation() uint32 { return uint32(Mix(ip.HashHosts(), uint64(ip.label()))) }
