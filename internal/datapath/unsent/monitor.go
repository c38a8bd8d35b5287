// Package unsent finds the flows whose packets a source could not send. A source
// counts a packet as it leaves, after routing and neighbour discovery. When the
// first link dies, those hold the packets back, and the counts would show no loss.
//
// Tracepoints show each packet that is dropped for want of a route, or that waits
// for its next hop, and the Monitor finds its flow as a loop would. Route lookups
// cover the outages that drop no packet. Each flow gets a flaw in just the
// periods that it suffered in, so idle flows and other links are left alone.
package unsent

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/gaps"
	"github.com/altmark/altmark/internal/datapath/loop"
	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
	"github.com/altmark/altmark/timesync"
)

// gather is how long events gather in the ring between two readings of it.
const gather = 5 * time.Millisecond

// Options describe a Monitor.
type Options struct {
	Loops *loop.Group
	Flows *flows.Registry
	Gaps  *gaps.Log
	Base  func() int64 // UTC less the monotonic clock
	Log   *slog.Logger
}

// Monitor watches for packets that are not sent. Any goroutine may use it.
type Monitor struct {
	o       Options
	stop    chan struct{}
	running sync.WaitGroup

	mu         sync.Mutex // guards the rest
	trace      *trace     // nil until there are flows, and where the kernel lacks what it needs
	begun      bool
	drainedAt  int64
	matcher    *loop.Matcher
	neighbours neighbours
	outages    outages
}

// New returns a Monitor that does nothing until it is given flows.
func New(o Options) *Monitor {
	m := &Monitor{o: o, stop: make(chan struct{}), matcher: o.Loops.NewMatcher(), outages: outages{}}
	m.neighbours = newNeighbours(func(q queued, at int64) { m.affect(q.flow, at, at+int64(repeat), q.finding) })
	return m
}

// Follow makes the Monitor look for the packets of these flows.
func (m *Monitor) Follow(set *flows.Set) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	cover := set.Cover()
	if !m.begun && len(cover) > 0 {
		if err := m.begin(); err != nil {
			return err
		}
	}
	if m.trace == nil {
		return nil
	}
	return m.trace.setRules(cover)
}

func (m *Monitor) begin() error {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return fmt.Errorf("open a socket for route lookups: %w", err)
	}
	if m.trace, err = openTrace(); err != nil {
		m.o.Log.Warn("the node cannot see the packets that it fails to send, so a next hop that stops answering may not show in the results", "err", err)
	} else {
		m.running.Go(m.listen)
	}
	r := &routes{
		loops: m.o.Loops, flows: m.o.Flows, traced: m.trace != nil, netlink: handle, watched: map[destination]*watched{},
		affect: func(fl *flows.Flow, from, to int64, why cause) {
			m.mu.Lock()
			defer m.mu.Unlock()
			m.affect(fl, from, to, finding{cause: why})
		},
	}
	m.running.Go(func() { r.run(m.stop) })
	m.begun, m.drainedAt = true, timesync.Monotonic()
	return nil
}

// Close ends the Monitor.
func (m *Monitor) Close() error {
	close(m.stop)
	if m.trace == nil {
		m.running.Wait()
		return nil
	}
	err := m.trace.stopWaiting()
	m.running.Wait()
	return errors.Join(err, m.trace.close())
}

func (m *Monitor) listen() {
	for m.trace.wait() == nil {
		m.mu.Lock()
		m.drain()
		m.mu.Unlock()
		time.Sleep(gather)
	}
}

// drain deals with the events so far. m.mu is held.
func (m *Monitor) drain() {
	now := timesync.Monotonic()
	if m.trace != nil && !m.trace.drain(m.handle) {
		m.o.Gaps.Add(m.drainedAt, timesync.Monotonic(), gaps.TooManyUnsent)
	}
	m.drainedAt = now
	m.neighbours.expire(now)
}

