// Package record holds the values that move through the product: an agent's
// reports go into the correlator, and results come out. It does no I/O.
//
// Every instant is in nanoseconds since 1970, UTC, on the reporting node's
// clock. Zero means that the instant is not known.
package record

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/altmark/altmark/internal/datapath/acl"
)

// MaxID is the largest FlowMonID or NodeMonID: both are 20 bits wide.
const MaxID = 1<<20 - 1

// MaxSamples is the most D packets that a flow has in one period.
const MaxSamples = 64

// BurstGap is the least time between two D packets of one conversation that count as two samples. All
// the segments of an aggregate share one header, so a D flag can cover a burst. Its first packet gives the time.
func BurstGap(length time.Duration) time.Duration { return length / 256 }

// FlowKey names a flow in the domain. An AltMark flow has origin 0.
type FlowKey struct {
	Origin uint32 `json:"origin"`
	ID     uint32 `json:"flow_id"`
}

// Uint64 packs the key as IPFIX's flowId carries it.
func (k FlowKey) Uint64() uint64 { return uint64(k.Origin)<<20 | uint64(k.ID) }

// KeyOf is the inverse of [FlowKey.Uint64].
func KeyOf(v uint64) FlowKey {
	return FlowKey{Origin: uint32(v>>20) & MaxID, ID: uint32(v) & MaxID}
}

func (k FlowKey) String() string { return fmt.Sprintf("%d/%d", k.Origin, k.ID) }

// Role says where in a node a flow was counted. One node can have several
// roles for one flow.
type Role uint8

// The roles. Their numbers travel in IPFIX and in notifications.
const (
	Source        Role = 1 // on leaving by a core interface, after routing
	Transit       Role = 2 // on arriving by a core interface, before routing
	End           Role = 3 // where the option is removed
	TransitEgress Role = 4 // a transit packet again, on leaving by a core interface
)

var roleNames = [...]string{Source: "source", Transit: "transit", End: "end", TransitEgress: "transit-egress"}

// Valid reports whether r is one of the roles.
func (r Role) Valid() bool { return r >= Source && r <= TransitEgress }

func (r Role) String() string {
	if !r.Valid() {
		return fmt.Sprintf("role(%d)", uint8(r))
	}
	return roleNames[r]
}

// MarshalText gives the role's name.
func (r Role) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText reads a role's name.
func (r *Role) UnmarshalText(text []byte) error {
	for *r = Source; r.Valid(); *r++ {
		if r.String() == string(text) {
			return nil
		}
	}
	return fmt.Errorf("unknown role %q", text)
}

// Model says who computes a flow's results.
type Model uint8

// The models of draft-wang-ippm-ipv6-distributed-flow-measurement, and the collector.
const (
	ModelCollector Model = iota
	ModelSource
	ModelEnd
)

// Flow describes a flow, as its source knows it. It is never changed once shared.
type Flow struct {
	Key    FlowKey
	Name   string
	Match  acl.Match
	Length time.Duration // of its periods
	Model  Model
	// Generated is set when the operator did not choose the ID. Two sources
	// that share a generated ID have collided.
	Generated bool
	// Single is set for single marking: D is always 0.
	Single bool
	// ReverseOf names the flow that this one answers, if any.
	ReverseOf *FlowKey
}

// Count is what one node saw of one flow, in one role and one period.
type Count struct {
	Key  FlowKey
	Role Role
	// Flow is set on a source's count. It may be nil after a transport.
	Flow *Flow

	Packets, Octets           uint64 // in this period, late packets excluded
	TotalPackets, TotalOctets uint64 // since the node learned the flow
	// Late counts this period's packets that came after its R-timer.
	Late uint64
	// Unmarked counts the packets that a source let go without a mark. They are in no other figure.
	Unmarked uint64
	// UnmarkedUnknown is set on a source's count if it cannot tell that number. Unmarked is then 0.
	UnmarkedUnknown bool

	// The least and greatest hop limit among the packets. A source and a
	// transit node's egress see it after their own decrement, so they see the
	// same value as the next node's ingress.
	HopMin, HopMax uint8
	Multicast      bool

	First, Last, Mean int64   // of the packets' times
	Samples           []int64 // the D packets' times, ascending

	// Exits says which next hops a source or a transit node sent the packets
	// to, in order of ID. Packets that are in none of them did not leave the
	// node. It is nil where the node does not know.
	Exits []Exit
	// Flaw is what the node knows against this count. A source whose link is
	// down reports a count with a flaw even if no packet left.
	Flaw *Flaw

	// Sender is the source address of one of the packets, downstream only.
	Sender netip.Addr
	// Order is set at an end node when the packets have sequence numbers.
	Order *Order
	// Carried is set at an end node for a flow of the end-node model.
	Carried *Carried
}

