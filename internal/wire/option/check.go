package option

import "encoding/binary"

// CheckMagic begins the CheckLen bytes of data that end an echo which checks a path, and its answer. Neither is ever marked or counted.
const (
	CheckMagic = "altmark?"
	CheckLen   = 24
)

// typeIgnored is an experimental type that every node skips (RFC 4727), and that no mark has.
const typeIgnored = 0x3E

// CheckHeader returns an options header of a size, for such an echo. The kernel fills in its Next Header.
func CheckHeader(size int) []byte {
	b := make([]byte, size)
	b[1], b[2], b[3] = uint8(size/8-1), typeIgnored, uint8(size-4)
	return b
}

// CheckData returns the data of a packet that ends as a check does, or nil.
func (p *Packet) CheckData(ip IP) []byte {
	if p.Problem != None || p.cut || p.Len-CheckLen < p.Upper+icmpHeaderLen || string(ip[p.Len-CheckLen:][:len(CheckMagic)]) != CheckMagic {
		return nil
	}
	return ip[p.Len-CheckLen : p.Len]
}

// Echo returns an ICMP echo, or its answer, with a check's data. The kernel adds the checksum for IPv6.
func Echo(four, answer bool, data []byte) []byte {
	// A firewall tracks one connection for each identifier. The data tells the echoes apart.
	b := append([]byte{icmpEchoRequest, 0, 0, 0, 0xA1, 0x7A, data[CheckLen-5], data[CheckLen-4]}, data...)
	switch {
	case four && answer:
		b[0] = icmp4EchoReply
	case four:
		b[0] = icmp4EchoRequest
	case answer:
		b[0] = icmpEchoReply
	}
	if four {
		binary.BigEndian.PutUint16(b[2:], ^sum(0, b))
	}
	return b
}

// Check returns a packet that checks a tunnel whose packets grow by so much: an
// echo between its ends, under a mark with the FlowMonID 0. Its end node answers.
func (c Carrier) Check(t *Tunnel, growth int, monitorType uint8, data []byte) IP {
	var m Mark
	for _, m = range []Mark{{}, {Monitor: true}, {Monitor: true, Ext: ExtPrevious | ExtTimestamp}} {
		if c.Growth(&m) >= growth {
			break
		}
	}
	p, buf := t.echoAfter(c.Growth(&m), false, data)
	c.Add(p, buf, c.Growth(&m), t, &m, monitorType)
	return buf
}

// Answer returns the answer to a Geneve check that came from a port. t is the way back.
func (c Carrier) Answer(t *Tunnel, port uint16, data []byte) IP {
	var m Mark
	p, buf := t.echoAfter(c.Growth(&m), true, data)
	c.addGeneve(p, buf, c.Growth(&m), t, &m, c.Port, port)
	return buf
}

// Datagram returns the payload of a Geneve packet that this package has made.
func (c Carrier) Datagram(ip IP) []byte { return ip[c.outerLen()+udpLen:] }

// echoAfter returns a buffer with some room, and then an echo between the tunnel's ends.
func (t *Tunnel) echoAfter(room int, answer bool, data []byte) (*Packet, []byte) {
	four, proto := Is4(&t.To), uint8(ProtoICMP)
	head := Carrier{Four: four}.outerLen()
	buf := append(make([]byte, room+head), Echo(four, answer, data)...)
	ip := IP(buf[room:])
	if four {
		proto = ProtoICMP4
	}
	if t.writeHeader(ip, 0, 0, proto, len(ip)); !four {
		binary.BigEndian.PutUint16(ip[head+2:], icmpChecksum(ip, head))
	}
	var p Packet
	p.Parse(ip, 0)
	return &p, buf
}

// IsEchoAnswer reports whether a raw ICMP socket has received an echo's answer. One of IPv4 gives the IP header too.
func IsEchoAnswer(b []byte, four bool) bool {
	if !four {
		return len(b) > 0 && b[0] == icmpEchoReply
	}
	return IP(b).HasHeader() && len(b) > IP(b).header4Len() && b[IP(b).header4Len()] == icmp4EchoReply
}
