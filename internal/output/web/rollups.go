package web

import (
	"context"
	"errors"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/output/store"
)

// A rollup is a [store.Rollup] in which a figure that is not known is absent.
type rollup struct {
	StartNs      int64         `json:"start_ns"`
	Periods      uint64        `json:"periods"`
	Untrusted    uint64        `json:"untrusted"`
	Status       record.Status `json:"untrusted_status,omitempty"`
	Sent         *uint64       `json:"sent,omitempty"`
	Lost         *uint64       `json:"lost,omitempty"`
	Duplicated   *uint64       `json:"duplicated,omitempty"`
	Unmarked     uint64        `json:"unmarked,omitempty"`
	Unmeasured   float64       `json:"unmeasured_share,omitempty"`
	Delay        *durations    `json:"delay,omitempty"`
	Jitter       *durations    `json:"jitter,omitempty"`
	ErrorBoundNs *int64        `json:"error_bound_ns,omitempty"`
}

type durations struct {
	MinNs  int64 `json:"min_ns"`
	MeanNs int64 `json:"mean_ns"`
	MaxNs  int64 `json:"max_ns"`
}

type rollupsBody struct {
	Rollups []rollup `json:"rollups"`
	StepNs  int64    `json:"step_ns"`
}

func durationsOf(d store.Durations) *durations {
	if d.N == 0 {
		return nil
	}
	return &durations{d.Min, d.Sum / d.N, d.Max}
}

func rollupOf(u *store.Rollup) rollup {
	out := rollup{
		StartNs: u.Start, Periods: u.Periods, Untrusted: u.Periods - u.Trusted, Status: u.Status,
		Delay: durationsOf(u.Delay), Jitter: durationsOf(u.Jitter),
	}
	if u.Counted > 0 {
		out.Sent, out.Lost, out.Duplicated = &u.Sent, &u.Lost, &u.Duplicated
	}
	if u.Unmarked > 0 {
		out.Unmarked, out.Unmeasured = u.Unmarked, record.UnmeasuredShare(u.Sent, u.Unmarked)
	}
	if u.Bound.N > 0 {
		out.ErrorBoundNs = &u.Bound.Max
	}
	return out
}

func (a *api) rollups(p *params) answer {
	var series record.Series
	series.ID = uint32(p.number("flow_id", 0, record.MaxID, 0))
	series.Origin = uint32(p.number("origin", 0, record.MaxID, 0))
	series.Receiver = uint32(p.number("receiver", 0, record.MaxID, 0))
	if !p.values.Has("flow_id") {
		p.mistake = errors.New("flow_id is missing: roll-ups are given for one flow")
	}
	step := time.Minute
	if choice(p, "step", "1m", "1h") == "1h" {
		step = time.Hour
	}
	span := p.span()
	end := span.To
	if end == 0 {
		end = p.now.UnixNano()
	}
	if !p.values.Has("from") {
		span.From = end - defaultLimit*int64(step)
	} else if end-span.From > maxLimit*int64(step) {
		p.refuse("from", "a span of 10000 steps at most")
	}
	return asJSON(func(ctx context.Context) (rollupsBody, error) {
		stored, err := a.Store.Rollups(ctx, series, step, span)
		body := rollupsBody{make([]rollup, len(stored)), int64(step)}
		for i := range stored {
			body.Rollups[i] = rollupOf(&stored[i])
		}
		return body, err
	})
}
