package metrics

import (
	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/measure/correlate"
)

// WatchAgents adds what a collector knows of its agents. Each scrape calls agents.
func (r *Registry) WatchAgents(agents func() []correlate.Agent) {
	r.watch(func(s *scrape) {
		for _, a := range agents() {
			node := Label{"node", id(a.Node)}
			s.emit("node_heard_timestamp_seconds", "When the node's agent last reported.", seconds(a.HeardNs), node)
			s.emit("node_own_drops", "Packets that the node's agent lost itself, in its last report.", float64(a.OwnDrops), node)
			s.emit("node_id_clash", "1 while two agents report with the node's ID.", truth(a.Clash), node)
			s.emit("node_clock_synchronised", "1 if the node's clock is synchronised.", truth(a.Clock.Synchronised), node)
			if a.Clock.Synchronised {
				s.emit("node_clock_error_bound_seconds", "The most that the node's clock can differ from UTC.", a.Clock.ErrorBound.Seconds(), node)
			}
		}
	})
}

// WatchAgent adds an agent's own state. Each scrape calls status.
func (r *Registry) WatchAgent(status func() health.Status) {
	r.watch(func(s *scrape) {
		st := status()
		s.emit("agent_info", "Always 1.", 1, Label{"node", id(st.Node)}, Label{"mode", st.Mode}, Label{"clock_source", st.Clock.Source})
		s.emit("agent_flows", "Flows that the agent counts.", float64(st.Flows))
		s.emit("agent_clock_synchronised", "1 if the clock is synchronised.", truth(st.Clock.Synchronised))
		if st.Clock.ErrorBoundNs != nil {
			s.emit("agent_clock_error_bound_seconds", "The most that the clock can differ from UTC.", seconds(*st.Clock.ErrorBoundNs))
		}
		for _, i := range st.Interfaces {
			s.emit("agent_interface_attached", "1 if the agent is attached to the interface.", truth(i.Attached), Label{"interface", i.Name})
		}
		for _, u := range st.Unmarked {
			s.emit("agent_unmarked_packets_total", "Packets of a flow that went on without the option.", float64(u.Packets), Label{"reason", u.Reason})
		}
		s.emit("agent_offload_connections", "Connections that the kernel may mark.", float64(st.Offload.Connections))
		s.emit("agent_offload_refused_packets_total", "Packets whose connection found no room in that table.", float64(st.Offload.Refused))
		emitCounters(s, st.Counters)
		emitOutputs(s, st.Outputs)
	})
}

// WatchOutputs adds the outputs of a collector. [Registry.WatchAgent] covers an agent's.
func (r *Registry) WatchOutputs(outputs func() []health.Output) {
	r.watch(func(s *scrape) { emitOutputs(s, outputs()) })
}

func emitOutputs(s *scrape, outputs []health.Output) {
	// Outputs that share a name are summed: a repeated series would fail the whole scrape.
	byName := map[string]health.Output{}
	for _, o := range outputs {
		sum := byName[o.Name]
		byName[o.Name] = health.Output{Sent: sum.Sent + o.Sent, Dropped: sum.Dropped + o.Dropped, Problem: sum.Problem + o.Problem}
	}
	for name, o := range byName {
		output := Label{"output", name}
		s.emit("output_sent_total", "Records sent to the output.", float64(o.Sent), output)
		s.emit("output_dropped_total", "Records that never reached the output.", float64(o.Dropped), output)
		s.emit("output_up", "1 unless the output has a problem.", truth(o.Problem == ""), output)
	}
}

func emitCounters(s *scrape, c health.Counters) {
	count := func(name, help string, n uint64) { s.emit("agent_"+name+"_total", help, float64(n)) }
	count("steered_packets", "Packets that reached an AF_XDP socket.", c.Steered)
	count("offloaded_packets", "Packets that took the kernel's path instead.", c.Offloaded)
	count("unmatched_packets", "Packets that took either path, but matched no flow.", c.Unmatched)
	count("marked_packets", "Packets marked as their source.", c.Marked)
	count("transit_packets", "Marked packets counted in transit.", c.Transit)
	count("ended_packets", "Packets counted and unmarked as their end.", c.Ended)
	count("left_on_packets", "Packets that should have been unmarked, but bypassed the loop.", c.LeftOn)
	count("foreign_packets", "Packets that arrived marked on an edge interface.", c.Foreign)
	count("untracked_packets", "Marked packets that max_flows left no room to count.", c.Untracked)
	count("late_packets", "Packets that came after their period was read.", c.Late)
	count("own_drops", "Packets that the agent lost itself.", c.OwnDrops)
	count("too_big_messages", "Packet Too Big messages sent.", c.TooBig)
	count("corrected_errors", "ICMPv6 errors whose quoted packet was unmarked.", c.Corrected)
}
