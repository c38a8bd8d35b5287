package lab

import (
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
)

// The IPv4 addresses of the hosts of [Sites].
const (
	siteSender4, siteSenderPrefix4     = "198.51.100.1", "198.51.100.0/24"
	siteReceiver4, SiteReceiverPrefix4 = "203.0.113.2", "203.0.113.0/24"
)

// Sites is a chain whose core links are the underlay of a VPN, which carries both versions of IP.
//
//	Sender ── Source ══ First ══ Transit ══ Second ══ End ── Receiver
//	             wg1 ┄┄┄ Near ┄┄┄ wg1   wg2 ┄┄┄ Far ┄┄┄ wg2
type Sites struct {
	*Chain
	Near, Far *WireGuard
	// Receiver4 is the receiver's IPv4 address.
	Receiver4 netip.Addr

	options WireGuardOptions
}

// NewSites builds the chain and its tunnels, whose Number it chooses. It starts no agent.
func NewSites(t T, chain ChainOptions, o WireGuardOptions) *Sites {
	t.Helper()
	s := &Sites{Chain: NewChain(t, chain), Receiver4: netip.MustParseAddr(siteReceiver4), options: o}
	for _, n := range []*Node{s.Source, s.Transit, s.End} {
		n.Sysctl("net/ipv4/conf/all/forwarding", "1")
	}
	s.Entry.addHost4(siteSender4, "198.51.100.254")
	s.Exit.Reverse().addHost4(siteReceiver4, "203.0.113.254")
	s.Connect()
	return s
}

// addHost4 gives A an address in a /24, and B as its gateway.
func (k *Link) addHost4(host, gateway string) {
	k.A.Node.t.Helper()
	k.A.AddAddr(host + "/24")
	via := k.B.AddAddr(gateway + "/24")
	k.A.check(k.A.Node.Netlink.RouteAdd(&netlink.Route{LinkIndex: k.A.Index, Gw: via.AsSlice()}), "add a default route to")
}

// Connect makes the tunnels and their routes. Call it again after both have been deleted.
func (s *Sites) Connect() {
	s.t.Helper()
	connect := func(k *Link, number uint8) *WireGuard {
		o := s.options
		o.Number = number
		w := k.WireGuard(o)
		w.A.Route(ReceiverPrefix, SiteReceiverPrefix4)
		w.B.Route(SenderPrefix, siteSenderPrefix4)
		return w
	}
	s.Near, s.Far = connect(s.First, 1), connect(s.Second, 2)
	s.Near.A.Route(s.Far.B.Prefix.String(), s.Far.B4.String()+"/32")
	s.Far.B.Route(s.Near.A.Prefix.String(), s.Near.A4.String()+"/32")
}

// StartAgents starts all three agents, with the tunnels as their core. The end unwraps the source's UDP tunnel.
func (s *Sites) StartAgents(sourceTOML string) (source, transit, end *Agent) {
	s.t.Helper()
	source = s.Source.NewAgent("[node]\ncore = 'wg1'\nedge = 'lan'\n" + sourceTOML)
	transit = s.Transit.NewAgent("[node]\ncore = ['wg1', 'wg2']")
	end = s.End.NewAgent(fmt.Sprintf("[node]\ncore = 'wg2'\nedge = 'lan'\n[tunnel]\nallow = ['%v', '%v']", s.Near.A.Addr, s.Near.A4))
	StartAll(end, transit, source)
	return source, transit, end
}
