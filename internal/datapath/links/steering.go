package links

import (
	"slices"

	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/nft"
)

// steering keeps the rules that send a source's packets into the first pipe.
type steering struct {
	kernel  *bpf.Programs
	table   *nft.Table
	applied *rules // nil when what the table holds is not known
}

type rules struct {
	interfaces []nft.Interface
	matches    []nft.Match
	to         int
}

// chained lists the core interfaces that get a chain. The programs on their egress steer for the others:
// a saved ruleset names each chain's interface, and would not load at boot if that is made later.
func (h *hooks) chained(found []iface) (interfaces []nft.Interface) {
	for _, i := range found {
		if i.link == nil || !i.core {
			continue
		}
		if kind := i.link.Type(); isEthernet(i.link) && (kind == "device" || kind == "veth" || !h.attached[i.index()].SeesEgress()) {
			interfaces = append(interfaces, nft.Interface{Name: i.link.Attrs().Name, Index: i.index()})
		}
	}
	return interfaces
}

// steer sends the flows' packets that leave by the interfaces to the interface `to`.
func (s *steering) steer(interfaces []nft.Interface, set *flows.Set, to int) error {
	want := rules{interfaces, set.Cover(), to}
	s.kernel.SetSources(want.matches, set.Growth(), set.Ordered())
	return s.apply(want)
}

func (s *steering) stop() error { return s.apply(rules{}) }

// forget makes the next call write the rules, even if they seem unchanged.
func (s *steering) forget() { s.applied = nil }

func (s *steering) apply(want rules) error {
	if len(want.matches) == 0 {
		s.kernel.Divert(0)
	} else {
		defer s.kernel.Divert(want.to)
	}
	if have := s.applied; have != nil && have.to == want.to && slices.Equal(have.interfaces, want.interfaces) && slices.Equal(have.matches, want.matches) {
		return nil
	}
	s.forget()
	if err := s.table.Apply(want.interfaces, want.matches, want.to); err != nil {
		return err
	}
	s.applied = &want
	return nil
}
