package analyze

import (
	"fmt"
	"net/netip"

	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
)

// noScope is above every scope.
const noScope = option.Segment + 1

// geneveTold is how many bytes of a datagram tell whether it has a mark: the headers of UDP, of Geneve and of its option.
const geneveTold = 8 + 8 + 4

// tap is the place in a node at which a packet was captured. One file can show a packet at several.
type tap struct {
	port, ifindex uint32
	vlan          uint16
	outgoing      bool
}

// way tells the two directions of a link apart: the opposite one has from and to swapped.
type way struct{ from, to [16]byte }

// packet is a marked packet.
type packet struct {
	time int64
	tap  tap
	way  way
	ip   option.IP // as far as captured
	option.Packet
	mark option.Mark
	// hidden is the first scope in which the snap length may hide an option, or noScope.
	hidden         option.Scope
	hiddenInGeneve bool // it may hide one in Geneve
	scratch        [option.MaxChain]byte
}

func (p *packet) key() record.FlowKey {
	return record.FlowKey{Origin: p.mark.Origin, ID: p.mark.FlowID}
}

// match selects the packet's 5-tuple. For Geneve, and for IPv4 within IPv6, it is that of the packet within, if that was captured.
func (p *packet) match() acl.Match {
	ip, headers := p.ip, p.Packet
	if inner := p.inner(); inner.HasHeader() && (p.InGeneve() || inner.Is4()) {
		ip = inner
		headers.Parse(inner, option.TypeMonitor)
	}
	host := func(a option.Address) netip.Prefix {
		addr := netip.AddrFrom16(a)
		if ip.Is4() {
			addr = addr.Unmap()
		}
		return netip.PrefixFrom(addr, addr.BitLen())
	}
	return acl.Match{
		Src: host(ip.Src()), Dst: host(ip.Dst()),
		Proto: acl.Only(uint16(headers.Proto)), SrcPort: acl.Only(headers.SrcPort), DstPort: acl.Only(headers.DstPort),
	}
}

// inner returns what was captured of the packet within a tunnel's, or nil.
func (p *packet) inner() option.IP {
	if p.Problem != option.None || (option.Carrier{Outer: true}).Inner(&p.Packet) > len(p.ip) {
		return nil
	}
	return p.Tunnelled(p.ip)
}

// isCheck reports whether the packet only checks a tunnel. Where its end is cut off, the FlowMonID has to tell.
func (p *packet) isCheck() bool {
	if p.mark.FlowID != 0 {
		return false
	}
	if len(p.ip) < p.Len {
		return p.InGeneve() || p.Proto == option.ProtoIPv6
	}
	return p.CheckData(p.ip) != nil
}

// links gives the header of each link type that a capture may have. 12 and 14 are raw IP in old files.
var links = map[layers.LinkType]option.Link{
	layers.LinkTypeEthernet: option.Ethernet, layers.LinkTypeLinuxSLL: option.Cooked, layers.LinkTypeLinuxSLL2: option.Cooked2,
	layers.LinkTypeNull: option.Loopback, layers.LinkTypeLoop: option.Loopback,
	layers.LinkTypeRaw: option.NoLink, layers.LinkTypeIPv4: option.NoLink, layers.LinkTypeIPv6: option.NoLink, 12: option.NoLink, 14: option.NoLink,
}

// unframe notes where a frame was captured, and returns its IP packet, or nil if it has none.
func (p *packet) unframe(f *frame) (option.IP, error) {
	link, known := links[f.link]
	if !known {
		return nil, fmt.Errorf("link type %d is not supported: capture as Ethernet, Linux cooked or raw IP", f.link)
	}
	passage, ip := link.Open(f.data)
	p.tap = tap{port: uint32(f.InterfaceIndex), ifindex: passage.Ifindex, vlan: passage.VLAN, outgoing: passage.Outgoing}
	p.way = way{passage.From, passage.To}
	return ip, nil
}

// parse reports whether a packet is marked.
func (p *packet) parse(ip option.IP, snapped bool, o *Options) bool {
	p.ip, p.hidden, p.hiddenInGeneve = ip, noScope, false
	switch {
	case p.find(ip, o, &p.mark):
		return true
	case !snapped || len(ip) >= len(p.scratch):
		return false
	case p.Problem == option.Malformed:
		unread := p.FirstUnread(ip)
		if found, sure := p.findCut(o); found && sure {
			return true
		}
		p.hidden, p.hiddenInGeneve = unread, true
	case p.Proto == unix.IPPROTO_UDP && p.Fragment == option.Whole && (!p.HasPorts || p.DstPort == o.TunnelPort):
		untold := len(ip) < p.Upper+geneveTold
		found, sure := p.findCut(o)
		if found && sure {
			return true
		}
		p.hiddenInGeneve = found || untold
	}
	return false
}

// find parses the packet, and reads its mark if it has one.
func (p *packet) find(ip option.IP, o *Options, m *option.Mark) bool {
	p.Parse(ip, o.MonitorType)
	if p.FindGeneve(ip, o.TunnelPort); !p.Marked() {
		return false
	}
	p.Read(ip, m)
	return true
}

// findCut is find for a packet whose headers the snap length cuts. The mark is
// sure if what we use of it reads the same whatever the missing bytes are.
func (p *packet) findCut(o *Options) (found, sure bool) {
	var marks [2]option.Mark
	found = true
	for i, filler := range [...]byte{0xff, 0} {
		for j := copy(p.scratch[:], p.ip); j < len(p.scratch); j++ {
			p.scratch[j] = filler
		}
		found = p.find(p.scratch[:], o, &marks[i]) && found
	}
	a, b := &marks[0], &marks[1]
	p.mark = *b
	return found, a.FlowID == b.FlowID && a.L == b.L && a.D == b.D && a.Monitor == b.Monitor &&
		a.Origin == b.Origin && a.P == b.P && a.Sequence == b.Sequence
}
