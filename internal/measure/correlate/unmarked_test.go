package correlate

import (
	"testing"

	"github.com/altmark/altmark/internal/measure/record"
)

func (n tally) leaving(unmarked uint64) tally { n.Unmarked = unmarked; return n }

func wantUnmarked(t *testing.T, r record.Result, packets uint64, share float64) {
	t.Helper()
	if packets == 0 && r.Unmarked == nil && r.UnmeasuredShare == nil {
		return
	}
	if packets == 0 || r.Unmarked == nil || r.UnmeasuredShare == nil || *r.Unmarked != packets || *r.UnmeasuredShare != share {
		t.Errorf("want %d unmarked, a share of %v: %s", packets, share, dump([]record.Result{r}))
	}
}

func TestUnmarkedShare(t *testing.T) {
	r := newRig(t, Options{}, 1, 2, 3)
	some := []tally{source(1, 100).leaving(300), transit(2, 0, 100), end(3, 1, 100)}
	all := source(1, 0).samples().leaving(40)
	wantUnmarked(t, r.expect("unmarked 0", all), 40, 1)
	wantUnmarked(t, r.expect(cleanResult, some...), 300, 0.75)
	wantUnmarked(t, r.expect(cleanResult, clean...), 0, 0)

	// The path is remembered through such periods, as through idle ones.
	r.repeat(20, all)
	r.expect("ok 100-100 [1][2]:0 [2][3]:100", source(1, 100), transit(2, 0, 100))

	r.change(1, func(p *record.Report) { p.Partial = true })
	wantUnmarked(t, r.expect("partial", some...), 0, 0)
	wantUnmarked(t, r.expect("partial", all), 0, 0)
}

func TestUnmarkedShareNeedsEverySource(t *testing.T) {
	r := newRig(t, Options{}, 1, 2, 3)
	wantUnmarked(t, r.measure(source(1, 0).samples().leaving(10), source(2, 60).leaving(10), end(3, 1, 60))[0], 20, 0.25)
	older := source(2, 60).with(func(c *record.Count) { c.UnmarkedUnknown = true })
	wantUnmarked(t, r.measure(source(1, 40).leaving(10), older, end(3, 1, 100))[0], 0, 0)
}
