package bpf

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/netdump"
)

// How the agent knows its own clsact filters.
const (
	filterName   = "altmark"
	filterHandle = 0xA17
)

var errIngressQdisc = errors.New("its ingress qdisc leaves no place for an egress program before Linux 6.6; replace it with clsact")

// Role says which programs an interface gets.
type Role uint8

// The roles. Only the first two are for configured interfaces.
const (
	Unhooked Role = iota
	Core
	Edge
	Stacked // it lies on a core interface, and has frames of its own
	Master  // a bridge or a bond with a core interface as a port, which does the sending
	Other   // marked packets may leave by it
)

// Hooks are the programs attached to one interface.
type Hooks struct {
	ifindex   int
	idle      *ebpf.Program
	sides     []*side
	xdp       link.Link
	madeQdisc bool
}

// side is a program on an interface's ingress or egress: by tcx, by a clsact filter, or by both.
type side struct {
	program  *ebpf.Program
	tcx      ebpf.AttachType
	parent   uint32
	link     link.Link
	revision uint64 // of the tcx chain, when it was last looked at
	filter   *netlink.BpfFilter
}

// Attach attaches the programs of a role.
func (p *Programs) Attach(ifindex int, role Role) (*Hooks, error) {
	names := [...][2]string{
		Core:    {altmarkProgCoreIngress, altmarkProgCoreEgress},
		Edge:    {altmarkProgEdgeIngress, altmarkProgEdgeEgress},
		Stacked: {altmarkProgCoreIngress, altmarkProgOtherEgress},
		Master:  {altmarkProgCoreIngress, ""},
		Other:   {"", altmarkProgOtherEgress},
	}[role]
	h, err := p.attach(ifindex, names[0], names[1], false)
	if role == Core && errors.Is(err, errIngressQdisc) {
		return p.attach(ifindex, names[0], "", false) // the counts then list no exits
	}
	return h, err
}

// AttachPipe attaches the programs of a pipe's ends. They last as long as the
// pipe does, so that packets still find their way back when the process dies.
func (p *Programs) AttachPipe(near, far int) ([]*Hooks, error) {
	nearHooks, err := p.attach(near, altmarkProgGiveBack, altmarkProgGate, true)
	if err != nil {
		return nil, err
	}
	farHooks, err := p.attach(far, altmarkProgGiveBack, "", true)
	return []*Hooks{nearHooks, farHooks}, err
}

// AttachDirect attaches direct mode's XDP program. It fails where the driver
// has no XDP, or the interface has a program already.
func (p *Programs) AttachDirect(ifindex int) (*Hooks, error) {
	if p.blind != nil {
		return nil, fmt.Errorf("XDP could not tell whether IPsec policies apply: %w", p.blind)
	}
	l, err := link.AttachXDP(link.XDPOptions{Program: p.collection.Programs[altmarkProgDirect], Interface: ifindex, Flags: link.XDPDriverMode})
	switch {
	case errors.Is(err, unix.EBUSY), errors.Is(err, unix.EEXIST):
		return nil, errors.New("it has another XDP program")
	case err != nil:
		return nil, fmt.Errorf("its driver refuses XDP: %w", err)
	}
	return &Hooks{ifindex: ifindex, xdp: l}, nil
}

// attach uses tcx (Linux 6.6), which is faster and goes with the process, and
// clsact on older kernels. Programs that are to outlast the process get both:
// they give every packet a verdict, so clsact sees none while tcx is there.
func (p *Programs) attach(ifindex int, ingress, egress string, outlast bool) (*Hooks, error) {
	h := &Hooks{ifindex: ifindex, idle: p.collection.Programs[altmarkProgIdle]}
	for _, s := range []*side{
		{program: p.collection.Programs[ingress], tcx: ebpf.AttachTCXIngress, parent: netlink.HANDLE_MIN_INGRESS},
		{program: p.collection.Programs[egress], tcx: ebpf.AttachTCXEgress, parent: netlink.HANDLE_MIN_EGRESS},
	} {
		if s.program == nil {
			continue
		}
		h.sides = append(h.sides, s)
		err := h.addLink(s)
		if err == nil && outlast || errors.Is(err, link.ErrNotSupported) {
			err = h.addFilter(s)
		}
		if err != nil {
			return nil, errors.Join(fmt.Errorf("attach a tc program: %w", err), h.Close())
		}
	}
	return h, nil
}

// addLink puts the program at the head of its tcx chain.
func (h *Hooks) addLink(s *side) error {
	l, err := link.AttachTCX(link.TCXOptions{Interface: h.ifindex, Program: s.program, Attach: s.tcx, Anchor: link.Head()})
	if err != nil {
		return err
	}
	s.link = l
	h.placeInChain(s) // for the revision
	return nil
}

