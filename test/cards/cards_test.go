package cards_test

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

const (
	udpPort = 5004
	// lossyDSCP tells the datagrams from TCP, even in ESP. The middle drops every tenth.
	lossyDSCP          = 10
	datagrams, dropped = 100, 10
	// The TCP transfers' ports choose how they are marked.
	plainPort, endToEndPort, tunnelPort = 6000, 6001, 6002
)

// trial is the network with its agents.
type trial struct {
	*network
	collector *lab.Collector
	agents    map[*lab.Node]*lab.Agent
	// flows has each flow's ID by its name.
	flows map[string]uint32
	sinks map[*lab.Node]*lab.Sink
}

func TestVMCardsAndDevices(t *testing.T) {
	lab.NeedVM(t)
	var (
		// QEMU gives virtio-net TSO and checksum offload only on a tap of the host's.
		// So igb is here as the card that has both those and XDP.
		igb       = &way{name: "igb", edge: lab.Igb, core: lab.Igb}
		e1000e    = &way{name: "e1000e", edge: lab.E1000e, core: lab.E1000e}
		virtio    = &way{name: "virtio", edge: lab.Virtio, core: lab.Virtio}
		bond      = &way{name: "bond", edge: lab.Virtio, core: lab.Virtio, bonded: true}
		vrf       = &way{name: "vrf", edge: lab.Virtio, core: lab.Virtio, table: 10}
		flowtable = &way{name: "flowtable", edge: veth, core: lab.Virtio}
		esp       = &way{name: "esp", edge: veth, core: lab.Virtio}
		cards     = []*way{igb, e1000e, virtio}
		inClear   = []*way{igb, e1000e, virtio, bond, vrf, flowtable}
		all       = append(slices.Clone(inClear), esp)
	)
	r := &trial{network: newNetwork(t, all), flows: map[string]uint32{}, sinks: map[*lab.Node]*lab.Sink{}}
	r.addFlowtables(flowtable)
	beginESP := r.encrypt(esp)
	r.start(all, esp)
	r.favourSoftirqs()

	for _, w := range inClear {
		r.sendUDP(w)
	}
	for _, w := range inClear {
		checkOffloads := r.watchOffloads(w)
		r.sendTCP(w, plainPort, 512<<10)
		r.sendTCP(w, endToEndPort, 128<<10)
		checkOffloads()
		// QEMU's igb cannot find the TCP header inside a tunnel.
		if w != igb {
			r.sendTCP(w, tunnelPort, 128<<10)
		}
	}
	// Any IPsec policy stops XDP on its node, so ESP comes last.
	direct := r.agents[r.left].Status()
	beginESP()
	r.sendUDP(esp)
	r.sendTCP(esp, plainPort, 128<<10)

	results := r.finalResults(all)
	lost := r.nftCounters(r.middle)
	forwarded := map[*lab.Node]map[string]uint64{r.left: r.nftCounters(r.left), r.right: r.nftCounters(r.right)}
	for _, w := range all {
		for _, c := range w.courses() {
			r.checkUDP(c, results, lost[c.key()])
			r.checkTCP(c, results)
		}
	}
	for _, a := range r.agents {
		s := a.Status()
		if s.Counters.OwnDrops != 0 || s.Counters.LeftOn != 0 || slices.ContainsFunc(s.Unmarked, func(u health.Reason) bool { return u.Packets != 0 }) {
			t.Errorf("%s has %+v, and left unmarked %v", a.Node.Name, s.Counters, s.Unmarked)
		}
	}
	for _, w := range cards {
		r.checkMode(w, direct, forwarded, w != e1000e)
	}
	for _, c := range flowtable.courses() {
		if n := forwarded[r.right][c.key()]; n > datagrams/2 {
			t.Errorf("%v: %d datagrams did not take the flowtable", c, n)
		}
	}
}