// MaxExits is the most exits that a count lists. Beyond it, the packets of the
// others are summed under the ID 0.
const MaxExits = 16

// Exit counts the packets that a node sent to one next hop on one interface.
type Exit struct {
	// ID stands for the interface and the next hop. It has a meaning only on
	// its own node, and while the same agent runs there.
	ID      uint32
	Packets uint64
}

// FlawKind says what is wrong with a node's counts.
type FlawKind uint8

// The kinds. Their numbers travel in IPFIX and in notifications.
const (
	// Unseen means that marked packets may have passed without being counted.
	// Counts that add up show that none did.
	Unseen FlawKind = 1
	// Misrouted means that packets did not go where their role says they went.
	Misrouted FlawKind = 2
	// LinkDown means that a source could not send packets, and so did not count them.
	LinkDown FlawKind = 3
	// Blocked means that a source's path drops the header, so it has ceased to mark.
	Blocked FlawKind = 4
)

// MaxFlawDetail limits a flaw's detail, in bytes.
const MaxFlawDetail = 120

// CutDetail returns s as valid UTF-8 that fits a flaw's detail.
func CutDetail(s string) string { return strings.ToValidUTF8(s[:min(len(s), MaxFlawDetail)], "") }

// Flaw is a fault that a node has found in its own counting. It is never changed once shared.
type Flaw struct {
	Kind FlawKind
	// Detail names the cause for the operator, as a clause without a full stop,
	// such as "interface wan has no carrier".
	Detail string
}

// Order is one period's reordering, as RFC 4737 defines it.
type Order struct {
	Reordered  uint64
	Duplicates uint64
}

// Carried is what the source wrote into the packets of one period.
type Carried struct {
	// Previous is the source's count for the period before this one.
	Previous uint64
	// SentAt holds the source's time, in UTC, for each of Count.Samples. An
	// entry is 0 where the packet had none.
	SentAt []int64
}

// CarriedTimes returns when each D packet that carries its time left the source, and when it arrived.
func (c *Count) CarriedTimes() (left, arrived []int64) {
	for i, t := range c.Carried.SentAt[:min(len(c.Carried.SentAt), len(c.Samples))] {
		if t != 0 {
			left, arrived = append(left, t), append(arrived, c.Samples[i])
		}
	}
	return left, arrived
}

// Linger is the number of periods after a flow's last packet for which a node still
// notifies a count of 0, so that a cut shows as loss and not as silence.
func Linger(length time.Duration) int64 { return max(10, int64(time.Minute/length)) }

// Clock is the worst state of a node's clock over a stretch of time.
type Clock struct {
	Synchronised bool
	// ErrorBound limits the distance from UTC. It has no meaning unless Synchronised.
	ErrorBound time.Duration
	// Source is ptp4l, chrony, kernel or trusted; empty when none answers.
	Source string
}

// Progress says that a node has read a period, and how far its counts can be
// trusted. A node reports it for every period length that it knows, traffic
// or none: a flow without a count in a whole report had no packets there.
type Progress struct {
	Node   uint32
	Length time.Duration
	Period int64 // floor(UTC / Length), in full

	// Final is set once no late packet can still come. With Dt under half
	// the period a node reports each period twice: at the R-timer, and as
	// final at half a period. The final report repeats all the counts.
	Final bool
	// Partial is set when the node was not counting throughout: it started,
	// stopped, stalled, or had no room for a flow.
	Partial bool
	// Stepped is set when a step, a leap second or a suspend touched the period.
	Stepped bool
	// CanEnd is set on a node with an edge interface or just one core
	// interface, and on any other at which a flow has lately ended.
	CanEnd bool
	// OwnDrops counts the packets, of any flow, that the agent lost around this period.
	OwnDrops uint64
	Clock    Clock

	// Instance is a random number that an agent draws when it starts, so that two
	// agents with one node ID can be told apart. It is 0 from older agents.
	Instance uint64
	// Flaw is what the node knows against all its counts of this period.
	Flaw *Flaw
	// Pending lists the AltMark flows, by ID, that have begun to end at the node
	// in periods of another length, which it has yet to report. Without it, their
	// packets would pass for lost until then. The ID 0 stands for any number more.
	Pending []uint32
}

// MaxPending is the most IDs in [Progress.Pending].
const MaxPending = 128

// Report is all that one node has to say of one period. Its receivers share
// it and must not change it.
type Report struct {
	Progress
	Counts []Count
}

// Link is a directed link between two nodes, as the operator has declared it.
type Link struct{ From, To uint32 }
