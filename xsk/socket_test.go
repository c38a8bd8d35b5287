package xsk_test

import (
	"bytes"
	"errors"
	"math"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/xsk"
)

func TestPacketsGoRound(t *testing.T) {
	for name, options := range map[string]xsk.Options{
		"plain":      {},
		"send queue": {SendQueue: xsk.PipeSendQueue},
		"busy poll":  {BusyPoll: true},
		"zero copy":  {ZeroCopy: true}, // veth lacks it, so the socket copies
	} {
		t.Run(name, func(t *testing.T) { goRound(t, options) })
	}
}

func TestVMPacketsGoRound(t *testing.T) {
	lab.NeedVM(t)
	goRound(t, xsk.Options{SendQueue: xsk.PipeSendQueue})
}

// goRound uses each frame many times. Each packet grows into its headroom, and returns.
func goRound(t *testing.T, options xsk.Options) {
	const frames, batch, rounds, grown = 64, 40, 10, 8
	r := newRig(t, 1500)
	u := r.memory(1, frames)
	s := r.open(u, options)
	var octets uint64
	for round := range rounds {
		size := func(i int) int { return 60 + 36*i + round }
		for i := range batch {
			r.send(frame(round+i, size(i)))
		}
		for i, d := range r.receive(s, batch) {
			if got := u.Bytes()[d.Addr:][:d.Len]; !bytes.Equal(got, frame(round+i, size(i))) || d.Addr%xsk.FrameSize != xsk.Headroom {
				t.Fatalf("packet %d of round %d is at %#x, with %d bytes: %.24x", i, round, d.Addr, d.Len, got)
			}
			d.Addr, d.Len = d.Addr-grown, d.Len+grown
			copy(u.Bytes()[d.Addr:], frame(-i, int(d.Len)))
			s.Transmit([]xsk.Desc{d})
			octets += uint64(d.Len)
		}
		if s.Room() != frames-batch {
			t.Fatalf("there is room for %d of %d frames, with %d held", s.Room(), frames, batch)
		}
		r.flush(s)
		for i := range batch {
			expect(t, r.stack, frame(-i, size(i)+grown))
		}
	}
	if drops, err := s.Drops(); drops != 0 || err != nil || s.Room() != frames || s.ZeroCopy() {
		t.Errorf("%d drops (%v), room for %d, zero copy %v", drops, err, s.Room(), s.ZeroCopy())
	}
	if drops, err := r.check(); drops != 0 || err != nil {
		t.Errorf("the pipe has %d drops, and %v", drops, err)
	}
	if c := r.counters(); c.TxPackets != rounds*batch || c.RxPackets != rounds*batch || c.RxBytes != octets {
		t.Errorf("%d packets of %d bytes went round, but the kernel counted %+v", rounds*batch, octets, c)
	}
}

func TestLargePacketSpansFrames(t *testing.T) {
	r := newRig(t, 9000)
	if !xsk.HasMultiBuffer() {
		lab.Unavailable(t, "multi-buffer sockets need Linux 6.6")
	}
	u := r.memory(1, 16)
	s := r.open(u, xsk.Options{})
	want := frame(1, 9014)
	r.send(want)
	const perFrame = xsk.FrameSize - xsk.Headroom
	packet := r.receive(s, (len(want)+perFrame-1)/perFrame)
	var got []byte
	for i, d := range packet {
		if got = append(got, u.Bytes()[d.Addr:][:d.Len]...); d.Continues() != (i < len(packet)-1) {
			t.Errorf("part %d of %d continues: %v", i+1, len(packet), d.Continues())
		}
	}
	if !bytes.Equal(got, want) {
		t.Fatalf("%d of %d bytes arrived, or they differ", len(got), len(want))
	}
	s.Transmit(packet)
	r.flush(s)
	expect(t, r.stack, want)
}

func TestSocketWithoutFramesCountsItsDrops(t *testing.T) {
	const frames, sent = 8, 30
	r := newRig(t, 1500)
	s := r.open(r.memory(1, frames), xsk.Options{})
	for i := range sent {
		r.send(frame(i, 100))
	}
	lab.Eventually(t, "the kernel to drop what has no frame", func() bool { drops, _ := s.Drops(); return drops == sent-frames })
	s.Discard(r.receive(s, frames))
	r.send(frame(0, 200))
	d := r.receive(s, 1)[0]
	if drops, err := s.Drops(); d.Len != 200 || drops != sent-frames || err != nil || r.counters().TxPackets != sent+1 {
		t.Errorf("after Discard: a packet of %d bytes, %d drops (%v), and the kernel counted %+v", d.Len, drops, err, r.counters())
	}
}

