package measure

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

func TestShareThatASmallMTULeavesUnmeasured(t *testing.T) {
	t.Parallel()
	const mixed, large, small, full, fullSize = 1, 2, 300, 100, 1280 - 40 - 8
	c := lab.NewChain(t, lab.ChainOptions{Period: short, CoreMTU: 1280, EdgeMTU: 1280})
	collector := c.Collector("")
	source, _, _ := c.StartAgents(flow(mixed, "udp", 5001, "") + flow(large, "udp", 5002, ""))
	sinks := []*lab.Sink{c.Receiver.UDPSink(5001), c.Receiver.UDPSink(5002)}
	c.WaitWhole()
	// The full-size packets of the first flow begin after its small ones, and end well before them.
	smalls := c.Sender.SendUDP(lab.UDP{To: sinks[0].Addr, Count: small, Rate: 300})
	sinks[0].Wait(1)
	for _, sink := range sinks {
		c.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: full, Size: fullSize}).Wait()
	}
	smalls.Wait()
	sinks[0].Wait(small + full)
	sinks[1].Wait(full)

	results := collector.WaitSent(mixed, small)
	if total := c.SumOK(results...); total.Sent != small || total.Lost != 0 || unmarkedIn(t, results) != full {
		t.Errorf("%d packets had room for the mark, and %d had none:\n%s", small, full, lab.Format(results))
	}
	results = collector.WaitResults(large, "the unmarked packets", func(rs []record.Result) bool {
		c.RepeatIfPaused(slices.DeleteFunc(slices.Clone(rs), func(r record.Result) bool { return r.Status == record.Unmarked }))
		return unmarkedIn(t, rs) >= full
	})
	if slices.ContainsFunc(results, func(r record.Result) bool { return r.Status != record.Unmarked || r.Lost != nil }) || unmarkedIn(t, results) != full {
		t.Errorf("none of %d packets had room for the mark:\n%s", full, lab.Format(results))
	}

	var body struct {
		Rollups []struct{ Sent, Unmarked uint64 }
	}
	if err := json.Unmarshal(collector.Get("/api/v1/rollups?flow_id=1"), &body); err != nil {
		t.Fatal(err)
	}
	var sent, unmarked uint64
	for _, u := range body.Rollups {
		sent, unmarked = sent+u.Sent, unmarked+u.Unmarked
	}
	if sent != small || unmarked != full {
		t.Errorf("the roll-ups are %+v", body.Rollups)
	}
	rows, err := csv.NewReader(bytes.NewReader(collector.Get("/api/v1/results.csv?flow_id=2"))).ReadAll()
	if err != nil || rows[1][slices.Index(rows[0], "unmeasured_share")] != "1" {
		t.Errorf("the CSV is %q: %v", rows, err)
	}
	if page := string(collector.Get("/metrics")); !slices.ContainsFunc(strings.Split(page, "\n"), func(line string) bool {
		return strings.HasPrefix(line, `altmark_flow_unmarked_packets_total{flow="flow-1"`) && strings.HasSuffix(line, fmt.Sprint(" ", full))
	}) {
		t.Errorf("the metrics lack the unmarked packets:\n%s", page)
	}
	if listing := c.Source.Run(lab.Binary(t), "flows", "--run-dir", source.RunDir()); !strings.Contains(listing, `25% of "flow-1" went unmeasured`) {
		t.Errorf("altmark flows prints:\n%s", listing)
	}
}

// unmarkedIn sums the results' unmarked packets, and checks each share.
func unmarkedIn(t *testing.T, results []record.Result) (packets uint64) {
	t.Helper()
	for _, r := range results {
		n := lab.Value(r.Unmarked)
		if packets += n; (n > 0) != (r.UnmeasuredShare != nil) || n > 0 && *r.UnmeasuredShare != float64(n)/float64(n+*r.Sent) {
			t.Fatalf("the share is wrong:\n%s", lab.Format([]record.Result{r}))
		}
	}
	return packets
}
