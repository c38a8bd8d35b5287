package loop

import (
	"net/netip"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/wire/option"
)

// Settings are what the loops need of the configuration, but for the flows. They are never changed once shared.
type Settings struct {
	Period, ReadDelay, FlowTimeout time.Duration
	// Expected has the periods of the AltMark flows that do not have the node's.
	Expected map[uint32]time.Duration
	// Exempt are the TCP and UDP endpoints whose traffic is never steered. An unspecified address stands for any.
	Exempt      []netip.AddrPort
	TunnelPort  uint16
	MonitorType uint8
	Invert      bool
	PathCheck   bool
}

// PeriodOf returns the period of a flow whose option names none.
func (s *Settings) PeriodOf(id uint32) time.Duration {
	if len(s.Expected) > 0 {
		if period, ok := s.Expected[id]; ok {
			return period
		}
	}
	return s.Period
}

func (s *Settings) isExempt(address *option.Address, port uint16) bool {
	return slices.ContainsFunc(s.Exempt, func(e netip.AddrPort) bool {
		return e.Port() == port && (e.Addr().IsUnspecified() || e.Addr().As16() == *address)
	})
}

// CountsLike reports whether a packet is counted the same way under s and under o.
func (s *Settings) CountsLike(o *Settings) bool {
	for _, ids := range [...]map[uint32]time.Duration{s.Expected, o.Expected} {
		for id := range ids {
			if s.PeriodOf(id) != o.PeriodOf(id) {
				return false
			}
		}
	}
	return s.Period == o.Period && s.ReadDelay == o.ReadDelay && s.MonitorType == o.MonitorType && s.Invert == o.Invert && s.TunnelPort == o.TunnelPort
}

// Link is what a loop needs to know of an interface.
type Link struct {
	Name  string
	Index uint32
	MTU   int
	MAC   option.MAC
	VRF   uint32 // its index, or 0
	// KeepsInLoop is set if the kernel may not mark packets in place on it.
	KeepsInLoop bool
	// CutsBadly is set if it may damage an aggregate that has an options header. Only a tunnel's packets are then marked in place.
	CutsBadly bool
	// Virtual is set if it may pass an aggregate on without cutting it.
	Virtual bool
}

// LinkFault says why an interface cannot send. It completes "interface wan ...", and is empty if there is none.
type LinkFault string

// The faults.
const (
	Absent    LinkFault = "does not exist"
	Down      LinkFault = "is down"
	NoCarrier LinkFault = "has no carrier"
)

// Core is a configured core interface.
type Core struct {
	Name  string
	Index uint32 // 0 while it is Absent
	Fault LinkFault
}

// Machine is what the loops need to know of the interfaces and tunnels. It is never changed once shared.
type Machine struct {
	Links      map[uint32]*Link
	Cores      []Core
	HasEdge    bool
	HasVRFs    bool
	OwnTunnels map[option.Tunnel]struct{}
	// KernelTunnels are the operator's own ip6tnl devices. An unspecified address stands for any.
	KernelTunnels []flows.Endpoints
}

// Core returns the core interface with an index, or nil.
func (m *Machine) Core(index uint32) *Core {
	if i := slices.IndexFunc(m.Cores, func(c Core) bool { return c.Index == index }); i >= 0 && index != 0 {
		return &m.Cores[i]
	}
	return nil
}

// FaultOf returns the fault of the core interface with a name.
func (m *Machine) FaultOf(name string) LinkFault {
	if i := slices.IndexFunc(m.Cores, func(c Core) bool { return c.Name == name }); i >= 0 {
		return m.Cores[i].Fault
	}
	return ""
}

func (m *Machine) isOwnTunnel(t option.Tunnel) bool {
	_, own := m.OwnTunnels[t]
	return own
}

// agentUnwraps reports whether a tunnel is none of the operator's own ip6tnl devices.
func (m *Machine) agentUnwraps(t option.Tunnel) bool {
	return !slices.ContainsFunc(m.KernelTunnels, func(k flows.Endpoints) bool {
		return (k.From.IsUnspecified() || k.From.As16() == t.From) && (k.To.IsUnspecified() || k.To.As16() == t.To)
	})
}
