package harm_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

const fewFrames = "[datapath]\nqueues = 1\nframes = 1024\n"

// freeze stops an agent until it gets SIGCONT.
func (r *rig) freeze(a *lab.Agent) {
	r.t.Helper()
	a.Signal(syscall.SIGSTOP)
	lab.Eventually(r.t, "every thread to stop", func() bool {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", a.Pid()))
		return !slices.ContainsFunc(threads, func(path string) bool {
			stat, err := os.ReadFile(path)
			return err == nil && !bytes.Contains(stat, []byte(") T "))
		})
	})
}

// swamp sends more than an agent's buffers hold while it gets no processor time.
func (r *rig) swamp(a *lab.Agent, sink *lab.Sink) uint64 {
	r.t.Helper()
	r.freeze(a)
	defer a.Signal(syscall.SIGCONT)
	return r.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: 2000, Rate: 40000}).Wait().Packets
}

func TestOverloadShedsMeasurement(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.measure(fewFrames, udpFlow)
	r.stream(port + 1)
	sink := r.Receiver.UDPSink(port)
	var sent uint64
	for _, victim := range []*lab.Agent{r.source, r.end} {
		sent += r.swamp(victim, sink)
		if got := sink.Wait(sent); got != (lab.Received{Packets: sent, Reordered: got.Reordered}) {
			t.Errorf("with %s overloaded, the receiver has %+v of %d", victim.Node.Name, got, sent)
		}
		r.wantRecovery()
		wantCount(t, victim, ownDrops, 0)
	}
	if s := r.source.Status(); unmarked("overload")(s) == 0 {
		t.Errorf("the source does not report what it left unmarked: %v", s.Unmarked)
	}
}

func TestOwnDropsAreNotBlamedOnTheNetwork(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.measure("", udpFlow)
	sink := r.Receiver.UDPSink(port)
	// A queue that the end's own veth cannot empty makes it lose packets that the network delivered.
	run(t, r.End, "tc qdisc replace dev altmark0 root pfifo limit 0")
	const lost = 50
	r.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: lost}).Wait()
	results := r.collector.WaitSent(flowID, lost)
	wantCount(t, r.end, ownDrops, lost)
	r.RepeatIfPaused(slices.DeleteFunc(slices.Clone(results), func(x record.Result) bool { return x.Status == record.OwnDrops }))
	if got := sink.Stats().Packets; got != 0 || slices.ContainsFunc(results, func(x record.Result) bool { return x.Status != record.OwnDrops }) {
		t.Errorf("%d packets arrived, and the results are:\n%s", got, lab.Format(results))
	}
}

func TestPacketsHeldInTheAgentAreNotLoss(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.measure("", udpFlow)
	sink := r.Receiver.UDPSink(port)
	// This stands for a starved processor: the last packets reach the loop after their period is read.
	run(t, r.End, "tc qdisc replace dev altmark0 root tbf rate 16kbit burst 1600 limit 100000")
	r.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: 30}).Wait()
	wantIntact(t, sink, 30)
	if results := r.collector.WaitSent(flowID, 30); slices.ContainsFunc(results, blames) {
		t.Errorf("the network is blamed:\n%s", lab.Format(results))
	}
	r.end.WaitLog("still on their way")
}

func TestAReadingWaitsForPacketsHeldBriefly(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.measure("", udpFlow)
	sink := r.Receiver.UDPSink(port)
	// The second of two packets waits half a second, until 150 ms after its period's reading began.
	run(t, r.End, "tc qdisc replace dev altmark0 root tbf rate 16kbit burst 1200 limit 100000")
	// An odd period ends on a whole second. So the reading of 1 s periods, which every agent makes, comes after the wait.
	n := (r.PeriodAt(time.Now()) + 2) | 1
	lab.SleepUntil(t, r.PeriodStart(n+1).Add(-100*time.Millisecond))
	r.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: 2, Size: 1000}).Wait()
	results := r.collector.WaitSent(flowID, 2)
	if x := results[0]; x.Period != n || x.Status != record.OK || lab.Value(x.Received) != 2 {
		r.RepeatIfPausedBetween(r.PeriodStart(n), r.PeriodStart(n+2), 50*time.Millisecond)
		t.Errorf("period %d is not ok with both packets:\n%s", n, lab.Format(results))
	}
}

func TestDeadOutputsStallNothing(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.collector = r.Collector("")
	r.Hub().Listen("[" + lab.HubAddr + "]:6000") // it takes the connection, and never reads
	r.Hub().Sysctl("net.ipv4.tcp_rmem", "4096 4096 4096")
	r.Source.Sysctl("net.ipv4.tcp_wmem", "4096 4096 4096")
	full := filepath.Join(r.Dir, "full.jsonl")
	if err := os.Symlink("/dev/full", full); err != nil {
		t.Fatal(err)
	}
	r.start(strings.NewReplacer("HUB", "["+lab.HubAddr+"]", "FULL", full).Replace(`
		[report]
		file = "FULL"
		collectors = ["tcp://HUB:6000", "tcp://HUB:6001", "udp://HUB:6002", "udp://HUB:4739"]
	`), udpFlow+"[[flow]]\nname = 'many'\nproto = 'udp'\ndport = 9000\nlearn = true\n")
	r.WaitWhole()

	// Many flows make enough records to fill the connection.
	var many [][]byte
	for from := range uint16(200) {
		many = append(many, envelope{}.around(udp(40000+from, 9000, 64)))
	}
	stream, sink := r.stream(port)
	for range 3 {
		r.inject(many...)
		r.waitOK()
	}
	sent := stream.Stop().Packets
	wantIntact(t, sink, sent)
	r.wantExact(sent, 0)
	outputs := r.source.Status().Outputs
	for _, name := range []string{"full.jsonl", ":6001"} {
		if !slices.ContainsFunc(outputs, func(o health.Output) bool { return strings.Contains(o.Name, name) && o.Problem != "" }) {
			t.Errorf("the status shows no problem with %s: %+v", name, outputs)
		}
	}
	r.source.Stop()
}
