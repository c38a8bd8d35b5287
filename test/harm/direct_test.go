package harm_test

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/altmark/altmark/internal/lab"
)

// xdpLinks returns the kernel's ID of each XDP link that an agent holds, by interface index. Attaching anew gives a new ID.
func xdpLinks(t *testing.T, a *lab.Agent) map[int]uint64 {
	t.Helper()
	links := map[int]uint64{}
	files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", a.Pid()))
	for _, file := range files {
		if info, _ := os.ReadFile(file); strings.Contains(string(info), "link_type:\txdp") {
			links[int(number(t, `ifindex:\s+(\d+)`, string(info)))] = number(t, `link_id:\s+(\d+)`, string(info))
		}
	}
	return links
}

func problemOf(a *lab.Agent, name string) string {
	for _, i := range a.Status().Interfaces {
		if i.Name == name {
			return i.Problem
		}
	}
	return ""
}

// Many drivers reset the link when an XDP program comes or goes.
func TestXDPStaysAttachedWhileTheMachineChanges(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	mode{direct: true}.prepare(r)
	forwarded := countForwarded(t, r.Source)
	spare := r.Link(r.Source, r.Host("spare"), lab.LinkOptions{NameA: "spare"}).A
	config := func(edge string) string {
		return directMode + "[node]\ncore = ['wan']\nedge = [" + edge + "]\n" + udpFlow
	}
	r.source, r.end = r.Source.Agent(config("'spare', 'lan'")), r.End.Agent("")
	sink, want := r.Receiver.UDPSink(port), xdpLinks(t, r.source)
	if len(want) != 3 {
		t.Fatalf("the source has the XDP links %v", want)
	}
	check := func(what string, change func()) {
		t.Helper()
		pipe := r.Source.Iface("altmark0").Index
		change()
		lab.Eventually(t, "new pipes after "+what, func() bool {
			l, err := r.Source.Netlink.LinkByName("altmark0")
			return err == nil && l.Attrs().Index != pipe
		})
		r.source.Status() // it waits for the repair to end
		if r.deliver(sink); forwarded() != 0 {
			t.Errorf("after %s, %d packets did not take direct mode", what, forwarded())
		}
		if got := xdpLinks(t, r.source); !maps.Equal(got, want) {
			t.Errorf("after %s the XDP links are %v, want %v", what, got, want)
		}
	}
	check("a link went down", spare.Down)
	check("it came up", spare.Up)
	check("a pipe was deleted", func() { run(t, r.Source, "ip link del altmark0") })
	delete(want, spare.Index)
	check("an interface left the configuration", func() { r.source.Reload(config("'lan'")) })
}

// largePools sums the machine's allocations for AF_XDP that are over 4 MB, which those of other tests are not.
func largePools(t *testing.T) (bytes int) {
	t.Helper()
	areas, err := os.ReadFile("/proc/vmallocinfo")
	if err != nil {
		t.Fatal(err)
	}
	for _, m := range regexp.MustCompile(`(\d+) xp_create_and_assign_umem`).FindAllSubmatch(areas, -1) {
		if size, _ := strconv.Atoi(string(m[1])); size > 4<<20 {
			bytes += size
		}
	}
	return bytes
}

// The kernel keeps a record of each frame of a socket's UMEM, for each socket.
func TestManyQueuesCostMemoryInProportion(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	const queues, frames, streams = 32, 2048, 64
	r.end = r.End.Agent("")
	from := r.Host("many")
	run(t, r.Source, fmt.Sprintf(`
		ip link add many numtxqueues %[1]d numrxqueues %[1]d type veth peer name eth0 numtxqueues %[1]d numrxqueues %[1]d netns %[2]s
		ethtool -L many rx %[1]d tx %[1]d
		ip link set many up`, queues, fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), from.Fd())))
	run(t, from, fmt.Sprintf("ethtool -L eth0 rx %[1]d tx %[1]d\nethtool -K eth0 tx off\nip link set eth0 up", queues))
	r.Source.Iface("many").AddAddr("2001:db8:c::1/64")
	from.Iface("eth0").AddAddr("2001:db8:c::2/64")
	run(t, from, fmt.Sprintf("ip neigh add 2001:db8:c::1 lladdr %v dev eth0\nip -6 route add default via 2001:db8:c::1", r.Source.Iface("many").MAC))
	forwarded, before := countForwarded(t, r.Source), largePools(t)
	r.source = r.Source.Agent(fmt.Sprintf("[datapath]\nmode = 'direct'\nqueues = 2\nframes = %d\n[node]\ncore = ['wan']\nedge = ['many']\n", frames) + udpFlow)

	sink := r.Receiver.UDPSink(port)
	var senders []*lab.Sender
	for range streams {
		senders = append(senders, from.SendUDP(lab.UDP{To: sink.Addr, Count: 10, Rate: 100, Burst: 1}))
	}
	for _, s := range senders {
		s.Wait()
	}
	wantIntact(t, sink, 10*streams)
	if wantCount(t, r.source, marked, 10*streams); forwarded() != 0 {
		t.Errorf("%d packets did not take direct mode", forwarded())
	}

	// A record has some 128 bytes.
	if got, most := largePools(t)-before, queues*frames*128*12; got <= 0 || got > most {
		t.Errorf("the kernel's records of frames take %d MB, want at most %d", got>>20, most>>20)
	}
}

func TestZeroCopyIsRefusedOnAnUnknownDriver(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	mode{direct: true}.prepare(r)
	r.start(directMode+"zero_copy = true\n", udpFlow)
	wantCount(t, r.source, marked, r.deliver(r.Receiver.UDPSink(port)))
	if s := r.source.Status(); s.Mode != "direct" || s.ZeroCopy || !strings.Contains(problemOf(r.source, "wan"), `driver "veth"`) {
		t.Errorf("the status says mode %s, zero copy %v, and %+v", s.Mode, s.ZeroCopy, s.Interfaces)
	}
}
