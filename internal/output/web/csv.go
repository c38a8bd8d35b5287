package web

import (
	"encoding/csv"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/output/metrics"
	"github.com/altmark/altmark/internal/output/store"
)

// A column is a CSV column of rows of type T.
type column[T any] struct {
	name string
	cell func(*T) string
}

// textCell keeps a spreadsheet from taking users' text for a formula.
func textCell(s string) string {
	s = strings.ToValidUTF8(s, "\uFFFD")
	if s != "" && strings.ContainsAny(s[:1], "\t\r\n") || strings.IndexAny(strings.TrimSpace(s), "=+-@＝＋－＠") == 0 {
		return "'" + s
	}
	return s
}

// figure leaves the cell of an unknown figure empty.
func figure[T int64 | uint64 | uint32 | float64](p *T) string {
	if p == nil {
		return ""
	}
	return fmt.Sprint(*p)
}

func timeCell(ns int64) string {
	if ns == 0 {
		return ""
	}
	return time.Unix(0, ns).UTC().Format(time.RFC3339Nano)
}

func receiverCell(node uint32) string {
	if node == 0 {
		return ""
	}
	return figure(&node)
}

func segmentCell(from, to []uint32) string { return metrics.Nodes(from) + ">" + metrics.Nodes(to) }

func lossySegments(r *record.Result) string {
	var parts []string
	for _, s := range r.Segments {
		if s.Lost != nil && *s.Lost != 0 {
			parts = append(parts, segmentCell(s.From, s.To)+":"+strconv.FormatInt(*s.Lost, 10))
		}
	}
	return strings.Join(parts, " ")
}

func resultColumns() []column[record.Result] {
	type row = record.Result
	return []column[row]{
		{"time", func(r *row) string { return timeCell(r.Start()) }},
		{"flow", func(r *row) string { return textCell(r.Flow) }},
		{"origin", func(r *row) string { return figure(&r.Origin) }},
		{"flow_id", func(r *row) string { return figure(&r.ID) }},
		{"receiver", func(r *row) string { return receiverCell(r.Receiver) }},
		{"period", func(r *row) string { return figure(&r.Period) }},
		{"period_ns", func(r *row) string { return figure(&r.PeriodNs) }},
		{"status", func(r *row) string { return textCell(string(r.Status)) }},
		{"reason", func(r *row) string { return textCell(r.Reason) }},
		{"sent", func(r *row) string { return figure(r.Sent) }},
		{"received", func(r *row) string { return figure(r.Received) }},
		{"lost", func(r *row) string { return figure(r.Lost) }},
		{"lost_octets", func(r *row) string { return figure(r.LostOctets) }},
		{"delay_ns", func(r *row) string { return figure(r.DelayNs) }},
		{"error_bound_ns", func(r *row) string { return figure(r.ErrorBoundNs) }},
		{"first_delay_ns", func(r *row) string { return figure(r.FirstDelayNs) }},
		{"mean_delay_ns", func(r *row) string { return figure(r.MeanDelayNs) }},
		{"mean_approximate", func(r *row) string { return strconv.FormatBool(r.MeanApproximate) }},
		{"jitter_ns", func(r *row) string { return figure(r.JitterNs) }},
		{"two_way_delay_ns", func(r *row) string { return figure(r.TwoWayDelayNs) }},
		{"reordered", func(r *row) string { return figure(r.Reordered) }},
		{"duplicates", func(r *row) string { return figure(r.Duplicates) }},
		{"segment_loss", lossySegments},
		{"unmarked", func(r *row) string { return figure(r.Unmarked) }},
		{"unmeasured_share", func(r *row) string { return figure(r.UnmeasuredShare) }},
	}
}

func flowColumns() []column[store.Flow] {
	type row = store.Flow
	return []column[row]{
		{"flow", func(f *row) string { return textCell(f.Name) }},
		{"origin", func(f *row) string { return figure(&f.Origin) }},
		{"flow_id", func(f *row) string { return figure(&f.ID) }},
		{"receiver", func(f *row) string { return receiverCell(f.Receiver) }},
		{"state", func(f *row) string { return string(f.State) }},
		{"since", func(f *row) string { return timeCell(f.SinceNs) }},
		{"recent_sent", func(f *row) string { return figure(f.Sent) }},
		{"recent_lost", func(f *row) string { return figure(f.Lost) }},
		{"recent_loss_ratio", func(f *row) string { return figure(f.LossRatio) }},
		{"fault", func(f *row) string {
			if f.Fault == nil {
				return ""
			}
			return segmentCell(f.Fault.From, f.Fault.To)
		}},
		{"time", func(f *row) string { return timeCell(f.Last.Start()) }},
		{"status", func(f *row) string { return textCell(string(f.Last.Status)) }},
		{"delay_ns", func(f *row) string { return figure(f.Last.DelayNs) }},
		{"error_bound_ns", func(f *row) string { return figure(f.Last.ErrorBoundNs) }},
		{"jitter_ns", func(f *row) string { return figure(f.Last.JitterNs) }},
		{"unmeasured_share", func(f *row) string { return figure(f.Last.UnmeasuredShare) }},
	}
}

// export streams pages of rows until next says that no more follow.
func export[T any](a *api, w http.ResponseWriter, r *http.Request, file string, columns []column[T], next func() (rows []T, more bool, err error)) error {
	rows, more, err := next()
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	w.Header().Set("Content-Disposition", `attachment; filename="`+file+`"`)
	out := csv.NewWriter(w)
	cells := make([]string, len(columns))
	for i, c := range columns {
		cells[i] = c.name
	}
	_ = out.Write(cells) // Error reports it below
	for err == nil {
		_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(writeTimeout))
		for i := range rows {
			for j, c := range columns {
				cells[j] = c.cell(&rows[i])
			}
			_ = out.Write(cells)
		}
		if out.Flush(); out.Error() != nil {
			panic(http.ErrAbortHandler)
		}
		if !more {
			return nil
		}
		rows, more, err = next()
	}
	if r.Context().Err() == nil {
		a.Log.Error("cannot finish an export", "file", file, "err", err)
	}
	// Breaking the connection is the only way left to say that the file is incomplete.
	panic(http.ErrAbortHandler)
}

func (a *api) resultsCSV(p *params) answer {
	q := resultQuery(p)
	q.Limit, q.Forward = maxLimit, true
	if q.To == 0 { // or a slow export would chase new results for ever
		q.To = p.now.UnixNano()
	}
	return func(w http.ResponseWriter, r *http.Request) error {
		return export(a, w, r, "results.csv", resultColumns(), func() (rows []record.Result, more bool, err error) {
			rows, q.Cursor, err = a.Store.Results(r.Context(), q)
			return rows, q.Cursor != nil, err
		})
	}
}

func (a *api) flowsCSV(p *params) answer {
	q := flowQuery(p)
	return func(w http.ResponseWriter, r *http.Request) error {
		list := a.Store.Flows(p.now.UnixNano(), q)
		offset := 0
		return export(a, w, r, "flows.csv", flowColumns(), func() ([]store.Flow, bool, error) {
			rows, err := list.Page(offset, maxLimit)
			offset += maxLimit
			return rows, offset < list.Len(), err
		})
	}
}
