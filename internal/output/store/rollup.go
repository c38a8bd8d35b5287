package store

import (
	"cmp"
	"context"
	"database/sql"
	"maps"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
)

// Rollup sums the results whose periods began in one minute or one hour. Only
// trusted results add to its figures.
type Rollup struct {
	Start            int64
	Periods, Trusted uint64
	Status           record.Status // of one of the untrusted results
	// Counted is the number of results in Sent, Lost and Duplicated. Negative
	// loss goes to Duplicated, so that it cannot hide another period's loss.
	Counted                uint64
	Sent, Lost, Duplicated uint64
	Delay, Jitter, Bound   Durations
	// Unmarked includes the periods in which no packet was marked.
	Unmarked uint64
}

// Durations summarises N values, in nanoseconds.
type Durations struct{ N, Sum, Min, Max int64 }

func (d *Durations) merge(o Durations) {
	if d.N == 0 {
		*d = o
	} else if o.N > 0 {
		*d = Durations{d.N + o.N, d.Sum + o.Sum, min(d.Min, o.Min), max(d.Max, o.Max)}
	}
}

func (d *Durations) add(v *int64) {
	if v != nil {
		d.merge(Durations{1, *v, *v, *v})
	}
}

func (u *Rollup) merge(o *Rollup) {
	u.Periods += o.Periods
	u.Trusted += o.Trusted
	u.Status = cmp.Or(u.Status, o.Status)
	u.Counted += o.Counted
	u.Sent += o.Sent
	u.Lost += o.Lost
	u.Duplicated += o.Duplicated
	u.Unmarked += o.Unmarked
	u.Delay.merge(o.Delay)
	u.Jitter.merge(o.Jitter)
	u.Bound.merge(o.Bound)
}

func (u *Rollup) add(r *record.Result) {
	u.Periods++
	u.Unmarked += r.SummedUnmarked()
	if r.Status != record.OK {
		u.Status = cmp.Or(u.Status, r.Status)
		return
	}
	u.Trusted++
	if r.Sent != nil && r.Lost != nil {
		u.Counted++
		u.Sent += *r.Sent
		u.Lost += uint64(max(*r.Lost, 0))
		u.Duplicated += uint64(max(-*r.Lost, 0))
	}
	u.Delay.add(r.DelayNs)
	u.Jitter.add(r.JitterNs)
	u.Bound.add(r.ErrorBoundNs)
}

// rollupFields leaves out the start, which the row holds.
func rollupFields(c *codec, u *Rollup) {
	number(c, 1, &u.Periods)
	number(c, 2, &u.Trusted)
	text(c, 3, &u.Status)
	number(c, 4, &u.Counted)
	number(c, 5, &u.Sent)
	number(c, 6, &u.Lost)
	number(c, 7, &u.Duplicated)
	message(c, 8, &u.Delay, durationsFields)
	message(c, 9, &u.Jitter, durationsFields)
	message(c, 10, &u.Bound, durationsFields)
	number(c, 11, &u.Unmarked)
}

func durationsFields(c *codec, d *Durations) {
	number(c, 1, &d.N)
	number(c, 2, &d.Sum)
	number(c, 3, &d.Min)
	number(c, 4, &d.Max)
}

func floor(t int64, step time.Duration) int64 { return t - t%int64(step) }

func (f *summary) rollUp(r *record.Result) {
	minute := floor(r.Start(), time.Minute)
	i := len(f.pending) - 1
	for i >= 0 && f.pending[i].Start != minute {
		i--
	}
	if i < 0 {
		i = len(f.pending)
		f.pending = append(f.pending, Rollup{Start: minute})
	}
	f.pending[i].add(r)
}

// rollupSet gathers roll-ups by series or by start.
type rollupSet[K comparable] map[K]*Rollup

func (set rollupSet[K]) merge(key K, start int64, u *Rollup) {
	if set[key] == nil {
		set[key] = &Rollup{Start: start}
	}
	set[key].merge(u)
}

func (set rollupSet[K]) mergeEntry(key K, start int64, e entry) error {
	var u Rollup
	c := reader(e.body)
	rollupFields(c, &u)
	set.merge(key, start, &u)
	return c.err()
}

// mergeRollups adds a bucket's pending roll-ups to its rows of one step.
func (s *Store) mergeRollups(tx *sql.Tx, index int, step time.Duration) error {
	rows := map[int64]rollupSet[record.Series]{}
	for series, f := range s.buckets[index].flows {
		for i := range f.pending {
			start := floor(f.pending[i].Start, step)
			if rows[start] == nil {
				rows[start] = rollupSet[record.Series]{}
			}
			rows[start].merge(series, start, &f.pending[i])
		}
	}
	var u unpacker
	var data sql.RawBytes
	for start, row := range rows {
		err := scan(context.Background(), tx, "SELECT data FROM rollups WHERE step = ? AND bucket = ? AND start = ?",
			[]any{int64(step), index, start}, []any{&data}, func() error {
				return u.each(data, func(e entry) error { return row.mergeEntry(e.Series, start, e) })
			})
		if err != nil {
			return err
		}
		for series, sum := range row {
			add(&s.packer, series, sum, rollupFields)
		}
		if _, err := tx.Exec("REPLACE INTO rollups VALUES (?, ?, ?, ?)", int64(step), index, start, s.packer.finish()); err != nil {
			return err
		}
	}
	return nil
}

// Rollups returns the roll-ups of a series that overlap a span, oldest first.
// The step is [time.Minute] or [time.Hour].
func (s *Store) Rollups(ctx context.Context, series record.Series, step time.Duration, span Span) ([]Rollup, error) {
	from, to := span.bounds()
	from = floor(from, step)
	index := bucketOf(series.FlowKey)
	tx, err := s.readers.BeginTx(ctx, nil)
	if err != nil {
		return nil, err
	}
	defer func() { _ = tx.Rollback() }()

	// The first read fixes the transaction's snapshot. No checkpoint may come
	// between it and the pending roll-ups, or they would count twice.
	set := rollupSet[int64]{}
	s.writing.Lock()
	err = tx.QueryRowContext(ctx, "SELECT count(*) FROM checkpoints WHERE bucket = ?", index).Scan(new(int))
	if f := s.buckets[index].flows[series]; f != nil {
		for i := range f.pending {
			if start := floor(f.pending[i].Start, step); start >= from && start <= to {
				set.merge(start, start, &f.pending[i])
			}
		}
	}
	s.writing.Unlock()
	if err != nil {
		return nil, err
	}

	var u unpacker
	var start int64
	var data sql.RawBytes
	err = scan(ctx, tx, "SELECT start, data FROM rollups WHERE step = ? AND bucket = ? AND start BETWEEN ? AND ?",
		[]any{int64(step), index, from, to}, []any{&start, &data}, func() error {
			return u.each(data, func(e entry) error {
				if e.Series != series {
					return nil
				}
				return set.mergeEntry(start, start, e)
			})
		})
	if err != nil {
		return nil, err
	}
	list := make([]Rollup, 0, len(set))
	for _, start := range slices.Sorted(maps.Keys(set)) {
		list = append(list, *set[start])
	}
	return list, nil
}
