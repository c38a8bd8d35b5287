// Package paths finds the paths that drop extension headers, so that a source marks no packet for them.
//
// A Checker sends echoes to a destination in each subnet that has traffic: one with a
// header of the mark's kind and size, and in doubt a plain one beside it. The header
// has no mark in it, so no node counts it. An agent where the flow ends takes it off.
package paths

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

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
	Blocked // only plain echoes are answered
)

func (v Verdict) String() string { return [...]string{"unchecked", "passes", "silent", "blocked"}[v] }

// Marks reports whether packets may be marked.
func (v Verdict) Marks() bool { return v == Passes || v == Silent }

// Header is an options header's kind and size. Its zero value is none.
type Header struct {
	HopByHop bool
	Size     uint8
}

// HeaderOf returns the header that a carrier adds, given how much it makes a packet grow.
func HeaderOf(c option.Carrier, growth int) Header {
	if c.Outer {
		growth -= option.HeaderLen
	}
	return Header{c.Scope == option.HopByHop, uint8(growth)}
}

func (h Header) String() string {
	if h.HopByHop {
		return "Hop-by-Hop"
	}
	return "Destination Options"
}

// Way is where a packet is going, and what it would get.
type Way struct {
	To option.Address
	// Ifindex is the interface that it leaves by, or 0 to leave that to the route. Mark is its firewall mark.
	Ifindex, Mark uint32
	Header
}

// Key tells paths apart. The hosts of one /64 share a path.
type Key struct {
	subnet uint64
	exit
}

type exit struct {
	ifindex uint32
	Header
}

// Key returns the key of the way's path.
func (w *Way) Key() Key { return Key{binary.BigEndian.Uint64(w.To[:]), exit{w.Ifindex, w.Header}} }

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
	if p != nil && p.wants.Load() && w.To != p.finding.Load().Way.To && p.wants.Swap(false) {
		p.offered.Store(new(*w))
	}
}

// describe says what a blocked path drops, and what would pass. It fits a flaw's detail.
func (p *Path) describe() string {
	found := fmt.Sprintf("the path to %v drops %v", netip.AddrFrom16(p.way.To), p.way.Header)
	switch {
	case p.wouldPass(smaller):
		return fmt.Sprintf(`%s of %d bytes; option = "altmark" would pass`, found, p.way.Size)
	case !p.wouldPass(otherKind):
		return fmt.Sprintf("%s, and %v too", found, Header{HopByHop: !p.way.HopByHop})
	case p.way.HopByHop:
		return found + `; scope = "end-to-end" would pass`
	}
	return found + `; scope = "hop-by-hop" would pass`
}
