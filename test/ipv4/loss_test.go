package ipv4

import (
	"fmt"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

const short = 500 * time.Millisecond

// wantLocatedLoss sends a flow over two lossy links, and holds its results to their counters.
func (n *network) wantLocatedLoss(from resultWaiter) {
	n.t.Helper()
	sink, first, second := n.receiver.UDPSink(port), dropEvery(n.first, 17), dropEvery(n.second, 29)
	n.WaitWhole()
	sent := n.sender.SendUDP(lab.UDP{To: n.to, Count: 1000}).Wait().Packets
	results := n.waitAll(from, port, sent)
	total, a, b := n.SumOK(results...), first.Packets(), second.Packets()
	if b == 0 || total.Lost != a+b || total.SegmentLost["1>2"] != a || total.SegmentLost["2>3"] != b || results[0].Flow != "voice" {
		n.t.Errorf("the links dropped %d and %d, but the results are:\n%s", a, b, lab.Format(results))
	}
	if want := sent - uint64(a+b); sink.Wait(want) != (lab.Received{Packets: want}) {
		n.t.Errorf("%d datagrams should have arrived intact: %+v", want, sink.Stats())
	}
}

func TestLossThroughACollector(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, short)
	n.common += fmt.Sprintf("[report]\ncollectors = [\"udp://%v\"]\n", n.first.B.Addr)
	agents := []*lab.Agent{n.source.NewAgent(n.common + n.flow(fmt.Sprint("id = ", port))), n.transit.NewAgent(n.common), n.end.NewAgent(n.common)}
	// It has the default addresses, which are of IPv6. Only the lab needs to be told where the page then is.
	collector := n.transit.Collector(fmt.Sprintf("[collector]\nallow = [%q]", core))
	collector.Configure("[collector]\nhttp = \"127.0.0.1:9343\"")
	lab.StartAll(agents...)
	n.wantLocatedLoss(collector)
}

// No node is told the source's address, so each takes it from the tunnel's packets.
func TestSourceNodeModel(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, short)
	source, _ := n.start(n.flow(fmt.Sprintf("id = %d\nmodel = \"source\"", port)))
	n.wantLocatedLoss(source)
}

func TestEndNodeModel(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, time.Second)
	n.common += fmt.Sprintf("sources = { 1 = %q }\n", n.first.A.Addr)
	source, end := n.start(n.flow(fmt.Sprintf("id = %d\nmodel = \"end\"", port)))
	n.WaitWhole()
	n.stream()
	// The end cannot tell a loss in its first period from a late start.
	from := waitFor(end, port, "an ok result", isOK).Period
	dropper := dropEvery(n.second, 5)
	lab.Eventually(t, "some loss", func() bool { return dropper.Packets() >= 7 })
	dropper.Set(lab.Loss{})
	dropped, last := dropper.Packets(), n.PeriodAt(time.Now())
	for _, agent := range []*lab.Agent{source, end} {
		var results []record.Result
		for period := from + 1; period <= last; period++ {
			results = append(results, agent.WaitPeriod(port, period))
		}
		if n.SumOK(results...).Lost != dropped || results[0].DelayNs == nil {
			t.Errorf("the link dropped %d, but %s has:\n%s", dropped, agent.Node.Name, lab.Format(results))
		}
	}
}
