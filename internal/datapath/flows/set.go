package flows

import (
	"slices"
	"time"

	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/wire/option"
	"github.com/altmark/altmark/nft"
)

// Set is the configured and the derived flows at one moment. It is replaced whole, and never changed.
type Set struct {
	Configured, Derived *Table
	reverseRules        []*reverseRule // by Derived's index
	leaving             []acl.Match
}

// Find returns the first flow that matches k. A derived flow never overrides a configured one.
func (s *Set) Find(k *acl.Key) *Flow {
	if i := s.Configured.Classifier.Find(k); i >= 0 {
		return s.Configured.Flows[i]
	}
	if i := s.Derived.Classifier.Find(k); i >= 0 {
		return s.Derived.Flows[i]
	}
	return nil
}

// Cover returns a few matches that together select every packet of the flows.
func (s *Set) Cover() []acl.Match {
	cover := slices.Concat(s.Configured.cover, s.Derived.cover)
	if len(s.leaving) > 0 {
		return acl.Cover(append(cover, s.leaving...), nft.MaxRules)
	}
	return cover
}

// After returns s with a cover that takes in the packets of old too. It returns s itself if that does so already.
func (s *Set) After(old *Set) *Set {
	both, cover := *s, s.Cover()
	both.leaving = slices.DeleteFunc(old.Cover(), func(m acl.Match) bool {
		return slices.ContainsFunc(cover, func(c acl.Match) bool { return c.Covers(m) })
	})
	if len(both.leaving) == 0 {
		return s
	}
	return &both
}

// Growth returns the most that a packet of any flow grows.
func (s *Set) Growth() int { return max(s.Configured.growth, s.Derived.growth) }

// Ordered reports whether some flow needs all its packets on one loop.
func (s *Set) Ordered() bool { return s.Configured.ordered || s.Derived.ordered }

// Lengths returns the lengths of the flows' periods.
func (s *Set) Lengths() []time.Duration {
	return slices.Concat(s.Configured.lengths, s.Derived.lengths)
}

// Tunnels returns the tunnels in use. One may come twice.
func (s *Set) Tunnels() []*Tunnel { return slices.Concat(s.Configured.tunnels, s.Derived.tunnels) }

// TunnelUse is a tunnel, and what some of its flows' packets get.
type TunnelUse struct {
	Tunnel  *Tunnel
	Carrier option.Carrier
	Growth  uint16
}

// TunnelUses returns them all. One may come twice.
func (s *Set) TunnelUses() []TunnelUse { return slices.Concat(s.Configured.uses, s.Derived.uses) }

// Table is a list of flows in order of rank, with their classifier.
type Table struct {
	Flows      []*Flow
	Classifier *acl.Classifier
	cover      []acl.Match
	lengths    []time.Duration
	tunnels    []*Tunnel
	uses       []TunnelUse
	growth     int
	ordered    bool
}

func newTable(flows []*Flow, matches []acl.Match) *Table {
	t := &Table{Flows: flows, cover: acl.Cover(matches, nft.MaxRules)}
	t.Classifier = acl.NewClassifier(len(matches), func(i int) *acl.Match { return &matches[i] })
	listed, used := map[*Tunnel]bool{nil: true}, map[TunnelUse]bool{}
	for _, f := range flows {
		t.growth, t.ordered = max(t.growth, int(f.Growth)), t.ordered || f.isOrdered()
		if !slices.Contains(t.lengths, f.Length) {
			t.lengths = append(t.lengths, f.Length)
		}
		if use := (TunnelUse{f.Tunnel, f.Carrier, f.Growth}); f.Tunnel != nil && !used[use] {
			used[use], t.uses = true, append(t.uses, use)
		}
		if !listed[f.Tunnel] {
			listed[f.Tunnel], t.tunnels = true, append(t.tunnels, f.Tunnel)
		}
	}
	return t
}
