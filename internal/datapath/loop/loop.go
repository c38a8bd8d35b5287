package loop

import (
	"encoding/binary"
	"fmt"
	"log/slog"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/gaps"
	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
	"github.com/altmark/altmark/timesync"
	"github.com/altmark/altmark/xsk"
)

const (
	// The kernel steers to a loop only for this long after its last turn.
	lease     = 600 * time.Millisecond
	heartbeat = 200 * time.Millisecond
	// creditSlack covers CPUs that reserve the same last frames at once.
	creditSlack = 128
	// loopPriority is the loop's nice value: it is forwarding packets.
	loopPriority = -10
)

// port is one socket of a loop. The first is its pipe; the others are direct mode's.
type port struct {
	Socket
	// The kernel numbers the frames that it steers. These are the numbers of the last
	// packet received, of the newest one received, and of the one that a reading waits for.
	last, newest, awaited uint32
	heard                 bool // since the last heartbeat
}

// loop serves one queue on a thread of its own. All but calls, alive and
// counters belong to that thread.
type loop struct {
	*shared
	queue int
	classifier

	calls    chan func()
	doorbell int // an eventfd
	alive    atomic.Int64
	counters counters

	mem      []byte
	ports    []port
	polled   []unix.PollFd
	leased   bool
	stopped  bool
	busyPoll bool
	rate     rate
	leaving  leaving

	// For the batch in hand.
	epoch       bpf.Epoch
	machine     *Machine
	link        *Link
	now         int64 // the instant mono, in UTC
	base        int64
	descs       [bpf.Batch]xsk.Desc
	ahead       ahead
	stamps      []stamp
	batchCounts batchCounts

	// For the packet in hand.
	mark option.Mark
	way  way

	meters     []*meter.Meter
	ends       sweptMap[record.FlowKey, *endFlow]
	asked      [askedSlots]uint64
	lastEnd    *endFlow
	bursts     [burstSlots]burst
	putOff     uint8 // counts the packets that a notification has waited for
	recentPath recentPath
	icmp       icmpSender
	askedAt    int64 // when it last asked for a reverse flow
}

func newLoop(s *shared, registry *flows.Registry, queue int, busyPoll bool) (*loop, error) {
	doorbell, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("create an eventfd: %w", err)
	}
	l := &loop{shared: s, queue: queue, calls: make(chan func(), 8), doorbell: doorbell, busyPoll: busyPoll}
	l.registry, l.stamps = registry, make([]stamp, 0, bpf.Batch)
	l.leaving = leaving{lanes: s.kernel.Lanes(queue), pending: make([]departure, 0, maxPending)}
	l.setPorts(nil, nil)
	return l, nil
}

// do runs f on the loop, once that has dealt with the packets already waiting.
func (l *loop) do(f func()) {
	done := make(chan struct{})
	l.calls <- func() { f(); close(done) }
	_, _ = unix.Write(l.doorbell, binary.NativeEndian.AppendUint64(nil, 1)) // it fails only when already rung
	<-done
}

func (l *loop) setPorts(mem []byte, sockets []Socket) {
	ports := make([]port, len(sockets))
	l.mem, l.ports, l.leased = mem, ports, len(ports) > 0
	l.polled = []unix.PollFd{{Fd: int32(l.doorbell), Events: unix.POLLIN}}
	for i := range ports {
		p := &ports[i]
		p.Socket = sockets[i]
		l.polled = append(l.polled, unix.PollFd{Fd: int32(p.XSK.FD()), Events: unix.POLLIN})
		p.last = p.State.Settle()
		p.newest = p.State.Latest()
		p.awaited = p.newest
	}
	l.tick()
	l.offer()
}

// withdraw tells the kernel to steer nothing more here.
func (l *loop) withdraw() {
	l.leased = false
	for _, p := range l.ports {
		p.State.Withdraw()
	}
}