func device(ifindex int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}
}

func clsact(ifindex int) netlink.Qdisc {
	return &netlink.GenericQdisc{QdiscType: "clsact", QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: ifindex, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xFFFF, 0),
	}}
}

func (h *Hooks) addFilter(s *side) error {
	switch err := netlink.QdiscAdd(clsact(h.ifindex)); {
	case err == nil:
		h.madeQdisc = true
	case !errors.Is(err, unix.EEXIST):
		return fmt.Errorf("add a clsact qdisc (this needs CONFIG_NET_SCH_INGRESS): %w", err)
	case s.parent == netlink.HANDLE_MIN_EGRESS:
		qdiscs, _ := netdump.Qdiscs(device(h.ifindex))
		if slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "ingress" }) {
			return errIngressQdisc
		}
	}
	f := &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: h.ifindex, Parent: s.parent, Handle: filterHandle, Protocol: unix.ETH_P_ALL},
		Fd:          s.program.FD(), Name: filterName, DirectAction: true,
	}
	// A priority that another kind of filter has is refused; take the first that is not.
	var err error
	for f.Priority = 1; f.Priority < 64; f.Priority++ {
		if err = netlink.FilterAdd(f); err == nil {
			s.filter = f
			return nil
		}
	}
	return fmt.Errorf("add a filter (this needs CONFIG_NET_CLS_BPF): %w", err)
}

// ownFilter returns f if it is one of the agent's.
func ownFilter(f netlink.Filter) *netlink.BpfFilter {
	if b, ok := f.(*netlink.BpfFilter); ok && b.Name == filterName && b.Handle == filterHandle {
		return b
	}
	return nil
}

// filtersOf returns the agent's filters on an interface, and the number of others.
func filtersOf(ifindex int) (own []*netlink.BpfFilter, others int, err error) {
	for _, parent := range []uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS} {
		filters, err := netdump.Filters(device(ifindex), parent)
		if err != nil {
			return nil, 0, err
		}
		for _, f := range filters {
			if b := ownFilter(f); b != nil {
				own = append(own, b)
			} else {
				others++
			}
		}
	}
	return own, others, nil
}

// SeesEgress reports whether the interface has a program on its egress.
func (h *Hooks) SeesEgress() bool {
	return slices.ContainsFunc(h.sides, func(s *side) bool { return s.tcx == ebpf.AttachTCXEgress })
}

// Intact reports whether the programs are still attached. Deleting a qdisc takes its filters along,
// and an interface that goes takes its links, though another may then get its index.
func (h *Hooks) Intact() bool {
	filters := 0
	for _, s := range h.sides {
		if isDetached(s.link) {
			return false
		}
		if s.filter != nil {
			filters++
		}
	}
	if filters == 0 {
		return !isDetached(h.xdp)
	}
	own, _, err := filtersOf(h.ifindex)
	return err != nil || len(own) >= filters
}

func isDetached(l link.Link) bool {
	if l == nil {
		return false
	}
	info, err := l.Info()
	return err == nil && (info.TCX() != nil && info.TCX().Ifindex == 0 || info.XDP() != nil && info.XDP().Ifindex == 0)
}

// Close detaches the programs. The interface may be gone.
func (h *Hooks) Close() error {
	var err error
	if h.xdp != nil {
		err = h.xdp.Close()
	}
	for _, s := range h.sides {
		if s.link != nil {
			err = errors.Join(err, s.link.Close())
		}
		if s.filter != nil {
			_ = netlink.FilterDel(s.filter)
		}
	}
	if h.madeQdisc {
		if own, others, e := filtersOf(h.ifindex); e == nil && len(own)+others == 0 {
			_ = netlink.QdiscDel(clsact(h.ifindex))
		}
	}
	*h = Hooks{}
	return err
}

// RemoveStale detaches what a killed agent left on any interface.
func RemoveStale() error {
	qdiscs, err := netdump.Qdiscs(nil)
	if err != nil {
		return fmt.Errorf("list qdiscs: %w", err)
	}
	for _, q := range qdiscs {
		if q.Attrs().Parent != netlink.HANDLE_CLSACT {
			continue
		}
		if own, _, _ := filtersOf(q.Attrs().LinkIndex); len(own) > 0 {
			stale := Hooks{ifindex: q.Attrs().LinkIndex, madeQdisc: q.Type() == "clsact"}
			for _, f := range own {
				stale.sides = append(stale.sides, &side{filter: f})
			}
			err = errors.Join(err, stale.Close())
		}
	}
	return err
}
