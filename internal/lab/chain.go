package lab

import (
	"cmp"
	"time"
)

// The chain's hosts have these addresses, with or without ChainOptions.Probe.
const (
	SenderAddr     = "2001:db8:1::1"
	SenderPrefix   = "2001:db8:1::/64"
	ReceiverAddr   = "2001:db8:2::2"
	ReceiverPrefix = "2001:db8:2::/64"
)

// ChainOptions are all optional.
type ChainOptions struct {
	// Probe makes the source and the end hosts: Sender is Source, and Receiver is End.
	Probe bool
	// Aggregates lets aggregates cross the core links whole, as between virtual machines.
	Aggregates bool
	Period     time.Duration // default 1 s
	CoreMTU    int           // default 1600
	EdgeMTU    int           // default 1500
}

// Chain is the lab that the package's comment draws. Source, Transit and End
// have the IDs 1, 2 and 3.
type Chain struct {
	*Lab
	Sender, Source, Transit, End, Receiver *Node
	// First and Second are the core links, each with a wire. They point towards Receiver.
	First, Second *Link
	// Entry and Exit are the edge links, in the same direction; nil with Probe.
	Entry, Exit *Link
}

// NewChain builds the chain and its routes. It starts nothing.
func NewChain(t T, o ChainOptions) *Chain {
	t.Helper()
	l := New(t)
	l.Period = cmp.Or(o.Period, l.Period)
	c := &Chain{Lab: l}
	first := LinkOptions{NameA: "wan", NameB: "west", MTU: cmp.Or(o.CoreMTU, 1600), Wire: true, Aggregates: o.Aggregates, Prefix: "2001:db8:a::/64"}
	second := LinkOptions{NameA: "east", NameB: "wan", MTU: first.MTU, Wire: true, Aggregates: o.Aggregates, Prefix: "2001:db8:b::/64"}
	if o.Probe {
		c.Source, c.Transit, c.End = l.Probe("source"), l.Router("transit"), l.Probe("end")
		c.Sender, c.Receiver = c.Source, c.End
		first.Prefix, second.Prefix = SenderPrefix, ReceiverPrefix
	} else {
		c.Source, c.Transit, c.End = l.Router("source"), l.Router("transit"), l.Router("end")
		c.Sender, c.Receiver = l.Host("sender"), l.Host("receiver")
		c.Entry = l.Link(c.Sender, c.Source, LinkOptions{NameA: "eth0", NameB: "lan", MTU: o.EdgeMTU, Prefix: SenderPrefix})
		c.Exit = l.Link(c.End, c.Receiver, LinkOptions{NameA: "lan", NameB: "eth0", MTU: o.EdgeMTU, Prefix: ReceiverPrefix})
	}
	c.First, c.Second = l.Link(c.Source, c.Transit, first), l.Link(c.Transit, c.End, second)
	l.AutoRoute()
	return c
}

// The chain's hosts and core links have these IPv4 addresses after AddIPv4.
const (
	SenderAddr4, SenderPrefix4     = "198.51.100.1", "198.51.100.0/24"
	ReceiverAddr4, ReceiverPrefix4 = "203.0.113.2", "203.0.113.0/24"
	SourceAddr4, EndAddr4          = "10.0.1.1", "10.0.2.2"
)

// AddIPv4 gives a chain without Probe its IPv4 addresses and routes too.
func (c *Chain) AddIPv4() {
	c.t.Helper()
	for subnet, k := range map[string]*Link{"198.51.100": c.Entry, "10.0.1": c.First, "10.0.2": c.Second, "203.0.113": c.Exit} {
		k.A.AddAddr(subnet + ".1/24")
		k.B.AddAddr(subnet + ".2/24")
	}
	for n, via := range map[*Node]string{c.Sender: "198.51.100.2", c.Source: "10.0.1.2", c.Transit: EndAddr4, c.End: "10.0.2.1", c.Receiver: "203.0.113.1"} {
		n.Route4("0.0.0.0/0", via)
	}
	c.Transit.Route4(SenderPrefix4, SourceAddr4)
}

// StartAgents starts all three agents: the source with the given TOML, and the
// others with the defaults of [Node.Agent].
func (c *Chain) StartAgents(sourceTOML string) (source, transit, end *Agent) {
	c.t.Helper()
	source, transit, end = c.Source.NewAgent(sourceTOML), c.Transit.NewAgent(""), c.End.NewAgent("")
	StartAll(end, transit, source)
	return source, transit, end
}
