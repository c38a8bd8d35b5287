package evidence

// In these tests marked packets could pass a node's programs by. They must be counted, or the result must say why not.

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

const tcxPass = 0

func (w *watched) program(kind ebpf.ProgramType, code ...asm.Instruction) *ebpf.Program {
	w.t.Helper()
	p, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: kind, Instructions: append(code, asm.Return())})
	if err != nil {
		w.t.Fatal(err)
	}
	w.t.Cleanup(func() { _ = p.Close() })
	return p
}

// attachTCX puts a program at the head of a chain, as another agent would.
func (w *watched) attachTCX(i *lab.Iface, side ebpf.AttachType, code ...asm.Instruction) {
	w.t.Helper()
	p := w.program(ebpf.SchedCLS, code...)
	i.Node.Do(func() error {
		l, err := link.AttachTCX(link.TCXOptions{Interface: i.Index, Program: p, Attach: side, Anchor: link.Head()})
		if err == nil {
			w.t.Cleanup(func() { _ = l.Close() })
		}
		return err
	})
}

// wantNoBlame expects no ok result to have loss, on any segment.
func (w *watched) wantNoBlame(results []record.Result) {
	w.t.Helper()
	for _, r := range results {
		total := lab.Sum([]record.Result{r})
		for _, lost := range total.SegmentLost {
			total.Lost |= lost
		}
		if r.Status == record.OK && total.Lost != 0 {
			w.t.Errorf("nothing was lost:\n%s", lab.Format([]record.Result{r}))
		}
	}
}

func TestProgramsTakeBackTheHead(t *testing.T) {
	w := newWatched(t)
	w.routeVirtual()
	w.prerouting(w.End, "nat", "dnat to "+lab.ReceiverAddr) // so that the flow ends on the edge's egress
	w.start()
	sink, u := w.Receiver.UDPSink(watchedPort), lab.UDP{To: watchedAddr(virtualAddr), Count: 100}
	w.SumOK(w.send(u)...)
	for _, i := range []*lab.Iface{w.First.A, w.First.B, w.Second.A, w.Second.B, w.Exit.A} {
		w.attachTCX(i, ebpf.AttachTCXIngress, asm.Mov.Imm(asm.R0, tcxPass))
		w.attachTCX(i, ebpf.AttachTCXEgress, asm.Mov.Imm(asm.R0, tcxPass))
	}
	u.Count = 600
	w.wantNoBlame(w.send(u))
	w.waitProblem(w.End, "lan", "had another tc program ahead")
	w.waitClear()
	w.wantExact(sink, u)
}

func TestNoEndlessFightForTheHead(t *testing.T) {
	w := newWatched(t)
	w.start()
	sink := w.End.UDPSink(watchedPort)
	w.SumOK(w.send(lab.UDP{To: watchedAddr(endsAddr), Count: 10})...)
	const problem = "keeps going ahead"
	revision := uint64(0)
	lab.Eventually(t, "the agent to give way", func() bool {
		var chain *link.QueryResult
		query := func() (err error) {
			chain, err = link.QueryPrograms(link.QueryOptions{Target: w.Second.B.Index, Attach: ebpf.AttachTCXIngress})
			return err
		}
		if w.End.Do(query); chain.Revision != revision {
			w.attachTCX(w.Second.B, ebpf.AttachTCXIngress, asm.Mov.Imm(asm.R0, tcxPass))
			w.End.Do(query)
			revision = chain.Revision
		}
		return strings.Contains(w.agents[w.End].Log(), problem)
	})
	w.waitProblem(w.End, "wan", problem)

	// Netfilter's input hook still sees what is delivered here.
	w.wantNoBlame(w.send(lab.UDP{To: watchedAddr(endsAddr), Count: 100}))
	sink.Wait(110)
	w.Second.Drop(lab.Loss{Every: 10})
	w.wantWithheld(w.send(lab.UDP{To: watchedAddr(endsAddr), Count: 1}), "interface wan has another tc program")
}

func TestAnotherXDPProgramTakesThePackets(t *testing.T) {
	w := newWatched(t)
	w.start()
	sink := w.Receiver.UDPSink(watchedPort)
	w.SumOK(w.send(lab.UDP{To: sink.Addr, Count: 10})...)
	far := w.Exit.B.Capture(lab.CaptureOptions{Keep: func(p lab.Packet) bool { return p.Headers().DstPort == watchedPort }})
	p := w.program(ebpf.XDP, asm.Mov.Imm(asm.R1, int32(w.Exit.A.Index)), asm.Mov.Imm(asm.R2, 0), asm.FnRedirect.Call())
	w.End.Do(func() error {
		l, err := link.AttachXDP(link.XDPOptions{Interface: w.Second.B.Index, Program: p, Flags: link.XDPGenericMode})
		if err == nil {
			t.Cleanup(func() { _ = l.Close() })
		}
		return err
	})
	w.wantWithheld(w.send(lab.UDP{To: sink.Addr, Count: 100}), "interface wan has another XDP program")
	w.waitProblem(w.End, "wan", "has another XDP program")
	if got := len(far.Stop()); got != 100 {
		t.Errorf("%d of 100 packets left by the edge", got)
	}
}

