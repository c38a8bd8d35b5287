package loop

import (
	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/wire/option"
)

const fragmentSlots = 1024

// classifier finds the flow that a packet belongs to.
type classifier struct {
	registry *flows.Registry

	// For the batch in hand.
	settings *Settings
	flows    *flows.Set
	mono     int64

	// For the packet in hand.
	packet, inner option.Packet
	key           acl.Key
	first         *fragment // of its datagram, if that is known

	learned   sweptMap[flows.LearnKey, *flows.Flow]
	fragments [fragmentSlots]fragment
}

// fragment remembers the flow of a datagram's first fragment. It may be nil.
type fragment struct {
	datagram uint64
	flow     *flows.Flow
	refusal  reason // why that was not wrapped, if so
}

// parse reads a packet that may have a mark in any carrier.
func (c *classifier) parse(p *option.Packet, ip option.IP) {
	p.Parse(ip, c.settings.MonitorType)
	p.FindGeneve(ip, c.settings.TunnelPort)
}

// classify finds the flow of c.packet. Where SRv6 has put an outer header on
// the packet that matched, inner is that packet's offset.
func (c *classifier) classify(ip option.IP) (fl *flows.Flow, inner int) {
	p := &c.packet
	c.setKey(ip, p)
	c.first = nil
	var slot *fragment
	var datagram uint64
	if p.Fragment != option.Whole {
		datagram = option.Mix(ip.HashHosts(), uint64(p.FragmentID))
		slot = &c.fragments[datagram>>32%fragmentSlots]
		if p.Fragment == option.LaterFragment && slot.datagram == datagram && (slot.flow == nil || !slot.flow.Dead()) {
			c.first = slot
			return slot.flow, 0
		}
	}
	if fl = c.flows.Find(&c.key); fl == nil && p.Routed() {
		inner = c.carriedKey(ip)
		fl = c.flows.Find(&c.key)
	}
	if p.Fragment == option.FirstFragment {
		if fl != nil && fl.Learns() {
			if child := c.learn(fl); child != nil {
				fl = child
			}
		}
		*slot, c.first = fragment{datagram: datagram, flow: fl}, slot
	}
	return fl, inner
}

func (c *classifier) setKey(ip option.IP, p *option.Packet) {
	if c.key.Set(new(ip.Src()), new(ip.Dst()), ip.DSCP(), p.Proto, p.SrcPort, p.DstPort); !p.HasPorts {
		c.key.ClearPorts()
	}
	if ip.Is4() {
		c.key.SetIPv4()
	}
}

// carriedKey sets c.key to what c.packet carries: an inner packet, whose offset
// it returns, or else its own last segment.
func (c *classifier) carriedKey(ip option.IP) (inner int) {
	// IPv4 is taken up only from the agents' own tunnels.
	if carried := c.packet.Tunnelled(ip); carried.HasHeader() && (!carried.Is4() || !c.packet.Routed()) {
		if c.inner.Parse(carried, c.settings.MonitorType); c.inner.Problem == option.None {
			c.setKey(carried, &c.inner)
			return c.packet.Upper
		}
	} else if last := c.packet.LastSegment(ip); last != nil {
		c.key.SetDst(last)
	}
	return 0
}

// learn returns the flow of c.key's 5-tuple under rule, or nil if the rule has its fill.
func (c *classifier) learn(rule *flows.Flow) *flows.Flow {
	key := flows.LearnKey{Rule: rule, Tuple: c.key.Tuple()}
	if f := c.learned.byKey[key]; f != nil && !f.Dead() {
		return f
	}
	// Another loop may have learned it, but looking would take the lock for every packet over the limit.
	if rule.Full() {
		return nil
	}
	f := c.registry.Learn(key, c.mono)
	if f != nil {
		c.learned.add(key, f)
	}
	return f
}
