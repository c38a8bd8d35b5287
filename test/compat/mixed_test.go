package compat

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

const (
	period   = 500 * time.Millisecond
	protoUDP = 17
)

// flow is a [[flow]] table whose ID is its port too.
func flow(port uint16, more string) string {
	return fmt.Sprintf("[[flow]]\nname = \"port %d\"\nid = %[1]d\nproto = \"udp\"\ndport = %[1]d\n%s\n", port, more)
}

// path has the ages of the source, the transit node and the end.
type path [3]age

// start starts the agents, all with common, and the source with flows too.
func (p path) start(t *testing.T, c *lab.Chain, common, flows string) []*lab.Agent {
	t.Helper()
	agents := []*lab.Agent{p[0].agent(t, c.Source, common+flows), p[1].agent(t, c.Transit, common), p[2].agent(t, c.End, common)}
	lab.StartAll(agents...)
	return agents
}

// lossy is a flow of which each link of the chain drops a share.
type lossy struct {
	sink          *lab.Sink
	first, second *lab.Dropper
}

func newLossy(c *lab.Chain, port uint16) lossy {
	return lossy{
		c.Receiver.UDPSink(port),
		c.First.Drop(lab.Loss{Every: 17, Proto: protoUDP, Port: port}),
		c.Second.Drop(lab.Loss{Every: 29, Proto: protoUDP, Port: port}),
	}
}

// wantExact expects ok results that put on each link what its rule dropped.
func (f lossy) wantExact(t *testing.T, c *lab.Chain, results []record.Result, sent uint64) {
	t.Helper()
	first, second := f.first.Packets(), f.second.Packets()
	if total := c.SumOK(results...); total.Sent != sent || total.Lost != first+second || second == 0 ||
		total.SegmentLost["1>2"] != first || total.SegmentLost["2>3"] != second {
		t.Errorf("%d were sent, and the links dropped %d and %d, but the results are:\n%s", sent, first, second, lab.Format(results))
	}
}

func TestAgentsAndCollectorsMix(t *testing.T) {
	t.Parallel()
	for name, mix := range map[string]struct {
		agents    path
		collector age
	}{
		"released agents":                     {path{released, released, released}, today},
		"released collector":                  {path{today, today, today}, released},
		"released source and end":             {path{released, today, released}, today},
		"released transit node":               {path{today, released, today}, today},
		"released source and collector":       {path{released, today, today}, released},
		"released end, transit and collector": {path{today, released, released}, released},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const port = 5004
			c := lab.NewChain(t, lab.ChainOptions{Period: period})
			collector := mix.collector.collector(t, c.Lab, "")
			mix.agents.start(t, c, "", flow(port, ""))
			f := newLossy(c, port)
			c.WaitWhole()
			sent := c.Sender.SendUDP(lab.UDP{To: f.sink.Addr, Count: 1000, Rate: 1000}).Wait().Packets
			results := collector.WaitSent(port, sent)
			f.wantExact(t, c, results, sent)
			if results[0].Flow != "port 5004" || !slices.ContainsFunc(results, func(r record.Result) bool { return r.MeanDelayNs != nil }) {
				t.Errorf("the flow's name or its delay is missing:\n%s", lab.Format(results))
			}
			if complaint := regexp.MustCompile(`.*level=(WARN|ERROR).*`).FindString(collector.Log()); complaint != "" {
				t.Errorf("the collector logged: %s", complaint)
			}
		})
	}
}

