// Package analyze measures flows from captures taken along their path. Each
// file stands in for an agent, and the shared correlator gives the results.
package analyze

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/measure/correlate"
	"github.com/altmark/altmark/internal/measure/evidence"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
)

// The limits. Counts stay in memory, as a file tells of its drops only at its end.
const (
	maxFiles   = 64
	maxFlows   = 1 << 20
	maxTallies = 10_000_000
)

var errManyFlows = fmt.Errorf("more than %d marked flows", maxFlows)

// Options say how to read the files. A zero field takes its default.
type Options struct {
	// Period is for flows whose option names none; default 1 s.
	Period       time.Duration
	InvertColour bool
	MonitorType  uint8
	TunnelPort   uint16 // of the UDP tunnel
	// ClockError bounds each capturing clock's error. With zero, results have no error bound.
	ClockError time.Duration
	// MTU is the size above which a packet is taken for an aggregate; default 1500.
	MTU int
	// Flows holds what packets do not say: names, periods and pairs.
	Flows map[record.FlowKey]record.Flow
	// Progress is called often while a file is read, and last with read at -1. The size of a pipe is 0.
	Progress func(path string, read, size int64)
	// Note is told what the user should know besides the results.
	Note func(string)
}

// Describe takes the flows and expected periods of an agent's configuration.
func (o *Options) Describe(agent *config.Agent) {
	if o.Flows == nil {
		o.Flows = map[record.FlowKey]record.Flow{}
	}
	for _, e := range agent.Expect {
		if key := (record.FlowKey{ID: e.ID}); o.Flows[key].Name == "" {
			o.Flows[key] = record.Flow{Length: e.Period}
		}
	}
	for _, f := range agent.Flows {
		key := record.FlowKey{ID: f.ID}
		if f.Option == config.FlowMonitor {
			key.Origin = agent.Node.ID
		}
		o.Flows[key] = record.Flow{Name: f.Name, Match: f.Match, Length: f.Period, Single: f.Samples == 0, ReverseOf: f.ReverseOf}
	}
}

func (o *Options) fillDefaults() {
	o.Period, o.MTU, o.MonitorType = cmp.Or(o.Period, time.Second), cmp.Or(o.MTU, 1500), cmp.Or(o.MonitorType, option.TypeMonitor)
	o.TunnelPort = cmp.Or(o.TunnelPort, option.GenevePort)
	if o.Progress == nil {
		o.Progress = func(string, int64, int64) {}
	}
	if o.Note == nil {
		o.Note = func(string) {}
	}
}

func (o *Options) lengthOf(m *option.Mark, key record.FlowKey) time.Duration {
	if length := m.Period(); length != 0 {
		return length
	}
	return cmp.Or(o.Flows[key].Length, o.Period)
}

// Run reads captures in path order, and emits each flow's result for each
// period, oldest first. In the results, a node is a file's position, from 1.
func Run(paths []string, o Options, emit func(*record.Result) error) error {
	if len(paths) < 2 || len(paths) > maxFiles {
		return fmt.Errorf("%d files: give 2 to %d", len(paths), maxFiles)
	}
	o.fillDefaults()
	ts := &tallies{Options: &o, flows: map[record.FlowKey]*flow{}, slots: map[slot]map[record.FlowKey][]tally{}}
	captures := make([]*capture, len(paths))
	for i, path := range paths {
		var err error
		marked := false
		captures[i], err = readFile(path, &o, func(p *packet) error {
			marked = true
			return ts.add(uint8(i), p)
		})
		if err != nil {
			return err
		}
		if !marked {
			o.Note(captures[i].noMarks())
		}
	}
	if len(ts.flows) == 0 {
		return errors.New("no file holds a marked packet")
	}
	ts.orient()
	ts.countMisfits(len(paths))
	r := replay{tallies: ts, captures: captures, emit: emit}
	return r.run()
}

