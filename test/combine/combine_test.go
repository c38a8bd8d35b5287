// Package combine_test draws ordinary set-ups at random, and sends the same
// traffic through each twice: without agents, and with them. The same must arrive.
//
//	Sender ──── Source ══First══ Transit ══Second══ End ──── Receiver
//	       Entry                                        Exit
package combine_test

import (
	"encoding/binary"
	"flag"
	"fmt"
	"os"
	"runtime"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/lab"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed")
	cases     = flag.Uint64("cases", 14, "how many seeds to try; 1 if only -seed is given")
	with      = flag.String("with", "", "change these `fields` of each plan, as in MTU=tight,Qdisc=")
	only      = flag.String("plan", "", "try the plan that has just these `fields`, with each seed's traffic")
	patience  = flag.Duration("patience", lab.Patience(), "how long to wait for a missing datagram")
)

// TestMain keeps the test and its agents on one CPU. A veth has a queue on each
// CPU, so with several the lab itself would reorder packets.
func TestMain(m *testing.M) {
	flag.Parse()
	if err := keepToOneCPU(); err != nil {
		fmt.Fprintln(os.Stderr, "keep to one CPU:", err)
		os.Exit(1)
	}
	m.Run()
}

// keepToOneCPU starts the program again on the last CPU that it may use, since all its threads must stay there.
func keepToOneCPU() error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil || allowed.Count() == 1 {
		return err
	}
	for cpu := 0; allowed.Count() > 1; cpu++ {
		allowed.Clear(cpu)
	}
	if err := unix.SchedSetaffinity(0, &allowed); err != nil {
		return err
	}
	return unix.Exec("/proc/self/exe", os.Args, os.Environ())
}

func TestAgentsChangeNothingThatArrives(t *testing.T) {
	given := map[string]bool{}
	flag.Visit(func(f *flag.Flag) { given[f.Name] = true })
	count := *cases
	if (given["seed"] || given["plan"]) && !given["cases"] {
		count = 1
	}
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		p := draw(seed)
		if given["plan"] {
			p = plan{traffic: seed}
		}
		if err := p.change(*only + "," + *with); err != nil {
			t.Fatal(err)
		}
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			compare(t, p)
		})
	}
}

// outcome is what the hosts saw of the traffic.
type outcome struct {
	traces []*trace
	// harm has the hosts' counters of damage.
	harm map[string]uint64
}

func compare(t *testing.T, p plan) {
	t.Logf("-seed %d -plan %v", p.traffic, p)
	p, spared := p.spareFaults()
	for _, f := range spared {
		t.Logf("spared a known fault: %s (-plan %s)", f.what, f.example)
	}
	streams := p.streams()
	// Each run has a network of its own, so the second finds no connection tracked and no MTU learned.
	want := build(t, p).run(streams, func() {})
	for k, s := range streams {
		if got := len(want.traces[k].arrived); got != s.datagrams() {
			t.Fatalf("the set-up is broken without agents: %d of %d datagrams arrive of the stream %q", got, s.datagrams(), s.name)
		}
	}

	n := build(t, p)
	agents := n.startAgents()
	core := n.Chain.First.In.Capture(lab.CaptureOptions{Snap: 256, Keep: func(p lab.Packet) bool { return !p.Outgoing }})
	got := n.run(streams, func() {
		n.wantMarked(streams, core)
		for _, a := range agents {
			s := a.Status()
			if t.Logf("%s: %+v, unmarked %v", a.Node.Name, s.Counters, slices.DeleteFunc(s.Unmarked, func(r health.Reason) bool { return r.Packets == 0 })); s.Counters.OwnDrops != 0 {
				t.Errorf("%s lost %d packets", a.Node.Name, s.Counters.OwnDrops)
			}
			a.Stop() // so that a packet too many is no longer on its way
		}
	})
	for k, s := range streams {
		wantSame(t, s.name+": the sender's errors", got.traces[k].refused, want.traces[k].refused)
		// Where GRO merges UDP on a core link, docs/safety.md lets a burst overtake its D packet.
		if !p.keepsOrder() || mergesUDP(p.First) || mergesUDP(p.Second) {
			slices.Sort(got.traces[k].arrived)
			slices.Sort(want.traces[k].arrived)
		}
		wantSame(t, s.name+": the datagrams", got.traces[k].arrived, want.traces[k].arrived)
	}
	for name, count := range got.harm {
		if count != 0 && want.harm[name] == 0 {
			t.Errorf("%s is %d, and 0 without agents", name, count)
		}
	}
}

