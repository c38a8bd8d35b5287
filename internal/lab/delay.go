package lab

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"sort"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Delay says what a delay line does to each frame.
type Delay struct {
	Delay time.Duration
	// Jitter adds a uniform 0 to Jitter. Neither it nor a change of Delay alters the order.
	Jitter time.Duration
	// Reorder is the chance that a frame is held for ReorderBy longer (default
	// 5 ms), while later ones pass it.
	Reorder   float64
	ReorderBy time.Duration
	// Duplicate is the chance that a frame is delivered twice.
	Duplicate float64
}

// DelayStats count what a delay line has done. ICMPv6 directly behind the IPv6
// header, and MLD, are delayed too, but never reordered, duplicated or counted.
type DelayStats struct {
	Packets    uint64 // delivered, without the duplicates
	Reordered  uint64 // delivered after a later one, as RFC 4737 counts
	Duplicated uint64
	Waiting    int
}

// DelayLine holds the frames of one direction of a link. The kernel hands them
// over through a tap without offloads, so they are segmented and have their
// checksums. A frame that it loses fails the test.
type DelayLine struct {
	tap, out int
	stop     atomic.Bool

	mu      sync.Mutex
	delay   Delay
	stats   DelayStats
	queue   []heldFrame // by due time
	random  *rand.Rand
	lastDue time.Time // of the frames that keep their order
	taken   uint64
	highest uint64 // the greatest number delivered
}

type heldFrame struct {
	data      []byte
	due       time.Time
	number    uint64 // from 1; 0 for a frame that is not counted
	duplicate bool
}

// Delay sends frames from A to B through the link's delay line. The first call
// makes the line, and later ones change it, under traffic too.
func (k *Link) Delay(delay Delay) *DelayLine {
	k.A.Node.t.Helper()
	if k.line == nil {
		k.line = k.newDelayLine(delay)
	}
	k.line.Set(delay)
	return k.line
}

// Set changes what happens to the frames that come from now on.
func (d *DelayLine) Set(delay Delay) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.delay = delay
}

// Stats returns the line's counters.
func (d *DelayLine) Stats() DelayStats {
	d.mu.Lock()
	defer d.mu.Unlock()
	s := d.stats
	s.Waiting = len(d.queue)
	return s
}

func (k *Link) newDelayLine(delay Delay) *DelayLine {
	t := k.A.Node.t
	t.Helper()
	h := k.newHook(10)
	fd, tap := h.node.openTap("tap" + k.In.Name)
	d := &DelayLine{tap: fd, out: k.Out.packetSocket(), delay: delay, random: rand.New(rand.NewPCG(1, 2))}
	// The line's thread must find a free processor in the runtime whenever it wakes.
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), 8))
	done := make(chan error, 1)
	go func() { done <- d.run() }()
	t.Cleanup(func() {
		defer unix.Close(d.tap)
		defer unix.Close(d.out)
		d.stop.Store(true)
		if err := <-done; err != nil {
			t.Errorf("the delay line in %s failed: %v", h.node.Name, err)
		} else if lost := tap.Attrs().Statistics.TxDropped; lost > 0 {
			t.Errorf("the delay line in %s lost %d frames", h.node.Name, lost)
		}
	})
	h.setRule(
		&expr.Immediate{Register: 1, Data: binary.NativeEndian.AppendUint32(nil, uint32(tap.Index))},
		&expr.Dup{RegDev: 1, IsRegDevSet: true},
		&expr.Verdict{Kind: expr.VerdictDrop},
	)
	return d
}

func (n *Node) openTap(name string) (fd int, tap *Iface) {
	n.t.Helper()
	n.Do(func() error {
		req, err := unix.NewIfreq(name)
		if err != nil {
			return err
		}
		if fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0); err != nil {
			return fmt.Errorf("a delay line needs /dev/net/tun: %w", err)
		}
		req.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
		return unix.IoctlIfreq(fd, unix.TUNSETIFF, req)
	})
	tap = n.Iface(name)
	tap.SetMTU(65000)
	tap.check(n.Netlink.LinkSetTxQLen(tap.link(), math.MaxInt16), "lengthen the queue of")
	tap.Up()
	return fd, tap
}

