package harm_test

import (
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/lab"
)

func TestFlushedRuleset(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.measure("", udpFlow)
	stream, sink := r.stream(port)
	for _, n := range []*lab.Node{r.Source, r.Transit, r.End} {
		n.Run("nft", "flush ruleset")
	}
	r.deliver(r.Receiver.UDPSink(port + 1))
	sent := stream.Stop().Packets
	wantIntact(t, sink, sent)
	r.wantExact(sent+100, 0)
}

func TestLinkFlap(t *testing.T) {
	eachMode(t, func(r *rig, m mode) {
		r.measure(m.toml, udpFlow)
		r.stream(port)
		for _, i := range []*lab.Iface{r.Entry.B, r.First.A, r.Second.B, r.Exit.A} {
			i.Down()
			i.Up()
		}
		r.waitOK()
		r.deliver(r.Receiver.UDPSink(port + 1))
	})
}

// relink joins the source and the end by a link of their own, with fixed indexes, and routes the flow over it.
func (r *rig) relink(index int) {
	r.t.Helper()
	run(r.t, r.Source, fmt.Sprintf("ip link add late index %d mtu 1600 type veth peer name late index %d mtu 1600 netns %d", index, index+1, r.end.Pid()))
	for n, host := range map[*lab.Node]string{r.Source: "1", r.End: "2"} {
		run(r.t, n, "ip link set late up")
		n.Iface("late").AddAddr("2001:db8:c::" + host + "/64")
	}
	run(r.t, r.Source, "ip -6 route replace "+lab.ReceiverPrefix+" via 2001:db8:c::2")
}

func (r *rig) checkLateInterface() {
	r.t.Helper()
	r.collector = r.Collector("")
	r.start("[node]\ncore = ['late']\nedge = ['lan']\n", udpFlow)
	if all := r.source.Status().Interfaces; !slices.ContainsFunc(all, func(i health.Interface) bool {
		return i.Name == "late" && !i.Attached && i.Problem != ""
	}) {
		r.t.Errorf("the status does not show the missing interface: %+v", all)
	}
	r.stream(port)
	sink, local := r.Receiver.UDPSink(port+1), r.End.UDPSink(port)
	works := func() {
		r.t.Helper()
		r.waitOK()
		r.deliver(sink)
		r.deliver(local)
	}
	r.relink(5000)
	works()

	run(r.t, r.Source, "ip link del late")
	r.relink(5002)
	works()

	// An interface keeps its index when it visits another namespace, and a busy agent never sees it gone.
	r.freeze(r.source)
	r.freeze(r.end)
	run(r.t, r.Source, "ip link del late")
	r.relink(5002)
	r.source.Signal(syscall.SIGCONT)
	r.end.Signal(syscall.SIGCONT)
	works()
}

func TestLateAndRecreatedInterface(t *testing.T) { newRig(t, lab.ChainOptions{}).checkLateInterface() }

func TestMTUChange(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.start("", udpFlow)
	core, far := arrivals(r.First.In), arrivals(r.Exit.B)
	for _, mtu := range []int{1500, 1600} {
		r.First.SetMTU(mtu)
		lab.Eventually(t, "the source to see the MTU", func() bool { return r.source.Status().Interfaces[0].MTU == mtu })
		r.inject(sized(1500))
		wantBytes(t, "a full-size packet", far, sized(1500))
		if got := core.Take()[0].Headers().Marked(); got != (mtu > 1500) {
			t.Errorf("with the MTU at %d, marked is %v", mtu, got)
		}
	}
}

func TestDamagedVethIsRepaired(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]string{
		"deleted":    "ip link del altmark0",
		"down":       "ip link set altmark0x down",
		"no XDP":     "ip link set altmark0x xdpdrv off",
		"no filters": "tc qdisc del dev altmark0 clsact",
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, lab.ChainOptions{})
			r.measure("", udpFlow)
			r.stream(port)
			sink := r.Receiver.UDPSink(port + 1)
			for _, n := range []*lab.Node{r.Source, r.End} {
				before := footprint(t, n)
				lab.SleepUntil(t, time.Now().Add(r.Period/3))
				run(t, n, damage)
				r.wantRecovery()
				r.deliver(sink)
				wantFootprint(t, n, before)
			}
		})
	}
}

// Word of a change can come long after the change: from a busy kernel, or to a busy agent.
func TestDamageNoticedLateIsNotBlamedOnTheNetwork(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ damage, undo string }{
		"down":             {"ip link set altmark0x down", ""},
		"near end flapped": {"ip link set altmark0 down", "ip link set altmark0 up"},
		"far end flapped":  {"ip link set altmark0x down", "ip link set altmark0x up"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, lab.ChainOptions{})
			r.measure("", udpFlow)
			r.stream(port)
			// The end stops for less than its lease, and wakes after the period's reading is due.
			edge := r.PeriodStart(r.PeriodAt(time.Now()) + 2)
			lab.SleepUntil(t, edge.Add(-150*time.Millisecond))
			r.end.Signal(syscall.SIGSTOP)
			run(t, r.End, c.damage)
			lab.SleepUntil(t, edge)
			run(t, r.End, c.undo)
			lab.SleepUntil(t, edge.Add(r.Period/2+100*time.Millisecond))
			r.end.Signal(syscall.SIGCONT)
			r.wantRecovery()
			r.end.WaitLog("repairing the datapath")
		})
	}
}
