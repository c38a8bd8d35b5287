// Package harm_test holds the agent to its first promise: what worked before
// it started still works. docs/safety.md states what these tests find.
//
//	Sender ──── Source ══First══ Transit ══Second══ End ──── Receiver
//	     eth0 lan  1  wan     west  2  east      wan 3 lan  eth0
package harm_test

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

const (
	flowID = 7
	port   = 5004
	// udpFlow is the flow of most tests. Further keys of it may follow.
	udpFlow = "[[flow]]\nname = 'voice'\nid = 7\nproto = 'udp'\ndport = '5004-5007'\n"
	// wholeFlow takes every protocol.
	wholeFlow = "[[flow]]\nname = 'site'\nid = 7\ndst = '" + lab.ReceiverPrefix + "'\n"
	// monitored chooses the Flow Monitor option, which cannot name the tests' period.
	monitored = "option = 'flow-monitor'\nperiod = '1s'\n"

	sourceAddr = "2001:db8:a::1"
	endAddr    = "2001:db8:b::2"
	viaTunnel  = "encap = 'tunnel'\ntunnel_to = '" + endAddr + "'\n"

	// beyond is routed to the receiver, which drops it without a word.
	beyond = "2001:db8:d::/48"
	// endless bounds a stream that runs until it is stopped.
	endless = 1_000_000
)

// rig is the lab's chain, and what runs in it.
type rig struct {
	*lab.Chain
	t                    *testing.T
	collector            *lab.Collector
	source, transit, end *lab.Agent
}

// newRig makes the test parallel, and builds the chain.
func newRig(t *testing.T, o lab.ChainOptions) *rig {
	t.Helper()
	t.Parallel()
	// A source that is held up for a quarter of a period spoils it, and hosts pause for 100 ms.
	if o.Period = 500 * time.Millisecond; lab.InVM() {
		o.Period = 2 * time.Second
	}
	return &rig{Chain: lab.NewChain(t, o), t: t}
}

// start starts the source and the end, both with common, and the source with flows too.
func (r *rig) start(common, flows string) {
	r.t.Helper()
	r.source, r.end = r.Source.NewAgent(common+flows), r.End.NewAgent(common)
	lab.StartAll(r.end, r.source)
}

// measure is start with a transit agent and a collector. It waits for a whole period.
func (r *rig) measure(common, flows string) {
	r.t.Helper()
	r.collector = r.Collector("")
	r.source, r.transit, r.end = r.Source.NewAgent(common+flows), r.Transit.NewAgent(common), r.End.NewAgent(common)
	lab.StartAll(r.end, r.transit, r.source)
	r.WaitWhole()
}

func (r *rig) routeBeyond() {
	r.t.Helper()
	r.Source.Route(beyond, r.First.B)
	r.Transit.Route(beyond, r.Second.B)
	r.End.Route(beyond, r.Exit.B)
}

// stream sends to a new sink until it is stopped.
func (r *rig) stream(port uint16) (*lab.Sender, *lab.Sink) {
	r.t.Helper()
	sink := r.Receiver.UDPSink(port)
	sender := r.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: endless, Rate: 1000, Burst: 16})
	sink.Wait(1)
	return sender, sink
}

// deliver sends a few datagrams, expects them all intact, and returns their number.
func (r *rig) deliver(sink *lab.Sink) uint64 {
	r.t.Helper()
	const count = 100
	want := sink.Stats()
	want.Packets += count
	r.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: count, Rate: 2000, Burst: 16}).Wait()
	if got := sink.Wait(want.Packets); got != want {
		r.t.Errorf("the receiver has %+v, want %+v", got, want)
	}
	return count
}

// wantIntact expects so many datagrams: once each, in order, and as they were sent.
func wantIntact(t *testing.T, sink *lab.Sink, packets uint64) {
	t.Helper()
	if got := sink.Wait(packets); got != (lab.Received{Packets: packets}) {
		t.Errorf("the receiver has %+v of %d packets", got, packets)
	}
}

// wantExact expects ok results that add up to the given figures.
func (r *rig) wantExact(sent uint64, lost int64) lab.Total {
	r.t.Helper()
	results := r.collector.WaitSent(flowID, sent)
	total := r.SumOK(results...)
	if total.Sent != sent || total.Lost != lost {
		r.t.Errorf("want %d sent and %d lost; the results are:\n%s", sent, lost, lab.Format(results))
	}
	return total
}

