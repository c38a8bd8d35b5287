// Package offload hands a source's connections to the kernel, which then marks and
// counts their packets in place. A loop classifies a connection's first packet, and
// puts the answer into a Table. The kernel programs decide for each later packet
// which path it takes: see bpf/c/gate.h and bpf/c/lanes.h.
package offload

import (
	"maps"
	"sync"
	"time"

	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/internal/datapath/paths"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/timesync"
)

// maxIdle is the number of calls of Age, which come once a second, that an idle connection lasts.
const maxIdle = 30

// Table is the connections that have been handed to the kernel, and their flows. Any goroutine may use it.
type Table struct {
	kernel *bpf.Handed
	ends   keptEnds

	mu          sync.Mutex // guards the rest. A loop never waits for it.
	connections int        // with the void ones that Age has yet to remove
	refused     uint64
	paths       []*paths.Path          // by the connections' places
	markings    map[bpf.Marking]uint32 // their numbers, in this epoch
	lastNumber  uint32
	flows       map[uint32]*flows.Flow // by ID
	former      map[counted]former     // the flows that have gone, until their last periods have been read
}

// counted is what the kernel's counts say of their flow.
type counted struct {
	key    record.FlowKey
	length time.Duration
}

type former struct {
	info  *record.Flow
	until int64 // monotonic
}

// New returns an empty table.
func New(kernel *bpf.Handed) *Table {
	return &Table{
		kernel: kernel, paths: make([]*paths.Path, bpf.MaxHanded), markings: map[bpf.Marking]uint32{}, flows: map[uint32]*flows.Flow{}, former: map[counted]former{},
	}
}

// Epoch must be read before the flows, the settings and the machine that a connection is classified by.
func (t *Table) Epoch() bpf.Epoch { return t.kernel.Epoch() }

// Request asks that a connection be handed over.
type Request struct {
	Epoch      bpf.Epoch
	Connection bpf.Connection
	// Flow is nil for a connection that nftables steers, and that belongs to no flow. The kernel must not lack anything for it.
	Flow        *flows.Flow
	Tunnel      *flows.TunnelPath // if the flow has one
	Path        *paths.Path       // if paths are checked
	Blocked     bool              // the kernel is to pass its packets on unmarked
	MTU         int
	Whole       bool // as in a [bpf.Marking]
	MonitorType uint8
}

// Hand reports whether it could meet the request. If not, the connection's next packet comes to the loop too.
func (t *Table) Hand(r *Request) bool {
	if !t.mu.TryLock() {
		return false
	}
	defer t.mu.Unlock()
	if r.Epoch != t.kernel.Epoch() {
		return false
	}
	var id, number uint32
	if fl := r.Flow; fl != nil {
		// An ID passes to another flow only once Prune has removed the last one's connections.
		if known := t.flows[fl.ID]; known != nil && known != fl || fl.Dead() {
			return false
		}
		if id = fl.ID; !r.Blocked {
			number = t.numberOf(markingOf(r))
		}
	}
	place, grown := -1, false
	if id == 0 || r.Blocked || number != 0 {
		place, grown = t.kernel.Put(r.Connection, id, number)
	}
	if place < 0 {
		t.refused++
		return false
	}
	if t.paths[place] != r.Path {
		t.paths[place] = r.Path
	}
	if grown {
		t.connections++
	}
	if id != 0 {
		t.flows[id] = r.Flow
	}
	return true
}

func markingOf(r *Request) bpf.Marking {
	fl := r.Flow
	m := bpf.Marking{
		Length: fl.Length, Guard: fl.Guard, Samples: fl.Samples, MTU: r.MTU, Whole: r.Whole, Carrier: fl.Carrier,
		Monitor: fl.Monitor, TwoWay: fl.TwoWay, Code: fl.Code, MonitorType: r.MonitorType, Origin: fl.Info().Key.Origin,
	}
	if r.Tunnel != nil {
		m.Tunnel, m.Ifindex, m.Exit = r.Tunnel.Tunnel, r.Tunnel.Ifindex, r.Tunnel.Exit
	}
	return m
}

// numberOf returns 0 if there is no room for a new marking. An epoch may use only half
// of the numbers, so a packet that is being marked as one ends keeps its marking.
func (t *Table) numberOf(m bpf.Marking) uint32 {
	number, known := t.markings[m]
	if !known && len(t.markings) < bpf.MaxMarkings/2-1 {
		t.lastNumber = t.lastNumber%(bpf.MaxMarkings-1) + 1
		number = t.lastNumber
		t.kernel.SetMarking(number, m)
		t.markings[m] = number
	}
	return number
}

// Recall brings every connection back to the loops, to be classified anew. It must
// follow each change of the configured flows, the settings, the links or the tunnels.
func (t *Table) Recall() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.kernel.VoidFlows()
	t.kernel.VoidRest()
	clear(t.markings)
	t.retire()
}

// RecallUnmatched does the same for the connections of no flow. It must follow each change of the derived flows.
func (t *Table) RecallUnmatched() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.kernel.VoidRest()
}

// Age removes the idle connections, and keeps the flows and the paths of the others from ageing out.
// It notes in blocked those whose packets the kernel passes on unmarked.
func (t *Table) Age(mono int64, blocked *paths.Ledger) {
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.former, func(_ counted, f former) bool { return mono > f.until })
	if t.connections == 0 {
		return
	}
	t.connections = t.kernel.Sweep(true, func(place int, id uint32, idle int) bool {
		if fl := t.flows[id]; idle == 0 && fl != nil {
			fl.Wanted.Store(mono)
			// A period may be read before the next call, so its packets are taken to go on until then.
			if found := t.paths[place].Use(mono); found.Verdict == paths.Blocked && fl.BlockedUntil.Load() < mono+int64(time.Second) {
				blocked.Note(fl, found, mono-int64(time.Second), mono+int64(time.Second))
			}
		}
		return idle < maxIdle
	})
}

// Prune removes the connections of the flows that have aged out.
func (t *Table) Prune() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.retire() {
		t.connections = t.kernel.Sweep(false, func(_ int, id uint32, _ int) bool { return id == 0 || t.flows[id] != nil })
	}
}

// retire moves the dead flows to t.former, and reports whether there were any.
func (t *Table) retire() (some bool) {
	now := timesync.Monotonic()
	for id, fl := range t.flows {
		if fl.Dead() {
			// The kernel keeps four periods, and a reading may be late.
			t.former[counted{fl.Info().Key, fl.Length}] = former{fl.Info(), now + int64(4*fl.Length+10*time.Second)}
			delete(t.flows, id)
			some = true
		}
	}
	return some
}

// Label gives the kernel's source cells of a period their flows. epoch is the monotonic instant that their times count from.
func (t *Table) Label(cells *meter.Cells, length time.Duration, epoch int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for c := range cells.All {
		if c.Role != record.Source {
			continue
		}
		if fl := t.flows[c.Key.ID]; fl != nil && fl.Length == length && fl.Info().Key == c.Key {
			c.Flow = fl.Info()
			fl.Seen.Store(max(fl.Seen.Load(), epoch+int64(c.Last)))
		} else {
			c.Flow = t.former[counted{c.Key, length}].info
		}
	}
}

// Flow returns the flow with an ID, if it has had a connection here.
func (t *Table) Flow(id uint32) *flows.Flow {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.flows[id]
}

// ClaimSample keeps the loops and the kernel from both giving a flow a D packet: see [bpf.Handed.ClaimSample].
func (t *Table) ClaimSample(fl *flows.Flow, now, next int64) bool {
	return t.kernel.ClaimSample(fl.ID, now, next, fl.Length)
}