// run is the loop's thread. cpu is negative to leave it to the scheduler.
func (l *loop) run(cpu int, log *slog.Logger) {
	runtime.LockOSThread() // never unlocked: the thread's settings end with it
	_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), loopPriority)
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0)
	if cpu >= 0 {
		var set unix.CPUSet
		set.Set(cpu)
		if err := unix.SchedSetaffinity(0, &set); err != nil {
			log.Warn("cannot pin a packet loop; check datapath.cpus", "queue", l.queue, "cpu", cpu, "err", err)
		}
	}
	for nextBeat := int64(0); !l.stopped; {
		received, unfinished := l.turn()
		if l.mono >= nextBeat {
			nextBeat = l.mono + int64(heartbeat)
			l.doChores()
		}
		if len(l.calls) > 0 {
			l.drain()
			(<-l.calls)()
		} else {
			l.rest(received, unfinished)
		}
	}
}

// turn serves one batch from each socket.
func (l *loop) turn() (received int, unfinished bool) {
	if l.offload != nil {
		l.epoch = l.offload.Epoch()
	}
	l.settings, l.flows = l.newestSettings.Load(), l.registry.Current()
	if m := l.newestMachine.Load(); m != l.machine {
		l.machine, l.link = m, &Link{}
	}
	l.base = l.kernel.Base()
	l.tick()
	for i := range l.ports {
		p := &l.ports[i]
		if descs := p.XSK.Receive(l.descs[:]); len(descs) > 0 {
			received += len(descs)
			l.batch(p, descs)
		}
	}
	// What the pipe's socket has not finished may be waiting in a qdisc, and has then left in order.
	sendingDirectly := false
	for i := range l.ports {
		sending := l.ports[i].XSK.Flush()
		unfinished, sendingDirectly = unfinished || sending, sendingDirectly || sending && i > 0
	}
	if len(l.ports) > 0 && !sendingDirectly && l.leaving.announce(l.ports[0].State) {
		unfinished = true
	}
	if received > 0 {
		l.finishBatch()
	}
	l.offer()
	return received, unfinished
}

// tick reads the clock, and notes if the kernel has been bypassing the loop.
func (l *loop) tick() {
	l.mono = timesync.Monotonic()
	l.now = l.mono + l.base
	if last := l.alive.Swap(l.mono); l.leased && last != 0 && l.mono-last > int64(lease) {
		l.gaps.Add(last, l.mono, gaps.LoopStalled)
	}
}

// offer renews the lease and the credit.
func (l *loop) offer() {
	if !l.leased {
		return
	}
	for i := range l.ports {
		p := &l.ports[i]
		p.State.Offer(l.mono+int64(lease), p.last+uint32(p.XSK.Room()-p.Reserved-creditSlack))
	}
}

func (l *loop) drain() {
	backlog := 0
	for _, p := range l.ports {
		backlog += p.XSK.Backlog()
	}
	for backlog > 0 {
		received, _ := l.turn()
		if received == 0 {
			return
		}
		backlog -= received
	}
}

// doChores runs at each heartbeat, and does a bounded amount of each chore.
func (l *loop) doChores() {
	for i := range l.ports {
		p := &l.ports[i]
		if !p.heard {
			p.last = p.State.Settle()
			l.leaving.anyPiped = l.leaving.anyPiped && i > 0 // what has not come back by now is lost
		}
		p.heard = false
	}
	l.ends.sweep(func(f *endFlow) bool {
		if !flows.Expired(f.seen, l.mono, f.meter.Length, l.settings.FlowTimeout) {
			return false
		}
		l.endFlows.Add(-1)
		l.lastEnd = nil
		return true
	})
	l.learned.sweep((*flows.Flow).Dead)
}

// meterOf returns the loop's meter for a period length.
func (l *loop) meterOf(length time.Duration) *meter.Meter {
	for _, w := range l.meters {
		if w.Length == length {
			return w
		}
	}
	l.meters = append(l.meters, &meter.Meter{Length: length})
	return l.meters[len(l.meters)-1]
}
