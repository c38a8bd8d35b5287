// Package links keeps the kernel in step with the configuration and with the
// machine: the programs on the operator's interfaces, the pipes that lead to the
// packet loops, and the rules that steer packets into them. It notes in a
// gaps.Log every stretch of time in which they were out of step.
package links

import (
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/gaps"
	"github.com/altmark/altmark/internal/datapath/loop"
	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/nft"
	"github.com/altmark/altmark/timesync"
)

const (
	// settle spaces reconciliations, so that a burst of changes costs a few of them.
	settle = 10 * time.Millisecond
	// retry is how often a failed reconciliation is tried again.
	retry = time.Second
)

// Options describe a Keeper.
type Options struct {
	Frames                                     int // for each socket
	Direct, ZeroCopy, Jumbo, BusyPoll, Offload bool

	Kernel *bpf.Programs
	Table  *nft.Table
	Loops  *loop.Group
	Gaps   *gaps.Log
	Log    *slog.Logger
}

// Keeper owns all that the agent has put into the kernel's packet path. Any goroutine may use it.
type Keeper struct {
	o         Options
	watcher   *watcher
	xdp       *xdpFeatures // nil unless direct mode may offload
	inspected chan struct{}
	stop      chan struct{}
	running   sync.WaitGroup

	mu         sync.Mutex // guards the rest
	node       config.Node
	flows      *flows.Set
	links      []netlink.Link // as last listed
	interfaces []iface
	limits     []string // of offload
	ports      map[int]bpf.Port
	cautions   []problem
	filtersDue int64
	hooks      *hooks
	direct     directPrograms
	pipes      *pipes // nil while there are none
	steering   steering
	losses     losses
	checkedAt  int64 // monotonic: when the machine was last found in order
	failure    error // of the last reconciliation
	failedAt   int64
	stopped    bool
}

// Open returns a Keeper that has attached nothing yet.
func Open(o Options) (*Keeper, error) {
	w, err := newWatcher()
	if err != nil {
		return nil, err
	}
	h, err := newHooks(o.Kernel, o.Gaps, o.Log)
	if err != nil {
		return nil, errors.Join(err, w.conn.Close())
	}
	var xdp *xdpFeatures
	if o.Direct && o.Offload {
		if xdp, err = openXDPFeatures(); err != nil {
			o.Log.Info("direct mode's packets all stay in the loop", "why", err)
		}
	}
	return &Keeper{
		o: o, watcher: w, xdp: xdp, inspected: make(chan struct{}, 1), stop: make(chan struct{}),
		hooks: h, direct: directPrograms{}, steering: steering{kernel: o.Kernel, table: o.Table},
	}, nil
}

// Check returns an error if the node names interfaces that can never work.
func Check(node *config.Node) error {
	links, err := List(nil, slices.Concat(node.Core, node.Edge))
	if err == nil {
		_, err = findInterfaces(node, links)
	}
	return err
}

// Apply attaches to the node's interfaces and steers the flows. It returns what is still out of order.
func (k *Keeper) Apply(node config.Node, set *flows.Set) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.node, k.flows = node, set
	k.repair(k.checkedAt)
	k.filtersDue = 0
	k.checkFilters()
	return k.failure
}

// Steer follows a change of the derived flows.
func (k *Keeper) Steer(set *flows.Set) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.flows = set
	k.repair(k.checkedAt)
}

// Start begins to follow the machine, after the first Apply. It returns the instant from which the node counts.
func (k *Keeper) Start() int64 {
	now := timesync.Monotonic()
	k.checkedAt = now
	k.running.Go(k.watcher.run)
	k.running.Go(k.hooks.routing.watcher.run)
	if k.xdp != nil {
		k.running.Go(k.xdp.watcher.run)
	}
	k.running.Go(k.follow)
	k.running.Go(k.watchHashing)
	k.running.Go(func() { answerRoutes(k.o.Loops, k.stop) })
	return now
}

