package main

import (
	"fmt"
	"io"
	"net"
	"strconv"
	"time"

	"github.com/cilium/ebpf"

	"github.com/altmark/altmark/internal/control"
	"github.com/altmark/altmark/internal/lab"
)

// rig is one case's namespaces.
type rig struct {
	benchCase
	t           lab.T
	sender, far *lab.Node
	generator   *generator
	sink        *sink
	agent       *lab.Agent
	second      *lab.Agent // a pair's end
	startTime   time.Duration
	listener    net.Listener
	isRelease   bool // it runs another altmark, which may not know datapath.offload
}

// newRig builds a case with the given altmark, or with the lab's own if that is empty.
func newRig(t lab.T, c benchCase, binary string) *rig {
	l := lab.New(t)
	l.Binary = binary
	r := &rig{benchCase: c, t: t, isRelease: binary != "", sender: l.Host("generator"), far: l.Host("sink")}
	router := l.Router("router")
	in, last := l.Link(r.sender, router, lab.LinkOptions{NameB: "lan", Prefix: "2001:db8:1::/64"}), router
	var core *lab.Link
	if c.path.isPair() {
		last = l.Router("second")
		core = l.Link(router, last, lab.LinkOptions{NameA: "wan", NameB: "lan", MTU: 1600})
	}
	out := l.Link(last, r.far, lab.LinkOptions{NameA: "wan", MTU: 1600})
	l.AutoRoute()
	last.Route(farPrefix, out.B)
	if c.path.isIPv4() {
		forward4(in, out)
	} else if c.path.hasTunnel() {
		core.A.AddAddr(tunnelFrom + "/30")
		core.B.AddAddr(tunnelTo + "/30")
	}
	r.sink = newSink(t, out.B, c.flows)
	if c.isTCP() {
		r.listener = r.far.Listen(fmt.Sprint("[::]:", tcpPort))
	} else {
		r.generator = newGenerator(t, in.A, in.B, c.size, c.flows, c.path)
		r.generator.period = c.period()
	}
	if c.path.isDirect() && c.offload == inKernel {
		out.B.SetFeatures(true, "rx-gro") // or the veth would take no frames from XDP
	}

	const asSource, asEnd = "core = ['wan']\nedge = ['lan']", "core = ['lan']\nedge = ['wan']"
	switch {
	case c.path == tcPeer:
		attach(t, out.A, r.sink.Insert, ebpf.AttachTCXEgress)
	case c.path == nfqueuePeer:
		startNFQueue(t, router)
	case c.path == vxlanPair:
		routeByVXLAN(core, out.B.Prefix)
	case c.path == udpPair:
		r.second, r.agent = r.startAgent(last, asEnd, "[tunnel]\nallow = '"+tunnelFrom+"'"), r.startAgent(router, asSource, c.rules())
	case c.path == pair:
		r.second, r.agent = r.startAgent(last, asEnd, ""), r.startAgent(router, asSource, c.rules())
	case c.path == transit:
		r.agent = r.startAgent(router, "core = ['lan', 'wan']", "")
	case c.path.marksIn():
		r.agent = r.startAgent(router, asEnd, "")
	case c.path.hasAgent():
		r.agent = r.startAgent(router, asSource, c.rules())
	}
	return r
}

func (r *rig) startAgent(on *lab.Node, node, rules string) *lab.Agent {
	mode := "nftables"
	if r.path.isDirect() {
		mode = "direct"
	}
	if r.isHuge() {
		node += "\nmax_flows = 2_097_152" // the kernel's path may use half
	}
	// The agent reports as it would in service, to a socket that nobody reads.
	on.Do(func() error {
		conn, err := net.ListenPacket("udp", "[::1]:4739")
		if err == nil {
			r.t.Cleanup(func() { _ = conn.Close() })
		}
		return err
	})
	a := on.NewAgent("")
	setting := r.offload.toml()
	if r.isRelease {
		setting = ""
	} else {
		node += "\npath_check = " + strconv.FormatBool(r.isTCP()) // the sink of datagrams answers no echo
	}
	a.WriteConfig(fmt.Sprintf("[node]\nid = %d\n%s\nperiod = '%s'\nrun_dir = %q\nflow_timeout = '1h'\n[time]\nsource = 'trusted'\n"+
		"[datapath]\nmode = %q\nqueues = 1\ncpus = [%d]\n%s[report]\ncollectors = ['udp://[::1]:4739']\n%s",
		on.ID, node, r.period(), a.RunDir(), mode, workerCPU, setting, rules))
	start := time.Now()
	a.Start()
	r.startTime = time.Since(start)
	return a
}

