package option

import "encoding/binary"

// Link is a kind of header that comes before an IP packet.
type Link uint8

// The kinds.
const (
	NoLink   Link = iota // the frame is the IP packet
	Ethernet             // with any VLAN tags
	Cooked               // libpcap's LINKTYPE_LINUX_SLL
	Cooked2              // libpcap's LINKTYPE_LINUX_SLL2
	Loopback             // BSD's: an address family, whose numbers differ between systems
)

const (
	macLen      = 6
	ethernetLen = 2*macLen + 2
	cookedLen   = 16
	cooked2Len  = 20
	loopbackLen = 4
	vlanTagLen  = 4

	etherIPv6 = 0x86DD
	// packetOutgoing is Linux's PACKET_OUTGOING, in a cooked header.
	packetOutgoing = 4
)

// Passage is what a link header says of a frame's way. What it does not say is zero.
type Passage struct {
	// From and To tell the two directions of a link apart: the opposite one has them swapped.
	From, To Address
	Ifindex  uint32
	VLAN     uint16 // the innermost
	Outgoing bool
}

// Open splits a frame. The packet is nil if the frame holds no IP, and may be cut short.
func (l Link) Open(frame []byte) (way Passage, ip IP) {
	be, b := binary.BigEndian, frame
	var etherType uint16
	switch {
	case l == Ethernet && len(b) >= ethernetLen:
		copy(way.To[:], b[:macLen])
		copy(way.From[:], b[macLen:2*macLen])
		etherType, b = be.Uint16(b[2*macLen:]), b[ethernetLen:]
	case l == Cooked && len(b) >= cookedLen:
		way = cookedPassage(be.Uint16(b) == packetOutgoing)
		etherType, b = be.Uint16(b[14:]), b[cookedLen:]
	case l == Cooked2 && len(b) >= cooked2Len:
		way = cookedPassage(b[10] == packetOutgoing)
		way.Ifindex = be.Uint32(b[4:])
		etherType, b = be.Uint16(b), b[cooked2Len:]
	case l == Loopback && len(b) >= loopbackLen:
		return NoLink.Open(b[loopbackLen:])
	case l == NoLink && len(b) > 0 && (b[0]>>4 == 6 || b[0]>>4 == 4):
		if ip = b; ip.HasHeader() {
			way.From, way.To = ip.Src(), ip.Dst()
		}
		return way, ip
	}
	for isVLAN(etherType) && len(b) >= vlanTagLen {
		way.VLAN, etherType, b = be.Uint16(b)&0xFFF, be.Uint16(b[2:]), b[vlanTagLen:]
	}
	if etherType != etherIPv6 && etherType != etherIPv4 {
		return way, nil
	}
	return way, b
}

// cookedPassage gives the capturing host the address 1, and all others 0.
func cookedPassage(outgoing bool) Passage {
	if outgoing {
		return Passage{From: Address{1}, Outgoing: true}
	}
	return Passage{To: Address{1}}
}

// isVLAN knows the tags of 802.1Q and 802.1ad, and the one that came before 802.1ad.
func isVLAN(etherType uint16) bool {
	return etherType == 0x8100 || etherType == 0x88A8 || etherType == 0x9100
}

// MAC is an Ethernet address.
type MAC = [macLen]byte

// EthernetHeader is an untagged Ethernet header, for editing in place.
type EthernetHeader [ethernetLen]byte

// NextHop returns a number that tells the frame's receiver from the others on its link.
func (h *EthernetHeader) NextHop() uint64 { return binary.BigEndian.Uint64(h[:]) >> 16 }

// SetReceiver sets the destination address.
func (h *EthernetHeader) SetReceiver(mac MAC) { *(*MAC)(h[:]) = mac }

// SetSender sets the source address.
func (h *EthernetHeader) SetSender(mac MAC) { *(*MAC)(h[macLen:]) = mac }

// Type returns the EtherType.
func (h *EthernetHeader) Type() uint16 { return binary.BigEndian.Uint16(h[2*macLen:]) }

// SetType sets it.
func (h *EthernetHeader) SetType(etherType uint16) {
	binary.BigEndian.PutUint16(h[2*macLen:], etherType)
}

// ForgetReceiver readies the frame for a next hop of the kernel's choice. The
// kernel refuses to reroute a frame that has a group address.
func (h *EthernetHeader) ForgetReceiver() { h[0] = 0 }