// start sets the rules, and starts the agents.
func (r *trial) start(ways []*way, encrypted *way) {
	r.t.Helper()
	config := map[*lab.Node]string{r.left: "[datapath]\nmode = 'direct'\n"}
	var drop, count, counters strings.Builder
	for _, w := range ways {
		for _, c := range w.courses() {
			to, peer := c.to(), c.links[2].B.Addr
			flow := func(kind, keys string) {
				name, id := c.key()+"_"+kind, uint32(len(r.flows)+1)
				r.flows[name] = id
				config[c.source] += fmt.Sprintf("[[flow]]\nname = '%s'\nid = %d\ndst = '%v/128'\n%s\n", name, id, to, keys)
			}
			udp, tcp := "proto = 'udp'\n", "proto = 'tcp'\n"
			if w == encrypted {
				to, udp, tcp = peer, "proto = 50\n", "proto = 50\n"
			} else {
				flow("end-to-end", fmt.Sprintf("%sdport = %d\nscope = 'end-to-end'", tcp, endToEndPort))
				flow("tunnel", fmt.Sprintf("%sdport = %d\nencap = 'tunnel'\ntunnel_to = '%v'", tcp, tunnelPort, peer))
			}
			flow("udp", fmt.Sprint(udp, "dscp = ", lossyDSCP))
			flow("tcp", tcp)

			match := fmt.Sprintf("ip6 daddr %v ip6 dscp %d", to, lossyDSCP)
			fmt.Fprintf(&counters, "counter %s {}\n", c.key())
			fmt.Fprintf(&drop, "%s numgen inc mod %d == 5 counter name %s drop\n", match, datagrams/dropped, c.key())
			fmt.Fprintf(&count, "%s counter name %s\n", match, c.key())
			r.sinks[c.receiver] = c.receiver.UDPSink(udpPort)
		}
	}
	for node, rules := range map[*lab.Node]string{r.left: count.String(), r.middle: drop.String(), r.right: count.String()} {
		node.Run("nft", "table ip6 operator {\n"+counters.String()+"chain c { type filter hook forward priority 0\n"+rules+"}\n}")
	}

	r.collector = r.Collector("[collector]\nwait = '10s'")
	r.agents = map[*lab.Node]*lab.Agent{}
	for _, node := range []*lab.Node{r.left, r.middle, r.right} {
		r.agents[node] = node.NewAgent(config[node])
	}
	lab.StartAll(slices.Collect(maps.Values(r.agents))...)
	// A driver may reset its card when it gets an XDP program.
	for _, w := range ways {
		for _, k := range w.links {
			k.A.WaitCarrier()
			k.B.WaitCarrier()
		}
	}
	r.waitQuiet()
}

// waitQuiet waits for a period that no change of a link has touched.
func (r *trial) waitQuiet() {
	r.t.Helper()
	lab.SleepUntil(r.t, r.PeriodStart(r.PeriodAt(time.Now().Add(r.Period/2))+1))
}

// sendUDP sends long datagrams both ways at once.
func (r *trial) sendUDP(w *way) {
	r.t.Helper()
	const size = 1452
	var streams []*lab.Sender
	for _, c := range w.courses() {
		u := lab.UDP{To: netip.AddrPortFrom(c.to(), udpPort), Count: datagrams, Rate: 100, Burst: 4, Size: size, DSCP: lossyDSCP}
		streams = append(streams, c.sender.SendUDP(u))
	}
	for _, s := range streams {
		s.Wait()
	}
}

// sendTCP makes a transfer each way, which fails unless its checksum holds.
func (r *trial) sendTCP(w *way, port uint16, bytes int64) {
	r.t.Helper()
	// Known fault: a router drops what its GRO has merged behind Destination Options, if the sequence number begins below 5.
	first := uint32(0x8000_0000)
	if lab.KnownFaults() {
		first = 1
	}
	for _, c := range w.courses() {
		c.sender.SendTCP(lab.TCP{To: c.receiver, Port: port, Bytes: bytes, Prepare: lab.FirstSequence(first)}).Wait()
	}
}

// watchOffloads returns a check that the cards really cut and merged marked aggregates meanwhile.
// It watches the default mode's source, since XDP comes before GRO.
func (r *trial) watchOffloads(w *way) (check func()) {
	r.t.Helper()
	core := w.links[2].Reverse()
	watch := func(i *lab.Iface, outgoing bool) *lab.Capture {
		return i.Capture(lab.CaptureOptions{Snap: 96, Keep: func(p lab.Packet) bool {
			return p.Outgoing == outgoing && p.Length > coreMTU+100 && p.Headers().Marked()
		}})
	}
	captures := map[string]*lab.Capture{"GRO": watch(core.B, false)}
	if w.core != lab.Virtio {
		captures["TSO"] = watch(core.A, true) // which a card does only with checksum offload
	}
	return func() {
		r.t.Helper()
		for offload, c := range captures {
			if len(c.Stop()) == 0 {
				r.t.Errorf("%s: no marked aggregate met %s", w.name, offload)
			}
		}
	}
}

