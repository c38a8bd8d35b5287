package record

import "cmp"

// Status is "ok", or names why a result's figures cannot be trusted.
type Status string

// The statuses. docs/results.md gives the cause and the remedy of each.
const (
	OK             Status = "ok"
	Unsynchronised Status = "unsynchronised"
	ClockStep      Status = "clock-step"
	PeriodMismatch Status = "period-mismatch"
	IDCollision    Status = "id-collision"
	LinkIsDown     Status = "link-down"
	PathBlocked    Status = "path-blocked"
	Unmarked       Status = "unmarked"
	Incomplete     Status = "incomplete"
	Partial        Status = "partial"
	OwnDrops       Status = "own-drops"
	Late           Status = "late"
	GuardBand      Status = "guard-band"
	Unreached      Status = "unreached"
	Surplus        Status = "surplus"
)

// Statuses lists them all. Where several faults apply, a result has the first.
var Statuses = []Status{
	OK, Unsynchronised, ClockStep, PeriodMismatch, IDCollision, LinkIsDown, PathBlocked, Unmarked, Incomplete, Partial, OwnDrops, Late,
	GuardBand, Unreached, Surplus,
}

// Result is one flow's measurement over one period. A figure that is not
// known is nil, and absent from the JSON.
type Result struct {
	Type string `json:"type"` // always "result"
	Flow string `json:"flow"`
	FlowKey
	Period   int64  `json:"period"`
	PeriodNs int64  `json:"period_ns"`
	Status   Status `json:"status"`
	// Reason is a sentence that names the node at fault, when Status is not OK.
	Reason string `json:"reason,omitempty"`
	// Receiver is the end node, on the results of a multicast flow: each has its own.
	Receiver uint32 `json:"receiver,omitempty"`

	Figures

	// Unmarked counts the packets that the sources let go without a mark, and UnmeasuredShare
	// is their share of all the flow's packets. Both are nil when there were none, too.
	Unmarked        *uint64  `json:"unmarked,omitempty"`
	UnmeasuredShare *float64 `json:"unmeasured_share,omitempty"`

	Reordered   *uint64  `json:"reordered,omitempty"`
	ReorderRate *float64 `json:"reorder_rate,omitempty"`
	Duplicates  *uint64  `json:"duplicates,omitempty"`

	// Reverse names the opposite flow, and TwoWayDelayNs is the sum of both delays.
	Reverse       *FlowKey `json:"reverse,omitempty"`
	TwoWayDelayNs *int64   `json:"two_way_delay_ns,omitempty"`

	// The averages that an end node keeps in the end-node model.
	AveragePeriods int    `json:"average_periods,omitempty"`
	AverageLost    *int64 `json:"average_lost,omitempty"`
	AverageDelayNs *int64 `json:"average_delay_ns,omitempty"`

	Segments []Segment `json:"segments,omitempty"`
	// Ambiguous is set when the hops could not be ordered, so that no segment is blamed.
	Ambiguous bool `json:"ambiguous,omitempty"`
}

// UnmeasuredShare returns the share of a flow's packets that were not marked. There must be some packets.
func UnmeasuredShare(marked, unmarked uint64) float64 {
	return float64(unmarked) / (float64(marked) + float64(unmarked))
}

// SummedUnmarked returns what the result adds to a sum of unmarked packets. Only trusted results
// add to a sum of sent packets, so any other that has some would make the share seem greater.
func (r *Result) SummedUnmarked() uint64 {
	if r.Unmarked == nil || r.Status != OK && r.Status != Unmarked {
		return 0
	}
	return *r.Unmarked
}

// Series names one run of results: a flow, and its receiver if it is multicast.
type Series struct {
	FlowKey
	Receiver uint32 `json:"receiver,omitempty"`
}

// Compare orders series by origin, then by ID, then by receiver.
func (s Series) Compare(o Series) int {
	return cmp.Or(cmp.Compare(s.Origin, o.Origin), cmp.Compare(s.ID, o.ID), cmp.Compare(s.Receiver, o.Receiver))
}

// Series returns the series that the result belongs to.
func (r *Result) Series() Series { return Series{r.FlowKey, r.Receiver} }

// Start is the instant at which the result's period began.
func (r *Result) Start() int64 { return r.Period * r.PeriodNs }

// Segment is the stretch of a path between two sets of nodes. From and To
// name the same node for the stretch between its ingress and its egress.
type Segment struct {
	From []uint32 `json:"from"`
	To   []uint32 `json:"to"`
	Figures
}

// Figures are the measurements of a whole path, or of one segment.
type Figures struct {
	Sent       *uint64 `json:"sent,omitempty"`
	Received   *uint64 `json:"received,omitempty"`
	Lost       *int64  `json:"lost,omitempty"` // negative for duplication
	LostOctets *int64  `json:"lost_octets,omitempty"`

	// DelayNs is by double marking (the median, of several samples), or by
	// single marking for a flow that is set so.
	DelayNs *int64 `json:"delay_ns,omitempty"`
	// ErrorBoundNs holds for every one-way delay here: the sum of two clocks' bounds.
	ErrorBoundNs *int64 `json:"error_bound_ns,omitempty"`
	// FirstDelayNs is by single marking: the delay of the period's first packet.
	FirstDelayNs    *int64 `json:"first_delay_ns,omitempty"`
	MeanDelayNs     *int64 `json:"mean_delay_ns,omitempty"`
	MeanApproximate bool   `json:"mean_approximate,omitempty"`
	// JitterNs is the size of the delay variation (RFC 3393) between consecutive samples.
	JitterNs *int64 `json:"jitter_ns,omitempty"`
	// Spread is set when the period has several samples.
	Spread *Spread `json:"delay_spread,omitempty"`
}

// Spread summarises the delays of several D packets.
type Spread struct {
	Samples int   `json:"samples"`
	MinNs   int64 `json:"min_ns"`
	P50Ns   int64 `json:"p50_ns"`
	P90Ns   int64 `json:"p90_ns"`
	P99Ns   int64 `json:"p99_ns"`
	MaxNs   int64 `json:"max_ns"`
}

// Alarm says that a flow broke its SLA, or meets it again.
type Alarm struct {
	Type string `json:"type"` // always "alarm"
	Flow string `json:"flow"`
	FlowKey
	Receiver uint32 `json:"receiver,omitempty"`
	// Condition is loss, delay, jitter or silence.
	Condition string `json:"condition"`
	Raised    bool   `json:"raised"` // false when it clears
	TimeNs    int64  `json:"time_ns"`
	// Value and Threshold are a ratio for loss, periods for silence, and otherwise nanoseconds.
	Value     float64 `json:"value"`
	Threshold float64 `json:"threshold"`
}

// Series returns the series that the alarm is about.
func (a *Alarm) Series() Series { return Series{a.FlowKey, a.Receiver} }
