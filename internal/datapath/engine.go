// Package datapath runs a node's packet path. An Engine wires its parts together:
//
//	flows   knows which flows the node marks
//	paths   checks that the way to their destinations lets the mark through
//	offload hands their connections to the kernel
//	loop    marks, unmarks and counts their packets
//	links   keeps the kernel steering packets to the loops
//	unsent  finds the flows whose packets could not leave
//	gaps    records when any of that was out of order
//
// Each imports only those above it, and gaps. The Engine reads a period from
// the loops and the kernel, and says how far the counts can be trusted.
package datapath

import (
	"cmp"
	"errors"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/gaps"
	"github.com/altmark/altmark/internal/datapath/links"
	"github.com/altmark/altmark/internal/datapath/loop"
	"github.com/altmark/altmark/internal/datapath/offload"
	"github.com/altmark/altmark/internal/datapath/paths"
	"github.com/altmark/altmark/internal/datapath/unsent"
	"github.com/altmark/altmark/nft"
	"github.com/altmark/altmark/timesync"
	"github.com/altmark/altmark/xsk"
)

const (
	// By default, the loops share this many frames, 16 MB, but each has the minimum.
	defaultFrames = 8192
	minFrames     = 2048
	// Without a setting there is a queue for every two cores, up to this many.
	maxDefaultQueues = 8
	// ageInterval is how often idle flows are retired.
	ageInterval = time.Second
	// followInterval is how often the kernel is asked where its flows are sending to.
	followInterval = 200 * time.Millisecond
)

// Engine is a running packet path.
type Engine struct {
	log     *slog.Logger
	table   *nft.Table
	kernel  *bpf.Programs
	flows   *flows.Registry
	offload *offload.Table // nil if the kernel takes no connections
	setting config.Offload
	paths   *paths.Checker
	blocked paths.Ledger
	loops   *loop.Group
	links   *links.Keeper
	unsent  *unsent.Monitor
	gaps    gaps.Log
	judge   judge
	readAt  int64 // when Read last began

	applied  *setup                          // nil until Apply has succeeded
	changing sync.Mutex                      // orders the changes of the flows
	lengths  atomic.Pointer[[]time.Duration] // of the periods that the configuration expects
	stop     chan struct{}
	running  sync.WaitGroup
}

// Open starts the packet path, once CheckCapabilities has passed. base is UTC less the monotonic clock.
func Open(cfg *config.Agent, base int64, log *slog.Logger) (_ *Engine, err error) {
	d := cfg.Datapath
	queues, frames := sizes(d)
	e := &Engine{log: log, setting: d.Offload, flows: flows.NewRegistry(cfg.Node.ID, queues), stop: make(chan struct{})}
	e.judge = newJudge(&e.gaps, log)

	// The table comes first: owning it shows that no other agent runs here.
	if e.table, err = nft.OpenRestorable(); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, e.Stop(), e.Close())
		}
	}()
	if err := bpf.RemoveStale(); err != nil {
		return nil, err
	}
	if e.kernel, err = bpf.Load(bpf.Options{MaxFlows: cfg.Node.MaxFlows, Direct: d.Direct, Offload: kernelOffload[d.Offload]}); err != nil {
		return nil, err
	}
	if handed := e.kernel.Handed(); handed != nil {
		e.offload = offload.New(handed)
	}
	if e.paths, err = paths.Open(e.recall, log); err != nil {
		return nil, err
	}
	e.kernel.SetBase(base)
	if e.loops, err = loop.Start(loop.Options{
		Node: cfg.Node.ID, Queues: queues, CPUs: d.CPUs, BusyPoll: d.BusyPoll, MaxFlows: cfg.Node.MaxFlows,
		Kernel: e.kernel, Flows: e.flows, Offload: e.offload, Paths: e.paths, Blocked: &e.blocked, Gaps: &e.gaps, Log: log,
	}); err != nil {
		return nil, err
	}
	if e.links, err = links.Open(links.Options{
		Frames: frames, Direct: d.Direct, ZeroCopy: d.ZeroCopy, Jumbo: xsk.HasMultiBuffer(), BusyPoll: d.BusyPoll, Offload: e.offload != nil,
		Kernel: e.kernel, Table: e.table, Loops: e.loops, Gaps: &e.gaps, Log: log,
	}); err != nil {
		return nil, err
	}
	e.unsent = unsent.New(unsent.Options{Loops: e.loops, Flows: e.flows, Gaps: &e.gaps, Base: e.kernel.Base, Log: log})
	if err := e.Apply(cfg); err != nil {
		return nil, err
	}
	e.readAt = e.links.Start()
	e.gaps.Add(-int64(gaps.MaxAge), e.readAt, gaps.NotRunning)
	e.running.Go(e.keepFlows)
	if e.offload != nil {
		e.running.Go(e.followKernel)
	}
	return e, nil
}

