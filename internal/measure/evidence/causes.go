package evidence

import (
	"slices"

	"github.com/altmark/altmark/internal/measure/record"
)

// Cause is one way in which a claim can be false.
type Cause struct {
	status   record.Status
	sentence string
}

// At returns the finding that the cause applies to a node.
func (c *Cause) At(node uint32) Finding { return Finding{Cause: c, node: node, examined: true} }

func (c *Cause) rank() int { return slices.Index(record.Statuses, c.status) }

// Doubt returns a refutation in the caller's own words, for evidence that no report carries.
func Doubt(status record.Status, reason string) Finding {
	return (&Cause{status, "{detail}"}).At(0).With(reason)
}

// The causes that refute [Evidence.Clocks].
var (
	Unsynchronised = &Cause{record.Unsynchronised, "The clock of node {node} is not synchronised."}
	Skewed         = &Cause{record.Unsynchronised, "The reports of node {node} come {detail}: a trusted clock is wrong, or reports are always held up."}
	Stepped        = &Cause{record.ClockStep, "The clock of node {node} stepped."}
)

// The causes that refute [Evidence.Identity].
var (
	OtherLength  = &Cause{record.PeriodMismatch, "Node {node} counts this flow with another period length."}
	SharedFlowID = &Cause{record.IDCollision, "Node {node} marks another flow with the same ID."}
	SharedNodeID = &Cause{record.IDCollision, "Two agents report as node {node}: give each its own node.id."}
)

// The causes that refute [Evidence.Counted].
var (
	LinkDown = &Cause{record.LinkIsDown, "Node {node} could not send all of the flow: {detail}."}
	Blocked  = &Cause{record.PathBlocked, "Node {node} leaves the flow unmarked: {detail}."}
	Unmarked = &Cause{record.Unmarked, "Node {node} could mark none of the flow's packets: altmark status there counts the reasons."}
	Partial  = &Cause{record.Partial, "Node {node} did not count throughout the period."}
	Flawed   = &Cause{record.Partial, "Node {node} could not count every packet: {detail}."}
	Joined   = &Cause{record.Partial, "Node {node} began to receive during the period."}
	Switched = &Cause{record.Partial, "Node {node} switched the flow's path during the period."}
	OwnDrops = &Cause{record.OwnDrops, "The agent of node {node} dropped packets."}
	Late     = &Cause{record.Late, "Packets reached node {node} after it had read the period."}
)

// The causes that refute [Evidence.Heard] or [Evidence.Elsewhere].
var (
	Silent        = &Cause{record.Incomplete, "Node {node} has not reported this period."}
	SilentTwin    = &Cause{record.Incomplete, "Two agents have reported as node {node}, and one of them has fallen silent."}
	Holes         = &Cause{record.Incomplete, "Part of the report of node {node} is missing."}
	NotFinal      = &Cause{record.Incomplete, "The final report of node {node} is missing."}
	NotCarried    = &Cause{record.Incomplete, "The loss is unknown: no packet has brought the count of node {node}."}
	Nameless      = &Cause{record.Incomplete, "Several nodes notify node {node} without naming their role."}
	TooManyAgents = &Cause{record.Incomplete, "An agent was refused: there are more than max_agents."}
	TooManyFlows  = &Cause{record.Incomplete, "Counts were refused: there are more flows than max_flows."}
)

// The causes that refute [Evidence.Timely].
var (
	NextMissing = &Cause{record.Incomplete, "Node {node} has not reported the period after next, where the missing packets could be."}
	WideGuard   = &Cause{record.GuardBand, "Delay and clock error at node {node} reach half the period."}
	TooEarly    = &Cause{record.GuardBand, "Node {node} counted packets before they were sent."}
	Slipped     = &Cause{record.GuardBand, "Packets missing here may have reached node {node} two periods on."}
	FollowsSlip = &Cause{record.GuardBand, "Node {node} may have counted packets in another period than their own."}
	StillLong   = &Cause{record.GuardBand, "The delay to node {node} grew beyond half the period, and has not been seen to come back."}
)

// The causes that refute [Evidence.Balance].
var (
	NoSource      = &Cause{record.Incomplete, "Node {node} counted packets, but no source has reported any."}
	NoEnd         = &Cause{record.Incomplete, "Node {node} sent packets, but no agent that could end them has reported."}
	UnheardSource = &Cause{record.Incomplete, "Node {node} has lately counted more packets than were sent, and such packets would hide a loss."}
	Unreached     = &Cause{record.Unreached, "No end node has seen the packets of node {node}."}
	Surplus       = &Cause{record.Surplus, "Node {node} counted more packets than were sent: a source is not reporting, or packets are duplicated."}
)

// OfClock examines what a node says of its clock in a period.
func OfClock(p *record.Progress) Finding {
	switch {
	case !p.Clock.Synchronised:
		return Unsynchronised.At(p.Node)
	case p.Stepped:
		return Stepped.At(p.Node)
	}
	return Holds
}

// OfCounting examines what a node says of its counting in a period. balanced
// is true when the flow's counts show that no packet passed the node unseen.
func OfCounting(p *record.Progress, balanced bool) Finding {
	f := OfFlaw(p.Node, p.Flaw, balanced)
	if p.Partial {
		f.Add(Partial.At(p.Node))
	}
	if p.OwnDrops > 0 {
		f.Add(OwnDrops.At(p.Node))
	}
	return f
}

// OfFlaw examines a flaw, which may be nil. A kind that is not known refutes the claim.
func OfFlaw(node uint32, flaw *record.Flaw, balanced bool) Finding {
	switch {
	case flaw == nil, flaw.Kind == record.Unseen && balanced:
		return Holds
	case flaw.Kind == record.LinkDown:
		return LinkDown.At(node).With(flaw.Detail)
	case flaw.Kind == record.Blocked:
		return Blocked.At(node).With(flaw.Detail)
	}
	return Flawed.At(node).With(flaw.Detail)
}
