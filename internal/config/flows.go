package config

import (
	"slices"
)

// maxFlows limits an agent's configured flows. It leaves half of the IDs
// free, so that a generated one is found in two tries on average.
const maxFlows = 500_000

// ParseFlows reads [[flow]] tables that are to rank after base's flows. Their
// names and IDs differ from those of base.Flows. An error is [Mistakes].
func ParseFlows(toml []byte, base *Agent) ([]Flow, error) {
	if len(toml) > MaxSize {
		return nil, Mistakes{{Message: errTooLarge.Error()}}
	}
	r := &reader{}
	var flows []Flow
	if root := r.parseFile("flows", toml); root != nil {
		r.top(root, []string{"flow"})
		if flows = r.flows(root, base); len(flows) == 0 && len(r.mistakes) == 0 {
			r.mistake(place{}, "there is no [[flow]] table")
		}
	}
	flows, _, err := finish(r, flows)
	return flows, err
}

// flows reads the flows that follow those already in a.
func (r *reader) flows(root *table, a *Agent) []Flow {
	r.enter("", "")
	tables := r.tables(root, "flow")
	if len(tables) == 0 {
		return nil
	}
	if len(a.Flows)+len(tables) > maxFlows {
		r.mistake(tables[len(tables)-1].at, "%d flows are more than the limit of %d", len(a.Flows)+len(tables), maxFlows)
		return nil
	}
	flows := make([]Flow, len(tables))
	var scratch flowTable
	for i, t := range tables {
		r.flow(t, a, &scratch)
		flows[i] = scratch.Flow
		r.places.flows = append(r.places.flows, t.at)
	}
	r.checkNames(flows, tables, a)
	r.assignIDs(flows, tables, a)
	r.checkShadows(flows, tables)
	return flows
}

// running stands for the index of a flow that the agent has already.
const running = -1

func (r *reader) checkNames(flows []Flow, tables []*table, a *Agent) {
	owners := make(map[string]int, len(flows)+len(a.Flows))
	for i := range a.Flows {
		owners[a.Flows[i].Name] = running
	}
	for i, t := range tables {
		owner, taken := owners[flows[i].Name]
		r.enter(flowSection.heading, "")
		switch {
		case flows[i].Name == "":
		case !taken:
			owners[flows[i].Name] = i
		case owner == running:
			r.blame(t, "name", "the agent already has a flow of this name")
		default:
			r.blame(t, "name", "the flow on %s has the same name", r.cite(tables[owner].at, t.at))
		}
	}
}

func (r *reader) checkShadows(flows []Flow, tables []*table) {
	six, four := make([]rule, 0, len(flows)), []rule{}
	for i, t := range tables {
		// A refused key leaves the match wider than was meant.
		switch m := flows[i].Match; {
		case slices.ContainsFunc(t.nodes, func(n node) bool { return n.refused }):
		case m.Is4():
			four = append(four, rule{m, i})
		default:
			six = append(six, rule{m, i})
		}
	}
	for _, s := range append(shadows(six), shadows(four)...) {
		t := tables[s.hidden]
		r.enter(flowSection.heading, flows[s.hidden].Name)
		r.warn(t.at, "it can never match: flow %s on %s comes first, and takes all of its packets",
			Quote(flows[s.by].Name), r.cite(tables[s.by].at, t.at))
	}
}