var kernelOffload = [...]bpf.Offload{config.OffloadAuto: bpf.OffloadAuto, config.OffloadAlways: bpf.OffloadAlways, config.OffloadNever: bpf.OffloadNever}

// sizes returns the number of queues, and of frames for each.
func sizes(d config.Datapath) (queues, frames int) {
	queues = cmp.Or(d.Queues, min(max(runtime.NumCPU()/2, 1), maxDefaultQueues))
	for frames = defaultFrames; frames > minFrames && frames*queues > defaultFrames; {
		frames /= 2
	}
	return queues, cmp.Or(d.Frames, frames)
}

// recall brings the connections that the kernel has taken back to the loops.
func (e *Engine) recall() {
	if e.offload != nil {
		e.offload.Recall()
	}
}

// keepFlows derives reverse flows and retires idle ones, until e.stop closes.
func (e *Engine) keepFlows() {
	ticker := time.NewTicker(ageInterval)
	defer ticker.Stop()
	for {
		select {
		case <-e.stop:
			return
		case request := <-e.flows.Requests():
			e.changeFlows(func(mono int64) bool { return e.flows.Derive(request, mono) })
		case <-ticker.C:
			e.changeFlows(e.age)
		}
		e.checkTunnels()
	}
}

func (e *Engine) age(mono int64) (changed bool) {
	if e.offload != nil {
		e.offload.Age(mono, &e.blocked)
		defer e.offload.Prune()
	}
	return e.flows.Age(mono)
}

// followKernel tells the loops' helpers of the packets that the kernel marks, until e.stop closes.
func (e *Engine) followKernel() {
	ticker := time.NewTicker(followInterval)
	defer ticker.Stop()
	for {
		select {
		case <-e.stop:
			return
		case <-ticker.C:
			for s := range e.kernel.Sightings {
				e.loops.Follow(s)
			}
		}
	}
}

func (e *Engine) changeFlows(change func(mono int64) (changed bool)) {
	e.changing.Lock()
	defer e.changing.Unlock()
	if change(timesync.Monotonic()) {
		if e.offload != nil {
			e.offload.RecallUnmatched()
		}
		e.links.Steer(e.flows.Current())
		if err := e.unsent.Follow(e.flows.Current()); err != nil {
			e.log.Error("an outage of a derived flow may not show", "err", err)
		}
	}
}

// SetClock gives the loops the clock's base, its error bound, and TAI less UTC.
func (e *Engine) SetClock(base int64, errorBound, tai time.Duration) {
	e.kernel.SetBase(base)
	e.kernel.SetClockError(errorBound)
	e.loops.SetClock(errorBound, tai)
}

// Stop takes the agent out of the packets' path, once its tunnels' sources have ceased to wrap. What it has counted can still be read.
func (e *Engine) Stop() error {
	if e.applied != nil {
		e.paths.Leave()
	}
	close(e.stop)
	e.running.Wait()
	if e.links == nil {
		return nil
	}
	return e.links.Close()
}

// Close frees the rest, after Stop.
func (e *Engine) Close() (err error) {
	if e.unsent != nil {
		err = e.unsent.Close()
	}
	if e.loops != nil {
		err = errors.Join(err, e.loops.Close())
	}
	if e.paths != nil {
		err = errors.Join(err, e.paths.Close())
	}
	if e.kernel != nil {
		err = errors.Join(err, e.kernel.Close())
	}
	return errors.Join(err, e.table.Close())
}
