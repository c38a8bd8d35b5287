package harm_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

func TestReloadAppliesTheDifference(t *testing.T) {
	eachOffload(t, lab.ChainOptions{}, checkReloadAppliesTheDifference)
}

func checkReloadAppliesTheDifference(t *testing.T, r *rig) {
	const extra = "[[flow]]\nname = 'extra'\nid = 8\nproto = 'udp'\ndport = 9000\n"
	r.measure("", udpFlow)
	stream, sink := r.stream(port)
	other := r.Receiver.UDPSink(9000)

	r.deliver(other)
	r.source.Reload(extra + udpFlow)
	measured := r.deliver(other)
	for bad, why := range map[string]string{
		udpFlow + "dscp = 99\n":                      "dscp",
		udpFlow + "colour = 'red'\n":                 "colour",
		"[node]\nid = 9\n" + udpFlow:                 "needs a restart",
		"[node]\ncore = ['wan', 'lo']\n" + udpFlow:   "Ethernet",
		"[report]\nfile = '/dev/null/x'\n" + udpFlow: "/dev/null",
	} {
		seen := len(r.source.Log())
		r.source.Reload(bad)
		if log := r.source.Log()[seen:]; !strings.Contains(log, "reload failed") || !strings.Contains(log, why) {
			t.Errorf("want a failed reload that speaks of %q; the log has:\n%s", why, log)
		}
		measured += r.deliver(other)
	}
	r.source.WriteConfig("[node\n")
	r.source.Signal(syscall.SIGHUP)
	r.source.WaitLogCount("reload failed", 6)
	measured += r.deliver(other)
	r.source.Reload(udpFlow)
	r.deliver(other)

	sent := stream.Stop().Packets
	wantIntact(t, sink, sent)
	r.wantExact(sent, 0)
	if got := r.end.WaitCounted(8, record.End, measured); got != measured {
		t.Errorf("the added flow has %d packets, want %d", got, measured)
	}
}

const withMetrics = "[metrics]\nlisten = '[::1]:9342'\n"

// holdings is what a process could leak.
type holdings struct{ descriptors, mappings, goroutines int }

func holdingsOf(t *testing.T, a *lab.Agent) holdings {
	t.Helper()
	fds, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", a.Pid()))
	maps, err2 := os.ReadFile(fmt.Sprintf("/proc/%d/maps", a.Pid()))
	if err := errors.Join(err, err2); err != nil {
		t.Fatal(err)
	}
	return holdings{
		descriptors: len(fds),
		// The heap and the threads' stacks come and go. Rings and BPF maps have names.
		mappings:   len(regexp.MustCompile(`socket:|anon_inode:|/memfd:|/dev/zero`).FindAll(maps, -1)),
		goroutines: int(number(t, `(?m)^go_goroutines (\d+)`, string(a.Node.Get("http://[::1]:9342/metrics")))),
	}
}

// bothWays makes the chain's source the end of a second flow, and starts traffic in both directions.
func (r *rig) bothWays(sourceTOML string) (stop func() (there, back uint64), sinks [2]*lab.Sink) {
	r.t.Helper()
	r.collector = r.Collector("")
	r.end = r.End.Agent("[[flow]]\nname = 'back'\nid = 70\nproto = 'udp'\ndport = 5004\n")
	r.UseRace()
	r.source = r.Source.Agent(sourceTOML)
	r.WaitWhole()
	out, far := r.stream(port)
	near := r.Sender.UDPSink(port)
	in := r.Receiver.SendUDP(lab.UDP{To: near.Addr, Count: endless, Burst: 16})
	return func() (uint64, uint64) { return out.Stop().Packets, in.Stop().Packets }, [2]*lab.Sink{far, near}
}

