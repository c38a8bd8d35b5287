package main

import (
	"cmp"
	"fmt"
	"time"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

const (
	// Each second, soakChurn of the soakFlows 5-tuples give way to new ones.
	soakFlows = 500
	soakChurn = 100
	// After so many, the first come back.
	soakTuples = 1 << 17
	// Memory is flat if the last quarter's median is within this of the second's.
	soakGrowth = 1.1
)

// soak runs generator → source → transit → end → sink at half the rate that the chain can take.
func soak(t lab.T, length time.Duration) {
	l := lab.New(t)
	l.Offload = cmp.Or(l.Offload, "true") // each new connection still begins in the loop
	sender, far := l.Host("generator"), l.Host("sink")
	routers := []*lab.Node{l.Router("source"), l.Router("transit"), l.Router("end")}
	in := l.Link(sender, routers[0], lab.LinkOptions{Prefix: "2001:db8:1::/64"})
	links := []*lab.Link{l.Link(routers[0], routers[1], lab.LinkOptions{}), l.Link(routers[1], routers[2], lab.LinkOptions{}), l.Link(routers[2], far, lab.LinkOptions{})}
	l.AutoRoute()
	var agents []*lab.Agent
	for i, r := range routers {
		r.Route(farPrefix, links[i].B)
		toml := "[node]\nflow_timeout = \"5s\"\n"
		if i == 0 {
			toml += "[[flow]]\nname = \"soak\"\nproto = \"udp\"\nlearn = true\nlearn_limit = 10000\n"
		}
		agents = append(agents, r.Agent(toml))
	}
	s, g := newSink(t, links[2].B, soakTuples), newGenerator(t, in.A, in.B, 64, soakFlows, source)
	l.WaitWhole()

	const trial = 2 * time.Second
	g.flood(trial)
	rate := float64(agents[0].Status().Counters.Marked) / trial.Seconds() / 2
	time.Sleep(time.Second)
	flooded, markedInFlood := g.sent, agents[0].Status().Counters.Marked
	fmt.Printf("Soaking for %s at %.0f packets a second.\n", length, rate)

	sizes := make([][]float64, len(agents))
	for stop := time.Now().Add(length); time.Now().Before(stop) && t.Context().Err() == nil; g.first += soakChurn {
		g.pace(rate, time.Second, false)
		for i, a := range agents {
			resident, kernel := memory(a)
			sizes[i] = append(sizes[i], float64(resident+kernel)/(1<<20))
		}
	}
	lab.SleepUntil(t, time.Now().Truncate(time.Second).Add(3*time.Second)) // the last period is read

	for i, a := range agents {
		n := len(sizes[i])
		early, late := quantile(sizes[i][n/4:n/2], 0.5), quantile(sizes[i][n*3/4:], 0.5)
		fmt.Printf("%s: %.1f MB in the second quarter, %.1f MB in the last.\n", a.Node.Name, early, late)
		if late > early*soakGrowth {
			t.Errorf("%s's memory grows", a.Node.Name)
		}
	}
	marked := agents[0].Status().Counters.Marked
	_, delivered := s.counts(soakTuples, false)
	fmt.Printf("%d packets of %d flows were sent, and %d of them went unmarked.\n", g.sent-flooded, g.first+soakFlows, g.sent-flooded-(marked-markedInFlood))
	if delivered != g.sent {
		t.Errorf("%d packets were sent, and %d delivered without an option", g.sent, delivered)
	}
	checkCounts(t, agents, marked)
}

// checkCounts holds every node's count of each flow and period to the source's.
func checkCounts(t lab.T, agents []*lab.Agent, marked uint64) {
	type key struct {
		flow   record.FlowKey
		period int64
	}
	want, sum := map[key]uint64{}, uint64(0)
	for _, c := range agents[0].Records().Counts {
		want[key{c.FlowKey, c.Period}] = c.Packets
		sum += c.Packets
	}
	if sum != marked {
		t.Errorf("the source reported %d packets, and marked %d", sum, marked)
	}
	for _, a := range agents[1:] {
		counts, wrong := a.Records().Counts, 0
		for _, c := range counts {
			if want[key{c.FlowKey, c.Period}] != c.Packets {
				wrong++
			}
		}
		fmt.Printf("%s: %d counts, of which %d differ from the source's %d.\n", a.Node.Name, len(counts), wrong, len(want))
		if wrong > 0 || len(counts) != len(want) {
			t.Errorf("%s's counts are not exact", a.Node.Name)
		}
	}
}
