package harm_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/paths"
	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

// bar makes a router drop what it would forward, if that matches. An empty match lifts the bar.
func bar(n *lab.Node, match string) {
	if n.Run("nft", "add table ip6 operator; delete table ip6 operator"); match != "" {
		n.Run("nft", "table ip6 operator { counter barred {}; chain c { type filter hook forward priority 0; "+match+" counter name barred drop; }; }")
	}
}

func newCheckedRig(t *testing.T) *rig {
	t.Helper()
	r := newRig(t, lab.ChainOptions{})
	r.PathCheck = true
	return r
}

func (r *rig) waitPaths(what string, done func(*health.Paths) bool) {
	r.t.Helper()
	lab.Eventually(r.t, what, func() bool { return done(r.source.Status().Paths) })
}

func (r *rig) waitBlockedResult(words string) {
	r.t.Helper()
	r.collector.WaitResults(flowID, "a result that says "+words, func(results []record.Result) bool {
		return slices.ContainsFunc(results, func(x record.Result) bool { return x.Status == record.PathBlocked && strings.Contains(x.Reason, words) })
	})
}

func TestAPathThatDropsTheHeaderLosesNothing(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ keys, offload, match, words string }{
		"in the loop":   {"", "false", "ip6 nexthdr 0", `drops Hop-by-Hop; scope = "end-to-end" would pass`},
		"in the kernel": {"scope = 'end-to-end'\n", "true", "ip6 nexthdr { 0, 60 }", `drops Destination Options and Hop-by-Hop; try encap = "udp"`},
		"in a tunnel":   {viaTunnel + monitored, "auto", "hbh hdrlength 1", endAddr + ` drops Hop-by-Hop of 16 bytes; option = "altmark" would pass`},
	} {
		t.Run(name, func(t *testing.T) {
			r := newCheckedRig(t)
			r.Offload = c.offload
			bar(r.Transit, c.match)
			r.measure("", udpFlow+c.keys)
			stream, sink := r.stream(port)
			r.waitBlockedResult(c.words)
			if out, _ := r.Source.Exec(lab.Binary(t), "doctor", "--config", r.source.ConfigFile); !strings.Contains(out, c.words) {
				t.Errorf("doctor says:\n%s", out)
			}
			s := r.source.Status()
			if marked(s) != 0 || unmarked("blocked")(s) == 0 || (s.Counters.Offloaded == 0) != (c.offload == "false") {
				t.Errorf("the source has %+v and %v", s.Counters, s.Unmarked)
			}

			bar(r.Transit, "")
			r.wantRecovery()
			wantIntact(t, sink, stream.Stop().Packets)
			// The echoes have crossed all three nodes, with and without a header.
			sent := marked(r.source.Status())
			if wantCount(t, r.end, ended, sent); !strings.Contains(c.keys, "end-to-end") {
				wantCount(t, r.transit, transited, sent)
			}
		})
	}
}

// The check must keep going while the kernel has all the packets, and reach more paths than its rate lets it ask.
func TestAPathThatBeginsToDropTheHeaderCostsSeconds(t *testing.T) {
	r := newCheckedRig(t)
	r.Offload = "true"
	r.routeBeyond()
	run(t, r.Receiver, "ip -6 route replace local "+beyond+" dev lo")
	r.measure("", "[[flow]]\nname = 'all'\nid = 7\n")
	const subnets, each = 40, 25
	r.Receiver.UDPSink(port)
	for i := range subnets {
		r.Sender.SendUDP(lab.UDP{To: netip.MustParseAddrPort(fmt.Sprintf("[2001:db8:d:%x::1]:5004", i)), Count: endless, Rate: each, Burst: 1})
	}
	began := time.Now()
	echoes := r.First.In.Capture(lab.CaptureOptions{Keep: func(p lab.Packet) bool {
		h := p.Headers()
		return h.Proto == unix.IPPROTO_ICMPV6 && h.Upper[0] == 128
	}})
	r.waitPaths("the paths to pass", func(p *health.Paths) bool { return p.Passing == subnets })
	// Only a clock shows that the paths are still in use once no loop sees their packets.
	lab.SleepUntil(t, time.Now().Add(4*time.Second))

	barred := time.Now()
	bar(r.Transit, "ip6 nexthdr 0 meta l4proto ipv6-icmp drop; ip6 nexthdr 0")
	r.waitPaths("the paths to be given up", func(p *health.Paths) bool { return p.Passing == 0 && p.Blocked >= 3 })
	r.waitBlockedResult("drops Hop-by-Hop")
	if lost := nftCounter(t, r.Transit, "barred"); lost == 0 || lost > 3*subnets*each {
		r.RepeatIfPausedBetween(barred, time.Now(), 300*time.Millisecond)
		t.Errorf("%d packets were lost, at %d a second", lost, subnets*each)
	}
	if n, most := len(echoes.Stop()), paths.Rate*(1+time.Since(began).Seconds()); float64(n) > most {
		t.Errorf("%d echoes were sent, and the limit is %.0f", n, most)
	}
}

func TestACutIsStillLoss(t *testing.T) {
	r := newCheckedRig(t)
	r.measure("", udpFlow)
	stream, sink := r.stream(port)
	r.waitOK()
	bar(r.Transit, "ip6 version 6")
	r.waitPaths("the path to fall silent", func(p *health.Paths) bool { return p.Silent == 1 })
	now := r.PeriodAt(time.Now())
	r.collector.WaitResults(flowID, "a period that loses all", func(results []record.Result) bool {
		return slices.ContainsFunc(results, func(x record.Result) bool {
			return x.Period > now && x.Status == record.OK && lab.Value(x.Lost) > 0 && lab.Value(x.Received) == 0
		})
	})
	sent := stream.Stop().Packets
	if s := r.source.Status(); unmarked("blocked")(s) != 0 || sink.Stats().Packets >= sent {
		t.Errorf("the source has %v", s.Unmarked)
	}
}

func TestWhatLiesBeyondTheEndHasNoSay(t *testing.T) {
	t.Parallel()
	for match, want := range map[string]health.Paths{"ip6 nexthdr { 0, 60 }": {Passing: 1}, "meta l4proto ipv6-icmp": {Silent: 1}} {
		t.Run(match, func(t *testing.T) {
			r := newCheckedRig(t)
			bar(r.End, match)
			r.measure("", udpFlow)
			stream, sink := r.stream(port)
			r.wantRecovery()
			wantIntact(t, sink, stream.Stop().Packets)
			if got := r.source.Status().Paths; got.Passing != want.Passing || got.Silent != want.Silent {
				t.Errorf("the paths are %+v", got)
			}
		})
	}
}

func TestDoctorChecksANamedHostByItself(t *testing.T) {
	r := newCheckedRig(t)
	bar(r.Transit, "ip6 nexthdr 0")
	a := r.Source.NewAgent("[[flow]]\nname = 'one'\ndst = '" + lab.ReceiverAddr + "/128'\n")
	if out, _ := r.Source.Exec(lab.Binary(t), "doctor", "--config", a.ConfigFile); !strings.Contains(out, `scope = "end-to-end" would pass`) {
		t.Errorf("doctor says:\n%s", out)
	}
}
