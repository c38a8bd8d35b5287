package option

import "encoding/binary"

// Next Header values.
const (
	protoHopByHop = 0
	ProtoICMP4    = 1
	ProtoIPv4     = 4
	protoTCP      = 6
	protoUDP      = 17
	protoDCCP     = 33
	ProtoIPv6     = 41
	protoRouting  = 43
	protoFragment = 44
	protoAH       = 51
	ProtoICMP     = 58
	protoDest     = 60
	protoSCTP     = 132
	protoUDPLite  = 136
)

// Limits on a header chain. The kernel programs have the same ones.
const (
	MaxHeaders = 8    // extension headers
	MaxChain   = 1024 // bytes before the upper layer
	maxTLVs    = 16   // options in one header, padding included
	// maxOptions is Linux's default limit on options in one header, padding
	// excluded. A receiver drops a packet with more.
	maxOptions = 8
)

// Option types (RFC 8200 section 4.2, RFC 2675, RFC 9343, RFC 4727).
const (
	typePad1  = 0
	typePadN  = 1
	typeJumbo = 0xC2
	// TypeAltMark is the AltMark option's type.
	TypeAltMark = 0x12
	// TypeMonitor is the default type of the Flow Monitor option.
	TypeMonitor = 0x1E
)

// Reason says why a packet cannot be marked.
type Reason uint8

// The reasons.
const (
	None Reason = iota
	Malformed
	LongChain
	Jumbogram
	Authenticated
	Neighbourly
	AlreadyMarked
)

func (r Reason) String() string {
	return [...]string{"none", "malformed", "long-chain", "jumbogram", "ah", "neighbour", "already-marked"}[r]
}

// Scope says which header holds the option.
type Scope uint8

// The placements of RFC 9343, section 4.
const (
	HopByHop Scope = iota // in the Hop-by-Hop header
	EndToEnd              // in Destination Options before the upper layer
	Segment               // in Destination Options before a Routing header
)

// Fragment says which part of a datagram a packet holds.
type Fragment uint8

// The parts.
const (
	Whole Fragment = iota
	FirstFragment
	LaterFragment
)

// place is where an options header is, or where one would go.
type place struct {
	link uint16 // the Next Header byte that names what is at `at`
	at   uint16
	join bool // an options header of the right kind is there already
	full bool // and it can take no more options
}

var afterFixedHeader = place{link: offNextHeader, at: HeaderLen}

// Packet is what Parse finds. Offsets count from the fixed header.
type Packet struct {
	Len     int // as the fixed header gives it
	Upper   int // the upper-layer header
	Proto   uint8
	Problem Reason // Malformed, LongChain or Jumbogram: Upper and the ports are not known

	HasPorts         bool
	SrcPort, DstPort uint16

	Auth       bool // it has an Authentication Header
	Fragment   Fragment
	FragmentID uint32

	// Scope is the placement of the option, if Marked.
	Scope  Scope
	option uint16 // the first marking option, or 0
	holder place  // the header that holds it
	twice  bool
	geneve uint16 // the packet within, if the option is Geneve's

	four, mayFragment bool // it is IPv4, and lacks DF
	cut               bool // Parse was given only its start

	routing uint16 // the first Routing header, or 0
	headers uint8
	places  [3]place // by Scope; not set when headers is 0
}

// Marked reports whether the packet has a marking option. One that lies behind
// a Fragment or Authentication header is payload, and is not seen.
func (p *Packet) Marked() bool { return p.option != 0 }

// MarkedTwice reports whether Remove may leave a marking option, also one that was past a limit.
func (p *Packet) MarkedTwice() bool { return p.twice || p.Problem != None }

// Routed reports whether the packet has a Routing header.
func (p *Packet) Routed() bool { return p.routing != 0 }

// LastSegment returns the final destination in a Segment Routing Header (RFC 8754), or nil.
func (p *Packet) LastSegment(b []byte) *Address {
	const typeSRH = 4
	if h := b[p.routing:]; p.Routed() && h[2] == typeSRH && h[1] >= 2 {
		return (*Address)(h[8:])
	}
	return nil
}

// Tunnelled returns the IP packet that follows the headers, or nil.
func (p *Packet) Tunnelled(ip IP) IP {
	if p.Proto != ProtoIPv6 && p.Proto != ProtoIPv4 && !p.InGeneve() || p.Fragment != Whole {
		return nil
	}
	return ip[p.innerAt():]
}

// IsTCPOrUDP reports whether the packet is TCP or UDP, and its ports are known.
func (p *Packet) IsTCPOrUDP() bool {
	return p.HasPorts && (p.Proto == protoTCP || p.Proto == protoUDP)
}

// Adapts reports whether the packet's sender can be expected to obey a Packet Too Big. A UDP sender's
// calls may fail instead, as they do with UDP_SEGMENT, or its datagrams be cut into fragments.
// An IPv4 sender that lacks DF has asked for none.
func (p *Packet) Adapts() bool {
	return p.Proto != protoUDP && p.Proto != protoUDPLite && !p.mayFragment
}

// FirstUnread returns the first scope in which an option may lie unseen, in a packet that Parse found cut short.
func (p *Packet) FirstUnread(ip IP) Scope {
	// A Hop-by-Hop header comes first or not at all.
	if p.Upper <= HeaderLen && (len(ip) <= offNextHeader || ip[offNextHeader] == protoHopByHop) {
		return HopByHop
	}
	return EndToEnd
}

