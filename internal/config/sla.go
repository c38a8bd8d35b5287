package config

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
)

var (
	threshold = optional(duration(0, time.Hour, needsUnit))
	slaFields = []field[SLA]{
		bind("loss", optional(percentage), func(s *SLA) **float64 { return &s.Loss }),
		bind("delay", threshold, func(s *SLA) **time.Duration { return &s.Delay }),
		bind("jitter", threshold, func(s *SLA) **time.Duration { return &s.Jitter }),
		bind("raise", integer[int](1, 100_000), func(s *SLA) *int { return &s.Raise }),
		bind("clear", integer[int](1, 100_000), func(s *SLA) *int { return &s.Clear }),
		bind("silence", integer[int](0, 100_000), func(s *SLA) *int { return &s.Silence }),
		bind("webhook", httpURL, func(s *SLA) *string { return &s.Webhook }),
	}
	flowSLASection = section[SLA]{heading: "[flow.sla]", fields: slaFields, tables: []string{"switch"}}
	slaSection     = section[SLA]{heading: "[[sla]]", fields: slices.Concat(
		[]field[SLA]{bind("flow", flowName, func(s *SLA) *string { return &s.Flow })}, slaFields)}
)

var switchSection = section[Switch]{heading: "[flow.sla.switch]", fields: []field[Switch]{
	bind("route", anyPrefix, func(s *Switch) *netip.Prefix { return &s.Route }),
	bind("table", integer[int](1, math.MaxUint32), func(s *Switch) *int { return &s.Table }),
	bind("via", unicast, func(s *Switch) *netip.Addr { return &s.Via }),
	bind("dev", interfaceName, func(s *Switch) *string { return &s.Dev }),
	bind("segments", sequenceOf(unicast6), func(s *Switch) *[]netip.Addr { return &s.Segments }),
	bind("hold_down", duration(0, 30*day, inSeconds), func(s *Switch) *time.Duration { return &s.HoldDown }),
	bind("revert", duration(0, 30*day, inSeconds), func(s *Switch) *time.Duration { return &s.Revert }),
}}

// maxSegments is as many as a Routing header's length field can count.
const maxSegments = 127

func (r *reader) sla(t *table, keys section[SLA]) *SLA {
	s := &SLA{Raise: 2, Clear: 3, Silence: 3}
	keys.read(r, t, s)
	return s
}

// flowSLA reads [flow.sla] and its switch, if the flow has them.
func (r *reader) flowSLA(flow *table, f *Flow) {
	if !flow.has("sla") {
		return
	}
	t, _ := r.merged(flow, "sla")
	f.SLA = r.sla(t, flowSLASection)
	if f.Model == record.ModelCollector && flow.sound("model", "sla") {
		r.mistake(t.at, `this node sees the flow's results only with model = "source" or "end"; otherwise put an [[sla]] table in the collector's file`)
	}
	t, present := r.merged(t, "switch")
	if !present {
		return
	}
	s := &Switch{Route: f.Match.Dst, Table: 254, HoldDown: time.Minute}
	if f.TunnelTo.IsValid() {
		s.Route = netip.PrefixFrom(f.TunnelTo, f.TunnelTo.BitLen())
	}
	switchSection.read(r, t, s)
	f.SLA.Switch = s
	if !s.Route.IsValid() && flow.sound("dst", "tunnel_to") {
		r.require(t, "route", "the flow has no dst or tunnel_to, so name the route to move")
	}
	switch {
	case !t.sound("via", "segments"):
	case !s.Via.IsValid() && len(s.Segments) == 0:
		r.mistake(t.at, "the standby path is missing: set via, segments or both")
	case s.Via.Is4() && (s.Route.Addr().Is6() || len(s.Segments) > 0):
		r.blame(t, "via", "an IPv6 route, or one with segments, needs an IPv6 next hop")
	case s.Via.Is6() && s.Via.IsLinkLocalUnicast() && !t.has("dev"):
		r.blame(t, "via", "a link-local next hop needs dev")
	case len(s.Segments) > maxSegments:
		r.blame(t, "segments", "use %d segments at most", maxSegments)
	}
}