func TestFiftyReloads(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	stop, sinks := r.bothWays(withMetrics + udpFlow)
	changing, changed := r.stream(9000)
	links, before := footprint(t, r.Source), holdingsOf(t, r.source)

	const other = "[[flow]]\nname = 'other'\nid = 8\nproto = 'udp'\ndport = 9000\n"
	var many string
	for n := range 100 {
		many += fmt.Sprintf("[[flow]]\nname = 'n%d'\nproto = 'udp'\ndport = %d\n", n, 10000+2*n)
	}
	files := []string{
		other + udpFlow,
		udpFlow + other + viaTunnel + many,
		"[report]\nfile = '$DIR/other.jsonl'\ncollectors = ['" + r.collector.URL("udp") + "', 'tcp://[" + lab.HubAddr + "]:6000']\n" + udpFlow + other + monitored + "reorder = true\n",
		"[node]\nforeign = 'drop'\n" + udpFlow + "[[flow]]\nname = 'learner'\nproto = 'udp'\nlearn = true\n",
		udpFlow,
	}
	for n := range 50 {
		r.source.Reload(withMetrics + files[n%len(files)])
		changed.Wait(changing.Packets() + 10)
	}
	if n := strings.Count(r.source.Log(), "reloaded"); n != 50 {
		t.Errorf("%d of 50 reloads succeeded", n)
	}

	there, back := stop()
	wantIntact(t, sinks[0], there)
	wantIntact(t, sinks[1], back)
	// Packets of a flow that comes or goes may overtake those that are with an agent.
	sent := changing.Stop().Packets
	if got := changed.Wait(sent); got != (lab.Received{Packets: sent, Reordered: got.Reordered}) {
		t.Errorf("the flow that kept changing has %+v of %d", got, sent)
	}
	r.wantExact(there, 0)
	if total := r.SumOK(r.collector.WaitSent(70, back)...); total.Received != back {
		t.Errorf("of %d packets that end at the node: %+v", back, total)
	}

	wantFootprint(t, r.Source, links)
	var after holdings
	defer func() { t.Logf("before %+v, after %+v", before, after) }()
	lab.Eventually(t, "the agent to hold no more than before", func() bool {
		after = holdingsOf(t, r.source)
		return after.descriptors <= before.descriptors && after.mappings <= before.mappings && after.goroutines <= before.goroutines
	})
	r.source.Stop()
}

// programsOf returns the IDs of the BPF programs that a process has open.
func programsOf(t *testing.T, a *lab.Agent) (ids []ebpf.ProgramID) {
	t.Helper()
	files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", a.Pid()))
	for _, file := range files {
		info, _ := os.ReadFile(file) // it may have been closed since
		if _, rest, found := strings.Cut(string(info), "prog_id:"); found {
			id, _ := strconv.Atoi(strings.Fields(rest)[0])
			ids = append(ids, ebpf.ProgramID(id))
		}
	}
	if len(ids) == 0 {
		t.Fatal("the agent has no BPF program")
	}
	return ids
}

func TestFiftyRestarts(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.Source.Mgmt()
	bare := footprint(t, r.Source)
	stop, sinks := r.bothWays(udpFlow)
	running := footprint(t, r.Source)
	var programs []ebpf.ProgramID
	for range 50 {
		programs = append(programs, programsOf(t, r.source)...)
		r.source.Restart()
	}
	wantFootprint(t, r.Source, running)
	r.wantRecovery()
	for _, result := range r.collector.Results(70) {
		if blames(result) {
			t.Errorf("the network is blamed:\n%s", lab.Format([]record.Result{result}))
		}
	}
	there, back := stop()
	for i, sent := range []uint64{there, back} {
		if got := sinks[i].Wait(sent); got.Packets != sent || got.Corrupt != 0 {
			t.Errorf("%v has %+v of %d", sinks[i].Addr, got, sent)
		}
	}

	r.source.Stop()
	wantFootprint(t, r.Source, bare)
	for _, id := range programs {
		lab.Eventually(t, fmt.Sprint("the kernel to free program ", id), func() bool {
			p, err := ebpf.NewProgramFromID(id)
			if err == nil {
				_ = p.Close()
			}
			return errors.Is(err, os.ErrNotExist)
		})
	}
}
