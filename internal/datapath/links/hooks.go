package links

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/gaps"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/timesync"
)

// Attaching holds the kernel's lock on links for some milliseconds. So of the
// interfaces that are neither core nor edge, only these get a program unasked:
// the first few, once they have outlived a short job's container, and two at a time.
const (
	maxSpare    = 32
	spareAge    = 10 * time.Second
	sparesAtOne = 2
)

// attachment is the programs on one interface.
type attachment struct {
	*bpf.Hooks
	role bpf.Role
	// behind is set while another program runs first, and may keep packets from these.
	behind bool
	// ledUntil paces the moves to the head of the chain; see mayLead.
	ledUntil int64
}

// spare is what is known of an interface that is not configured.
type spare struct {
	ripeAt  int64 // monotonic: from when it may get a program unasked
	needed  bool  // marked packets have been headed for it
	refused bool  // it takes no program
}

// hooks keeps the programs on the operator's interfaces and on netfilter, and
// tells them what each interface is. Keeper.mu guards it.
type hooks struct {
	kernel  *bpf.Programs
	gaps    *gaps.Log
	routing *routing
	flaws   flaws
	hasTCX  bool

	node     bpf.Routing // its configured part
	topology *topology   // nil until the first sync
	attached map[int]*attachment
	spares   map[int]*spare
	watch    bpf.Watch // nil where the kernel has no way to attach it
}

func newHooks(kernel *bpf.Programs, g *gaps.Log, log *slog.Logger) (*hooks, error) {
	r, err := newRouting()
	if err != nil {
		return nil, err
	}
	h := &hooks{kernel: kernel, gaps: g, routing: r, flaws: newFlaws(g, log), hasTCX: bpf.HasTCX(), attached: map[int]*attachment{}}
	if h.watch, err = kernel.AttachWatch(); err != nil {
		log.Warn("the node cannot see where packets really go, so results with loss are not trusted", "err", err)
	}
	return h, nil
}

// sync follows the interfaces. It notes the problem of a configured one that refuses, and clears its link.
// It reports whether a configured one's programs changed. since is when the hooks were last found in order.
func (h *hooks) sync(found []iface, links []netlink.Link, node *config.Node, since int64) (changed bool, err error) {
	changed = h.node.CountEgress != node.CountEgress
	h.node = bpf.Routing{Cores: len(node.Core), Edges: len(node.Edge), CountEgress: node.CountEgress}
	h.setTopology(newTopology(found, links))
	var stale []*attachment
	for index, a := range h.attached {
		if p := h.topology.places[index]; p == nil || p.role != a.role || !a.Intact() {
			changed = changed || a.role == bpf.Core || a.role == bpf.Edge
			stale = append(stale, a)
			delete(h.attached, index)
		}
	}
	// The programs learn of a new interface before they run on it, so that no packet is counted twice.
	err = errors.Join(h.routing.read(h.topology), h.publish())
	for _, a := range stale {
		err = errors.Join(err, a.Close())
	}

	for n := range found {
		i := &found[n]
		if i.link == nil || h.attached[i.index()] != nil {
			continue
		}
		changed = true
		if attachErr := h.attach(i.index()); attachErr != nil {
			i.link, i.problem = nil, attachErr.Error()
			err = errors.Join(err, fmt.Errorf("interface %s: %w", i.name, attachErr))
		}
	}
	if changed {
		h.gaps.Add(since, timesync.Monotonic(), gaps.PathChanged)
	}
	if h.attachUnconfigured(since) {
		err = errors.Join(err, h.publish())
	}
	return changed, err
}

func (h *hooks) setTopology(t *topology) {
	var ripeAt int64 // what is there from the start is no passing guest
	if h.topology != nil {
		ripeAt = timesync.Monotonic() + int64(spareAge)
	}
	spares := map[int]*spare{}
	for index, p := range t.places {
		if p.configured || p.role == bpf.Unhooked {
			continue
		}
		if spares[index] = h.spares[index]; spares[index] == nil {
			spares[index] = &spare{ripeAt: ripeAt}
		}
	}
	h.topology, h.spares = t, spares
}

func (h *hooks) attach(index int) error {
	role := h.topology.places[index].role
	programs, err := h.kernel.Attach(index, role)
	if err == nil {
		h.attached[index] = &attachment{Hooks: programs, role: role}
	}
	return err
}

// attachUnconfigured attaches to the interfaces that lie on a core one, and to
// those by which marked packets may leave. It reports whether it did anything.
func (h *hooks) attachUnconfigured(since int64) (did bool) {
	// Without tcx it takes a qdisc, which the interface's owner may not expect.
	unasked := h.hasTCX || h.routing.marksToCore
	now, budget := timesync.Monotonic(), sparesAtOne
	for rank, index := range slices.Sorted(maps.Keys(h.spares)) {
		p, s := h.topology.places[index], h.spares[index]
		if s.refused || h.attached[index] != nil {
			continue
		}
		if !p.takesCoreFrames() && !s.needed {
			if !unasked || rank >= maxSpare || now < s.ripeAt || s.ripeAt != 0 && budget == 0 {
				continue
			}
			budget = max(budget-1, 0)
		}
		did, s.refused = true, h.attach(index) != nil
		if p.takesCoreFrames() && since != 0 {
			h.flaws.add(since, record.Unseen, p.name(), "lies on a core interface, and had no program yet")
		}
	}
	return did
}

// publish tells the programs what each interface is, and what is known of the routing.
func (h *hooks) publish() error {
	r := h.node
	r.MarksToCore, r.MarksToEdge, r.Generation = h.routing.marksToCore, h.routing.marksToEdge, h.routing.generation
	r.TightMTU, r.Shortcut = math.MaxUint16, h.watch != nil && !h.routing.hasRules
	links := make(map[int]bpf.Link, len(h.topology.places))
	for index, p := range h.topology.places {
		l := bpf.Link{Name: p.name(), Flags: p.flags, Table: h.topology.tableOf(p)}
		if p.flags&bpf.LinkInward != 0 {
			l.Flags |= forwardingOf(l.Name)
		}
		if a := h.attached[index]; a != nil && p.exit && a.role != bpf.Master && !a.behind {
			l.Flags |= bpf.LinkEnds
		}
		if p.exit && isUp(p.link) {
			r.TightMTU, r.Shortcut = min(r.TightMTU, p.link.Attrs().MTU), r.Shortcut && l.Flags&bpf.LinkEnds != 0
			r.OtherExits = r.OtherExits || !p.configured
		}
		if isBare(p.link) && (p.configured || h.attached[index] != nil) {
			l.Flags, r.Bare = l.Flags|bpf.LinkBare, true
		}
		links[index] = l
	}
	h.kernel.SetRouting(r)
	return errors.Join(h.kernel.SetClaims(h.topology.claims), h.kernel.SetLinks(links), h.kernel.SetLocals(h.routing.locals))
}

// followRouting deals with the announced changes of rules, local routes and
// sysctls. If it returns false, sync must follow.
func (h *hooks) followRouting() (ok bool) {
	if !h.routing.watcher.changed() {
		return true
	}
	if h.routing.read(h.topology) != nil {
		return false
	}
	// A packet may keep its mark only once the programs that would remove it are there.
	h.attachUnconfigured(timesync.Monotonic())
	return h.publish() == nil
}

// close detaches everything, for good.
func (h *hooks) close() error {
	var err error
	for _, a := range h.attached {
		err = errors.Join(err, a.Close())
	}
	h.attached = nil
	return errors.Join(err, h.watch.Close(), h.routing.close())
}
