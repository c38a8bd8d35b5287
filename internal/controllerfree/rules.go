package controllerfree

import (
	"net/netip"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/output/pathswitch"
)

// rules finds the [[flow]] table that a flow comes from.
type rules struct {
	byID     map[uint32]*config.Flow
	learning []*config.Flow
}

func newRules(flows []config.Flow) rules {
	r := rules{byID: map[uint32]*config.Flow{}}
	for i := range flows {
		if f := &flows[i]; f.Learn {
			r.learning = append(r.learning, f)
		} else {
			r.byID[f.ID] = f
		}
	}
	return r
}

func (r rules) find(f *record.Flow) *config.Flow {
	if rule := r.byID[f.Key.ID]; rule != nil && rule.Name == f.Name {
		return rule
	}
	if !f.Generated || f.ReverseOf != nil {
		return nil
	}
	for _, rule := range r.learning {
		if rule.Match.Covers(f.Match) {
			return rule
		}
	}
	return nil
}

// follows reports whether moving a route may move a flow.
func (r rules) follows(f *record.Flow, route pathswitch.Route) bool {
	dst := f.Match.Dst
	if rule := r.find(f); rule != nil {
		if rule.SLA != nil && rule.SLA.Switch != nil && pathswitch.RouteOf(rule.SLA.Switch) == route {
			return true
		}
		if rule.TunnelTo.IsValid() {
			dst = netip.PrefixFrom(rule.TunnelTo, rule.TunnelTo.BitLen())
		}
	}
	return !dst.IsValid() || dst.Overlaps(route.Prefix)
}