// round is what one round of one case measured.
type round struct {
	delivered     uint64
	elapsed, busy time.Duration
}

func (r *round) rate() float64 { return float64(r.delivered) / r.elapsed.Seconds() }

// cpu returns the nanoseconds of all CPUs for each packet.
func (r *round) cpu() float64 { return float64(r.busy) / float64(r.delivered) }

// beside runs a round in turns with its baseline, because a shared machine's speed drifts within seconds.
func (r *rig) beside(baseline *rig, length time.Duration) (own, base round) {
	switch {
	case r == baseline:
		r.run(&own, length)
		return own, own
	case r.flows > 1000:
		// One long turn, in which the agent also reads and reports whole periods.
		baseline.run(&base, length)
		r.run(&own, max(3*length, r.period()))
		baseline.run(&base, length)
	default:
		const turns = 4
		for range turns {
			baseline.run(&base, length/turns)
			r.run(&own, length/turns)
		}
	}
	return own, base
}

// run adds to sum only the packets that arrive as the path should deliver them: with the option, or without.
func (r *rig) run(sum *round, length time.Duration) {
	_, before := r.sink.counts(r.flows, r.path.marksOut())
	busy, start := busyTime(r.t), time.Now()
	switch r.size {
	case bulkTCP:
		r.bulk(length)
	case exchangeTCP:
		r.exchange(length)
	case churnTCP:
		r.churn(length)
	default:
		r.generator.flood(length)
	}
	sum.elapsed += time.Since(start)
	sum.busy += busyTime(r.t) - busy
	_, after := r.sink.counts(r.flows, r.path.marksOut())
	sum.delivered += after - before
	r.settle()
}

// settle waits until the queues are empty and the last period is reported, so that the next case does not pay for this one.
func (r *rig) settle() {
	time.Sleep(50 * time.Millisecond)
	if r.flows > 1000 {
		lab.SleepUntil(r.t, time.Now().Truncate(r.period()).Add(2*r.period()))
	}
}

// exact compares each agent's count of each flow with the sink's.
func (r *rig) exact() error {
	for _, a := range []*lab.Agent{r.agent, r.second} {
		if a == nil {
			continue
		}
		flows, err := control.NewClient(a.RunDir()).Flows(r.t.Context())
		if err != nil {
			return err
		}
		want, sum := r.sink.counts(r.flows, r.path.marksOut())
		if sum == 0 {
			return io.ErrNoProgress
		}
		if r.path.isPair() { // its sink cannot tell which packets the source left unmarked
			for _, u := range r.agent.Status().Unmarked {
				want[0] -= u.Packets
			}
		}
		for _, f := range flows {
			want[f.ID-1] -= f.Packets
		}
		for i, n := range want {
			if n != 0 {
				return fmt.Errorf("the sink has %d packets of flow %d more than the agent, whose counters are %+v", int64(n), i+1, a.Status().Counters)
			}
		}
	}
	return nil
}

// paths returns the share of the packets that took the kernel's path, and of those that went unmarked.
func (r *rig) paths() (kernel, unmarked float64) {
	s := r.agent.Status()
	var left uint64
	for _, u := range s.Unmarked {
		left += u.Packets
	}
	all := float64(s.Counters.Steered + s.Counters.Offloaded + left)
	return float64(s.Counters.Offloaded) / all, float64(left) / all
}
