package demo

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/output/pathswitch"
)

const (
	primaryDelay, standbyDelay, slowDelay = 5 * time.Millisecond, 15 * time.Millisecond, 300 * time.Millisecond
	// delayLimit is high enough that a busy machine's stalls do not reach it.
	delayLimit = 250 * time.Millisecond
	// switchWithin is the most periods from the rise in delay to the first packet on path 2.
	switchWithin = 3
)

const failoverIntroduction = `Figure 12 of the distributed flow measurement draft, with no collector:

                ┌══ P1 ══ P2 ══ PE2 ──┐        path 1, the primary
  CE1 ── PE1 ═══┤                     ├── CE2
                └══ P3 ══ P4 ══ PE3 ──┘        path 2, the standby

PE1 marks a voice flow. The end node works out loss and delay, and notifies PE1,
which holds them against an SLA of %v. These are PE1's results.

period  end node   sent  lost      delay`

const failoverTOML = `
[[flow]]
name = "voice"
id = %d
dst = %q
proto = "udp"
dport = %d
model = "end"

[flow.sla]
delay = %q
raise = 1
clear = 2

[flow.sla.switch]
via = %q
`

// twoPaths is the lab of the failover scenario.
type twoPaths struct {
	*lab.Lab
	t             lab.T
	ce1           *lab.Node
	pe1, pe2, pe3 *lab.Agent
	slow, standby *lab.Link
	sink          *lab.Sink
	shown         int // results printed so far
}

// failover slows the primary path, and sees the source move the flow by itself.
func failover(ctx context.Context, o Options) error {
	return lab.Run(ctx, o.Log, func(t lab.T) {
		n := newTwoPaths(t, o.Binary)
		o.say(t, failoverIntroduction, delayLimit)
		n.play(o)
	})
}

func newTwoPaths(t lab.T, binary string) *twoPaths {
	l := lab.New(t)
	l.Binary, l.PathCheck = binary, true
	pe1, pe2, pe3 := l.Router("pe1"), l.Router("pe2"), l.Router("pe3")
	ce1, ce2 := l.Host("ce1"), l.Host("ce2")
	entry := l.Link(ce1, pe1, lab.LinkOptions{Prefix: lab.SenderPrefix})
	l.Link(pe2, ce2, lab.LinkOptions{Prefix: lab.ReceiverPrefix})
	sideDoor := l.Link(pe3, ce2, lab.LinkOptions{})
	path := func(a, b, end *lab.Node) []*lab.Link {
		return []*lab.Link{
			l.Link(pe1, a, lab.LinkOptions{MTU: 1600}),
			l.Link(a, b, lab.LinkOptions{MTU: 1600, Wire: true}),
			l.Link(b, end, lab.LinkOptions{MTU: 1600}),
		}
	}
	primary, standby := path(l.Router("p1"), l.Router("p2"), pe2), path(l.Router("p3"), l.Router("p4"), pe3)
	l.AutoRoute()
	for _, link := range append(standby[1:3:3], sideDoor) {
		link.A.Node.Route(lab.ReceiverPrefix, link.B)
	}
	n := &twoPaths{Lab: l, t: t, ce1: ce1, slow: primary[1], standby: standby[1], sink: ce2.UDPSink(voicePort)}
	n.slow.Delay(lab.Delay{Delay: primaryDelay})
	n.standby.Delay(lab.Delay{Delay: standbyDelay})

	notify := fmt.Sprintf("[notify]\nkey_file = %q\nsources = { %d = %q }\n", l.WriteFile("notify.key", rand.Text()+rand.Text()), pe1.ID, entry.B.Addr)
	n.pe1 = pe1.NewAgent(notify + fmt.Sprintf(failoverTOML, voiceID, lab.ReceiverPrefix, voicePort, delayLimit, standby[0].B.Addr))
	n.pe2, n.pe3 = pe2.NewAgent(notify), pe3.NewAgent(notify)
	lab.StartAll(n.pe1, n.pe2, n.pe3)
	return n
}