func (d *DelayLine) run() error {
	// A high priority keeps the delay true on a busy machine. Without the right to it, the line is only less exact.
	// A real-time one would not do: Go's runtime can spin for another thread, which would then never get the CPU.
	const highest = -20
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if old, err := unix.SchedGetAttr(0, 0); err == nil {
		// The runtime field asks for a short slice, with which a thread that wakes runs at once.
		_ = unix.SchedSetAttr(0, &unix.SchedAttr{Nice: highest, Runtime: uint64(100 * time.Microsecond), Flags: unix.SCHED_FLAG_RESET_ON_FORK}, 0)
		defer func() { _ = unix.SchedSetAttr(0, old, 0) }()
	}
	buf := make([]byte, 1<<16)
	for !d.stop.Load() {
		wait, err := d.deliver()
		if err != nil {
			return fmt.Errorf("send: %w", err)
		}
		n, err := unix.Read(d.tap, buf)
		if errors.Is(err, unix.EAGAIN) {
			timeout := unix.NsecToTimespec(int64(wait))
			_, err = unix.Ppoll([]unix.PollFd{{Fd: int32(d.tap), Events: unix.POLLIN}}, &timeout, nil)
		} else if err == nil {
			d.hold(bytes.Clone(buf[:n]))
		}
		if err != nil && !errors.Is(err, unix.EINTR) {
			return fmt.Errorf("receive: %w", err)
		}
	}
	return nil
}

func (d *DelayLine) hold(data []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f := heldFrame{data: data, due: time.Now().Add(d.delay.Delay + time.Duration(d.random.Int64N(int64(d.delay.Jitter)+1)))}
	if f.due.Before(d.lastDue) {
		f.due = d.lastDue
	}
	d.lastDue = f.due
	if !isControl(data) {
		d.taken++
		f.number = d.taken
		f.duplicate = d.random.Float64() < d.delay.Duplicate
		if d.random.Float64() < d.delay.Reorder {
			f.due = f.due.Add(cmp.Or(d.delay.ReorderBy, 5*time.Millisecond))
		}
	}
	at := sort.Search(len(d.queue), func(i int) bool { return d.queue[i].due.After(f.due) })
	d.queue = slices.Insert(d.queue, at, f)
}

// deliver sends the frames that are due, and returns how long the line may sleep.
func (d *DelayLine) deliver() (time.Duration, error) {
	const idle = 50 * time.Millisecond
	d.mu.Lock()
	defer d.mu.Unlock()
	for len(d.queue) > 0 {
		f := d.queue[0]
		if wait := time.Until(f.due); wait > 0 {
			return min(wait, idle), nil
		}
		if _, err := unix.Write(d.out, f.data); err != nil && f.number != 0 {
			return 0, err
		}
		if f.duplicate {
			if _, err := unix.Write(d.out, f.data); err != nil {
				return 0, err
			}
			d.stats.Duplicated++
		}
		if f.number != 0 {
			d.stats.Packets++
			if f.number < d.highest {
				d.stats.Reordered++
			}
			d.highest = max(d.highest, f.number)
		}
		d.queue[0], d.queue = heldFrame{}, d.queue[1:]
	}
	return idle, nil
}

// isControl reports whether a frame is the kernel's own chatter, and no test's traffic.
func isControl(frame []byte) bool {
	const nextHeader, destination = ethernetHeader + 6, ethernetHeader + 24
	return len(frame) < ethernetHeader+ipv6Header || frame[nextHeader] == unix.IPPROTO_ICMPV6 ||
		frame[destination] == 0xff && frame[destination+1] == 0x02
}
