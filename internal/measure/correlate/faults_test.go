package correlate

import (
	"maps"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
)

// The faults that the simulation gives to agents, to the collector and to the network's queues.

// spell is a stretch of true time.
type spell struct{ from, to int64 }

func (s spell) holds(t int64) bool { return s.from <= t && t < s.to }

// touches reports whether the spell falls in the window of a period, on a clock that is off by offset.
func (s spell) touches(period, length, offset int64) bool {
	opens := period*length - length/2 - offset
	return s != spell{} && s.from <= opens+2*length && opens <= s.to
}

// someSpell lasts up to so many periods.
func (w *network) someSpell(periods float64) spell {
	from := w.first*w.length + w.part(float64(w.busy))
	return spell{from, from + 1 + w.part(periods)}
}

// setFailures is for clocks and for the transport of reports.
func (w *network) setFailures() {
	if w.chance(0.2) {
		w.dt = 1 + w.part(0.5)
	}
	if n := w.anyAgent(); w.chance(0.2) {
		bound := int64(n.clock.ErrorBound)
		n.stepAt, n.stepTo = w.first*w.length+w.part(float64(w.busy)), w.Int64N(2*bound+1)-bound
	}
	if n := w.anyAgent(); w.chance(0.1) {
		n.clock.Synchronised, n.offset, n.stepAt = false, w.part(2)-w.length, 0
	}
	if n := w.anyAgent(); w.chance(0.25) {
		n.muteFrom, n.holes = w.first+w.Int64N(w.busy), w.chance(0.5)
		// An agent that has never counted the flow, and is silent for longer than the grace, is taken to be gone.
		n.muteTo = n.muteFrom + 1 + w.Int64N(1+min(2, grace/w.length/2))
	}
}

// agentFaults each make one thing go wrong at a node.
var agentFaults = map[string]func(*network, *simNode){
	"stall":     func(w *network, n *simNode) { n.stalled = w.someSpell(1) },
	"own drops": func(w *network, n *simNode) { n.dropping = w.someSpell(2) },
	"restart": func(w *network, n *simNode) {
		n.down = w.someSpell(min(3, float64(grace)/float64(w.length)/2))
	},
	"unseen packets": func(w *network, n *simNode) {
		if n.role != record.Source {
			n.blind = w.someSpell(4)
		}
	},
	"dead first link": func(w *network, _ *simNode) { w.layers[0][0].blocked = w.someSpell(4) },
	"cloned ID": func(w *network, n *simNode) {
		if twin := w.anyAgent(); twin != n {
			twin.id, w.links = n.id, nil
		}
	},
	"unheard node": func(w *network, n *simNode) {
		w.steady, w.lossFrom = true, w.first+2
		n.muteFrom, n.muteTo = w.first+2+w.Int64N(3), never
		if w.chance(0.5) {
			w.restartAt = (n.muteFrom+1)*w.length + w.part(4)
		}
	},
	"source never heard": func(w *network, _ *simNode) {
		if len(w.layers[0]) > 1 {
			w.steady, w.lossFrom, w.layers[0][1].muteTo = true, w.first+2, never
		}
	},
	"collector restart": func(w *network, _ *simNode) { w.restartAt = w.someSpell(1).from },
	"clock off by whole periods": func(w *network, n *simNode) {
		if w.length >= minSkew/2 {
			n.clock, n.offset = record.Clock{Synchronised: true, Source: "trusted"}, w.length*[]int64{-4, -2, 2, 4}[w.IntN(4)]
		}
	},
	"standing queue": (*network).setQueue,
	"frozen path":    (*network).setFreeze,
}

var agentFaultNames = slices.Sorted(maps.Keys(agentFaults))

// queue is a delay that grows steadily from some time on, and then stands.
type queue struct {
	from, most int64
	growth     float64
}

func (q queue) at(t int64) int64 { return min(q.most, int64(q.growth*float64(max(t-q.from, 0)))) }

// setQueue lets a queue that all packets cross grow to just over two or four periods.
func (w *network) setQueue(*simNode) {
	if w.length > second {
		return
	}
	w.steady, w.regular, w.busy, w.lossFrom = true, w.chance(0.5), 24, w.first+2
	q := queue{from: (w.first+2)*w.length + w.part(2), growth: 0.15 + 0.45*w.Float64()}
	q.most = 2*w.length*(1+w.Int64N(2)) + int64(20*time.Millisecond) + w.part(0.2)
	for _, n := range w.layers[1+w.IntN(len(w.layers)-1)] {
		n.queue = q
	}
	for _, layer := range w.layers {
		for _, n := range layer {
			n.loss = min(n.loss, 0.2) // or too few packets would show the queue's growth
		}
	}
	if w.chance(0.5) {
		for _, n := range w.nodes {
			n.clock.Source = "trusted"
		}
	}
	if w.chance(0.2) {
		w.restartAt = (w.first+14)*w.length + w.part(8)
	}
}

// setFreeze stops the sender and the links for about a period, while the agents run on.
// The packets in flight then arrive among those of the period after next.
func (w *network) setFreeze(*simNode) {
	if w.length != second || slices.ContainsFunc(w.layers, func(l []*simNode) bool { return len(l) > 1 }) {
		return
	}
	w.steady, w.regular, w.lossFrom, w.dense = true, true, w.first+2, true
	from := (w.first+3)*w.length + w.part(2)
	w.frozen = spell{from, from + w.length/2 + w.part(0.5)}
	for _, layer := range w.layers {
		n := layer[0]
		n.delay, n.jitter, n.loss = int64(10*time.Millisecond)+w.part(0.02), w.part(0.001), min(n.loss, 0.2)
		n.clock = record.Clock{Synchronised: true, Source: "trusted"}
	}
}