func TestRefusedPacketIsCountedAndFreed(t *testing.T) {
	const frames = 4
	r := newRig(t, 1000)
	u := r.memory(1, frames)
	s := r.open(u, xsk.Options{})
	r.send(frame(1, 100))
	r.send(frame(2, 100))
	packets := r.receive(s, 2)
	packets[0].Len = 1500 // more than the near end takes
	s.Transmit(packets[:1])
	s.Transmit(packets[1:])
	r.flush(s)
	expect(t, r.stack, frame(2, 100))
	if drops, err := s.Drops(); drops != 1 || err != nil || s.Room() != frames || r.counters().RxPackets != 1 {
		t.Errorf("%d drops (%v), room for %d, and the kernel counted %+v", drops, err, s.Room(), r.counters())
	}
}

func TestSocketsShareMemoryAcrossInterfaces(t *testing.T) {
	t.Run("both ways", func(t *testing.T) { shareMemory(t, xsk.Options{}) })
	t.Run("receive only", func(t *testing.T) { shareMemory(t, xsk.Options{ReceiveOnly: true}) })
}

func shareMemory(t *testing.T, receiver xsk.Options) {
	const frames = 4
	r := newRig(t, 1500)
	u := r.memory(2, frames)
	var out *xsk.Socket
	var beyond int
	r.node.Do(func() error {
		other, err := xsk.NewPipe(xsk.PipeOptions{Name: "pipe1", MTU: 1500, Backlog: 16, Program: r.program.FD()})
		if err != nil {
			return err
		}
		if beyond, err = packetSocket(t, other.Near); err == nil {
			out, err = u.Open(xsk.Options{Ifindex: other.Far})
		}
		return err
	})
	in := r.open(u, receiver)
	for i := range 5 * frames {
		r.send(frame(i, 100))
		out.Transmit(r.receive(in, 1))
		r.flush(out)
		expect(t, beyond, frame(i, 100))
	}
	if in.Room() != frames || out.Room() != frames {
		t.Errorf("the sockets have room for %d and %d of %d frames", in.Room(), out.Room(), frames)
	}
}

func TestReceiveOnlySocketDropsWhatItIsToTransmit(t *testing.T) {
	r := newRig(t, 1500)
	s := r.open(r.memory(1, 4), xsk.Options{ReceiveOnly: true})
	r.send(frame(0, 100))
	s.Transmit(r.receive(s, 1))
	r.flush(s)
	if drops, err := s.Drops(); drops != 1 || err != nil || s.Room() != 4 || r.counters().RxPackets != 0 {
		t.Errorf("%d drops (%v), room for %d, and %d packets came back", drops, err, s.Room(), r.counters().RxPackets)
	}
}

func TestUMEMRefusesBadSizes(t *testing.T) {
	for _, size := range [][2]int{{0, 8}, {-1, 8}, {1, 0}, {1, -8}, {1, 12}} {
		if _, err := xsk.NewUMEM(size[0], size[1]); err == nil || !strings.Contains(err.Error(), "power of two") {
			t.Errorf("%d sockets of %d frames: %v", size[0], size[1], err)
		}
	}
	// The product of the last two wraps round to a small size.
	for _, size := range [][2]int{{math.MaxInt, 8}, {1, math.MaxInt/2 + 1}, {math.MaxInt/xsk.FrameSize*2 + 3, 1}} {
		if _, err := xsk.NewUMEM(size[0], size[1]); err == nil || !strings.Contains(err.Error(), "too large") {
			t.Errorf("%d sockets of %d frames: %v", size[0], size[1], err)
		}
	}
}

func TestFailedOpenNamesTheCauseAndLeavesNothing(t *testing.T) {
	r := newRig(t, 1500)
	descriptors := func() int {
		all, err := os.ReadDir("/proc/self/fd")
		must(t, err)
		return len(all)
	}
	open := func(u *xsk.UMEM, o xsk.Options) error {
		return r.node.Try(func() error { _, err := u.Open(o); return err })
	}
	u, other := r.memory(1, 8), r.memory(1, 8)
	before := descriptors()
	for _, c := range []struct {
		options xsk.Options
		want    error
		text    string
	}{
		{xsk.Options{Ifindex: 9999}, unix.ENODEV, "queue 0"},
		{xsk.Options{Ifindex: r.pipe.Far, Queue: 7}, unix.EINVAL, "queue 7"},
		{xsk.Options{Ifindex: r.pipe.Far, SendQueue: 9}, unix.EINVAL, "queue 9"},
	} {
		if err := open(u, c.options); !errors.Is(err, c.want) || !strings.Contains(err.Error(), c.text) {
			t.Errorf("%+v: got %v, want %v for %s", c.options, err, c.want, c.text)
		}
	}
	if after := descriptors(); after > before {
		t.Errorf("the failures left %d descriptors open", after-before)
	}

	// The memory and the queue are still free, but each for one socket only.
	far := xsk.Options{Ifindex: r.pipe.Far}
	must(t, open(u, far))
	if err := open(u, far); err == nil || !strings.Contains(err.Error(), "no frames for another socket") {
		t.Errorf("a second socket in memory for one: %v", err)
	}
	if err := open(other, far); !errors.Is(err, unix.EBUSY) {
		t.Errorf("a second socket on one queue: %v", err)
	}
	must(t, u.Close())
	must(t, open(other, far))
}
