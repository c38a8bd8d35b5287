package agent

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/control"
	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/measure/record"
)

// backend answers the control socket, and keeps that out of Agent's exported methods.
type backend struct{ *Agent }

func (b backend) Status() health.Status {
	state := b.clock.Load().State()
	s := health.Status{
		Node: b.reporter.node, StartedNs: b.started, Outputs: b.outputs.status(),
		Clock: health.Clock{Source: state.Source, Synchronised: state.Synchronised, Detail: state.Detail},
	}
	if state.Synchronised {
		s.Clock.ErrorBoundNs = new(int64(state.ErrorBound))
	}
	b.engine.Describe(&s)
	s.Flows += b.reporter.downstreamFlows()
	s.Counters.Late = b.reporter.late.Load()
	return s
}

func (b backend) Flows() []control.Flow {
	var flows []control.Flow
	sources := map[record.FlowKey]int{}
	add := func(f *record.Flow, from string) {
		sources[f.Key] = len(flows)
		flows = append(flows, control.Flow{FlowKey: f.Key, Name: f.Name, Role: record.Source, From: from, Match: f.Match.String(), Rule: &f.Match, PeriodNs: int64(f.Length)})
	}
	b.mu.Lock()
	added := map[uint32]bool{}
	for _, f := range b.flows[b.fileFlows:] {
		added[f.identity.Key.ID] = true
	}
	for _, f := range b.engine.Flows().Configured() {
		if added[f.Key.ID] {
			add(f, "control")
		} else {
			add(f, "config")
		}
	}
	b.mu.Unlock()
	ranked := len(flows)
	for _, f := range b.engine.Flows().Dynamic() {
		if f.ReverseOf != nil {
			add(f, "derived")
		} else {
			add(f, "learned")
		}
	}

	b.reporter.totals(func(length time.Duration, p meter.Point, t *meter.Total) {
		i, known := sources[p.Key]
		if p.Role != record.Source {
			i, flows = len(flows), append(flows, control.Flow{FlowKey: p.Key, Role: p.Role, From: "packets", PeriodNs: int64(length)})
		} else if !known || flows[i].PeriodNs != int64(length) {
			return
		}
		flows[i].Packets, flows[i].Octets, flows[i].Unmarked, flows[i].LastNs = t.Packets, t.Octets, t.Unmarked, t.Last
	})
	slices.SortFunc(flows[ranked:], func(a, b control.Flow) int {
		return cmp.Or(cmp.Compare(a.Uint64(), b.Uint64()), cmp.Compare(a.Role, b.Role))
	})
	return flows
}

func (b backend) Results() []record.Result { return b.outputs.results() }

func (b backend) AddFlows(toml []byte) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	cfg := b.config()
	flows, err := config.ParseFlows(toml, cfg)
	if err != nil {
		return err
	}
	return b.setFlows(append(cfg.Flows, flows...))
}

func (b backend) RemoveFlow(name string) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch i := slices.IndexFunc(b.flows, func(f packedFlow) bool { return f.identity.Name == name }); {
	case i < 0:
		return fmt.Errorf("%w: %q", control.ErrNoFlow, name)
	case i < b.fileFlows:
		return fmt.Errorf("flow %q comes from the configuration file: remove it there, and reload", name)
	default:
		return b.setFlows(slices.Delete(unpack(b.flows), i, i+1))
	}
}

// setFlows needs b.mu held.
func (b backend) setFlows(flows []config.Flow) error {
	cfg := b.cfg
	cfg.Flows = flows
	err := b.outputs.configureNode(&cfg)
	if err == nil {
		err = b.apply(&cfg)
	}
	if err != nil {
		return errors.Join(err, b.outputs.configureNode(b.config()))
	}
	return nil
}