func (m *Monitor) handle(e *event) {
	at, ip, who := int64(e.Time), option.IP(e.Quote[:]), neighbour{e.Ifindex, e.Neighbour}
	if e.Kind == traceKindKIND_RESOLVED {
		m.neighbours.answer(who, at)
		return
	}
	fl, machine := m.matcher.Match(ip, at), m.o.Loops.Machine()
	if fl == nil {
		return
	}
	f := finding{dst: ip.Dst(), stray: isStray(e, machine) && !m.o.Loops.HasReached(new(ip.Dst()))}
	if f.stray && (isOutbound(e, machine) || fl.Learns() && !namesDestination(fl)) {
		return // in the second case, a scan would use up the rule's flows
	}
	if fl.Learns() {
		if fl = m.matcher.Learn(fl); fl == nil {
			return
		}
	}
	if f.cause = causeOf(e, machine, fl); e.Kind == traceKindKIND_QUEUED {
		m.neighbours.queue(queued{who, fl, at, f})
	} else {
		m.affect(fl, at, at+int64(repeat), f)
	}
}

// isStray is false only of a packet that routing gave to a router on a core link.
func isStray(e *event, machine *loop.Machine) bool {
	return e.Kind != traceKindKIND_QUEUED || machine.Core(e.Ifindex) == nil || e.Neighbour == option.IP(e.Quote[:]).Dst()
}

// isOutbound reports whether a packet seems to have been on its way out of the domain.
func isOutbound(e *event, machine *loop.Machine) bool {
	if e.Kind == traceKindKIND_UNROUTED {
		return machine.HasEdge && machine.Core(e.Ifindex) != nil
	}
	return machine.Core(e.Ifindex) == nil
}

func namesDestination(fl *flows.Flow) bool { return fl.Info().Match.Dst.Bits() > 0 }

func causeOf(e *event, machine *loop.Machine, fl *flows.Flow) (c cause) {
	core := machine.Core(e.Ifindex)
	if c.unresolved = e.Kind != traceKindKIND_UNROUTED; !c.unresolved || core == nil {
		core = likelyLink(machine, fl)
	}
	if core != nil {
		c.link, c.fault = core.Name, core.Fault
	}
	if c.unresolved && core != nil && core.Index == e.Ifindex {
		// The kernel can take a second to announce a change of carrier.
		if c.fault = ""; e.NoCarrier != 0 {
			c.fault = loop.NoCarrier
		}
	}
	if e.Kind == traceKindKIND_QUEUED && c.fault == "" {
		c.nextHop = netip.AddrFrom16(e.Neighbour).Unmap()
	}
	return c
}

// likelyLink returns the core link that a flow last left by. If there is none,
// one with a fault is the likeliest to have taken the route with it.
func likelyLink(machine *loop.Machine, fl *flows.Flow) *loop.Core {
	if last := machine.Core(fl.LastLink.Load()); last != nil {
		return last
	}
	if i := slices.IndexFunc(machine.Cores, func(c loop.Core) bool { return c.Fault != "" }); i >= 0 || len(machine.Cores) == 1 {
		return &machine.Cores[max(i, 0)]
	}
	return nil
}

// affect notes a finding from one monotonic instant to the other. m.mu is held.
func (m *Monitor) affect(fl *flows.Flow, from, to int64, f finding) {
	base := m.o.Base()
	m.outages.add(fl, from+base, to+base, f)
	fl.Wanted.Store(to)
}

// Read returns a cell with a flaw and no packets for each flow that could not send some of its packets in period n.
func (m *Monitor) Read(length time.Duration, n int64) (cells meter.Cells) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.drain()
	start := n*int64(length) - m.o.Base()
	m.neighbours.closeBefore(start+int64(length), length)

	flaws := map[cause]*record.Flaw{}
	for fl, f := range m.outages[periodKey{length, n}] {
		if f.stray && !m.counts(fl, &f, start) {
			continue
		}
		if flaws[f.cause] == nil {
			flaws[f.cause] = f.flaw()
		}
		c := cells.Append()
		c.Flow = fl.Info()
		c.Key, c.Role, c.Extended().Flaw = c.Flow.Key, record.Source, flaws[f.cause]
	}
	m.outages.forget(m.drainedAt + m.o.Base())
	m.neighbours.forget(m.drainedAt)
	m.matcher.Sweep()
	return cells
}

// counts reports whether a packet that may be a stray is held against the period
// that began at the instant. It is if its destination has been reached since. It
// is too if the flow sent nothing else, and either names its destinations or has never sent.
func (m *Monitor) counts(fl *flows.Flow, f *finding, start int64) bool {
	everSent := fl.LastLink.Load() != 0
	return m.o.Loops.HasReached(&f.dst) || !everSent || fl.Seen.Load() < start && namesDestination(fl)
}
