package evidence

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

// The flows of a fork. The bystander goes by the spare link to the end node itself.
const (
	cutFlow, bystanderFlow = 7, 8
	cutPort, bystanderPort = 5007, 5008
	forkRate               = 200
	bystanderAddr          = "2001:db8:b::2"
)

// fork is a source with two core links, which finds its next hops by neighbour
// discovery. In a host's fork, the source is the sender.
//
//	                 ┌══ wan ════┐
//	sender ── source ┤           ├ end ── receiver
//	                 └══ spare ══┘
type fork struct {
	*lab.Lab
	t                           *testing.T
	sender, from, end, receiver *lab.Node
	wan, spare                  *lab.Link
	collector                   *lab.Collector
	sink                        *lab.Sink
}

func newFork(t *testing.T, host bool) *fork {
	t.Parallel()
	f := &fork{Lab: lab.New(t), t: t}
	if f.Period = 500 * time.Millisecond; lab.InVM() {
		f.Period = 2 * time.Second
	}
	if host {
		f.from = f.Probe("source")
		f.sender = f.from
	} else {
		f.from, f.sender = f.Router("source"), f.Host("sender")
		f.Link(f.sender, f.from, lab.LinkOptions{Prefix: lab.SenderPrefix})
	}
	f.end, f.receiver = f.Router("end"), f.Host("receiver")
	f.Link(f.end, f.receiver, lab.LinkOptions{Prefix: lab.ReceiverPrefix})
	f.wan = f.Link(f.from, f.end, lab.LinkOptions{NameA: "wan", NameB: "wan", MTU: 1600, Wire: true, Prefix: "2001:db8:a::/64"})
	f.spare = f.Link(f.from, f.end, lab.LinkOptions{NameA: "spare", NameB: "spare", MTU: 1600, Prefix: "2001:db8:b::/64"})
	f.AutoRoute()
	f.from.Route(lab.ReceiverPrefix, f.wan.B)
	f.wan.A.ForgetNeighbours()
	f.collector, f.sink = f.Collector(""), f.receiver.UDPSink(cutPort)
	f.end.UDPSink(bystanderPort)
	return f
}

// start starts the agents. keys are further keys of the flow that is cut, and further flows.
func (f *fork) start(keys string) {
	flow := "[[flow]]\nname = 'f%[1]d'\nid = %[1]d\nproto = 'udp'\ndport = %[2]d\n"
	lab.StartAll(f.end.NewAgent(""), f.from.NewAgent(fmt.Sprintf(flow, bystanderFlow, bystanderPort)+fmt.Sprintf(flow, cutFlow, cutPort)+keys))
	f.WaitWhole()
}

func (f *fork) send(to string, port uint16, rate int) *lab.Sender {
	return f.sender.SendUDP(lab.UDP{To: netip.AddrPortFrom(netip.MustParseAddr(to), port), Count: 100_000, Rate: rate})
}

func (f *fork) ip(args string) { f.from.Run("ip", strings.Fields("-6 "+args)...) }

// at waits for the middle of a period.
func (f *fork) at(period int64) { lab.SleepUntil(f.t, f.PeriodStart(period).Add(f.Period/2)) }

// want expects a status of a flow's periods, from one to the other, and a reason with the given words.
func (f *fork) want(flow uint32, from, to int64, status record.Status, words string) {
	f.t.Helper()
	var wrong []record.Result
	for n := from; n <= to; n++ {
		if r := f.collector.WaitPeriod(flow, n); r.Status != status || !strings.Contains(r.Reason, words) || status == record.OK && lab.Value(r.Lost) != 0 {
			wrong = append(wrong, r)
		}
	}
	if len(wrong) > 0 {
		f.RepeatIfPaused(wrong)
		f.t.Errorf("periods %d to %d should be %s, %q:\n%s", from, to, status, words, lab.Format(wrong))
	}
}

