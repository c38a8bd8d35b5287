package bpf

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"github.com/altmark/altmark/internal/netdump"
)

// Place says where the programs stand among an interface's other tc programs.
// One that runs earlier can pass or redirect a packet, which they then never see.
type Place uint8

// The places, from the best to the worst.
const (
	First Place = iota
	// Disturbed is first now, in a chain that has changed since the last look.
	Disturbed
	// Overtaken is behind another program, where Lead can help.
	Overtaken
	// Outranked is behind a clsact filter with a priority that the agent cannot better.
	Outranked
)

// HasTCX reports whether programs attach by tcx, which leaves no mark on an interface, or by a clsact qdisc.
func HasTCX() bool {
	const loopback = 1
	_, err := link.QueryPrograms(link.QueryOptions{Target: loopback, Attach: ebpf.AttachTCXEgress})
	return err == nil
}

// Place returns the worse place of the ingress and the egress program.
func (h *Hooks) Place() (worst Place) {
	for _, s := range h.sides {
		worst = max(worst, h.placeOf(s))
	}
	return worst
}

func (h *Hooks) placeOf(s *side) Place {
	if s.link != nil {
		return h.placeInChain(s)
	}
	return h.placeAmongFilters(s)
}

func (h *Hooks) placeInChain(s *side) Place {
	chain, err := link.QueryPrograms(link.QueryOptions{Target: h.ifindex, Attach: s.tcx})
	if err != nil || len(chain.Programs) == 0 {
		return Disturbed
	}
	changed := chain.Revision != s.revision
	s.revision = chain.Revision
	if info, err := s.link.Info(); err != nil || info.Program != chain.Programs[0].ID {
		return Overtaken
	}
	if changed {
		return Disturbed
	}
	return First
}

func (h *Hooks) placeAmongFilters(s *side) Place {
	filters, err := netdump.Filters(device(h.ifindex), s.parent)
	// The kernel lists a chain's filters in the order in which they run, and starts with chain 0.
	filters = slices.DeleteFunc(filters, func(f netlink.Filter) bool { return f.Attrs().Chain != nil && *f.Attrs().Chain != 0 })
	switch {
	case err != nil || len(filters) == 0 || s.filter == nil:
		return Disturbed
	case ownFilter(filters[0]) != nil:
		return First
	case filters[0].Attrs().Priority == s.filter.Priority:
		return Overtaken
	}
	return Outranked
}

// Lead moves the programs that have been overtaken back to the head. For the
// time of one system call, packets pass unseen. After an error the hooks are not intact.
func (h *Hooks) Lead() error {
	for _, s := range h.sides {
		if h.placeOf(s) != Overtaken {
			continue
		}
		if err := h.lead(s); err != nil {
			return errors.Join(fmt.Errorf("move a tc program to the head: %w", err), h.Close())
		}
	}
	return nil
}

func (h *Hooks) lead(s *side) error {
	if s.link == nil {
		// Among filters of one priority, the newest runs first.
		if err := netlink.FilterDel(s.filter); err != nil {
			return err
		}
		return h.addFilter(s)
	}
	// A chain takes a program only once, and detaching waits for many milliseconds.
	old := s.link
	if err := old.Update(h.idle); err != nil {
		return err
	}
	s.link = nil
	err := errors.Join(h.addLink(s), old.Close())
	if err == nil {
		h.placeInChain(s) // for the revision
	}
	return err
}

// IsOwnXDP reports whether the XDP program with this ID is direct mode's.
func (p *Programs) IsOwnXDP(id uint32) bool {
	direct := p.collection.Programs[altmarkProgDirect]
	if direct == nil {
		return false
	}
	info, err := direct.Info()
	if err != nil {
		return false
	}
	own, _ := info.ID()
	return own == ebpf.ProgramID(id)
}
