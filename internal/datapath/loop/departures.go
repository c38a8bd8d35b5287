package loop

import (
	"sync/atomic"

	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/wire/option"
)

// A source sees only the packets that routing and neighbour discovery let
// through. This file has what the loops tell those who look for the others.

// Departure is a flow's first packet of a period to one next hop, as routing had it.
type Departure struct {
	Flow          *flows.Flow
	At            int64 // monotonic
	Way           option.Tunnel
	Ifindex, Mark uint32
}

// Departures yields as many departures as its reader keeps up with.
func (g *Group) Departures() <-chan Departure { return g.shared.departures }

func (s *shared) noteDeparture(d *Departure) {
	d.Flow.LastLink.Store(d.Ifindex)
	if len(s.departures) == cap(s.departures) {
		return
	}
	select {
	case s.departures <- *d:
	default:
	}
}

// addressSet is a Bloom filter with one hash. Any goroutine may use it.
type addressSet [1 << 14]atomic.Uint64

func (s *addressSet) place(a *option.Address) (word *atomic.Uint64, bit uint64) {
	hash := option.HashAddress(a)
	return &s[hash>>50], 1 << (hash >> 44 & 63)
}

func (s *addressSet) add(a *option.Address) {
	if word, bit := s.place(a); word.Load()&bit == 0 {
		word.Or(bit)
	}
}

// HasReached reports whether packets to dst have ever left by a core interface.
// A busy loop notes only a sample, and among very many addresses it errs towards true.
func (g *Group) HasReached(dst *option.Address) bool {
	word, bit := g.shared.reached.place(dst)
	return word.Load()&bit != 0
}

// Matcher finds the flow of a packet that no loop will see. One goroutine at a time may use it.
type Matcher struct {
	shared *shared
	classifier
}

// NewMatcher returns a Matcher that follows the loops' settings and flows.
func (g *Group) NewMatcher() *Matcher {
	return &Matcher{shared: &g.shared, classifier: classifier{registry: g.loops[0].registry}}
}

// Match returns the flow or the learning rule that would have marked the packet, or nil.
func (m *Matcher) Match(ip option.IP, mono int64) *flows.Flow {
	m.settings, m.flows, m.mono = m.shared.newestSettings.Load(), m.registry.Current(), mono
	p := &m.packet
	if m.parse(p, ip); p.Problem != option.None || p.Marked() || ip.OnLink() || p.IsControlMessage(ip) ||
		p.IsTCPOrUDP() && (m.settings.isExempt(new(ip.Src()), p.SrcPort) || m.settings.isExempt(new(ip.Dst()), p.DstPort)) {
		return nil
	}
	fl, inner := m.classify(ip)
	if inner != 0 && m.inner.Marked() {
		return nil
	}
	return fl
}

// Learn returns the flow of the last packet under the rule that Match returned, or nil if the rule has its fill.
func (m *Matcher) Learn(rule *flows.Flow) *flows.Flow { return m.learn(rule) }

// Sweep forgets some of the learned flows that have aged out.
func (m *Matcher) Sweep() { m.learned.sweep((*flows.Flow).Dead) }
