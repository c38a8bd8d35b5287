package lab

import (
	"slices"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
)

// Stream is one flow's datagrams, for a [Trial].
type Stream struct {
	FlowID uint32
	From   *Node
	Sink   *Sink
	// UDP needs To, Count, and a Size that the trial's droppers select.
	UDP
}

// Outcome is what became of a stream.
type Outcome struct {
	Sent, Arrived uint64
	Results       []record.Result
}

// Trial sends streams in periods of their own, and gathers the truth beside their results. It is
// for loss that cannot be told by flow or by period where it happens, as beneath a VPN.
type Trial struct {
	Source    *Agent
	Collector *Collector
	Streams   []Stream
	// Droppers must drop the streams' datagrams, and nothing else.
	Droppers []*Dropper
}

// WarmUp sends each stream until the source marks it, which it does once it has checked the path. Nothing may be dropped meanwhile.
func (x *Trial) WarmUp() {
	t := x.Source.Node.t
	t.Helper()
	for _, s := range x.Streams {
		marked, arrived := x.Source.Status().Counters.Marked, s.Sink.Stats().Packets
		s.Rate, s.Count = 100, 100*int(Patience()/time.Second)
		sender := s.From.SendUDP(s.UDP)
		Eventually(t, "the source to mark a stream", func() bool { return x.Source.Status().Counters.Marked > marked })
		s.Sink.Wait(arrived + sender.Stop().Packets)
	}
}

// Run returns each stream's outcome, and how many packets each dropper dropped.
func (x *Trial) Run() (outcomes []Outcome, dropped []int64) {
	l := x.Source.Node.lab
	l.t.Helper()
	// What happened up to half a period before one begins, such as a start or a change of a link, may spoil it.
	first := l.PeriodAt(time.Now().Add(l.Period*3/4)) + 1
	SleepUntil(l.t, l.PeriodStart(first))
	before := x.counters()
	senders := make([]*Sender, len(x.Streams))
	for i, s := range x.Streams {
		senders[i] = s.From.SendUDP(s.UDP)
	}
	var sent int64
	outcomes = make([]Outcome, len(senders))
	for i, s := range senders {
		outcomes[i].Sent = s.Wait().Packets
		sent += int64(outcomes[i].Sent)
	}
	var risen []int64
	Eventually(l.t, "each datagram to arrive or be dropped", func() bool {
		missing := sent
		risen = x.counters()
		for i := range risen {
			risen[i] -= before[i]
			missing -= risen[i]
		}
		return missing == 0
	})
	for i, s := range x.Streams {
		o := &outcomes[i]
		o.Arrived = uint64(risen[i])
		x.Collector.WaitResults(s.FlowID, "the trial's results", func(all []record.Result) bool {
			o.Results = slices.DeleteFunc(slices.Clone(all), func(r record.Result) bool { return r.Period < first })
			total := Sum(o.Results)
			return total.Sent >= o.Sent || len(total.NotOK) > 0
		})
	}
	return outcomes, risen[len(outcomes):]
}

// counters returns those of the sinks, and then those of the droppers.
func (x *Trial) counters() (all []int64) {
	for _, s := range x.Streams {
		all = append(all, int64(s.Sink.Stats().Packets))
	}
	for _, d := range x.Droppers {
		all = append(all, d.Packets())
	}
	return all
}
