package paths

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/altmark/altmark/timesync"
)

// Survey checks some ways once, as an agent would, and waits up to 3 s for their verdicts. Without CAP_NET_RAW it finds nothing.
func Survey(ctx context.Context, ways ...Way) []*Finding {
	const longest = 3 * time.Second
	c, err := Open(func() {}, slog.New(slog.DiscardHandler))
	if err != nil {
		return nil
	}
	defer c.Close()
	waiting := slices.Clone(ways)
	for end := time.Now().Add(longest); len(waiting) > 0 && time.Now().Before(end) && ctx.Err() == nil; time.Sleep(tick) {
		waiting = slices.DeleteFunc(waiting, func(w Way) bool { return c.Find(&w).Use(timesync.Monotonic()).Verdict != Unchecked })
	}
	return c.Findings()
}
