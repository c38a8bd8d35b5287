package ipv4

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

func TestTwoWayFlow(t *testing.T) {
	t.Parallel()
	const out, back = 20 * time.Millisecond, 30 * time.Millisecond
	n := newNetwork(t, time.Second)
	source, _ := n.start(n.flow(fmt.Sprintf("id = %d\nmodel = \"source\"\ntwo_way = true", port)))
	n.first.Delay(lab.Delay{Delay: out})
	n.second.Reverse().Delay(lab.Delay{Delay: back})
	n.WaitWhole()
	n.stream()
	defer n.receiver.SendUDP(lab.UDP{To: netip.AddrPortFrom(n.sender.Addr(), port), FromPort: port, Rate: 200, Count: 200 * 60}).Stop()
	waitFor(source, port, "a two-way delay like the links'", func(r record.Result) bool {
		if r.TwoWayDelayNs != nil && *r.TwoWayDelayNs < int64(out+back) {
			t.Fatalf("the links delay by %v:\n%s", out+back, lab.Format([]record.Result{r}))
		}
		return r.TwoWayDelayNs != nil && *r.TwoWayDelayNs < int64(out+back+10*time.Millisecond)
	})
}

func TestLearning(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, short)
	source, _ := n.start("")
	n.source.Run(lab.Binary(t), "flows", "add", "--run-dir", source.RunDir(), "each", "dst="+receivers, "proto=udp",
		"learn=true", "model=source", "encap=udp", "tunnel_to="+n.second.B.Addr.String())
	n.WaitWhole()
	want, sent := map[string]uint64{}, uint64(0)
	for from, count := range map[uint16]int{6001: 300, 6002: 400} {
		packets := n.sender.SendUDP(lab.UDP{To: n.to, FromPort: from, Count: count}).Wait().Packets
		want[fmt.Sprintf("each 17 192.0.2.1:%d>203.0.113.2:%d", from, port)], sent = packets, sent+packets
	}
	n.SumOK(n.waitAll(source, 0, sent)...)
	results := source.Results(0)
	for name, packets := range want {
		for _, r := range results {
			if r.Flow == name {
				packets -= lab.Value(r.Received) + lab.Value(r.Unmarked)
			}
		}
		if packets != 0 {
			t.Errorf("%q had %d packets:\n%s", name, want[name], lab.Format(results))
		}
	}
	if listing := n.source.Run(lab.Binary(t), "flows", "--run-dir", source.RunDir()); !strings.Contains(listing, "src 192.0.2.1/32 dst 203.0.113.2/32") {
		t.Errorf("altmark flows prints:\n%s", listing)
	}
}

func TestReordering(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, time.Second)
	source, _ := n.start(n.flow(fmt.Sprintf("id = %d\nmodel = \"source\"\nreorder = true", port)))
	sink := n.receiver.UDPSink(port)
	n.second.Delay(lab.Delay{Delay: time.Millisecond, Reorder: 0.05})
	n.WaitWhole()
	sent := n.sender.SendUDP(lab.UDP{To: n.to, Count: 1000}).Wait().Packets
	want := sink.Wait(sent).Reordered
	results := n.waitAll(source, port, sent)
	var got uint64
	for _, r := range results {
		got += lab.Value(r.Reordered)
	}
	if n.SumOK(results...).Lost != 0 || got != want || want == 0 {
		t.Errorf("the receiver saw %d reordered:\n%s", want, lab.Format(results))
	}
}
