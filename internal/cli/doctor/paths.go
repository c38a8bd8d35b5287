package doctor

import (
	"context"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/cli/view"
	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/datapath/paths"
	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/wire/option"
)

// merging notes a flow that a Linux router's GRO can harm. No check can find such a router.
func (r *Report) merging(a *config.Agent) {
	i := slices.IndexFunc(a.Flows, func(f config.Flow) bool {
		return f.Scope == option.EndToEnd && !f.TunnelTo.IsValid() && f.Match.Proto.Covers(acl.Only(unix.IPPROTO_TCP))
	})
	if i >= 0 {
		r.add(Note, "flow "+a.Flows[i].Name, "a router with Linux 6.12 or later can drop the TCP that its GRO merges behind Destination Options",
			`if the path has one, use a tunnel or scope = "hop-by-hop"`)
	}
}

// paths prefers a running agent's findings, since only traffic shows which hosts of a prefix exist.
func (r *Report) paths(ctx context.Context, a *config.Agent, running *health.Status) {
	const check = "paths"
	var found *health.Paths
	switch {
	case len(a.Flows) == 0 && (running == nil || running.Flows == 0):
		return
	case !a.Node.PathCheck && (running == nil || running.Paths == nil):
		r.add(Note, check, "they are not checked, so a router that drops extension headers would lose the flows' packets", "leave path_check out, unless the flows' paths are known to pass them")
		return
	case running != nil && running.Paths != nil && len(running.Paths.Listed) > 0:
		found = running.Paths
	default:
		found = checkNamedHosts(ctx, a)
	}
	for _, p := range found.Listed[:min(found.Blocked, strayFlows)] {
		r.add(Warn, check, p.Problem, "its packets go on unmarked and unmeasured; change the flow, or let its mark through")
	}
	switch {
	case found.Silent > 0:
		r.add(Note, check, view.PathCounts(found)+"; where nothing answers, packets are marked unchecked", "let the destinations answer ping")
	case found.Passing > 0:
		r.ok(check, "%s", view.PathCounts(found))
	}
}

func marksOf(f *config.Flow, a *config.Agent) paths.Marks {
	return paths.Marks{Carrier: f.Carrier(a.Tunnel.Port), Growth: uint16(growth(f)), MonitorType: a.Node.MonitorType}
}

// checkNamedHosts checks the paths of the first few flows that name one destination.
func checkNamedHosts(ctx context.Context, a *config.Agent) *health.Paths {
	const most = 4
	var ways []paths.Way
	for i := 0; i < len(a.Flows) && len(ways) < most; i++ {
		f := &a.Flows[i]
		to := f.TunnelTo
		if !to.IsValid() && f.Match.Dst.IsSingleIP() {
			to = f.Match.Dst.Addr()
		}
		w := paths.Way{To: to.As16(), From: f.TunnelFrom.As16(), Marks: marksOf(f, a)}
		if f.TunnelTo.IsValid() && !f.TunnelFrom.IsValid() {
			routes, _ := netlink.RouteGet(to.AsSlice()) // the check of the routes names a failure
			if len(routes) == 0 || routes[0].Src == nil {
				continue
			}
			w.From = option.Address(routes[0].Src.To16())
		}
		if to.IsValid() && !to.IsMulticast() && !slices.Contains(ways, w) {
			ways = append(ways, w)
		}
	}
	// If nothing can be sent, the check of the capabilities says why.
	return paths.Describe(paths.Survey(ctx, ways...), func(int) string { return "" })
}
