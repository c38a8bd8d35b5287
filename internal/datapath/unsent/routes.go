package unsent

import (
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/loop"
	"github.com/altmark/altmark/internal/wire/option"
	"github.com/altmark/altmark/timesync"
)

const (
	// maxWatched limits the destinations whose routes are looked up.
	maxWatched = 256
	// The lookups come this often, but no more than one in each lookupPace.
	lookupInterval = 50 * time.Millisecond
	lookupPace     = 2 * time.Millisecond
	// idleInterval is how often the links are looked at while there is no destination to watch.
	idleInterval = time.Second
	// maxUnstarted is the most flows that a host reports as cut off without having seen a packet of theirs.
	maxUnstarted = 64
	// loopback is that interface's index in every namespace.
	loopback = 1
)

type destination struct {
	flow *flows.Flow
	dst  option.Address
}

// watched is a destination that a flow has lately sent to. Its instants are monotonic.
type watched struct {
	loop.Departure
	link string
	// local is set if the packets come from this node.
	local bool
	// traced is set if the tracepoints see its packets when they have no route.
	traced      bool
	checkedAt   int64
	failedSince int64 // 0 while it has a route
}

// routes finds the outages that drop no packet in this node. A local socket with
// no route gets an error, and makes no packet. A packet whose route has gone
// may leave by another, outside the domain. So routes looks up the
// destinations that flows have lately sent to, again and again.
type routes struct {
	loops  *loop.Group
	flows  *flows.Registry
	traced bool // the tracepoints are attached
	// affect notes that a flow was cut off from one monotonic instant to the other.
	affect func(fl *flows.Flow, from, to int64, why cause)

	netlink *netlink.Handle
	watched map[destination]*watched
}

// run ends when stop closes.
func (r *routes) run(stop <-chan struct{}) {
	defer r.netlink.Close()
	for departures := r.loops.Departures(); ; {
		for range len(departures) {
			r.watch(<-departures)
		}
		maps.DeleteFunc(r.watched, func(_ destination, w *watched) bool { return !r.check(w) })
		// With nothing to look up, it sleeps until a packet leaves.
		pause, wake := idleInterval, departures
		if r.checkHost() || len(r.watched) > 0 {
			pause, wake = max(lookupInterval, time.Duration(len(r.watched))*lookupPace), nil
		}
		select {
		case <-stop:
			return
		case d := <-wake:
			r.watch(d)
			time.Sleep(gather) // a destination that cannot be watched must not cost a lookup for each departure
		case <-time.After(pause):
		}
	}
}

func (r *routes) watch(d loop.Departure) {
	key, machine := destination{d.Flow, d.Way.To}, r.loops.Machine()
	core := machine.Core(d.Ifindex)
	if core == nil {
		return
	}
	if w := r.watched[key]; w != nil {
		if w.failedSince != 0 && d.At > w.failedSince && r.check(w) && w.failedSince != 0 {
			delete(r.watched, key) // packets get through all the same, so the lookup is not the one that they take
		}
		w.Departure, w.link = d, core.Name
		return
	}
	if len(r.watched) == maxWatched {
		return
	}
	back, err := r.netlink.RouteGet(d.Way.From[:])
	local := err == nil && len(back) > 0 && back[0].Type == unix.RTN_LOCAL
	w := &watched{Departure: d, link: core.Name, local: local, traced: r.traced && !local, checkedAt: d.At}
	if index, err := r.lookUp(w); err != nil || machine.Core(index) == nil {
		return // the packets are routed by something that the lookup lacks, such as their port
	}
	r.watched[key] = w
}

// errNoRoute stands for the kernel's answers for no route, and for the three kinds that refuse packets.
var errNoRoute = errors.New("no route")

func (r *routes) lookUp(w *watched) (ifindex uint32, err error) {
	o := netlink.RouteGetOptions{Mark: w.Mark}
	// IPv4 refuses a lookup from another machine's address.
	if w.local || !netip.AddrFrom16(w.Way.To).Is4In6() {
		o.SrcAddr = w.Way.From[:]
	}
	found, err := r.netlink.RouteGetWithOptions(w.Way.To[:], &o)
	var errno unix.Errno
	if errors.As(err, &errno) && slices.Contains([]unix.Errno{unix.ENETUNREACH, unix.EHOSTUNREACH, unix.EACCES, unix.EINVAL}, errno) || err == nil && len(found) == 0 {
		return 0, errNoRoute
	} else if err != nil {
		return 0, err
	}
	return uint32(found[0].LinkIndex), nil
}

// check looks up a destination, and reports whether to go on watching it.
func (r *routes) check(w *watched) bool {
	machine := r.loops.Machine()
	why := cause{link: w.link, fault: machine.FaultOf(w.link)}
	index, err := r.lookUp(w)
	core := machine.Core(index)
	var failed bool
	switch {
	case errors.Is(err, errNoRoute):
		failed = !w.traced
	case err != nil:
		failed = w.failedSince != 0
	case core == nil:
		// A way out by an edge, or into the node itself, may be the destination's new place.
		failed = why.fault != "" || machine.Links[index] == nil && index != loopback
	case !r.traced:
		why = cause{link: core.Name, fault: core.Fault}
		failed = why.fault != "" && why.link == w.link
	}
	now := timesync.Monotonic()
	if failed || w.failedSince != 0 {
		r.affect(w.Flow, w.checkedAt, now, why)
	}
	if w.checkedAt = now; !failed {
		w.failedSince = 0
	} else if w.failedSince == 0 {
		w.failedSince = now
	}
	return !w.Flow.Dead() && (failed || now-w.At < int64(2*w.Flow.Length+idleInterval))
}

// checkHost reports whether the node is a host that has lost all its core
// links. A flow that starts then leaves no trace, so each is taken to be cut off.
func (r *routes) checkHost() (cutOff bool) {
	machine, configured := r.loops.Machine(), r.flows.Current().Configured.Flows
	if machine.HasEdge || len(machine.Cores) == 0 || len(configured) == 0 || len(configured) > maxUnstarted ||
		slices.ContainsFunc(machine.Cores, func(c loop.Core) bool { return c.Fault == "" || c.Fault == loop.NoCarrier && r.traced }) {
		return false
	}
	now := timesync.Monotonic()
	for _, fl := range configured {
		if !fl.Learns() {
			r.affect(fl, now, now, cause{link: machine.Cores[0].Name, fault: machine.Cores[0].Fault})
		}
	}
	return true
}
