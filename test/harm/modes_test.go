package harm_test

import (
	"encoding/binary"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/lab"
)

// mode is a [datapath] table. With kernel, nearly all packets take the kernel's path.
type mode struct {
	name, toml     string
	direct, kernel bool
}

const directMode = "[datapath]\nmode = 'direct'\nqueues = 1\n"

var (
	loopOnly       = mode{name: "loop only", toml: "[datapath]\nqueues = 1\noffload = false\n"}
	inKernel       = mode{name: "kernel", toml: "[datapath]\nqueues = 1\noffload = true\n", kernel: true}
	directInKernel = mode{name: "direct, kernel", toml: directMode + "offload = true\n", direct: true, kernel: true}
	modes          = []mode{
		loopOnly, inKernel, directInKernel,
		{name: "two queues", toml: "[datapath]\nqueues = 2\noffload = 'auto'\n"},
		{name: "direct", toml: directMode + "offload = 'auto'\n", direct: true},
	}
)

// prepare lets the chain's veths carry direct mode's packets.
func (m mode) prepare(r *rig) {
	if m.direct {
		// XDP leaves a packet to the kernel while its checksum is still to be done.
		run(r.t, r.Sender, "ethtool -K eth0 tx off")
	}
	if m.direct && m.kernel {
		// A veth takes frames from XDP only while its peer polls for them.
		r.First.In.SetFeatures(true, "rx-gro")
		r.Exit.B.SetFeatures(true, "rx-gro")
	}
}

// eachMode runs a test on a chain that measures udpFlow.
func eachMode(t *testing.T, test func(*rig, mode)) {
	t.Helper()
	t.Parallel()
	for _, m := range modes {
		if m == directInKernel && lab.InVM() {
			continue // Linux 6.1 does not say which interfaces take frames from XDP
		}
		t.Run(m.name, func(t *testing.T) {
			r := newRig(t, lab.ChainOptions{})
			m.prepare(r)
			test(r, m)
		})
	}
}

// eachOffload runs a test with each setting of datapath.offload.
func eachOffload(t *testing.T, o lab.ChainOptions, test func(*testing.T, *rig)) {
	t.Helper()
	t.Parallel()
	for _, setting := range []string{"false", "auto", "true"} {
		t.Run("offload "+setting, func(t *testing.T) {
			r := newRig(t, o)
			r.Offload = setting
			test(t, r)
		})
	}
}

// countForwarded counts the UDP that a node's kernel forwards. Direct mode's packets pass that by.
func countForwarded(t *testing.T, n *lab.Node) func() uint64 {
	t.Helper()
	n.Run("nft", "table ip6 operator { counter seen {}; chain c { type filter hook forward priority filter; meta l4proto udp counter name seen; }; }")
	return func() uint64 { return nftCounter(t, n, "seen") }
}

func TestLossIsExactAndOrderKept(t *testing.T) {
	eachMode(t, func(r *rig, m mode) {
		t := r.t
		atSource, atEnd := countForwarded(t, r.Source), countForwarded(t, r.End)
		r.measure(m.toml, udpFlow)
		first, second := r.First.Drop(lab.Loss{Rate: 0.02}), r.Second.Drop(lab.Loss{Rate: 0.01})
		sink := r.Receiver.UDPSink(port)
		const streams, each = 12, 500
		rate := 500
		if lab.InVM() {
			rate = 40 // or its one emulated processor would be overloaded
		}
		var senders []*lab.Sender
		for n := range streams {
			// Where no loop lines the packets up, two CPUs that poll the lab's veths by turns would reorder them.
			senders = append(senders, r.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: each, Rate: rate, Burst: 8, Size: 20 + 120*n, OneCPU: m == directInKernel}))
		}
		for _, s := range senders {
			s.Wait()
		}
		r.collector.WaitSent(flowID, streams*each)
		lost := first.Packets() + second.Packets()
		total := r.wantExact(streams*each, lost)
		if total.SegmentLost["1>2"] != first.Packets() || total.SegmentLost["2>3"] != second.Packets() {
			t.Errorf("the segments lost %v, want %d and %d", total.SegmentLost, first.Packets(), second.Packets())
		}
		wantIntact(t, sink, streams*each-uint64(lost))

		want := [2]uint64{streams * each, streams*each - uint64(lost)}
		if m.direct {
			want = [2]uint64{}
		}
		if got := [2]uint64{atSource(), atEnd()}; got != want {
			t.Errorf("the kernels of the source and the end forwarded %v, want %v", got, want)
		}
		if s := r.source.Status(); (s.Mode == "direct") != m.direct || s.ZeroCopy || (offloaded(s) > streams*each/2) != m.kernel {
			t.Errorf("the status says mode %s, zero copy %v, and %+v", s.Mode, s.ZeroCopy, s.Counters)
		}
	})
}