func (c *capture) noMarks() string {
	if c.cut[option.Segment].from != 0 {
		return c.name + " shows no marked packet, but its snap length cuts off extension headers"
	}
	if c.cutGeneve.from != 0 {
		return c.name + " shows no marked packet, but its snap length cuts off headers that may be Geneve's"
	}
	return fmt.Sprintf("%s has no marked packet among its %d", c.name, c.frames)
}

// replay hands the tallies to a correlator, as agents would have.
type replay struct {
	*tallies
	captures []*capture
	emit     func(*record.Result) error

	sawLoss, sawNegativeDelay bool
}

func (r *replay) run() error {
	correlator := correlate.New(correlate.Options{MaxFlows: maxFlows})
	for _, s := range slices.SortedFunc(maps.Keys(r.slots), func(a, b slot) int {
		return cmp.Or(cmp.Compare(a.window().to, b.window().to), cmp.Compare(a.length, b.length))
	}) {
		now := s.window().to
		reports, doubts := r.reports(s)
		for _, report := range reports {
			correlator.Add(now, &report)
		}
		for key, doubt := range doubts {
			correlator.Doubt(key, s.length, s.period, doubt)
		}
		delete(r.slots, s)
		if err := r.publish(correlator.Advance(now)); err != nil {
			return err
		}
	}
	if err := r.publish(correlator.Flush()); err != nil {
		return err
	}
	if r.sawLoss && slices.ContainsFunc(r.captures, func(c *capture) bool { return !c.countsDrop }) {
		r.Note(`a pcap file does not record its own drops, which look like loss or duplication: check that tcpdump said "0 packets dropped by kernel"`)
	}
	if r.sawNegativeDelay {
		r.Note("a delay is negative: the files are not in path order, or their clocks differ")
	}
	return nil
}

// reports returns each file's report of a period, and what the files show against its flows.
func (r *replay) reports(s slot) ([]record.Report, map[record.FlowKey]evidence.Finding) {
	reports, doubts := make([]record.Report, len(r.captures)), map[record.FlowKey]evidence.Finding{}
	for i, c := range r.captures {
		reports[i].Progress = record.Progress{
			Node: uint32(i + 1), Length: s.length, Period: s.period, Final: true,
			Partial: !c.covered.covers(s.window()), CanEnd: i == 0 || i == len(reports)-1,
			Clock: record.Clock{Synchronised: true, ErrorBound: r.ClockError, Source: "trusted"},
		}
	}
	path := make([]stop, len(r.captures))
	for key, list := range r.slots[s] {
		f := r.flows[key]
		for i, c := range r.captures {
			path[i] = stop{capture: c, node: uint32(i + 1)}
		}
		if f.direction == backward {
			slices.Reverse(path)
		}
		for i := range path {
			at := &path[i]
			if at.choose(list, i == 0); at.tally == nil {
				continue
			}
			// The hop limits are made up, to put the files in order even where no router lies between.
			role, hop := record.Transit, uint8(math.MaxUint8-max(i-1, 0))
			if i == 0 {
				role = record.Source
			} else if i == len(path)-1 {
				role = record.End
			}
			reports[at.node-1].Counts = append(reports[at.node-1].Counts, at.tally.count(f, role, hop))
		}
		if d := r.doubtOf(f, s, path); d.Refuted() {
			doubts[key] = d
		}
	}
	return reports, doubts
}

func (r *replay) publish(results []record.Result) error {
	slices.SortFunc(results, func(a, b record.Result) int {
		return cmp.Or(cmp.Compare(a.Start(), b.Start()), cmp.Compare(a.Uint64(), b.Uint64()))
	})
	for _, result := range results {
		if r.ClockError == 0 {
			result.ErrorBoundNs = nil
			for i := range result.Segments {
				result.Segments[i].ErrorBoundNs = nil
			}
		}
		r.sawLoss = r.sawLoss || result.Lost != nil && *result.Lost != 0
		r.sawNegativeDelay = r.sawNegativeDelay || result.DelayNs != nil && *result.DelayNs < 0
		if err := r.emit(&result); err != nil {
			return err
		}
	}
	return nil
}
