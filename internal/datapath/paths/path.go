// Package paths finds the paths that drop extension headers, so that a source marks no packet for them.
//
// A Checker sends echoes to a destination in each subnet that has traffic: one with a
// header of the mark's kind and size, and in doubt a plain one beside it. The header
// has no mark in it, so no node counts it. An agent where the flow ends takes it off.
//
// A tunnel's echo goes through the tunnel, so only an end that unwraps answers it.
package paths

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
)

// Verdict is what is known of a path.
type Verdict uint8

// The verdicts.
const (
	Unchecked Verdict = iota
	Passes
	Silent  // nothing answers, with the header or without
	Blocked // only plain echoes are answered, or a tunnel's end is not known to unwrap
)

func (v Verdict) String() string { return [...]string{"unchecked", "passes", "silent", "blocked"}[v] }

// Marks reports whether packets may be marked.
func (v Verdict) Marks() bool { return v == Passes || v == Silent }

// Header is an options header's kind and size. Its zero value is none.
type Header struct {
	HopByHop bool
	Size     uint8
}

func (h Header) String() string {
	if h.HopByHop {
		return "Hop-by-Hop"
	}
	return "Destination Options"
}

// Marks says what a flow's packets get.
type Marks struct {
	Carrier     option.Carrier
	Growth      uint16
	MonitorType uint8
}

// Header returns the options header that they get, if any.
func (m Marks) Header() Header {
	switch {
	case m.Carrier.Port != 0:
		return Header{}
	case m.Carrier.Outer:
		m.Growth -= option.HeaderLen
	}
	return Header{m.Carrier.Scope == option.HopByHop, uint8(m.Growth)}
}

// Way is where a packet is going, and what it would get.
type Way struct {
	To option.Address
	// Ifindex is the interface that it leaves by, or 0 to leave that to the route. Mark is its firewall mark.
	Ifindex, Mark uint32
	Marks
	// These are for a tunnel. Native is the packet's own destination, if one is known.
	From, Native option.Address
	VRF          uint32
}

// Through returns the way through a tunnel.
func Through(t *flows.TunnelPath, m Marks) Way {
	return Way{To: t.To, Ifindex: t.Ifindex, Marks: m, From: t.From, VRF: t.VRF}
}

// Key tells paths apart. The hosts of one /64 share a path, but each tunnel has its own.
type Key struct {
	subnet, tunnel uint64
	exit
}

type exit struct {
	ifindex uint32
	Marks
}

// Key returns the key of the way's path.
func (w *Way) Key() Key {
	k := Key{subnet: binary.BigEndian.Uint64(w.To[:]), exit: exit{w.Ifindex, w.Marks}}
	if w.Carrier.Outer {
		k.tunnel = option.Mix(option.HashAddress(&w.From), binary.BigEndian.Uint64(w.To[8:]))
	}
	return k
}

// Path is the way to one subnet for one kind of header. Any goroutine may use its methods.
type Path struct {
	finding atomic.Pointer[Finding]
	usedAt  atomic.Int64
	// While nothing answers, the Checker wants another of the subnet's destinations to try.
	wants   atomic.Bool
	offered atomic.Pointer[Way]

	// The rest belongs to the Checker's goroutine.
	way   Way
	token uint64 // in its echoes, so that nobody off the path can answer them
	check
	markedUntil int64
}

// Finding is a verdict, with what the operator is told of it. It is never changed once shared.
type Finding struct {
	Verdict Verdict
	Way     Way
	// Flaw is set if the path is blocked. From and To are then the monotonic instants between which marked packets may have been lost on it.
	Flaw     *record.Flaw
	From, To int64
}

// NotYet is the finding of a path that the Checker has yet to take up.
var NotYet = &Finding{}

// Use notes that the path has traffic at a monotonic instant, and returns its finding. p may be nil.
func (p *Path) Use(mono int64) *Finding {
	if p == nil {
		return NotYet
	}
	if mono-p.usedAt.Load() > int64(100*time.Millisecond) {
		p.usedAt.Store(mono)
	}
	return p.finding.Load()
}

// Offer gives the path another destination to try, if it wants one. p may be nil.
func (p *Path) Offer(w *Way) {
	if p != nil && p.wants.Load() && w.destination() != p.finding.Load().Way.destination() && p.wants.Swap(false) {
		p.offered.Store(new(*w))
	}
}

// destination is that of the packet itself.
func (w *Way) destination() option.Address {
	if w.Carrier.Outer {
		return w.Native
	}
	return w.To
}

// describe says what a blocked path drops, and what would pass. It fits a flaw's detail.
func (p *Path) describe() string {
	to, h := netip.AddrFrom16(p.way.To).Unmap(), p.way.Header()
	found := fmt.Sprintf("the path to %v drops %v", to, h)
	switch {
	case p.hasLeft:
		return fmt.Sprintf("the agent at %v has stopped", to)
	case p.tunnel && p.round-p.reachedIn >= blockedAfter && p.reachedIn != 0:
		return fmt.Sprintf("the tunnel's end at %v no longer answers, even to ping", to)
	case p.way.Carrier.Port != 0:
		return fmt.Sprintf("no agent answers at %v: check it, its tunnel.allow, and UDP port %d", to, p.way.Carrier.Port)
	case p.tunnel && (p.wouldPass(header) || p.reachedIn == 0):
		return fmt.Sprintf("no agent unwraps at %v, or the path drops IP-in-IP", to)
	case p.wouldPass(smaller):
		return fmt.Sprintf(`%s of %d bytes; option = "altmark" would pass`, found, h.Size)
	case !p.wouldPass(otherKind):
		return fmt.Sprintf(`%s and %v; try encap = "udp"`, found, Header{HopByHop: !h.HopByHop})
	case h.HopByHop:
		return found + `; scope = "end-to-end" would pass`
	}
	return found + `; scope = "hop-by-hop" would pass`
}