func TestReleasedCollectorBesideAnIPv4Flow(t *testing.T) {
	t.Parallel()
	const port, port4 = 5004, 5005
	c := lab.NewChain(t, lab.ChainOptions{Period: period})
	collector := released.collector(t, c.Lab, "")
	flow4 := flow(port4, fmt.Sprintf("dst = \"203.0.113.0/24\"\nencap = \"udp\"\ntunnel_to = %q", c.Second.B.Addr))
	path{today, today, today}.start(t, c, "", flow4+flow(port, ""))
	f := newLossy(c, port)
	c.WaitWhole()
	sent := c.Sender.SendUDP(lab.UDP{To: f.sink.Addr, Count: 500}).Wait().Packets
	results := collector.WaitSent(port, sent)
	if f.wantExact(t, c, results, sent); results[0].Flow != "port 5004" {
		t.Errorf("the flow's name is missing:\n%s", lab.Format(results))
	}
	// A record that the collector takes for foreign gives it no match.
	if page := collector.Get("/metrics"); !regexp.MustCompile(`(?m)^altmark_\S*foreign\S* [1-9]`).Match(page) {
		t.Errorf("the collector did not pass over the IPv4 flow's description:\n%s", page)
	}
}

func TestNotificationsMix(t *testing.T) {
	t.Parallel()
	for name, agents := range map[string]path{
		"released source":          {released, today, today},
		"released transit and end": {today, released, released},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const bySource, byEnd = 5000, 5001
			c := lab.NewChain(t, lab.ChainOptions{})
			notify := fmt.Sprintf("[notify]\nkey_file = %q\nsources = { 1 = %q }\n", c.WriteFile("key", strings.Repeat("k", 32)), c.First.A.Addr)
			source := agents.start(t, c, notify, flow(bySource, `model = "source"`)+flow(byEnd, `model = "end"`))[0]
			located, endToEnd := newLossy(c, bySource), newLossy(c, byEnd)

			// A period's count travels in the next period's packets, so a stream without loss follows those that are checked.
			first := c.WaitWhole()
			burst := func(f lossy) *lab.Sender { return c.Sender.SendUDP(lab.UDP{To: f.sink.Addr, Count: 600, Rate: 400}) }
			one, other := burst(located), burst(endToEnd)
			sent, sentToEnd := one.Wait().Packets, other.Wait()
			last := c.PeriodAt(sentToEnd.Last)
			lab.Eventually(t, "each packet to arrive or be dropped", func() bool {
				return endToEnd.sink.Stats().Packets+uint64(endToEnd.first.Packets()+endToEnd.second.Packets()) == sentToEnd.Packets
			})
			dropped := endToEnd.first.Packets() + endToEnd.second.Packets()
			endToEnd.first.Set(lab.Loss{})
			endToEnd.second.Set(lab.Loss{})
			tail := c.Sender.SendUDP(lab.UDP{To: endToEnd.sink.Addr, Count: 400, Rate: 100})

			located.wantExact(t, c, source.WaitSent(bySource, sent), sent)
			var results []record.Result
			for n := first; n <= last; n++ {
				results = append(results, source.WaitPeriod(byEnd, n))
			}
			tail.Stop()
			if total := c.SumOK(results...); total.Sent < sentToEnd.Packets || total.Lost != dropped || dropped == 0 {
				t.Errorf("the links dropped %d of %d, but the end-node model gives:\n%s", dropped, sentToEnd.Packets, lab.Format(results))
			}
		})
	}
}

// An end of the release answers no check itself, but unwraps one for its kernel to answer.
func TestTunnelsMix(t *testing.T) {
	t.Parallel()
	for name, agents := range map[string]path{"released end": {today, released, released}, "released source": {released, today, today}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const port = 5004
			c := lab.NewChain(t, lab.ChainOptions{Period: period})
			collector := today.collector(t, c.Lab, "")
			agents.start(t, c, "", flow(port, "encap = 'tunnel'\ntunnel_to = '2001:db8:b::2'"))
			f := lossy{c.Receiver.UDPSink(port), c.First.Drop(lab.Loss{Every: 17}), c.Second.Drop(lab.Loss{Every: 29})}
			c.WaitWhole()
			sent := c.Sender.SendUDP(lab.UDP{To: f.sink.Addr, Count: 500, Rate: 1000}).Wait().Packets
			f.wantExact(t, c, collector.WaitSent(port, sent), sent)
		})
	}
}