// Parse reads the IP packet that starts b, which may be cut short after the
// headers. monitorType is the type of the Flow Monitor option.
func (p *Packet) Parse(b []byte, monitorType uint8) {
	*p = Packet{}
	if !IP(b).HasHeader() {
		p.Problem = Malformed
		return
	}
	if IP(b).Is4() {
		p.Problem = p.parse4(b)
	} else {
		p.Problem = p.parse6(b, monitorType)
	}
	p.cut = p.Len > len(b)
	if p.Problem == None && p.Fragment != LaterFragment && hasPorts(p.Proto) && p.Upper+4 <= min(len(b), p.Len) {
		ports := binary.BigEndian.Uint32(b[p.Upper:])
		p.HasPorts, p.SrcPort, p.DstPort = true, uint16(ports>>16), uint16(ports)
	}
}

// parse6 is Parse up to the upper layer.
func (p *Packet) parse6(b []byte, monitorType uint8) Reason {
	p.Len = HeaderLen + int(binary.BigEndian.Uint16(b[offPayloadLen:]))
	p.Upper, p.Proto = HeaderLen, b[offNextHeader]
	switch {
	case p.Proto != protoUDP && p.Proto != protoTCP:
		return p.walk(b, monitorType)
	case p.Len == HeaderLen:
		return Jumbogram // an offloaded aggregate over 64 KB has no length and no option
	}
	return None
}

func hasPorts(proto uint8) bool {
	return proto == protoTCP || proto == protoUDP || proto == protoSCTP || proto == protoDCCP || proto == protoUDPLite
}

func isExtension(proto uint8) bool {
	return proto == protoHopByHop || proto == protoDest || proto == protoRouting || proto == protoFragment || proto == protoAH
}

// walk follows the extension headers to the upper layer.
func (p *Packet) walk(b []byte, monitorType uint8) Reason {
	if p.Len == HeaderLen && p.Proto == protoHopByHop {
		return Jumbogram
	}
	b = b[:min(len(b), p.Len)]
	p.places = [3]place{afterFixedHeader, afterFixedHeader, afterFixedHeader}
	link, sealed := offNextHeader, false
	for isExtension(p.Proto) && p.Fragment != LaterFragment {
		at := p.Upper
		if p.headers == MaxHeaders {
			return LongChain
		}
		if at+8 > len(b) || p.Proto == protoHopByHop && at != HeaderLen {
			return Malformed
		}
		size := (int(b[at+1]) + 1) * 8
		switch p.Proto {
		case protoFragment:
			size, sealed = 8, true
			p.Fragment, p.FragmentID = FirstFragment, binary.BigEndian.Uint32(b[at+4:])
			if binary.BigEndian.Uint16(b[at+2:])>>3 != 0 {
				p.Fragment = LaterFragment
			}
		case protoAH:
			size, sealed, p.Auth = (int(b[at+1])+2)*4, true, true
		}
		if at+size > MaxChain {
			return LongChain
		}
		if at+size > len(b) {
			return Malformed
		}
		if !sealed {
			next := place{link: uint16(at), at: uint16(at + size)}
			if p.Proto != protoRouting {
				here := place{link: uint16(link), at: uint16(at), join: true}
				if why := p.scan(b[:at+size], &here, monitorType); why != None {
					return why
				}
				if p.Proto == protoHopByHop {
					p.places[HopByHop] = here
				} else {
					next = here
				}
			}
			if p.Proto == protoRouting && p.routing == 0 {
				p.routing = uint16(at)
			}
			p.places[EndToEnd] = next
			if p.routing == 0 {
				p.places[Segment] = next
			}
		}
		p.headers++
		link, p.Upper, p.Proto = at, at+size, b[at]
	}
	return None
}

// scan reads the options of the header at h, which ends b.
func (p *Packet) scan(b []byte, h *place, monitorType uint8) Reason {
	tlvs, options := 0, 0
	for i := int(h.at) + 2; i < len(b); tlvs++ {
		size := tlvLen(b[i:])
		switch {
		case tlvs == maxTLVs:
			return LongChain
		case size == 0:
			return Malformed
		case b[i] == typeJumbo:
			return Jumbogram
		case !isMarking(b[i:i+size], monitorType):
		case p.option != 0:
			p.twice = true
		default:
			p.option, p.holder, p.Scope = uint16(i), *h, EndToEnd
			if p.Proto == protoHopByHop {
				p.Scope = HopByHop
			} else if b[h.at] == protoRouting {
				p.Scope = Segment
			}
		}
		if !isPadding(b[i]) {
			options++
		}
		i += size
	}
	h.full = options >= maxOptions || tlvs+2 > maxTLVs
	return None
}

// isMarking reports whether an option is one of the two. Every experiment may use the Flow
// Monitor option's default type, so an option of that type must have one of the layouts too.
func isMarking(o []byte, monitorType uint8) bool {
	if len(o) < altMarkLen || o[0] != TypeAltMark && o[0] != monitorType {
		return false
	}
	hti := o[altMarkLen-1]
	return o[0] != TypeMonitor || hti == htiMonitor && len(o) >= monitorLen || hti == 0 && len(o) == altMarkLen
}

func isPadding(typ uint8) bool { return typ == typePad1 || typ == typePadN }

// tlvLen returns the size of the option that starts b, or 0 if it overruns b.
func tlvLen(b []byte) int {
	if b[0] == typePad1 {
		return 1
	}
	if len(b) < 2 || 2+int(b[1]) > len(b) {
		return 0
	}
	return 2 + int(b[1])
}
