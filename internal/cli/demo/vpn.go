package demo

import (
	"context"
	"fmt"
	"maps"
	"net/netip"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

const vpnIntroduction = `Three sites are joined by WireGuard (%s), and the agents watch only its interfaces:

  host ── branch ═══════ hub ═══════ office ── host
                underlay 1   underlay 2

One flow is IPv6, with the mark in a header. The other is IPv4, with the mark in a UDP tunnel.
The underlay sees only encrypted datagrams. "Dropped" is its own count; "measured" is the collector's.

                 dropped by underlay       measured loss on
flow   sent            1        2     branch→hub  hub→office`

const vpnTOML = `
[[flow]]
name = "IPv6"
id = 1
dst = %q

[[flow]]
name = "IPv4"
id = 2
dst = %q
encap = "udp"
tunnel_to = "%v"
`

// The streams' datagrams are longer than WireGuard's own messages and the agents' checks, which the underlay spares.
const vpnDatagram, vpnSpared = 600, 400

var vpnPhases = []struct {
	title string
	loss  [2]float64
}{
	{"A healthy network", [2]float64{}},
	{"Underlay 1 drops 2%", [2]float64{lossRate, 0}},
	{"Underlay 2 drops 5%", [2]float64{0, 0.05}},
}

// vpn finds loss beneath WireGuard.
func vpn(ctx context.Context, o Options) error {
	return lab.Run(ctx, o.Log, func(t lab.T) {
		trial, kind := newSites(t, o.Binary)
		o.say(t, vpnIntroduction, kind)
		trial.WarmUp()
		var sent uint64
		var lost int64
		for _, p := range vpnPhases {
			o.say(t, "%s", p.title)
			for i, d := range trial.Droppers {
				d.Set(lab.Loss{Rate: p.loss[i], Over: vpnSpared})
			}
			total := judgeUnderlay(t, o, trial)
			sent, lost = sent+total.Sent, lost+total.Lost
		}
		for _, s := range trial.Streams {
			if got := s.Sink.Stats(); got.Corrupt+got.WithOptions+got.Duplicates > 0 {
				t.Fatalf("the receiver's packets are not as they were sent: %+v", got)
			}
		}
		if lost == 0 {
			t.Fatalf("too few periods were ok to check the loss")
		}
		o.say(t, "\nLoss   exact: %d of %d packets, each on the segment whose underlay dropped it.", lost, sent)
		o.say(t, "Harm   none: the receiver got the other packets as they were sent.")
	})
}

// newSites also says which WireGuard runs.
func newSites(t lab.T, binary string) (trial *lab.Trial, kind string) {
	s := lab.NewSites(t, lab.ChainOptions{}, lab.WireGuardOptions{})
	s.Binary, s.PathCheck = binary, true
	trial = &lab.Trial{Collector: s.Collector(""), Droppers: []*lab.Dropper{s.First.Drop(lab.Loss{}), s.Second.Drop(lab.Loss{})}}
	trial.Source, _, _ = s.StartAgents(fmt.Sprintf(vpnTOML, lab.ReceiverPrefix, lab.ReceiverPrefix4, s.Far.B4))
	for i, to := range []netip.Addr{s.Receiver.Addr(), netip.MustParseAddr(lab.ReceiverAddr4)} {
		port := voicePort + uint16(i)
		trial.Streams = append(trial.Streams, lab.Stream{
			FlowID: uint32(i + 1), From: s.Sender, Sink: s.Receiver.UDPSink(port),
			UDP: lab.UDP{To: netip.AddrPortFrom(to, port), Count: 800, Size: vpnDatagram},
		})
	}
	if s.Near.Userspace {
		return trial, "wireguard-go"
	}
	return trial, "the kernel's"
}

// judgeUnderlay plays one phase, prints it, and returns what was measured. That is nothing if a period was not ok.
func judgeUnderlay(t lab.T, o Options, trial *lab.Trial) lab.Total {
	outcomes, dropped := trial.Run()
	var all []record.Result
	for _, outcome := range outcomes {
		total := lab.Sum(outcome.Results)
		if len(total.NotOK) > 0 {
			o.say(t, "%-5s not judged: %s (%s)", total.NotOK[0].Flow, total.NotOK[0].Status, total.NotOK[0].Reason)
			return lab.Total{}
		}
		o.say(t, "%-5s %5d %21s %14d %11d", outcome.Results[0].Flow, total.Sent, "", total.SegmentLost["1>2"], total.SegmentLost["2>3"])
		if total.Sent != outcome.Sent || total.Received != outcome.Arrived {
			t.Fatalf("the counts disagree: measured %d received of %d, but %d of %d arrived", total.Received, total.Sent, outcome.Arrived, outcome.Sent)
		}
		all = append(all, outcome.Results...)
	}
	total := lab.Sum(all)
	o.say(t, "both  %5d %12d %8d %14d %11d", total.Sent, dropped[0], dropped[1], total.SegmentLost["1>2"], total.SegmentLost["2>3"])
	if !maps.Equal(total.SegmentLost, map[string]int64{"1>2": dropped[0], "2>3": dropped[1]}) {
		t.Fatalf("the loss disagrees: measured %v, but the underlays dropped %v", total.SegmentLost, dropped)
	}
	return total
}
