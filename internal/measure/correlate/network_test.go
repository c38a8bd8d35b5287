package correlate

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/timesync"
)

// network is one random case: packets cross layers of nodes, and each node
// counts them by its own clock, as an agent does. The packets' own fates are
// the truth.
type network struct {
	*rand.Rand
	length, first int64 // the period's length, and the first period with traffic
	dt            int64 // from a period's end to the R-timer
	layers        [][]*simNode
	nodes         []*simNode
	links         []record.Link
	packets       []simPacket

	busy  int64  // periods with traffic
	fault string // of agentFaults, if any
	// A steady flow has packets on every branch in every period, and a regular one has them at the same times.
	steady, regular bool
	dense           bool  // a steady flow has so many packets that some are always in flight
	frozen          spell // of the sender and the links
	restartAt       int64 // of the collector
	// old agents name neither their instance nor their exits.
	old bool

	lossFrom int64 // no packet is lost before this period
	// calm cases have honest, close clocks, short delays and no failure, so all must be ok.
	calm bool
}

const (
	busyPeriods  = 8
	quietPeriods = 4 // before and after
)

type simNode struct {
	id     uint32
	role   record.Role
	agent  bool
	egress bool
	clock  record.Clock
	// Its clock is off by offset, and by stepTo from the true time stepAt on.
	offset, stepAt, stepTo int64
	// The way into it has these.
	delay, jitter int64
	loss          float64
	queue         queue
	// shortcut sends its packets past the next layer.
	shortcut bool
	link     uint32 // names the way into it
	// In these spells its agent is not running, is bypassed and knows it, may miss
	// packets, drops some itself, or cannot send.
	down, stalled, blind, dropping, blocked spell
	// Its reports of these periods are lost, whole or in part.
	muteFrom, muteTo int64
	holes            bool

	seen map[simKey][]stamp
}

type simKey struct {
	role   record.Role
	period int64
}

type stamp struct {
	at   int64
	hop  uint8
	d    bool
	exit uint32 // 0 if it did not leave
}

type simPacket struct {
	period int64
	d      bool
	// path holds the true time at each place that counted it.
	path    []visit
	arrived bool
	// lostBefore is the node on the way into which it was lost, straight from the last place of its path.
	lostBefore *simNode
	// spoilt is set if an agent dropped it, or could not send it.
	spoilt bool
}

type visit struct {
	place
	at int64
}

func (n *simNode) time(t int64) int64 {
	if n.stepAt != 0 && t >= n.stepAt {
		return t + n.stepTo
	}
	return t + n.offset
}

func (w *network) chance(p float64) bool { return w.Float64() < p }

// part returns a random time of up to a share of the period.
func (w *network) part(share float64) int64 { return int64(w.Float64() * share * float64(w.length)) }

func (w *network) anyAgent() *simNode { return w.nodes[w.IntN(len(w.nodes))] }

func newNetwork(seed uint64) *network {
	w := &network{Rand: rand.New(rand.NewPCG(seed, 9341))}
	lengths := []time.Duration{100 * time.Millisecond, 250 * time.Millisecond, time.Second, 10 * time.Second, time.Minute, time.Hour}
	w.length = int64(lengths[w.IntN(len(lengths))])
	w.first, w.dt = epoch/w.length+w.Int64N(2), w.length/2
	if w.length <= second && w.chance(0.3) {
		w.first = 1<<32 - w.Int64N(busyPeriods) // the number wraps on the wire
	}
	w.busy, w.old = busyPeriods, w.chance(0.15)
	bypass := w.build()
	// Without links or exits, a way round a transit must show before heavy loss can hide it.
	hidden := bypass && w.links == nil
	if hidden {
		w.steady, w.lossFrom = true, w.first+1
	}
	w.calm = true
	switch kind := w.IntN(14); {
	case kind < 2 || hidden:
		w.setClocks(0.01)
		w.setDelays(0.1)
	case kind < 4:
		w.anyAgent().offset = w.length * 4 / 10 * int64(1-2*w.IntN(2))
		w.setDelays(0.03)
	case kind < 9:
		w.calm, w.old = false, false
		w.setClocks(0.001)
		w.setDelays(0.05)
		w.fault = agentFaultNames[w.IntN(len(agentFaultNames))]
		agentFaults[w.fault](w, w.anyAgent())
	default:
		w.calm = false
		w.setClocks([]float64{0.001, 0.05, 0.3}[w.IntN(3)])
		w.setDelays([]float64{0.05, 0.4, 0.9}[w.IntN(3)])
		w.setFailures()
	}
	w.send()
	return w
}

// build lays out the nodes, and reports whether one between the ends has no agent.
func (w *network) build() (bypass bool) {
	depth := 2 + w.IntN(4)
	for i := range depth {
		var layer []*simNode
		for j := range 1 + w.IntN(3)/2 {
			n := &simNode{
				id: uint32(10*i + j + 1), link: uint32(10*i + j + 1), role: record.Transit, agent: true,
				clock: record.Clock{Synchronised: true, Source: "trusted"}, seen: map[simKey][]stamp{},
			}
			switch {
			case i == 0:
				n.role = record.Source
			case i == depth-1:
				n.role = record.End
			case w.chance(0.15):
				n.agent, bypass = false, true
			default:
				n.egress = w.chance(0.2)
			}
			if w.chance(0.4) {
				n.loss = []float64{0.02, 0.2, 0.7}[w.IntN(3)]
			}
			if j == 1 && w.chance(0.15) {
				n.loss = 1 // a standby link that is dead
			}
			if layer = append(layer, n); n.agent {
				w.nodes = append(w.nodes, n)
			}
		}
		w.layers = append(w.layers, layer)
	}
	// One of two branches may be shorter than the other.
	if i := w.IntN(depth); i+2 < depth && len(w.layers[i]) == 2 && !w.old && !bypass {
		w.layers[i][w.IntN(2)].shortcut = true
	}
	if w.chance(0.3) {
		for i, layer := range w.layers[:depth-1] {
			for _, from := range layer {
				for _, to := range w.layers[from.nextLayer(i)] {
					w.links = append(w.links, record.Link{From: from.id, To: to.id})
				}
			}
		}
	}
	return bypass
}

