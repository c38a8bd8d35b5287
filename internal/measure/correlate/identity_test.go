package correlate

import (
	"slices"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
)

// A stopping agent resends its backlog, which the collector may still be reading when the next agent connects.
func TestABacklogThatCrossesTheNextAgentsGreetingIsNoClash(t *testing.T) {
	const node, old, next = 1, 11, 12
	for name, tc := range map[string]struct {
		lastAfter time.Duration
		partial   bool
		want      []uint32
	}{
		"it stops":       {time.Millisecond, true, nil},
		"it goes on":     {time.Millisecond, false, []uint32{node}},
		"it stops later": {2 * time.Second, true, []uint32{node}},
	} {
		t.Run(name, func(t *testing.T) {
			c, now := New(Options{}), epoch
			report := func(period int64, partial bool) {
				c.Hear(now, node, old)
				c.AddProgress(now, record.Progress{Node: node, Instance: old, Length: time.Second, Period: now/second + period, Final: true, Partial: partial}, 0)
			}
			c.clash(c.hear(node, now)) // long ago, and a real one
			c.NewClashes()
			now += int64(time.Hour)
			report(-3, false)
			c.Hear(now, node, next)
			report(-2, false)
			now += int64(tc.lastAfter)
			report(-1, tc.partial)
			if got := c.NewClashes(); !slices.Equal(got, tc.want) || c.hear(node, now).hasTwin(now-int64(tc.lastAfter), second) != (tc.want != nil) {
				t.Errorf("the clashes are %v; want %v", got, tc.want)
			}
		})
	}
}

func TestAStoppedAgentThatIsReadLateIsNoClash(t *testing.T) {
	const node, old, next = 1, 11, 12
	for lastPeriod, want := range map[int64][]uint32{-2: nil, -1: {node}} {
		c := New(Options{})
		report := func(instance uint64, period int64, partial bool) {
			c.Hear(epoch, node, instance)
			c.AddProgress(epoch, record.Progress{Node: node, Instance: instance, Length: time.Second, Period: epoch/second + period, Final: true, Partial: partial}, 0)
		}
		report(old, -5, false)
		report(next, -2, true)
		report(old, lastPeriod, true)
		report(next, -1, false)
		if got := c.NewClashes(); !slices.Equal(got, want) {
			t.Errorf("with the other's last period at %d, the clashes are %v; want %v", lastPeriod, got, want)
		}
	}
}
