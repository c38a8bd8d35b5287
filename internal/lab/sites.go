package lab

import "fmt"

// Sites is a chain whose core links are the underlay of a VPN, which carries both versions of IP.
//
//	Sender ── Source ══ First ══ Transit ══ Second ══ End ── Receiver
//	             wg1 ┄┄┄ Near ┄┄┄ wg1   wg2 ┄┄┄ Far ┄┄┄ wg2
type Sites struct {
	*Chain
	Near, Far *WireGuard

	options WireGuardOptions
}

// NewSites builds the chain and its tunnels, whose Number it chooses. It starts no agent.
func NewSites(t T, chain ChainOptions, o WireGuardOptions) *Sites {
	t.Helper()
	s := &Sites{Chain: NewChain(t, chain), options: o}
	s.AddIPv4()
	s.Connect()
	return s
}

// Connect makes the tunnels and their routes. Call it again after both have been deleted.
func (s *Sites) Connect() {
	s.t.Helper()
	connect := func(k *Link, number uint8) *WireGuard {
		o := s.options
		o.Number = number
		w := k.WireGuard(o)
		w.A.Route(ReceiverPrefix, ReceiverPrefix4)
		w.B.Route(SenderPrefix, SenderPrefix4)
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