func (n *simNode) nextLayer(own int) int {
	if n.shortcut {
		return own + 2
	}
	return own + 1
}

func (w *network) setClocks(share float64) {
	for _, n := range w.nodes {
		bound := w.part(share)
		n.clock = record.Clock{Synchronised: true, Source: "chrony", ErrorBound: time.Duration(bound)}
		n.offset = w.Int64N(2*bound+1) - bound
	}
}

// setDelays keeps every path under a share of the period, and under a second.
func (w *network) setDelays(share float64) {
	share = min(share, float64(stall)/float64(w.length)) / float64(len(w.layers)-1)
	for _, layer := range w.layers[1:] {
		for _, n := range layer {
			most := w.length/1000 + w.part(share*0.99)
			most = min(most, int64(share*float64(w.length)))
			if w.chance(0.6) {
				n.jitter = w.Int64N(min(most, straggle/int64(len(w.layers)-1)))
			}
			n.delay = most - n.jitter
		}
	}
}

// send makes the traffic.
func (w *network) send() {
	most, marks, idle := 1+w.IntN(24), 1+w.IntN(6)/3*w.IntN(4), 0.3*float64(w.IntN(2))
	rerouteAt := w.first*w.length + w.part(3*busyPeriods)
	cutAt, cut := w.first*w.length+w.part(6*busyPeriods), w.layers[1+w.IntN(len(w.layers)-1)][0]
	spread := w.chance(0.6)
	for _, src := range w.layers[0] {
		for period := w.first; period < w.first+w.busy; period++ {
			times := make([]int64, 1+w.IntN(most))
			if w.dense {
				times = make([]int64, 200)
			} else if w.steady {
				times = make([]int64, 8+most)
			} else if w.chance(idle) {
				continue
			}
			for i := range times {
				if times[i] = period*w.length + w.part(1) - src.offset; w.regular {
					times[i] = period*w.length + w.length*int64(2*i+1)/int64(2*len(times)) - src.offset
				}
			}
			slices.Sort(times)
			marked := 0
			for i, t := range times {
				phase := src.time(t) % w.length
				p := simPacket{period: timesync.Period(src.time(t), time.Duration(w.length))}
				if p.d = marked < marks && phase > w.length*int64(marked+1)/int64(marks+2); p.d {
					marked++
				}
				if src.down.holds(t) || src.stalled.holds(t) || w.frozen.holds(t) {
					continue // it goes unmarked, or is not sent
				}
				w.carry(&p, src, t, func(layer []*simNode) (next *simNode, lost bool) {
					switch {
					case w.steady:
						next = layer[i%len(layer)]
					case spread:
						next = layer[w.IntN(len(layer))]
					case t < rerouteAt:
						next = layer[0]
					default:
						next = layer[len(layer)-1]
					}
					return next, period >= w.lossFrom && (w.chance(next.loss) || next == cut && t > cutAt)
				})
				w.packets = append(w.packets, p)
			}
		}
	}
}

// carry takes one packet from layer to layer.
func (w *network) carry(p *simPacket, n *simNode, t int64, route func([]*simNode) (*simNode, bool)) {
	hop := uint8(63)
	var stamps []simKey // of the packet at this node
	count := func(role record.Role) {
		if !n.agent || n.down.holds(t) || n.stalled.holds(t) || n.blind.holds(t) && w.chance(0.5) {
			return
		}
		key := simKey{role, timesync.Nearest(n.time(t), time.Duration(w.length), p.period&1 == 1)}
		n.seen[key], stamps = append(n.seen[key], stamp{at: n.time(t), hop: hop, d: p.d}), append(stamps, key)
		p.path = append(p.path, visit{place{role, n.id}, t})
	}
	dropped := func() bool { p.spoilt = n.dropping.holds(t) && w.chance(0.3); return p.spoilt }
	if p.spoilt = n.blocked.holds(t); p.spoilt {
		return
	}
	if count(record.Source); dropped() {
		return
	}
	for i := n.nextLayer(0); i < len(w.layers); i = n.nextLayer(i) {
		next, lost := route(w.layers[i])
		for _, key := range stamps {
			n.seen[key][len(n.seen[key])-1].exit = next.link
		}
		if lost {
			if len(stamps) > 0 {
				p.lostBefore = next
			}
			return
		}
		n, stamps = next, nil
		if t += n.delay + w.Int64N(n.jitter+1) + n.queue.at(t); w.frozen.holds(t) {
			t = w.frozen.to
		}
		if dropped() {
			return
		}
		count(n.role)
		if hop--; n.egress {
			if p.period >= w.lossFrom && w.chance(n.loss/2) {
				return
			}
			count(record.TransitEgress)
		}
	}
	p.arrived = true
}
