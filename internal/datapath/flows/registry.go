package flows

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/measure/record"
)

// Registry makes the flows that this node marks, and keeps their IDs apart.
// Prepare, Commit, Derive and Age change the Set, and one goroutine at a time
// may call them. Any goroutine may call the other methods.
type Registry struct {
	node     uint32
	queues   int
	current  atomic.Pointer[Set]
	requests chan ReverseRequest

	// Only the methods that change the Set use these.
	timeout    time.Duration
	maxDerived int
	reverses   map[record.FlowKey]*Flow // by the forward flow
	rules      map[acl.Key]*reverseRule
	tunnels    map[Endpoints]*Tunnel
	// ordered outlasts changes to a configured flow, so that its sequence and its count go on.
	ordered map[uint32]*Ordered

	// mu guards the rest. A loop takes it only to learn a flow, so nothing holds it for long.
	mu            sync.Mutex
	configured    *idSet
	ids           config.IDRange   // of the dynamic flows
	room          int              // the IDs in that range that no configured flow has
	dynamic       map[uint32]*Flow // learned and derived, by ID
	learned       map[LearnKey]*Flow
	notifications map[record.FlowKey]*atomic.Pointer[[]byte] // by the forward flow
}

type idSet [(record.MaxID + 1) / 64]uint64

func (s *idSet) has(id uint32) bool { return s[id/64]>>(id%64)&1 != 0 }
func (s *idSet) add(id uint32)      { s[id/64] |= 1 << (id % 64) }

// NewRegistry returns a registry without flows, for a node with that many packet loops.
func NewRegistry(node uint32, queues int) *Registry {
	r := &Registry{
		node: node, queues: queues, requests: make(chan ReverseRequest, 256),
		reverses: map[record.FlowKey]*Flow{}, rules: map[acl.Key]*reverseRule{}, ordered: map[uint32]*Ordered{},
		configured: new(idSet), room: record.MaxID, dynamic: map[uint32]*Flow{}, learned: map[LearnKey]*Flow{},
		notifications: map[record.FlowKey]*atomic.Pointer[[]byte]{},
	}
	empty := newTable(nil, nil)
	r.publish(&Set{Configured: empty, Derived: empty})
	return r
}

// Current returns the flows that the loops are to mark now.
func (r *Registry) Current() *Set { return r.current.Load() }

// publish makes s current, and forgets the tunnels that it does not use.
func (r *Registry) publish(s *Set) {
	r.current.Store(s)
	r.tunnels = map[Endpoints]*Tunnel{}
	for _, t := range s.Tunnels() {
		r.tunnels[t.Endpoints] = t
	}
}

// Change is a configuration whose flows are ready, but not yet in use.
type Change struct {
	// Set is what will be current after Commit.
	Set     *Set
	cfg     *config.Agent
	ids     *idSet
	removed map[uint32]*Flow
}

// Prepare makes cfg's flows. It keeps each flow that has not changed, and
// leaves the running ones as they are, so a Change may be thrown away.
func (r *Registry) Prepare(cfg *config.Agent) Change {
	next := *r.Current()
	change := Change{Set: &next, cfg: cfg, ids: new(idSet), removed: make(map[uint32]*Flow, len(next.Configured.Flows))}
	for _, f := range next.Configured.Flows {
		change.removed[f.ID] = f
	}
	flows, matches := make([]*Flow, len(cfg.Flows)), make([]acl.Match, len(cfg.Flows))
	for i := range cfg.Flows {
		c := &cfg.Flows[i]
		change.ids.add(c.ID)
		m := markingOf(c, r.tunnelOf(Endpoints{c.TunnelFrom, c.TunnelTo}), cfg.Tunnel.Port)
		info := record.Flow{Key: record.FlowKey{ID: c.ID}, Name: c.Name, Match: c.Match, Model: c.Model, Generated: c.Generated, ReverseOf: c.ReverseOf}
		r.complete(&info, m)
		f := change.removed[c.ID]
		if f != nil && f.Marking == m && sameFlow(*f.Info(), info) && f.Learns() == c.Learn {
			delete(change.removed, c.ID)
		} else {
			f = r.newConfigured(c, m, info)
		}
		flows[i], matches[i] = f, c.Match
	}
	next.Configured = newTable(flows, matches)
	return change
}