// segmentsSent is the kernel's count of a host's TCP packets, as they are on a wire.
func segmentsSent(host *lab.Node) uint64 {
	counters := host.Counters()
	return counters["TcpOutSegs"] + counters["TcpRetransSegs"]
}

// finalResults returns the results by their flows' names, once they hold all that was sent or one is not ok.
func (r *trial) finalResults(ways []*way) map[string][]record.Result {
	r.t.Helper()
	// Asking before the last period is read would only take the processor from the agents.
	lab.SleepUntil(r.t, r.PeriodStart(r.PeriodAt(time.Now())+1).Add(r.Period*3/4))
	all := r.collector.WaitResults(0, "all that was sent", func(results []record.Result) bool {
		var sent uint64
		for _, w := range ways {
			sent += 2*datagrams + segmentsSent(w.west) + segmentsSent(w.east)
		}
		total := lab.Sum(results)
		return total.Sent >= sent || len(total.NotOK) > 0
	})
	results := map[string][]record.Result{}
	for _, x := range all {
		results[x.Flow] = append(results[x.Flow], x)
	}
	return results
}

// sum adds up a course's flows of the given kinds. Each period with packets must be ok.
func (r *trial) sum(c course, results map[string][]record.Result, kinds ...string) lab.Total {
	r.t.Helper()
	var all []record.Result
	for _, kind := range kinds {
		all = append(all, results[c.key()+"_"+kind]...)
	}
	total := lab.Sum(all)
	if len(total.NotOK) > 0 {
		r.t.Errorf("%v: some results are not ok:\n%s", c, lab.Format(total.NotOK))
	}
	return total
}

func (r *trial) checkUDP(c course, results map[string][]record.Result, lost uint64) {
	r.t.Helper()
	if got := r.sinks[c.receiver].Stats(); lost != dropped || got != (lab.Received{Packets: datagrams - dropped}) {
		r.t.Errorf("%v: of %d datagrams, the middle dropped %d, and the receiver has %+v", c, datagrams, lost, got)
	}
	// The middle counts a packet before its firewall drops it.
	want := map[string]int64{fmt.Sprint(c.source.ID, ">", r.middle.ID): 0, fmt.Sprint(r.middle.ID, ">", c.end.ID): dropped}
	if got := r.sum(c, results, "udp"); got.Sent != datagrams || got.Lost != dropped || !maps.Equal(got.SegmentLost, want) {
		r.t.Errorf("%v: of %d datagrams, %d were dropped, but the results say %+v", c, datagrams, dropped, got)
	}
}

func (r *trial) checkTCP(c course, results map[string][]record.Result) {
	r.t.Helper()
	segments, in := segmentsSent(c.sender), c.receiver.Counters()
	got := r.sum(c, results, "tcp", "end-to-end", "tunnel")
	if got.Sent != segments || got.Received != segments || slices.ContainsFunc(slices.Collect(maps.Values(got.SegmentLost)), func(n int64) bool { return n != 0 }) {
		r.t.Errorf("%v: the sender's kernel sent %d segments, but the results say %+v", c, segments, got)
	}
	for _, name := range []string{"TcpInCsumErrors", "TcpExtTCPOFOQueue", "Icmp6InPktTooBigs", "Ip6InHdrErrors", "Ip6InTruncatedPkts"} {
		// Known fault: the short segments overtake the full ones that direct mode leaves to the kernel.
		excused := name == "TcpExtTCPOFOQueue" && c.end == r.left && !lab.KnownFaults()
		if in[name] != 0 && !excused {
			r.t.Errorf("%v: the receiver's %s is %d", c, name, in[name])
		}
	}
}

// checkMode expects XDP to take a way's datagrams where its cards have XDP, and the status to say so where they do not.
func (r *trial) checkMode(w *way, direct health.Status, forwarded map[*lab.Node]map[string]uint64, hasXDP bool) {
	r.t.Helper()
	for _, i := range direct.Interfaces {
		if strings.HasPrefix(i.Name, w.name+"-") && strings.Contains(i.Problem, "not direct mode") == hasXDP {
			r.t.Errorf("the status of %s is %+v", i.Name, i)
		}
	}
	for _, c := range w.courses() {
		for border, want := range map[*lab.Node]uint64{c.source: datagrams, c.end: datagrams - dropped} {
			if border == r.left && hasXDP {
				want = 0
			}
			if got := forwarded[border][c.key()]; got != want {
				r.t.Errorf("%v: the kernel of %s forwarded %d datagrams, want %d", c, border.Name, got, want)
			}
		}
	}
}