// follow reconciles after each change of the machine, and after each failure, until k.stop closes.
func (k *Keeper) follow() {
	ticker := time.NewTicker(retry)
	defer ticker.Stop()
	for {
		select {
		case <-k.stop:
			return
		case <-k.watcher.rung:
			k.repairIf(k.watcher.changed)
			time.Sleep(settle)
		case <-k.hooks.routing.watcher.rung:
			k.repairIf(func() bool { return !k.hooks.followRouting() })
			time.Sleep(settle)
		case <-k.xdp.rung():
			k.repairIf(k.portsChanged)
			time.Sleep(settle)
		case <-k.inspected:
			// The next report is now furthest off, unless one of another period length is due too.
			time.Sleep(settle)
			k.repairIf(func() bool { return !k.hooks.tidy(k.checkedAt) || k.watcher.passedOver() })
		case <-ticker.C:
			k.repairIf(func() bool { k.checkFilters(); return k.failure != nil })
		}
	}
}

func (k *Keeper) repairIf(needed func() bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if !k.stopped && needed() {
		k.repair(k.checkedAt)
	}
}

// repair reconciles, and keeps the periods from being trusted for as long as
// that fails. since is when the machine was last found in order, because the
// kernel may announce a change long after making it. k.mu is held.
func (k *Keeper) repair(since int64) {
	err := k.reconcile(since)
	if err != nil && (k.failure == nil || k.failure.Error() != err.Error()) {
		k.o.Log.Error("cannot follow a change of the machine; trying again every second", "err", err)
	}
	if k.failure != nil {
		k.o.Gaps.Add(k.failedAt, timesync.Monotonic(), gaps.PathFailed)
	}
	k.failure, k.failedAt = err, since
}

// Inspection is what Inspect found, apart from what it put in the log of gaps.
type Inspection struct {
	// Dropped is set if the agent lost packets since the inspection before, which was at the instant Since.
	Dropped bool
	Since   int64
	// Failing is set while the kernel cannot be brought in step.
	Failing bool
}

// Inspect brings the log of gaps up to the present. It looks for what the
// kernel does not announce, and for announcements that have not been dealt with.
// A report waits for it, so it leaves to tidy whatever cannot spoil a period.
func (k *Keeper) Inspect() Inspection {
	k.mu.Lock()
	defer k.mu.Unlock()
	since, drops := k.checkedAt, k.losses.ownDrops
	if !k.stopped {
		intact := k.countLosses()
		intact = k.hooks.check(since) && k.direct.intact() && intact
		if k.watcher.changed() || !intact {
			k.repair(since)
		}
		ring(k.inspected)
	}
	return Inspection{Dropped: k.losses.ownDrops != drops, Since: since, Failing: k.failure != nil}
}

// Describe fills in a status's mode, interfaces and own drops.
func (k *Keeper) Describe(s *health.Status) {
	k.mu.Lock()
	defer k.mu.Unlock()
	s.Mode, s.Jumbo, s.Counters.OwnDrops = "nftables", k.o.Jumbo, k.losses.ownDrops
	if k.pipes != nil && len(k.pipes.first) > 0 {
		s.Mode, s.ZeroCopy = "direct", k.pipes.zeroCopy()
	}
	for _, i := range k.interfaces {
		status := health.Interface{Name: i.name, Core: i.core, Attached: i.link != nil, Problem: i.problem}
		if i.link != nil {
			status.MTU = i.link.Attrs().MTU
			if _, direct := k.ports[i.index()]; direct && k.o.Kernel.HasIPsec() {
				addProblem(&status, "it uses the default path, not direct mode, while the machine has IPsec policies")
			}
		}
		for _, p := range k.cautions {
			if p.name == i.name {
				addProblem(&status, p.cause)
			}
		}
		s.Interfaces = append(s.Interfaces, status)
	}
	s.Offload.Limits = append(s.Offload.Limits, k.limits...)
	k.hooks.flaws.describe(s)
}

// Close takes the agent out of the packets' path. Inspect and Describe still answer afterwards.
func (k *Keeper) Close() error {
	close(k.stop)
	k.mu.Lock()
	k.stopped = true
	now := timesync.Monotonic()
	k.o.Gaps.Add(now, now+int64(gaps.MaxAge), gaps.NotRunning)
	// Steering stops first, so that a source's last packets do not overtake each other.
	err := errors.Join(k.steering.stop(), k.hooks.close(), k.closePipes(), k.direct.close())
	k.mu.Unlock()
	err = errors.Join(err, k.watcher.conn.Close(), k.xdp.close())
	k.running.Wait()
	return err
}