func (n *twoPaths) play(o Options) {
	onStandby := n.standby.In.Capture(lab.CaptureOptions{Snap: 128, Keep: func(p lab.Packet) bool { return p.Headers().Marked() }})
	n.WaitWhole()
	voice := n.ce1.SendUDP(lab.UDP{To: n.sink.Addr, Rate: 500, Count: 500 * 120, Size: 160})
	n.watch(o, "a result from path 1", func() bool { return n.measuredAt(n.pe2, primaryDelay) > 0 })

	rose := time.Now()
	n.slow.Delay(lab.Delay{Delay: slowDelay})
	o.say(n.t, "The delay on path 1 rises to %v.", slowDelay)
	n.watch(o, "traffic on path 2", func() bool { return len(onStandby.Packets()) > 0 })
	took := float64(onStandby.Stop()[0].Time.Sub(rose)) / float64(n.Period)
	n.watch(o, "the alarm", func() bool { return len(n.pe1.Records().Alarms) > 0 })
	alarm := n.pe1.Records().Alarms[0]
	if !alarm.Raised || alarm.Condition != "delay" || alarm.Value < float64(slowDelay) || took < 0 {
		n.t.Fatalf("the flow moved %.1f periods after the delay rose, on an alarm for %s of %g", took, alarm.Condition, alarm.Value)
	}
	o.say(n.t, "PE1 raises an alarm for a delay of %.1f ms, and moves the flow to path 2.", alarm.Value/1e6)

	n.watch(o, "results from path 2, and the end of the alarm", func() bool {
		alarms := n.pe1.Records().Alarms
		return n.measuredAt(n.pe3, standbyDelay) >= 2 && !alarms[len(alarms)-1].Raised
	})
	o.say(n.t, "The alarm has cleared.")
	sent := voice.Stop().Packets
	n.sink.Wait(sent)
	during := n.standbyRoutes()
	if n.pe1.Stop(); during != 1 || n.standbyRoutes() != 0 {
		n.t.Fatalf("PE1 had %d standby routes, and %d after its agent stopped", during, n.standbyRoutes())
	}
	if took > switchWithin {
		n.t.Fatalf("the switch was too slow: %.1f periods after the delay rose, and the limit is %d; is the machine busy?", took, switchWithin)
	}
	o.say(n.t, "\nSwitch %.1f periods after the delay rose; measurement went on at PE3.", took)
	o.say(n.t, "Harm   none: all %d packets arrived, and the standby route went with the agent.", sent)
}

// measuredAt counts PE1's ok results that end at an agent and show its path's delay.
func (n *twoPaths) measuredAt(end *lab.Agent, delay time.Duration) (count int) {
	for _, r := range n.pe1.Results(voiceID) {
		measured := time.Duration(lab.Value(r.DelayNs))
		if r.Status == record.OK && slices.Equal(endsOf(r), []uint32{end.Node.ID}) && measured >= delay && measured < delayLimit {
			count++
		}
	}
	return count
}

func endsOf(r record.Result) []uint32 {
	if len(r.Segments) == 0 {
		return nil
	}
	return r.Segments[len(r.Segments)-1].To
}

// watch prints PE1's results as they come, until done.
func (n *twoPaths) watch(o Options, what string, done func() bool) {
	lab.Eventually(n.t, what, func() bool {
		finished := done()
		for _, r := range n.pe1.Results(voiceID)[n.shown:] {
			n.shown++
			if r.Status != record.OK {
				o.say(n.t, "%6d  %s: %s", n.shown, r.Status, r.Reason)
				continue
			}
			if *r.Lost != 0 {
				n.t.Fatalf("nothing is dropped, but a result says so:\n%s", lab.Format([]record.Result{r}))
			}
			ends, delay := "", "-"
			for _, id := range endsOf(r) {
				ends += fmt.Sprintf("PE%d ", id)
			}
			if r.DelayNs != nil {
				delay = fmt.Sprintf("%.1f ms", float64(*r.DelayNs)/1e6)
			}
			o.say(n.t, "%6d  %-9s %5d %5d %10s", n.shown, ends, *r.Sent, *r.Lost, delay)
		}
		return finished
	})
}

func (n *twoPaths) standbyRoutes() int {
	routes, err := n.pe1.Node.Netlink.RouteListFiltered(netlink.FAMILY_V6, &netlink.Route{Protocol: pathswitch.Protocol}, netlink.RT_FILTER_PROTOCOL)
	if err != nil {
		n.t.Fatalf("list PE1's routes: %v", err)
	}
	return len(routes)
}
