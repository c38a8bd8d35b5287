package analyze

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
	"github.com/altmark/altmark/timesync"
)

// usualPeriods are tried against the colours of a flow whose option names no period.
var usualPeriods = [...]time.Duration{
	100 * time.Millisecond, 200 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2 * time.Second, 5 * time.Second, 10 * time.Second, 30 * time.Second,
	time.Minute, 5 * time.Minute, 10 * time.Minute, time.Hour,
}

// Flow is a marked flow in one file.
type Flow struct {
	Type string `json:"type"` // always "flow"
	Name string `json:"flow,omitempty"`
	record.FlowKey
	Option string `json:"option"`
	Scope  string `json:"scope"`
	// PeriodNs is what the option names, or else the one usual period that fits the colours.
	PeriodNs int64 `json:"period_ns,omitempty"`
	// Src and Dst are those of the first packet.
	Src      netip.Addr `json:"src"`
	Dst      netip.Addr `json:"dst"`
	Packets  uint64     `json:"packets"`
	Octets   uint64     `json:"octets"`
	LPackets uint64     `json:"l_packets"` // with L set
	DPackets uint64     `json:"d_packets"`
	FirstNs  int64      `json:"first_ns"`
	LastNs   int64      `json:"last_ns"`

	fitting [len(usualPeriods)]uint64 // packets with the colour that each period would give
}

// List returns the marked flows of one file, by origin and ID.
func List(path string, o Options) ([]*Flow, error) {
	o.fillDefaults()
	flows := map[record.FlowKey]*Flow{}
	c, err := readFile(path, &o, func(p *packet) error {
		if flows[p.key()] == nil {
			if len(flows) == maxFlows {
				return errManyFlows
			}
			flows[p.key()] = newFlow(p, o.Flows[p.key()].Name)
		}
		flows[p.key()].add(p, o.InvertColour)
		return nil
	})
	if err != nil {
		return nil, err
	}
	if len(flows) == 0 {
		o.Note(c.noMarks())
	}
	for _, f := range flows {
		f.PeriodNs = cmp.Or(f.PeriodNs, int64(f.fittingPeriod()))
	}
	return slices.SortedFunc(maps.Values(flows), func(a, b *Flow) int { return cmp.Compare(a.Uint64(), b.Uint64()) }), nil
}

func newFlow(p *packet, name string) *Flow {
	f := &Flow{
		Type: "flow", Name: name, FlowKey: p.key(), Option: "altmark", PeriodNs: int64(p.mark.Period()), FirstNs: p.time,
		Scope: [...]string{option.HopByHop: "hop-by-hop", option.EndToEnd: "end-to-end", option.Segment: "segment"}[p.Scope],
	}
	hosts := p.match()
	f.Src, f.Dst = hosts.Src.Addr(), hosts.Dst.Addr()
	if p.mark.Monitor {
		f.Option = "flow-monitor"
	}
	return f
}

func (f *Flow) add(p *packet, invert bool) {
	f.Packets++
	f.Octets += uint64(p.Len)
	f.FirstNs, f.LastNs = min(f.FirstNs, p.time), max(f.LastNs, p.time)
	if p.mark.L {
		f.LPackets++
	}
	if p.mark.D {
		f.DPackets++
	}
	for i, length := range usualPeriods {
		if odd := timesync.Period(p.time, length)%2 == 1; odd == (p.mark.L != invert) {
			f.fitting[i]++
		}
	}
}

// fittingPeriod returns 0 unless the colour changes, and just one period explains nine packets in ten.
func (f *Flow) fittingPeriod() (period time.Duration) {
	if f.LPackets == 0 || f.LPackets == f.Packets {
		return 0
	}
	for i, fits := range f.fitting {
		if fits*10 >= f.Packets*9 {
			if period != 0 {
				return 0
			}
			period = usualPeriods[i]
		}
	}
	return period
}
