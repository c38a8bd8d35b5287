package option

// Carrier says where a mark rides. Its methods are all that a packet loop needs
// to know of the difference, so a new carrier is a new case in each of them.
type Carrier struct {
	// Port, unless it is 0, makes an Outer carrier Geneve to that UDP port. Four then puts that in IPv4.
	Port uint16
	Four bool

	Scope Scope
	// Outer puts the mark behind an outer header (RFC 9343, section 2.1), and
	// leaves the packet as it is. Otherwise the packet itself gets an options header.
	Outer bool
}

// Growth returns the number of bytes that Add puts before a packet.
func (c Carrier) Growth(m *Mark) int {
	switch {
	case c.Port != 0:
		return c.outerLen() + geneveLen + m.Len() - 2
	case c.Outer:
		return HeaderLen + m.Growth()
	}
	return m.Growth()
}

// LeastMTU returns the size of marked packet that every path takes.
func (c Carrier) LeastMTU() int { return LeastMTU(c.Four) }

// Refuses says why the packet cannot grow by so many bytes in this way, or None.
func (c Carrier) Refuses(p *Packet, ip IP, growth int) Reason {
	switch {
	case !c.Outer && p.four:
		return Malformed
	case !c.Outer:
		return p.CanInsert(c.Scope, growth)
	case p.Len+growth > 0xFFFF:
		return Jumbogram
	case c.Port == 0:
	case growth > c.outerLen()+geneveLen+maxGeneveData:
		return LongChain
	case ip.FromNeighbour():
		return Neighbourly
	case p.cut && !c.Four && !p.hasChecksum(ip):
		return Jumbogram // the outer checksum needs bytes that are not here
	}
	return None
}

// Add marks the packet at buf[start:], which then starts c.Growth(m) bytes earlier.
// t has the addresses for an Outer carrier.
func (c Carrier) Add(p *Packet, buf []byte, start int, t *Tunnel, m *Mark, monitorType uint8) {
	switch {
	case c.Port != 0:
		c.addGeneve(p, buf, start, t, m, c.sourcePort(p.entropy(buf[start:])), c.Port)
	case c.Outer:
		p.Wrap(buf, start, t, c.Scope, m, monitorType)
	default:
		p.Insert(buf, start, c.Scope, m, monitorType)
	}
}

// Template writes the options header that Add gives a packet without extension headers, but with no
// Next Header, or else the Geneve option. It returns the protocol number that comes before it, and its size.
func (c Carrier) Template(b []byte, m *Mark, monitorType uint8) (proto uint8, size int) {
	if c.Port != 0 {
		h := make([]byte, geneveLen-udpLen+m.Len()-2)
		writeGeneve(h, 0, c.Scope, m)
		return protoUDP, copy(b, h[8:])
	}
	writeHeader(b[:m.Growth()], 0, m, monitorType)
	return headerProto(c.Scope), m.Growth()
}

// Carrier returns the carrier of a Marked packet. ownsOuter says whether an
// outer IPv6 header with these addresses is the node's to add or to take off.
func (p *Packet) Carrier(ip IP, ownsOuter func(Tunnel) bool) Carrier {
	if p.InGeneve() {
		return Carrier{Scope: p.Scope, Outer: true, Port: p.DstPort, Four: p.four}
	}
	return Carrier{Scope: p.Scope, Outer: p.Wrapped(ip) && ownsOuter(ip.Endpoints())}
}

// Inner returns the offset of the packet that the sender sent, within a packet with this carrier.
func (c Carrier) Inner(p *Packet) int {
	if c.Outer {
		return p.innerAt()
	}
	return 0
}

// Admits reports whether Remove may be given the packet. A Geneve one must hold a whole packet of the version that it names, from beyond the link.
func (c Carrier) Admits(p *Packet, ip IP) bool {
	if c.Port == 0 {
		return true
	}
	inner, named := ip[p.innerAt():min(len(ip), p.Len)], ip[p.Upper+udpLen+2:]
	return inner.HasHeader() && inner.EtherType() == uint16(named[0])<<8|uint16(named[1]) && !inner.FromNeighbour()
}

// Remove undoes Add, and returns how many bytes later the packet now starts.
// keep is false if the packet must be dropped, to pass on congestion.
func (c Carrier) Remove(p *Packet, ip IP) (shrink int, keep bool) {
	switch {
	case c.Outer:
		return p.innerAt(), p.Unwrap(ip)
	case p.Auth: // the sender added the option, and the receiver checks it
		return 0, true
	}
	return p.Remove(ip), true
}
