// Package loop marks, unmarks and counts packets, one at a time. A packet goes this way:
//
//	nftables or tc → pipe → socket → batch → source, end, strip or correct → socket → tc → interface
//
// The files follow it. loop.go takes a batch from each socket, and batch.go
// opens each frame and sends it on. In between, source.go marks a packet, end.go
// unmarks one, and icmp.go corrects an ICMPv6 error. shortcut.go does the same
// for the commonest packets in fewer steps, and handover.go gives connections to the kernel.
//
// Each loop has a thread of its own, and a Group is the way in from all other goroutines.
package loop

import (
	"errors"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/gaps"
	"github.com/altmark/altmark/internal/datapath/offload"
	"github.com/altmark/altmark/internal/datapath/paths"
	"github.com/altmark/altmark/internal/wire/option"
	"github.com/altmark/altmark/timesync"
	"github.com/altmark/altmark/xsk"
)

// Options describe a Group.
type Options struct {
	Node     uint32
	Queues   int
	CPUs     []int // to pin the loops to, in turn
	BusyPoll bool
	MaxFlows int // that may end here

	Kernel  *bpf.Programs
	Flows   *flows.Registry
	Offload *offload.Table // nil if the kernel takes no connections
	Paths   *paths.Checker
	Blocked *paths.Ledger
	Gaps    *gaps.Log
	Log     *slog.Logger
}

// shared is what the loops have in common.
type shared struct {
	origin      uint32
	maxFlows    int64
	kernel      *bpf.Programs
	offload     *offload.Table
	checker     *paths.Checker
	blocked     *paths.Ledger
	gaps        *gaps.Log
	icmpSockets icmpSockets

	newestSettings  atomic.Pointer[Settings]
	newestMachine   atomic.Pointer[Machine]
	clockError, tai atomic.Int64
	endFlows        atomic.Int64
	paths           *pathMTUs
	reached         addressSet

	routeQuestions chan RouteQuestion
	notifications  chan []byte
	departures     chan Departure
}

// Group is a node's running loops, one for each queue.
type Group struct {
	shared  shared
	loops   []*loop
	running sync.WaitGroup
}

// Start starts the loops. They have no packets until SetSockets.
func Start(o Options) (*Group, error) {
	icmp, err := openICMP()
	if err != nil {
		return nil, err
	}
	g := &Group{shared: shared{
		origin: o.Node, maxFlows: int64(o.MaxFlows), kernel: o.Kernel, offload: o.Offload, gaps: o.Gaps, icmpSockets: icmp,
		checker: o.Paths, blocked: o.Blocked,
		paths:          (*pathMTUs)(o.Kernel.PathMTUs()),
		routeQuestions: make(chan RouteQuestion, 64), notifications: make(chan []byte, 1024), departures: make(chan Departure, 256),
	}}
	g.Configure(&Settings{})
	g.SetMachine(&Machine{})
	for queue := range o.Queues {
		l, err := newLoop(&g.shared, o.Flows, queue, o.BusyPoll)
		if err != nil {
			return nil, errors.Join(err, g.Close())
		}
		cpu := -1
		if len(o.CPUs) > 0 {
			cpu = o.CPUs[queue%len(o.CPUs)]
		}
		g.loops = append(g.loops, l)
		g.running.Go(func() { l.run(cpu, o.Log) })
	}
	return g, nil
}

// Close ends the loops.
func (g *Group) Close() error {
	g.each(func(l *loop) { l.stopped = true })
	g.running.Wait()
	err := g.shared.icmpSockets.close()
	for _, l := range g.loops {
		err = errors.Join(err, unix.Close(l.doorbell))
	}
	return err
}

// each runs f on every loop's own thread, in turn.
func (g *Group) each(f func(*loop)) {
	for _, l := range g.loops {
		l.do(func() { f(l) })
	}
}

// Len returns the number of loops.
func (g *Group) Len() int { return len(g.loops) }

// Alive reports whether every loop is making progress.
func (g *Group) Alive() bool {
	for _, l := range g.loops {
		if timesync.Monotonic()-l.alive.Load() > int64(lease) {
			return false
		}
	}
	return true
}

// Configure takes effect at each loop's next batch.
func (g *Group) Configure(s *Settings) { g.shared.newestSettings.Store(s) }

// Settings returns what Configure was last given.
func (g *Group) Settings() *Settings { return g.shared.newestSettings.Load() }

// SetMachine takes effect at each loop's next batch.
func (g *Group) SetMachine(m *Machine) {
	if old := g.shared.newestMachine.Swap(m); old != nil && !maps.EqualFunc(old.Links, m.Links, func(a, b *Link) bool { return *a == *b }) {
		g.Recall()
	}
}

// Recall brings the connections that the kernel has taken back to the loops, to be classified anew.
func (g *Group) Recall() {
	if g.shared.offload != nil {
		g.shared.offload.Recall()
	}
}

// Machine returns what SetMachine was last given.
func (g *Group) Machine() *Machine { return g.shared.newestMachine.Load() }

// SetClock gives the clock's error bound, and TAI less UTC.
func (g *Group) SetClock(errorBound, tai time.Duration) {
	g.shared.clockError.Store(int64(errorBound))
	g.shared.tai.Store(int64(tai))
}

// Socket is an AF_XDP socket, with the state by which the kernel programs know it.
type Socket struct {
	XSK     *xsk.Socket
	State   *bpf.Socket
	Ifindex uint32
	// Reserved is how many of its frames are never offered to the kernel programs.
	Reserved int
}

// Sockets are one loop's. The first is its pipe's, and the first on each other interface transmits there.
type Sockets struct {
	Memory *xsk.UMEM
	All    []Socket
}

// SetSockets gives each loop its sockets.
func (g *Group) SetSockets(byLoop []Sockets) {
	g.each(func(l *loop) { l.setPorts(byLoop[l.queue].Memory.Bytes(), byLoop[l.queue].All) })
}

// Withdraw tells the kernel to steer nothing more to the sockets.
func (g *Group) Withdraw() { g.each((*loop).withdraw) }

// DropSockets takes the sockets away, once the loops have dealt with the packets in them.
func (g *Group) DropSockets() { g.each(func(l *loop) { l.setPorts(nil, nil) }) }

// Notifications yields the notifications that packets bring.
func (g *Group) Notifications() <-chan []byte { return g.shared.notifications }

// RouteQuestions yields the routes whose MTU the loops want to be told with LimitMTU.
func (g *Group) RouteQuestions() <-chan RouteQuestion { return g.shared.routeQuestions }

// LimitMTU keeps marked packets to dst within mtu, for some minutes.
func (g *Group) LimitMTU(dst option.Address, mtu int) {
	g.shared.paths.learn(&dst, timesync.Monotonic(), mtu)
}
