package datapath

import (
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/gaps"
	"github.com/altmark/altmark/internal/datapath/links"
	"github.com/altmark/altmark/internal/datapath/loop"
	"github.com/altmark/altmark/timesync"
)

// linger is how long the rules of a flow that has gone stay. Its connections leave the
// loop in order meanwhile, whereas a packet that is not steered would overtake those there.
const linger = 30 * time.Millisecond

// setup is a configuration without its flows, in the forms that the parts take.
type setup struct {
	node  config.Node
	allow []netip.Prefix
	loops *loop.Settings
}

func setupOf(cfg *config.Agent) *setup {
	n := &cfg.Node
	return &setup{node: *n, allow: cfg.Tunnel.Allow, loops: &loop.Settings{
		Period: n.Period, ReadDelay: n.ReadDelay, FlowTimeout: n.FlowTimeout, Expected: expectedPeriods(cfg),
		Exempt: exempt(cfg), MonitorType: n.MonitorType, Invert: n.InvertColour, PathCheck: n.PathCheck, TunnelPort: cfg.Tunnel.Port,
	}}
}

// Apply changes what differs from the running configuration, and loses no
// packet in doing so. After an error the old configuration is still running. The
// node's ID, its max_flows and the [datapath] table stay as Open had them.
func (e *Engine) Apply(cfg *config.Agent) error {
	e.changing.Lock()
	defer e.changing.Unlock()
	if err := links.Check(&cfg.Node); err != nil {
		return err
	}
	next, change := setupOf(cfg), e.flows.Prepare(cfg)
	steered := change.Set
	if e.offload != nil {
		steered = steered.After(e.flows.Current())
	}
	// The kernel comes first, since it can refuse. A packet that it steers for a flow that is not yet committed goes on unmarked.
	if err := e.install(next, steered); err != nil {
		if e.applied != nil {
			if again := e.install(e.applied, e.flows.Current()); again != nil {
				e.log.Error("cannot restore all of the old configuration; periods are partial until that succeeds", "err", again)
			}
			e.loops.Recall()
		}
		return err
	}
	e.flows.Commit(change)
	e.loops.Recall()
	e.applied = next
	if steered != change.Set {
		time.Sleep(linger)
		e.links.Steer(change.Set)
	}
	e.awaitTunnels()
	return nil
}

// install gives a setup to the kernel and to the loops, and has the kernel steer the flows.
func (e *Engine) install(to *setup, set *flows.Set) error {
	s := to.loops
	err := errors.Join(e.kernel.SetExpected(s.Expected), e.kernel.SetExempt(s.Exempt), e.kernel.SetAllowed(to.allow))
	if now := timesync.Monotonic(); !s.CountsLike(e.loops.Settings()) {
		// Packets before and after this instant are counted by different rules.
		e.gaps.Add(now, now+int64(links.InFlight), gaps.Recounted)
	}
	e.kernel.Configure(bpf.Settings{
		Period: s.Period, ReadDelay: s.ReadDelay, MonitorType: s.MonitorType, Invert: s.Invert, DropForeign: to.node.DropForeign, TunnelPort: s.TunnelPort,
	})
	e.loops.Configure(s)
	lengths := slices.Compact(slices.Sorted(maps.Values(s.Expected)))
	e.lengths.Store(new(slices.Concat(lengths, []time.Duration{s.Period})))
	return errors.Join(err, e.unsent.Follow(set), e.links.Apply(to.node, set))
}

// expectedPeriods lists the AltMark flows whose period is not the node's. A
// flow that is configured here has the same period when another node marks it.
func expectedPeriods(cfg *config.Agent) map[uint32]time.Duration {
	periods := map[uint32]time.Duration{}
	for i := range cfg.Flows {
		if f := &cfg.Flows[i]; f.Option == config.AltMark && !f.Generated && f.Period != cfg.Node.Period {
			periods[f.ID] = f.Period
		}
	}
	for _, x := range cfg.Expect {
		periods[x.ID] = x.Period
	}
	return periods
}

// exempt lists the endpoints of the clocks and of the reports, which the measurement itself rests on.
func exempt(cfg *config.Agent) (endpoints []netip.AddrPort) {
	const ntp, ptpEvent, ptpGeneral, notify = 123, 319, 320, 9341
	ports := []uint16{ntp, ptpEvent, ptpGeneral, notify}
	if cfg.Notify != nil {
		ports = append(ports, cfg.Notify.Port)
	}
	for _, c := range cfg.Report.Collectors {
		if addr, err := netip.ParseAddr(c.Host); err == nil {
			endpoints = append(endpoints, netip.AddrPortFrom(addr.WithZone(""), c.Port))
		} else {
			ports = append(ports, c.Port) // a name's addresses can change at any time
		}
	}
	for _, port := range ports {
		endpoints = append(endpoints, netip.AddrPortFrom(netip.IPv6Unspecified(), port))
	}
	return endpoints
}