// wantRecovery waits, under traffic, for an ok period that begins after now.
// The network loses nothing, so no ok period until then may say that it did.
func (r *rig) wantRecovery() {
	r.t.Helper()
	for _, result := range r.waitOK() {
		if blames(result) {
			r.t.Errorf("the network is blamed:\n%s", lab.Format([]record.Result{result}))
		}
	}
}

func (r *rig) waitOK() []record.Result {
	r.t.Helper()
	now := time.Now().UnixNano()
	return r.collector.WaitResults(flowID, "an ok period", func(results []record.Result) bool {
		return slices.ContainsFunc(results, func(x record.Result) bool {
			return x.Start() > now && x.Status == record.OK && lab.Value(x.Received) > 0 && !blames(x)
		})
	})
}

func blames(r record.Result) bool {
	lossy := func(s record.Segment) bool { return lab.Value(s.Lost) != 0 }
	return r.Status == record.OK && (lab.Value(r.Lost) != 0 || slices.ContainsFunc(r.Segments, lossy))
}

// counter reads one figure of a status.
type counter func(health.Status) uint64

func marked(s health.Status) uint64    { return s.Counters.Marked }
func ended(s health.Status) uint64     { return s.Counters.Ended }
func transited(s health.Status) uint64 { return s.Counters.Transit }
func foreign(s health.Status) uint64   { return s.Counters.Foreign }
func ownDrops(s health.Status) uint64  { return s.Counters.OwnDrops }

func unmarked(reason string) counter {
	return func(s health.Status) uint64 {
		for _, u := range s.Unmarked {
			if u.Reason == reason {
				return u.Packets
			}
		}
		return 0
	}
}

// wantCount waits for a counter, since a loop adds to it after it has sent the packets.
func wantCount(t *testing.T, a *lab.Agent, read counter, want uint64) {
	t.Helper()
	s := a.Status()
	for end := time.Now().Add(lab.Patience()); read(s) < want && time.Now().Before(end); s = a.Status() {
		time.Sleep(10 * time.Millisecond)
	}
	if got := read(s); got != want {
		t.Errorf("%s counts %d, want %d; it has %+v, and unmarked %v", a.Node.Name, got, want, s.Counters, s.Unmarked)
	}
}

// run runs commands, one a line, whose words hold no spaces.
func run(t *testing.T, n *lab.Node, commands string) {
	t.Helper()
	for line := range strings.Lines(commands) {
		if words := strings.Fields(line); len(words) > 0 {
			n.Run(words[0], words[1:]...)
		}
	}
}

// number finds the figure that a pattern's group holds.
func number(t *testing.T, pattern, text string) uint64 {
	t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		t.Fatalf("no %q in:\n%s", pattern, text)
	}
	n, err := strconv.ParseUint(match[1], 10, 64)
	if err != nil {
		t.Fatal(err)
	}
	return n
}

// nftCounter reads a named counter of the table "ip6 operator".
func nftCounter(t *testing.T, n *lab.Node, name string) uint64 {
	t.Helper()
	return number(t, `packets (\d+)`, n.Run("nft", "list counter ip6 operator "+name))
}

// footprint lists what an agent can leave in a namespace, less the numbers that change.
func footprint(t *testing.T, n *lab.Node) string {
	t.Helper()
	links, err := n.Netlink.LinkList()
	if err != nil {
		t.Fatal(err)
	}
	var lines []string
	for _, l := range links {
		a := l.Attrs()
		if lines = append(lines, "link "+a.Name); a.Xdp != nil && a.Xdp.Attached {
			lines = append(lines, "xdp on "+a.Name)
		}
	}
	lines = append(lines, regexp.MustCompile(`qdisc \S+|dev \S+`).FindAllString(n.Run("tc", "qdisc", "show"), -1)...)
	lines = append(lines, regexp.MustCompile(`table \S+ \S+|device \S+`).FindAllString(n.Run("nft", "list ruleset"), -1)...)
	slices.Sort(lines)
	return strings.Join(lines, "; ")
}

func wantFootprint(t *testing.T, n *lab.Node, want string) {
	t.Helper()
	if got := footprint(t, n); got != want {
		t.Errorf("%s has\n%s\nwant\n%s", n.Name, got, want)
	}
}
