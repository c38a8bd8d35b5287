package analyze

import (
	"fmt"
	"net/netip"

	"github.com/gopacket/gopacket/layers"

	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
)

// noScope is above every scope.
const noScope = option.Segment + 1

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
	hidden  option.Scope
	scratch [option.MaxChain]byte
}

func (p *packet) key() record.FlowKey {
	return record.FlowKey{Origin: p.mark.Origin, ID: p.mark.FlowID}
}

func (p *packet) addresses() (src, dst netip.Addr) {
	return netip.AddrFrom16(p.ip.Src()), netip.AddrFrom16(p.ip.Dst())
}

// match selects the packet's 5-tuple.
func (p *packet) match() acl.Match {
	src, dst := p.addresses()
	return acl.Match{
		Src: netip.PrefixFrom(src, 128), Dst: netip.PrefixFrom(dst, 128),
		Proto: acl.Only(uint16(p.Proto)), SrcPort: acl.Only(p.SrcPort), DstPort: acl.Only(p.DstPort),
	}
}

// links gives the header of each link type that a capture may have. 12 and 14 are raw IP in old files.
var links = map[layers.LinkType]option.Link{
	layers.LinkTypeEthernet: option.Ethernet, layers.LinkTypeLinuxSLL: option.Cooked, layers.LinkTypeLinuxSLL2: option.Cooked2,
	layers.LinkTypeNull: option.Loopback, layers.LinkTypeLoop: option.Loopback,
	layers.LinkTypeRaw: option.NoLink, layers.LinkTypeIPv4: option.NoLink, layers.LinkTypeIPv6: option.NoLink, 12: option.NoLink, 14: option.NoLink,
}

// unframe notes where a frame was captured, and returns its IPv6 packet, or nil if it has none.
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

// parse reports whether an IPv6 packet is marked.
func (p *packet) parse(ip option.IP, snapped bool, monitorType uint8) bool {
	p.ip, p.hidden = ip, noScope
	if p.Parse(ip, monitorType); p.Marked() {
		p.Read(ip, &p.mark)
		return true
	}
	if !snapped || p.Problem != option.Malformed || len(ip) >= len(p.scratch) {
		return false
	}
	// The snap length cuts a header. The option is good if what we use of it
	// reads the same whatever the missing bytes are.
	var marks [2]option.Mark
	found := 0
	unread := p.FirstUnread(ip)
	for i, filler := range [...]byte{0xff, 0} {
		for j := copy(p.scratch[:], ip); j < len(p.scratch); j++ {
			p.scratch[j] = filler
		}
		if p.Parse(p.scratch[:], monitorType); p.Marked() {
			p.Read(p.scratch[:], &marks[i])
			found++
		}
	}
	a, b := &marks[0], &marks[1]
	if found == 2 && a.FlowID == b.FlowID && a.L == b.L && a.D == b.D && a.Monitor == b.Monitor &&
		a.Origin == b.Origin && a.P == b.P && a.Sequence == b.Sequence {
		p.mark = *b
		return true
	}
	p.hidden = unread
	return false
}