// Commit puts a Change into use. The Set must not have changed since Prepare.
func (r *Registry) Commit(c Change) {
	r.timeout, r.maxDerived = c.cfg.Node.FlowTimeout, c.cfg.Node.MaxDerived
	room := c.cfg.Node.FlowIDs.Size()
	for i, f := range c.Set.Configured.Flows {
		if c.cfg.Node.FlowIDs.Contains(f.ID) {
			room--
		}
		if f.Learns() {
			f.learner.limit.Store(int64(c.cfg.Flows[i].LearnLimit))
		}
	}
	for _, f := range c.removed {
		f.dead.Store(true)
	}
	r.mu.Lock()
	r.configured, r.ids, r.room = c.ids, c.cfg.Node.FlowIDs, room
	for id, f := range r.dynamic {
		if c.ids.has(id) || !r.ids.Contains(id) {
			r.retire(f)
		}
	}
	r.mu.Unlock()
	r.publish(c.Set)
}

// Age retires the learned and derived flows that are idle, and reports whether the Set has changed.
func (r *Registry) Age(mono int64) bool {
	r.ageLearned(mono)
	return r.ageDerived(mono)
}

// Configured describes the configured flows, in their order.
func (r *Registry) Configured() []*record.Flow {
	flows := r.Current().Configured.Flows
	infos := make([]*record.Flow, len(flows))
	for i, f := range flows {
		infos[i] = f.Info()
	}
	return infos
}

// Dynamic describes the learned and the derived flows. A derived one has ReverseOf.
func (r *Registry) Dynamic() []*record.Flow {
	r.mu.Lock()
	defer r.mu.Unlock()
	infos := make([]*record.Flow, 0, len(r.dynamic))
	for _, f := range r.dynamic {
		infos = append(infos, f.Info())
	}
	return infos
}

// Len returns the number of flows of all kinds.
func (r *Registry) Len() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.Current().Configured.Flows) + len(r.dynamic)
}

// newFlow makes a flow that info describes, but for the origin and what follows from m.
func (r *Registry) newFlow(m Marking, info record.Flow) *Flow {
	f := &Flow{Marking: m, ID: info.Key.ID, Queues: make([]Counting, r.queues)}
	r.complete(&info, m)
	f.info.Store(&info)
	return f
}

func (r *Registry) complete(info *record.Flow, m Marking) {
	info.Length, info.Single, info.Key.Origin = m.Length, m.Samples == 0, 0
	if m.Monitor {
		info.Key.Origin = r.node
	}
}

func (r *Registry) newConfigured(c *config.Flow, m Marking, info record.Flow) *Flow {
	f := r.newFlow(m, info)
	if c.Learn {
		f.learner = new(learner)
		return f
	}
	if m.isOrdered() {
		f.Ordered = entry(r.ordered, c.ID)
	}
	if c.ReverseOf != nil && m.Monitor {
		r.mu.Lock()
		defer r.mu.Unlock()
		f.Notification = entry(r.notifications, *c.ReverseOf)
	}
	return f
}

// newDynamic makes a flow with a generated ID, or returns nil if none is free. r.mu is held.
func (r *Registry) newDynamic(m Marking, info record.Flow, mono int64) *Flow {
	// A full range is known without a search, which each packet of a new flow would repeat.
	if len(r.dynamic) >= r.room {
		return nil
	}
	id := r.ids.Generate(r.node, info.Name, func(id uint32) bool { return r.configured.has(id) || r.dynamic[id] != nil })
	info.Key.ID, info.Generated = id, true
	f := r.newFlow(m, info)
	if m.isOrdered() {
		f.Ordered = new(Ordered)
	}
	f.Seen.Store(mono)
	r.dynamic[id] = f
	return f
}

// retire ends a dynamic flow. r.mu is held.
func (r *Registry) retire(f *Flow) {
	if !f.dead.Swap(true) {
		delete(r.dynamic, f.ID)
	}
}

// tunnelOf returns the one tunnel with these endpoints, or nil for no tunnel.
func (r *Registry) tunnelOf(e Endpoints) *Tunnel {
	if !e.To.IsValid() {
		return nil
	}
	if r.tunnels[e] == nil {
		r.tunnels[e] = &Tunnel{Endpoints: e, Unrouted: &record.Flaw{
			Kind: record.LinkDown, Detail: "the tunnel to " + e.To.String() + " has no route by a core interface",
		}}
	}
	return r.tunnels[e]
}

// entry returns m[key], which it makes on first use.
func entry[K comparable, V Ordered | atomic.Pointer[[]byte]](m map[K]*V, key K) *V {
	if m[key] == nil {
		m[key] = new(V)
	}
	return m[key]
}

func sameFlow(a, b record.Flow) bool {
	if a.ReverseOf != nil && b.ReverseOf != nil && *a.ReverseOf == *b.ReverseOf {
		a.ReverseOf = b.ReverseOf
	}
	return a == b
}
