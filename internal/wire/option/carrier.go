package option

// Carrier says where a mark rides. Its methods are all that a packet loop needs
// to know of the difference, so a new carrier is a new case in each of them.
type Carrier struct {
	Scope Scope
	// Outer puts the options header behind an outer IPv6 header (RFC 9343, section
	// 2.1), and leaves the packet as it is. Otherwise the packet itself gets that header.
	Outer bool
}

// Growth returns the number of bytes that Add puts before a packet.
func (c Carrier) Growth(m *Mark) int {
	if c.Outer {
		return HeaderLen + m.Growth()
	}
	return m.Growth()
}

// Refuses says why the packet cannot grow by so many bytes in this way, or None.
func (c Carrier) Refuses(p *Packet, growth int) Reason {
	if c.Outer {
		return None
	}
	return p.CanInsert(c.Scope, growth)
}

// Add marks the packet at buf[start:], which then starts c.Growth(m) bytes earlier.
// t has the addresses for an Outer carrier.
func (c Carrier) Add(p *Packet, buf []byte, start int, t *Tunnel, m *Mark, monitorType uint8) {
	if c.Outer {
		p.Wrap(buf, start, t, c.Scope, m, monitorType)
	} else {
		p.Insert(buf, start, c.Scope, m, monitorType)
	}
}

// Template writes the options header that Add gives a packet without extension headers,
// but with no Next Header. It returns that header's protocol number and size.
func (c Carrier) Template(b []byte, m *Mark, monitorType uint8) (proto uint8, size int) {
	writeHeader(b[:m.Growth()], 0, m, monitorType)
	return headerProto(c.Scope), m.Growth()
}

// Carrier returns the carrier of a Marked packet. ownsOuter says whether an
// outer header with these addresses is the node's to add or to take off.
func (p *Packet) Carrier(ip IP, ownsOuter func(Tunnel) bool) Carrier {
	return Carrier{Scope: p.Scope, Outer: p.Wrapped(ip) && ownsOuter(ip.Endpoints())}
}

// Inner returns the offset of the packet that the sender sent, within a packet with this carrier.
func (c Carrier) Inner(p *Packet) int {
	if c.Outer {
		return p.Upper
	}
	return 0
}

// Remove undoes Add, and returns how many bytes later the packet now starts.
// keep is false if the packet must be dropped, to pass on congestion.
func (c Carrier) Remove(p *Packet, ip IP) (shrink int, keep bool) {
	switch {
	case c.Outer:
		return p.Upper, p.Unwrap(ip)
	case p.Auth: // the sender added the option, and the receiver checks it
		return 0, true
	}
	return p.Remove(ip), true
}