// wantRecovery expects an ok period after the given one. It returns the first.
func (f *fork) wantRecovery(after int64) int64 {
	f.t.Helper()
	recovered := func(r record.Result) bool {
		return r.Period > after && r.Status == record.OK && lab.Value(r.Received) > 0
	}
	all := f.collector.WaitResults(cutFlow, "an ok period", func(all []record.Result) bool { return slices.ContainsFunc(all, recovered) })
	return all[slices.IndexFunc(all, recovered)].Period
}

type outage struct {
	cut, mend func(*fork) // mend is nil for an outage that lasts
	words     string
}

func withRoute(kind string) outage {
	return outage{
		func(f *fork) { f.ip("route add " + kind + " " + lab.ReceiverAddr) },
		func(f *fork) { f.ip("route del " + kind + " " + lab.ReceiverAddr) },
		"the route by interface wan",
	}
}

var outages = map[string]outage{
	"carrier": {func(f *fork) { f.wan.In.Down() }, func(f *fork) { f.wan.In.Up() }, "interface wan has no carrier"},
	"down":    {func(f *fork) { f.wan.A.Down() }, func(f *fork) { f.wan.A.Up() }, "interface wan"},
	"deleted": {func(f *fork) { f.ip("link del wan") }, nil, "interface wan"},
	"silent next hop": {
		func(f *fork) { f.wan.Out.Down(); f.ip("neigh flush dev wan") }, func(f *fork) { f.wan.Out.Up() },
		"next hop 2001:db8:a::2 on interface wan does not answer",
	},
	"withdrawn": {
		func(f *fork) { f.ip("route del " + lab.ReceiverPrefix) }, func(f *fork) { f.from.Route(lab.ReceiverPrefix, f.wan.B) },
		"the route by interface wan",
	},
	"blackhole":   withRoute("blackhole"),
	"unreachable": withRoute("unreachable"),
	"falls back outside the domain": {
		func(f *fork) { f.ip("route add default via " + lab.HubAddr); f.wan.A.Down() }, func(f *fork) { f.wan.A.Up() }, "interface wan is down",
	},
	"withdrawn, and falls back": {
		func(f *fork) { f.ip("route add default via " + lab.HubAddr); f.ip("route del " + lab.ReceiverPrefix) },
		func(f *fork) { f.from.Route(lab.ReceiverPrefix, f.wan.B) }, "the route by interface wan",
	},
}

// checkOutage cuts the link from the middle of one period to the middle of the third after it.
func (f *fork) checkOutage(o outage, rate int) {
	f.start("")
	first := f.PeriodAt(time.Now()) + 1
	f.send(lab.ReceiverAddr, cutPort, rate)
	f.send(bystanderAddr, bystanderPort, forkRate)
	f.at(first + 1)
	o.cut(f)
	f.at(first + 4)
	if o.mend != nil {
		o.mend(f)
	}
	f.want(cutFlow, first+1, first+4, record.LinkIsDown, o.words)
	if o.mend == nil {
		// The periods around a change of the hooks are partial for every flow.
		f.want(bystanderFlow, first+4, first+4, record.OK, "")
		return
	}
	f.want(cutFlow, first, first, record.OK, "")
	f.want(bystanderFlow, first, first+4, record.OK, "")
	// The first ok period has its own packets and no others: none was held back, and none came late.
	r, each := f.collector.WaitPeriod(cutFlow, f.wantRecovery(first+4)), float64(rate)*f.Period.Seconds()
	if sent := float64(lab.Value(r.Sent)); sent < 0.7*each-1 || sent > 1.3*each+1 {
		f.RepeatIfPausedBetween(f.PeriodStart(r.Period-1), time.Now(), f.Slack)
		f.t.Errorf("a period has %v packets, but the first ok one is\n%s", each, lab.Format([]record.Result{r}))
	}
}

func TestAnOutageOfTheFirstLinkShows(t *testing.T) {
	t.Parallel()
	for name, o := range outages {
		t.Run(name, func(t *testing.T) { newFork(t, false).checkOutage(o, forkRate) })
	}
	for _, name := range []string{"down", "silent next hop", "withdrawn"} {
		t.Run("host/"+name, func(t *testing.T) { newFork(t, true).checkOutage(outages[name], forkRate) })
	}
}