// A tcx chain has room for only so many programs, so the kernel refuses the agent's.
func TestAReloadThatTheKernelRefusesFails(t *testing.T) {
	const chainRoom = 63
	w := newWatched(t)
	full := w.Link(w.Source, w.Router("other"), lab.LinkOptions{NameA: "full"}).A
	for range chainRoom {
		w.attachTCX(full, ebpf.AttachTCXIngress, asm.Mov.Imm(asm.R0, tcxPass))
	}
	w.collector = w.Collector("")
	source := w.Source.NewAgent("[node]\ncore = ['wan']\nedge = ['lan']\n" + watchedFlow)
	lab.StartAll(w.End.NewAgent(""), w.Transit.NewAgent(""), source)
	source.Reload("[node]\ncore = ['wan', 'full']\nedge = ['lan']\n")
	if log := source.Log(); !strings.Contains(log, "reload failed") || !strings.Contains(log, "interface full") || strings.Contains(log, "msg=reloaded") {
		t.Errorf("want a failed reload that names the interface; the log has:\n%s", log)
	}
	w.waitClear()
	sink := w.Receiver.UDPSink(watchedPort)
	w.wantExact(sink, lab.UDP{To: sink.Addr})
}

// stack moves a core interface's address to a new interface on top of it, which the agent is not told of.
func (w *watched) stack(i, peer *lab.Iface, add string, routes ...string) {
	w.t.Helper()
	upper := i.Name + "2"
	w.sh(i.Node, "ip -6 addr flush dev "+i.Name+"; "+strings.NewReplacer("LOWER", i.Name, "UPPER", upper).Replace(add)+"; ip link set "+upper+" up")
	i.Node.Iface(upper).AddAddr(i.Addr.String() + "/64")
	for _, prefix := range routes {
		w.sh(i.Node, fmt.Sprintf("ip -6 route replace %s via %v dev %s", prefix, peer.Addr, upper))
	}
	peer.ForgetNeighbours()
}

// checkStacked stacks both interfaces of the transit node and the end's core one, while the agents run.
func (w *watched) checkStacked(add string) {
	w.start()
	w.stack(w.First.B, w.First.A, add, lab.SenderPrefix)
	w.stack(w.Second.A, w.Second.B, add, lab.ReceiverPrefix)
	w.stack(w.Second.B, w.Second.A, add, lab.SenderPrefix)
	w.wantCountedOnce()
}

// wantCountedOnce sends the flow over the interfaces that have been stacked, and returns its sink.
func (w *watched) wantCountedOnce() *lab.Sink {
	sink := w.Receiver.UDPSink(watchedPort)
	w.reach(w.Receiver)
	w.waitClear()
	w.wantExact(sink, lab.UDP{To: sink.Addr})
	if s := w.agents[w.Transit].Status(); s.Counters.Transit != 200 || sink.Stats().WithOptions != 0 {
		w.t.Errorf("the transit node counted %d of 200 packets, and the receiver has %+v", s.Counters.Transit, sink.Stats())
	}
	return sink
}

// reach waits until unmeasured packets get to a node, so that neighbour discovery is done.
func (w *watched) reach(n *lab.Node) {
	w.t.Helper()
	sink := n.UDPSink(watchedPort + 1)
	stream := w.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: 10000, Rate: 50})
	sink.Wait(1)
	stream.Stop()
}

func TestInterfacesStackedOnTheCore(t *testing.T) {
	t.Parallel()
	for name, add := range map[string]string{
		"macvlan": "ip link add UPPER link LOWER type macvlan mode bridge",
		"bridge":  "ip link add UPPER type bridge mcast_snooping 0; ip link set LOWER master UPPER",
	} {
		t.Run(name, func(t *testing.T) { newWatched(t).checkStacked(add) })
	}
}

func TestVMInterfacesStackedOnTheCore(t *testing.T) {
	lab.NeedVM(t)
	t.Parallel()
	t.Run("ipvlan", func(t *testing.T) {
		const ipvlan = "ip link add UPPER link LOWER type ipvlan mode l2"
		w := newWatched(t)
		w.start()
		w.stack(w.First.B, w.First.A, ipvlan, lab.SenderPrefix)
		w.stack(w.Second.B, w.Second.A, ipvlan, lab.SenderPrefix)
		sink := w.wantCountedOnce()

		// An ipvlan takes only the frames for its own addresses, so the flow still comes by the core interface.
		// Nothing says whether the ipvlan that it now leaves by is part of the domain.
		w.stack(w.Second.A, w.Second.B, ipvlan, lab.ReceiverPrefix)
		w.waitClear()
		w.wantWithheld(w.send(lab.UDP{To: sink.Addr, Count: 50}), "interface east2, which is in neither")
		sink.Wait(180 + 50)
	})
	t.Run("bond", func(t *testing.T) {
		newWatched(t).checkStacked("ip link add UPPER mtu 1600 type bond mode active-backup; ip link set LOWER down; ip link set LOWER master UPPER")
	})
	t.Run("VLAN", func(t *testing.T) {
		const vlan = "ip link add UPPER link LOWER type vlan id 5"
		w := newWatched(t)
		w.stack(w.Second.A, w.Second.B, vlan, lab.ReceiverPrefix)
		w.stack(w.Second.B, w.Second.A, vlan, lab.SenderPrefix)
		w.collector = w.Collector("")
		lab.StartAll(w.End.NewAgent("[node]\ncore = ['wan']\nedge = ['lan']"), w.Transit.NewAgent("[node]\ncore = ['west', 'east2']"), w.Source.NewAgent(watchedFlow))
		w.reach(w.Receiver)
		w.WaitWhole()
		sink := w.Receiver.UDPSink(watchedPort)
		w.wantExact(sink, lab.UDP{To: sink.Addr})
	})
}