func TestDirectModeLeavesTheRestToTheKernel(t *testing.T) {
	r := newRig(t, lab.ChainOptions{CoreMTU: 1500})
	r.measure(directMode, udpFlow+"[[flow]]\nname = 'bulk'\nproto = 'tcp'\n")
	sink := r.Receiver.UDPSink(port)

	// With offloads on.
	sent := r.deliver(sink)
	r.Sender.SendTCP(lab.TCP{To: r.Receiver, Bytes: 1 << 20, Rate: 10 << 20}).Wait()

	// The connection's last segments may still be on their way.
	far := r.Exit.B.Capture(lab.CaptureOptions{Keep: func(p lab.Packet) bool { return p.Headers().DstPort == port+1 }})
	plain, full := envelope{}.around(udp(40000, port+1, 64)), sizedTCP(1500)
	binary.BigEndian.PutUint16(full[ipLen+2:], port+1)
	r.First.A.ForgetNeighbours()
	r.Exit.A.ForgetNeighbours()
	r.inject(plain)
	wantBytes(t, "with no neighbour", far, plain)

	tooBig, expired := icmpErrors(r.Entry.A, icmpTooBig), icmpErrors(r.Entry.A, icmpTimeExceeded)
	r.inject(full)
	wantBytes(t, "too big", far, full)
	wantTooBig(t, take(t, tooBig, 1)[0], 1492, full)

	// The first expires before it is marked, and the second once it is counted.
	for _, hops := range []byte{1, 3} {
		plain[offHopLimit] = hops
		r.inject(plain)
		wantQuote(t, take(t, expired, 1)[0], plain)
	}

	local := r.End.UDPSink(port)
	sent += r.deliver(local)
	r.wantExact(sent+2, 0)
}

// One packet in 65,535 has a checksum that looks as if it were left to offload.
// If it took the kernel's path, it would leave its place in the flow.
func TestDirectModeKnowsAFinishedChecksum(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	atSource, atEnd := countForwarded(t, r.Source), countForwarded(t, r.End)
	r.measure(directMode, udpFlow)
	far := arrivals(r.Exit.B)
	var packet []byte
	for _, size := range []int{10, 128, 129, 1400} {
		packet = envelope{}.around(udp(40000, port+1, size))
		pseudo := onesSum(size+unix.IPPROTO_UDP, packet[8:ipLen])
		binary.BigEndian.PutUint32(packet[ipLen+6:], uint32(pseudo)<<16)
		binary.BigEndian.PutUint16(packet[ipLen+8:], uint16(0xFFFF-onesSum(pseudo, packet[ipLen:])))
		r.inject(packet)
		wantBytes(t, "with a finished checksum", far, packet)
	}
	if got := [2]uint64{atSource(), atEnd()}; got != [2]uint64{} {
		t.Errorf("the kernels of the source and the end forwarded %v finished packets", got)
	}
	packet[len(packet)-1]++
	r.inject(packet)
	wantBytes(t, "with an unfinished checksum", far, packet)
	if got := [2]uint64{atSource(), atEnd()}; got != [2]uint64{1, 1} {
		t.Errorf("the kernels of the source and the end forwarded %v unfinished packets, want 1 each", got)
	}
}

func TestDirectModeDisplacesNoProgram(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	const xdpPass = 2
	pass, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, xdpPass), asm.Return()}})
	if err != nil {
		t.Fatal(err)
	}
	defer pass.Close()
	theirs := map[*lab.Iface]uint32{}
	for i, flags := range map[*lab.Iface]int{r.Entry.B: unix.XDP_FLAGS_DRV_MODE, r.Second.B: unix.XDP_FLAGS_SKB_MODE} {
		i.Node.Do(func() error {
			return netlink.LinkSetXdpFdWithFlags(&netlink.Device{LinkAttrs: *i.Attrs()}, pass.FD(), flags)
		})
		theirs[i] = i.Attrs().Xdp.ProgId
	}
	run(t, r.Sender, "ethtool -K eth0 tx off")
	r.measure(directMode, udpFlow)
	r.wantExact(r.deliver(r.Receiver.UDPSink(port)), 0)

	for a, i := range map[*lab.Agent]*lab.Iface{r.source: r.Entry.B, r.end: r.Second.B} {
		if all := a.Status().Interfaces; !slices.ContainsFunc(all, func(s health.Interface) bool {
			return s.Name == i.Name && strings.Contains(s.Problem, "another XDP program")
		}) {
			t.Errorf("the status does not say why %v is not in direct mode: %+v", i, all)
		}
		running := i.Attrs().Xdp.ProgId
		if a.Stop(); running != theirs[i] || i.Attrs().Xdp.ProgId != theirs[i] {
			t.Errorf("%v had program %d, then %d, and now %d", i, theirs[i], running, i.Attrs().Xdp.ProgId)
		}
	}
}
