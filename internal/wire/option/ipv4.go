package option

import (
	"encoding/binary"
	"slices"
)

// The header of IPv4 (RFC 791). It has no place for a mark, so only a tunnel carries one for it.
const (
	Header4Len = 20 // without options
	MinMTU4    = 576

	off4Len      = 2
	off4ID       = 4
	off4Fragment = 6
	off4TTL      = 8
	off4Proto    = 9
	off4Checksum = 10
	off4Src      = 12
	off4Dst      = 16

	dontFragment, moreFragments, fragmentOffset = 0x4000, 0x2000, 0x1FFF

	mappedAt = 12
)

func mapped(a []byte) Address {
	return Address{10: 0xFF, 11: 0xFF, 12: a[0], 13: a[1], 14: a[2], 15: a[3]}
}

// Is4 reports whether an address is one of IPv4.
func Is4(a *Address) bool { return [mappedAt]byte(a[:]) == [mappedAt]byte{10: 0xFF, 11: 0xFF} }

func (ip IP) header4Len() int { return int(ip[0]&0x0F) * 4 }

// These take an address's first byte.
func isGroup4(first byte) bool   { return first>>4 == 0xE }
func isUnicast4(first byte) bool { return first != 0 && first != 127 && first < 0xE0 }

// onLink4 follows RFC 1812, section 5.3.7, RFC 3927 and RFC 5771.
func (ip IP) onLink4() bool {
	const linkLocal, localGroups, broadcast = 0xA9FE, 0xE00000, 0xFFFFFFFF
	src, dst := binary.BigEndian.Uint32(ip[off4Src:]), binary.BigEndian.Uint32(ip[off4Dst:])
	return !isUnicast4(ip[off4Src]) || src>>16 == linkLocal || dst>>16 == linkLocal || dst>>24 == 127 || dst>>8 == localGroups || dst == broadcast
}

// parse4 is Parse up to the upper layer.
func (p *Packet) parse4(ip IP) Reason {
	fragment := binary.BigEndian.Uint16(ip[off4Fragment:])
	p.Len, p.Upper, p.Proto = int(binary.BigEndian.Uint16(ip[off4Len:])), ip.header4Len(), ip[off4Proto]
	p.four, p.mayFragment = true, fragment&dontFragment == 0
	if fragment&(moreFragments|fragmentOffset) != 0 {
		p.Fragment, p.FragmentID = FirstFragment, uint32(p.Proto)<<16|uint32(binary.BigEndian.Uint16(ip[off4ID:]))
		if fragment&fragmentOffset != 0 {
			p.Fragment = LaterFragment
		}
	}
	switch {
	case p.Len == 0:
		return Jumbogram // an offloaded aggregate over 64 KB
	case p.Len < p.Upper:
		return Malformed
	}
	return None
}

// sealHeader4 sets the header's checksum.
func (ip IP) sealHeader4() {
	binary.BigEndian.PutUint16(ip[off4Checksum:], 0)
	binary.BigEndian.PutUint16(ip[off4Checksum:], ^sum(0, ip[:ip.header4Len()]))
}

// The protocols that keep an IPv4 network working. The kernel programs have their twins.
var (
	// IGMP, EIGRP, OSPF, PIM and VRRP.
	controlProtos4 = []uint8{2, 88, 89, 103, 112}
	// DHCP, BGP, RIP, LDP, BFD and Babel.
	controlPorts4 = []uint16{67, 68, 179, 520, 646, 3784, 3785, 4784, 6696}
)

func (p *Packet) isControl4() bool {
	return slices.Contains(controlProtos4, p.Proto) || p.IsTCPOrUDP() && (slices.Contains(controlPorts4, p.SrcPort) || slices.Contains(controlPorts4, p.DstPort))
}