// The agent cannot follow a macvlan into another namespace.
func TestContainerOnTheCoreInterface(t *testing.T) {
	w := newWatched(t)
	container := w.Host("container")
	w.Link(container, w.Host("neighbour"), lab.LinkOptions{}) // a sink needs a link that the lab has made
	w.End.Do(func() error {
		return netlink.LinkAdd(&netlink.Macvlan{LinkAttrs: netlink.LinkAttrs{Name: "eth0", ParentIndex: w.Second.B.Index, Namespace: netlink.NsFd(container.Fd())}})
	})
	w.sh(container, "ip link set eth0 up")
	container.Iface("eth0").AddAddr("2001:db8:b::9/64")
	w.start()
	w.SumOK(w.send(lab.UDP{To: w.Receiver.UDPSink(watchedPort).Addr, Count: 10})...)
	sink := container.UDPSink(watchedPort)
	w.wantWithheld(w.send(lab.UDP{To: watchedAddr("2001:db8:b::9"), Count: 50}), "interface wan passes marked frames on")
	sink.Wait(50)
}

func TestArrivalByAnUnconfiguredInterface(t *testing.T) {
	t.Parallel()
	for name, connect := range map[string]func(*watched) string{
		"second link": func(w *watched) string {
			return w.Link(w.Transit, w.End, lab.LinkOptions{NameA: "backup", NameB: "backup", MTU: 1600}).B.Addr.String()
		},
		"tunnel": func(w *watched) string {
			for n, ends := range map[*lab.Node][2]int{w.Transit: {1, 2}, w.End: {2, 1}} {
				w.sh(n, fmt.Sprintf("ip link add backup up type vxlan id 1 dstport 4789 local 2001:db8:b::%d remote 2001:db8:b::%d; "+
					"ip addr add 2001:db8:c::%[1]d/64 dev backup nodad", ends[0], ends[1]))
			}
			return "2001:db8:c::2"
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWatched(t)
			via := connect(w)
			w.collector = w.Collector("")
			w.agents = map[*lab.Node]*lab.Agent{w.End: w.End.NewAgent("[node]\ncore = ['wan']\nedge = ['lan']")}
			lab.StartAll(w.agents[w.End], w.Source.NewAgent(watchedFlow))
			w.WaitWhole()
			sink := w.Receiver.UDPSink(watchedPort)
			w.SumOK(w.send(lab.UDP{To: sink.Addr, Count: 10})...)
			w.sh(w.Transit, "ip -6 route replace "+lab.ReceiverPrefix+" via "+via+" dev backup")
			w.wantWithheld(w.send(lab.UDP{To: sink.Addr, Count: 50}), "interface backup brings marked packets")
			w.waitProblem(w.End, "backup", "neither node.core nor node.edge")
			if got := sink.Wait(60); got.WithOptions != 0 {
				t.Errorf("the receiver has %+v", got)
			}
		})
	}
}

// Before Linux 6.6 the programs are clsact filters.
func TestVMFiltersAhead(t *testing.T) {
	lab.NeedVM(t)
	w := newWatched(t)
	w.sh(w.Transit, "tc qdisc add dev west clsact; tc filter add dev west ingress pref 1 protocol ipv6 u32 match ip6 dport 9 0xffff flowid 1:1")
	w.start()
	sink := w.Receiver.UDPSink(watchedPort)
	w.SumOK(w.send(lab.UDP{To: sink.Addr, Count: 10})...) // counts that add up show that nothing passed unseen
	w.waitProblem(w.Transit, "west", "has a tc filter ahead")

	w.End.Do(func() error {
		return netlink.FilterAdd(&netlink.BpfFilter{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: w.Second.B.Index, Parent: netlink.HANDLE_MIN_INGRESS, Priority: 1, Protocol: unix.ETH_P_ALL},
			Fd:          w.program(ebpf.SchedCLS, asm.Mov.Imm(asm.R0, tcxPass)).FD(), Name: "other", DirectAction: true,
		})
	})
	w.waitProblem(w.End, "wan", "had another tc program ahead")
	if filters := w.End.Run("tc", "filter", "show", "dev", "wan", "ingress"); strings.Index(filters, "altmark") > strings.Index(filters, "other") {
		t.Errorf("the agent's filter is not first:\n%s", filters)
	}
	w.wantNoBlame(w.send(lab.UDP{To: sink.Addr, Count: 50}))
}
