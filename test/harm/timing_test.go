package harm_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"testing"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/timesync"
)

// sendPastLoop sends datagrams from the source itself, and expects that all arrive and none takes the loop.
// A socket option is set first, and each datagram has the control messages that control returns.
func (r *rig) sendPastLoop(option int, value []byte, control func() []byte) (fd int, sent uint64) {
	r.t.Helper()
	to := &unix.SockaddrInet6{Addr: netip.MustParseAddr(lab.ReceiverAddr).As16(), Port: port}
	r.Source.Do(func() (err error) {
		if fd, err = unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		r.t.Cleanup(func() { _ = unix.Close(fd) })
		return unix.SetsockoptString(fd, unix.SOL_SOCKET, option, string(value))
	})
	sink := r.Receiver.UDPSink(port)
	lab.Eventually(r.t, "the kernel to mark a packet", func() bool {
		if err := unix.Sendmsg(fd, filler(100), control(), to, 0); err != nil {
			r.t.Fatal(err)
		}
		sent++
		sink.Wait(sent)
		return sent >= 5 && (r.Offload == "false" || offloaded(r.source.Status()) > 0)
	})
	if s := r.source.Status(); unmarked("state")(s)+offloaded(s) != sent {
		r.t.Errorf("of %d packets, the source has %+v and %v", sent, s.Counters, s.Unmarked)
	}
	return fd, sent
}

// dropUntimed makes an interface drop the packets of some length that have no time to leave, as the etf qdisc does.
func dropUntimed(t *testing.T, i *lab.Iface, length int32) {
	t.Helper()
	const lenAt, tstampAt, pass, drop = 0, 152, 0, 2 // in struct __sk_buff, and tc's verdicts
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{
		asm.Mov.Imm(asm.R0, pass),
		asm.LoadMem(asm.R2, asm.R1, lenAt, asm.Word),
		asm.JLT.Imm(asm.R2, length, "out"),
		asm.LoadMem(asm.R2, asm.R1, tstampAt, asm.DWord),
		asm.JNE.Imm(asm.R2, 0, "out"),
		asm.Mov.Imm(asm.R0, drop),
		asm.Return().WithSymbol("out"),
	}})
	if err != nil {
		t.Fatal(err)
	}
	defer program.Close()
	run(t, i.Node, "tc qdisc add dev "+i.Name+" clsact")
	i.Node.Do(func() error {
		return netlink.FilterAdd(&netlink.BpfFilter{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: i.Index, Parent: netlink.HANDLE_MIN_EGRESS, Priority: 100, Protocol: unix.ETH_P_IPV6},
			Fd:          program.FD(), DirectAction: true,
		})
	})
}

func TestAPacketKeepsItsTimeToLeave(t *testing.T) {
	eachOffload(t, lab.ChainOptions{Probe: true}, func(t *testing.T, r *rig) {
		dropUntimed(t, r.First.A, ethLen+ipLen+108)
		r.start("", udpFlow)
		r.sendPastLoop(unix.SO_TXTIME, binary.NativeEndian.AppendUint64(nil, unix.CLOCK_MONOTONIC), func() []byte {
			control := make([]byte, unix.CmsgSpace(8))
			h := (*unix.Cmsghdr)(unsafe.Pointer(&control[0]))
			h.Level, h.Type = unix.SOL_SOCKET, unix.SCM_TXTIME
			h.SetLen(unix.CmsgLen(8))
			binary.NativeEndian.PutUint64(control[unix.CmsgLen(0):], uint64(timesync.Monotonic()+int64(time.Millisecond)))
			return control
		})
	})
}

// A transmit timestamp comes with the frame as it was then, and so shows which interface took it.
func TestTheInterfaceTakesTheTransmitTimestamp(t *testing.T) {
	eachOffload(t, lab.ChainOptions{Probe: true}, func(t *testing.T, r *rig) {
		r.start("", udpFlow)
		wanted := binary.NativeEndian.AppendUint32(nil, unix.SOF_TIMESTAMPING_TX_SOFTWARE|unix.SOF_TIMESTAMPING_SOFTWARE)
		fd, sent := r.sendPastLoop(unix.SO_TIMESTAMPING, wanted, func() []byte { return nil })
		var stamps uint64
		for frame := make([]byte, 2048); ; stamps++ {
			n, _, _, _, err := unix.Recvmsg(fd, frame, nil, unix.MSG_ERRQUEUE|unix.MSG_DONTWAIT)
			if errors.Is(err, unix.EAGAIN) {
				break
			} else if err != nil || !bytes.HasPrefix(frame, r.First.B.MAC) {
				t.Fatalf("a timestamp is not of a frame to the next hop: %.60x, %v", frame[:max(n, 0)], err)
			}
		}
		if stamps < sent {
			t.Errorf("%d packets got %d timestamps", sent, stamps)
		}
	})
}

// The kernel cannot tell a program whether such bytes are the sender's own FCS, which marking in place would spoil.
func TestAFrameWithATrailerIsNotMarkedInPlace(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.start(inKernel.toml, udpFlow)
	far, packet := arrivals(r.Exit.B), envelope{}.around(datagram())
	lab.Eventually(t, "the kernel to take the connection", func() bool {
		r.First.A.SendPacket(r.First.B, packet)
		wantBytes(t, "without a trailer", far, packet)
		return offloaded(r.source.Status()) > 0
	})
	before := offloaded(r.source.Status())
	r.First.A.SendPacket(r.First.B, append(packet, filler(4)...))
	if wantBytes(t, "with a trailer", far, packet); offloaded(r.source.Status()) != before {
		t.Error("the kernel marked it")
	}
}
