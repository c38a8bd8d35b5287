package loop

// A loop has two parts in the kernel's path. It tells the kernel the flow of each new
// connection, and it says when a connection has no packet left here, so that the
// kernel can take the next one without overtaking.

import (
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/offload"
)

// hand offers the kernel the connection of a packet that is still as it came. fl is nil if it belongs to no flow, and otherwise l.way is its way.
func (l *loop) hand(f *frame, fl *flows.Flow) {
	meta, ip, w := f.meta(), f.ip(), &l.way
	if meta.Flags&bpf.FlagNew == 0 {
		return
	}
	meta.Flags &^= bpf.FlagNew
	r := offload.Request{
		Epoch: l.epoch, Connection: bpf.Connection{Hash: meta.Connection, Ifindex: meta.Ifindex, DSCP: ip.DSCP()},
		Flow: fl, MonitorType: l.settings.MonitorType,
	}
	if fl != nil {
		r.Tunnel, r.Path, r.Blocked = w.tunnel, w.path, w.refusal == reasonBlocked
	}
	if fl == nil || r.Blocked {
		l.offload.Hand(&r)
		return
	}
	link := l.linkOf(w.Ifindex)
	staysHere := link.KeepsInLoop || link.CutsBadly && w.tunnel == nil
	if r.MTU, r.Whole = link.MTU, link.Virtual; w.refusal != noReason || offload.Lacks(fl) != "" || link.MTU == 0 || staysHere || !l.offload.Hand(&r) {
		return
	}
	l.reached.add(new(ip.Dst()))
	if ip.NextHeader() == unix.IPPROTO_TCP {
		l.askRoute(w.Ifindex, &w.To) // its long packets may all take the kernel's path
	}
}

// departure is the newest packet of a connection that the loop has sent on.
type departure struct {
	connection uint64
	claim      uint32
}

// leaving follows the packets that the kernel has yet to be told of.
type leaving struct {
	lanes   *bpf.Lanes
	pending []departure
	// An aggregate's segments share one claim. run counts those that have come of the claim runOf.
	runOf, run uint32
	piped      uint32 // the claim of the last packet that went back by the pipe
	anyPiped   bool
}

// maxPending bounds the departures that wait for the kernel to catch up.
const maxPending = 16 * bpf.Batch

// note takes a packet that is about to be sent on, or dropped.
func (v *leaving) note(meta *bpf.Meta) {
	if meta.Connection == 0 || meta.Kind == bpf.KindCopy {
		return
	}
	if v.run++; meta.Claim != v.runOf || meta.Segments == 1 {
		v.runOf, v.run = meta.Claim, 1
	}
	if v.run != uint32(meta.Segments) {
		return
	}
	if n := len(v.pending); n > 0 && v.pending[n-1].connection == meta.Connection {
		v.pending[n-1].claim = meta.Claim
	} else if n < maxPending {
		v.pending = append(v.pending, departure{meta.Connection, meta.Claim})
	}
}

// announce tells the kernel of the departures, once it has really taken the packets.
// It can put them off, and one of its own path could then overtake them. It reports whether any still wait.
func (v *leaving) announce(pipe *bpf.Socket) (waiting bool) {
	if len(v.pending) > 0 && v.anyPiped && pipe.LastReturned() != v.piped {
		return true
	}
	for _, d := range v.pending {
		v.lanes.Depart(d.connection, d.claim)
	}
	v.pending, v.anyPiped = v.pending[:0], false
	return false
}

// Follow does for packets that the kernel has marked what a loop does for its own, beside counting them.
func (g *Group) Follow(s bpf.Sighting) {
	fl := g.shared.offload.Flow(s.ID)
	if fl == nil {
		return
	}
	if s.Opens {
		g.shared.noteDeparture(&Departure{Flow: fl, At: s.At, Way: s.Way, Ifindex: s.Ifindex, Mark: s.Mark})
	}
	q := RouteQuestion{s.Ifindex, s.Way.To}
	if link := g.Machine().Links[s.Ifindex]; fl.Tunnel != nil && link != nil {
		if path := fl.Tunnel.PathFrom(link.VRF); path != nil {
			q = RouteQuestion{path.Ifindex, path.To}
		}
	}
	if s.Asks {
		g.shared.ask(q)
	}
}