// run sends the traffic, calls finish, and then takes stock.
func (n *network) run(streams []stream, finish func()) (o outcome) {
	n.t.Helper()
	for _, s := range streams {
		o.traces = append(o.traces, n.sendUDP(s))
	}
	n.sendTCP()
	finish()
	for _, tr := range o.traces {
		n.read(tr)
	}
	o.harm = map[string]uint64{}
	received := n.receiver.Counters()
	for _, name := range []string{"TcpInCsumErrors", "Udp6InCsumErrors", "Ip6InHdrErrors", "Ip6InTruncatedPkts", "Ip6ReasmFails"} {
		o.harm["the receiver's "+name] = received[name]
	}
	// TCP repairs loss and order, but a segment that comes after a gap is counted.
	if n.keepsOrder() && !n.anyTCPOrder {
		o.harm["the receiver's TcpExtTCPOFOQueue"] = received["TcpExtTCPOFOQueue"]
	}
	// Only a core without room for the option may ask TCP for shorter segments.
	if n.MTU != "tight" {
		o.harm["the sender's Icmp6InPktTooBigs"] = n.sender.Counters()["Icmp6InPktTooBigs"]
	}
	return o
}

// keepsOrder is false where docs/safety.md allows another: a packet that goes unmarked, for
// want of room or to keep its route's metadata, can overtake those that are in a loop.
func (p plan) keepsOrder() bool {
	return p.MTU != "tight" && !p.VXLAN && !p.leavesSegments() && !p.anyOrder
}

func wantSame(t *testing.T, what string, got, want []string) {
	t.Helper()
	if slices.Equal(got, want) {
		return
	}
	how := "differ"
	if slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
		how = "are in another order"
	}
	k := 0
	for k < min(len(got), len(want)) && got[k] == want[k] {
		k++
	}
	t.Errorf("%s %s: %d with agents, and %d without. Number %d is\n%s\nand without agents\n%s", what, how, len(got), len(want), k,
		slices.Concat(got, []string{"missing"})[k], slices.Concat(want, []string{"missing"})[k])
}

// wantMarked expects marks on the first core link, in each stream that the agent promises to mark.
func (n *network) wantMarked(streams []stream, core *lab.Capture) {
	n.t.Helper()
	if n.PathCheck {
		// Packets go unmarked until the check ends, so only a later one is sure of a mark.
		streams = []stream{{name: "after the path's check", port: probePort}}
		n.socket(n.receiver, probePort)
		fd := n.socket(n.sender, 0)
		for end := time.Now().Add(*patience); n.marks(streams[0]) && n.markedPorts(core)[probePort] == 0 && time.Now().Before(end); {
			_ = unix.Sendto(fd, make([]byte, 100), 0, &unix.SockaddrInet6{Addr: n.to.As16(), Port: probePort}) // The next may do.
			time.Sleep(10 * time.Millisecond)
		}
	} else {
		streams = append(slices.Clone(streams), stream{name: "TCP", port: tcpPort})
	}
	marked := n.markedPorts(core)
	n.t.Logf("marked frames, by port: %v", marked)
	for _, s := range streams {
		if !s.lost && n.marks(s) && marked[s.port] == 0 {
			n.t.Errorf("%s: no packet was marked", s.name)
		}
	}
}

// markedPorts counts the marked frames of each stream.
func (n *network) markedPorts(core *lab.Capture) map[uint16]int {
	const ethernet, udpAndVXLAN, withTheirs = 14, 16, 40 + 8
	marked := map[uint16]int{}
	for _, frame := range core.Packets() {
		h := frame.Headers()
		if n.VXLAN && h.DstPort == vxlanPort {
			h = lab.Packet{Data: h.Upper[udpAndVXLAN:]}.Headers()
		}
		isMarked := h.FlowID == flowID
		if isMarked && h.Proto == unix.IPPROTO_IPV6 {
			h = lab.Packet{Data: slices.Concat(frame.Data[:ethernet], h.Upper)}.Headers()
		}
		switch {
		case h.Proto == unix.IPPROTO_FRAGMENT:
			h.DstPort = fragmentedPort
		case h.DstPort == hopOptionPort || h.DstPort == destOptionPort:
			// The lab stops at another experiment's option, so there a mark shows as longer headers.
			isMarked = isMarked || h.Octets-int(binary.BigEndian.Uint16(h.Upper[4:])) > withTheirs
		}
		if isMarked {
			marked[min(h.DstPort, tcpPort)]++
		}
	}
	return marked
}

// marks reports whether some of a stream's packets must be marked. docs/safety.md has the exceptions.
func (p plan) marks(s stream) bool {
	switch {
	case p.Dropper == "all", p.Dropper == "hop-by-hop" && p.Scope == "":
		return false
	case p.VXLAN:
		// Only the kernel's path keeps a route's metadata, and it only inserts, in simple packets.
		return p.Offload != "false" && !p.Reorder && p.Encap == "" && slices.Contains([]uint16{plainPort, probePort, tcpPort}, s.port)
	case p.MTU == "tight":
		// All of these segments may be full.
		return s.port != segmentedPort
	}
	return true
}
