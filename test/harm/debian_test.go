package harm_test

import (
	"strings"
	"testing"

	"github.com/altmark/altmark/internal/lab"
)

// These tests run on Debian 12's kernel, 6.1. It has VLANs and ip6tnl, but
// neither tcx nor multi-buffer AF_XDP.

func TestVMVLANs(t *testing.T) {
	lab.NeedVM(t)
	r := newRig(t, lab.ChainOptions{})
	const vlan = "ip link add UPPER link LOWER type vlan id 5"
	r.stackBorders(vlan)
	r.stack(r.Entry.A, r.Entry.B, vlan, "default")
	r.stack(r.First.B, r.First.A, vlan, lab.SenderPrefix)
	r.stack(r.Second.A, r.Second.B, vlan, lab.ReceiverPrefix)
	r.stack(r.Exit.B, r.Exit.A, vlan, "default")
	r.checkStacked()
}

func TestVMJumboFrames(t *testing.T) {
	lab.NeedVM(t)
	r := newRig(t, lab.ChainOptions{EdgeMTU: 9000, CoreMTU: 9100})
	r.Offload = "false" // the limits are the loop's
	r.start("", "[[flow]]\nname = 'tunnel'\nproto = 'udp'\ndport = 5005\n"+viaTunnel+wholeFlow)
	core, far := arrivals(r.First.In), arrivals(r.Exit.B)
	var sent uint64
	for _, to := range []uint16{port, port + 1} {
		// Some fit the source's buffer, and with the option no longer fit the end's.
		for _, size := range []int{1500, 1690, 1691, 1730, 1731, 1738, 1739, 4000, 9000} {
			packet := envelope{}.around(udp(40000, to, size-ipLen))
			r.inject(packet)
			wantBytes(t, "a long packet", far, packet)
			sent++
		}
	}
	measured := uint64(countMarked(core.Stop()))
	wantCount(t, r.end, ended, measured)
	wantCount(t, r.source, unmarked("jumbo"), sent-measured)
	if jumbo := r.source.Status().Jumbo; jumbo != (measured == sent) || measured < 2 {
		t.Errorf("%d of %d packets were marked, and the status says jumbo: %v", measured, sent, jumbo)
	}
	far.Stop()
	r.Sender.SendTCP(lab.TCP{To: r.Receiver, Bytes: 256 << 10}).Wait()
}

func TestVMLeftoversOfAKilledAgent(t *testing.T) {
	lab.NeedVM(t)
	r := newRig(t, lab.ChainOptions{})
	run(t, r.End, "tc qdisc add dev lan clsact\ntc filter add dev lan egress pref 1 protocol ipv6 u32 match u32 0 0")
	filters := func() string {
		return r.End.Run("sh", "-c", "for dev in wan lan; do tc filter show dev $dev ingress; tc filter show dev $dev egress; done")
	}
	bare, theirs := footprint(t, r.End), filters()
	r.start("[node]\nforeign = 'drop'\n", udpFlow)
	sink, running := r.Receiver.UDPSink(port), strings.Count(filters(), "altmark")

	r.end.Kill()
	if left := strings.Count(filters(), "altmark"); left != running || left == 0 {
		t.Logf("%d of %d filters are left: this kernel has tcx", left, running)
	}
	r.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: 100, Rate: 100}).Wait() // past the end of the lease
	if got := sink.Wait(100); got.Packets != 100 || got.Corrupt != 0 {
		t.Errorf("past the leftovers, the receiver has %+v", got)
	}
	back := arrivals(r.Second.A)
	r.Exit.B.SendPacket(r.Exit.A, envelope{src: lab.ReceiverAddr, dst: lab.SenderAddr}.around(hopByHop(altMark(9)), datagram()))
	take(t, back, 1) // without an agent, nothing is dropped

	r.end.Start()
	if now := strings.Count(filters(), "altmark"); now != running {
		t.Errorf("%d filters after the restart, want %d", now, running)
	}
	wantCount(t, r.end, ended, r.deliver(sink))
	r.source.Kill()
	r.deliver(sink)
	r.end.Stop()
	wantFootprint(t, r.End, bare)
	if now := filters(); now != theirs {
		t.Errorf("the operator's filters were\n%s\nand are\n%s", theirs, now)
	}
}

func TestVMOperatorsOwnTunnel(t *testing.T) {
	lab.NeedVM(t)
	r := newRig(t, lab.ChainOptions{})
	// Without the limit option, a marked packet of this tunnel looks just like one of the agent's.
	run(t, r.Source, "ip link add own type ip6tnl mode ip6ip6 local "+sourceAddr+" remote "+endAddr+" encaplimit none\nip link set own up")
	run(t, r.End, "ip link add own type ip6tnl mode ip6ip6 local "+endAddr+" remote "+sourceAddr+" encaplimit none\nip link set own up")
	run(t, r.Source, "ip -6 route replace "+lab.ReceiverPrefix+" dev own")
	r.start("", "[[flow]]\nname = 'outer'\ndst = '"+endAddr+"/128'\n")
	sent := r.deliver(r.Receiver.UDPSink(port))
	wantCount(t, r.end, ended, sent)
	hang(t, r.end)
	sent += r.deliver(r.Receiver.UDPSink(port + 1))
	if got := r.End.Iface("own").Attrs().Statistics.RxPackets; got < sent {
		t.Errorf("%d of %d packets came out of the operator's tunnel", got, sent)
	}
}

func TestVMAlsoLateAndRecreatedInterface(t *testing.T) {
	lab.NeedVM(t)
	newRig(t, lab.ChainOptions{}).checkLateInterface()
}