func TestVMAlsoAnOutageOfTheFirstLinkShows(t *testing.T) {
	lab.NeedVM(t)
	for _, name := range []string{"carrier", "blackhole"} {
		t.Run(name, func(t *testing.T) { newFork(t, false).checkOutage(outages[name], 20) })
	}
}

func TestAFlowThatStartsInAnOutageShowsIt(t *testing.T) {
	t.Parallel()
	var idle strings.Builder
	for id := 1000; id < 3000; id++ {
		fmt.Fprintf(&idle, "[[flow]]\nname = 'idle%[1]d'\nid = %[1]d\ndst = '%[2]s'\nproto = 'udp'\ndport = %[1]d\n", id, lab.ReceiverPrefix)
	}
	for _, name := range []string{"carrier", "down"} {
		t.Run(name, func(t *testing.T) {
			f := newFork(t, false)
			outages[name].cut(f)
			f.start(idle.String())
			first := f.PeriodAt(time.Now())
			f.send(lab.ReceiverAddr, cutPort, 10)
			f.want(cutFlow, first, first+2, record.LinkIsDown, outages[name].words)
			if i := slices.IndexFunc(f.collector.Results(0), func(r record.Result) bool { return r.ID != cutFlow }); i >= 0 {
				t.Errorf("an idle flow has a result: %+v", f.collector.Results(0)[i])
			}
		})
	}
	t.Run("host", func(t *testing.T) {
		f := newFork(t, true)
		f.wan.A.Down()
		f.spare.A.Down()
		f.start("")
		first := f.PeriodAt(time.Now()) + 1
		f.send(lab.ReceiverAddr, cutPort, 10)
		f.want(cutFlow, first, first+1, record.LinkIsDown, "is down")
	})
}

func TestOneOfTwoEqualLinksDies(t *testing.T) {
	f := newFork(t, false)
	f.from.Route(lab.ReceiverPrefix, f.wan.B, f.spare.B)
	f.start("")
	outages["silent next hop"].cut(f)
	first := f.PeriodAt(time.Now()) + 1
	for range 24 {
		f.send(lab.ReceiverAddr, cutPort, 10)
	}
	f.want(cutFlow, first, first+1, record.LinkIsDown, "interface wan")
	f.from.Route(lab.ReceiverPrefix, f.spare.B)
	// The packets that wait for the dead next hop are dropped seconds later, and that spoils nothing more.
	moved := f.PeriodAt(time.Now())
	f.want(cutFlow, moved+2, moved+8, record.OK, "")
	if f.sink.Stats().Packets == 0 {
		t.Error("the other link carried nothing")
	}
}

func TestATunnelWithNoRouteShows(t *testing.T) {
	f := newFork(t, false)
	f.start("encap = 'tunnel'\ntunnel_to = '" + bystanderAddr + "'\n")
	f.send(lab.ReceiverAddr, cutPort, forkRate)
	f.wantRecovery(0)
	first := f.PeriodAt(time.Now()) + 1
	f.at(first)
	f.ip("route add blackhole " + bystanderAddr)
	f.want(cutFlow, first, first+2, record.LinkIsDown, "the tunnel to "+bystanderAddr+" has no route")
}

func TestOthersFailuresSpoilNoFlow(t *testing.T) {
	f := newFork(t, false)
	f.spare.A.Down()
	f.ip("route add blackhole 2001:db8:bad::/48")
	f.start("")
	first := f.PeriodAt(time.Now())
	f.send(lab.ReceiverAddr, cutPort, forkRate)
	// No route, a blackhole, and an address on the core link that nobody has. The flow's match selects half of these packets.
	for _, to := range []string{"2001:db8:dead::1", "2001:db8:bad::1", "2001:db8:a::99"} {
		f.send(to, cutPort, forkRate)
		f.send(to, 9, forkRate)
	}
	for n := first; n < first+4; n++ {
		f.at(n)
		f.ip("neigh flush dev wan") // the next hop answers at once
	}
	f.want(cutFlow, first, first+4, record.OK, "")
}
