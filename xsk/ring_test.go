package xsk

import (
	"math"
	"slices"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"
)

// ringEnds returns the two ends of a ring in ordinary memory. Their indices are about to wrap.
func ringEnds[T uint64 | Desc](size uint32) (producer, consumer ring[T]) {
	const start = math.MaxUint32 - 2
	r := ring[T]{entries: make([]T, size), mask: size - 1, next: start, producer: new(atomic.Uint32), consumer: new(atomic.Uint32), flags: new(atomic.Uint32)}
	r.producer.Store(start)
	r.consumer.Store(start)
	return r, r
}

func drain[T uint64 | Desc](r *ring[T]) (all []T) {
	for r.available() > 0 {
		all = append(all, r.take())
	}
	r.release()
	return all
}

func TestRingPublishesBatchesInOrder(t *testing.T) {
	producer, consumer := ringEnds[uint64](4)
	for _, batch := range [][]uint64{{1}, {2, 3, 4, 5}, {6, 7, 8}, {9, 10, 11, 12}} {
		for _, v := range batch {
			producer.put(v)
		}
		if n := consumer.available(); n != 0 {
			t.Fatalf("%d entries show before they are submitted", n)
		}
		producer.submit()
		if n := producer.waiting(); n != len(batch) {
			t.Fatalf("%d of %v wait", n, batch)
		}
		if got := drain(&consumer); !slices.Equal(got, batch) || producer.waiting() != 0 {
			t.Fatalf("took %v of %v, and %d still wait", got, batch, producer.waiting())
		}
	}
}

// kernelSide holds the ends of a socket's rings that the kernel would.
type kernelSide struct {
	rx, tx           ring[Desc]
	fill, completion ring[uint64]
}

// fakeSocket adds a socket without a descriptor. All its frames are with the kernel.
func fakeSocket(u *UMEM) (*Socket, *kernelSide) {
	s, k, size := &Socket{umem: u, fd: -1, sendFD: -1}, new(kernelSide), uint32(u.frames)
	k.rx, s.rx = ringEnds[Desc](size)
	s.tx, k.tx = ringEnds[Desc](size)
	s.fill, k.fill = ringEnds[uint64](size)
	k.completion, s.completion = ringEnds[uint64](size)
	u.sockets = append(u.sockets, s)
	return s, k
}

// deliver passes a packet to the program, in the frames with these numbers.
func (k *kernelSide) deliver(frames ...uint64) {
	for i, frame := range frames {
		d := Desc{Addr: frame*FrameSize + Headroom, Len: 100}
		if i < len(frames)-1 {
			d.options = unix.XDP_PKT_CONTD
		}
		k.rx.put(d)
	}
	k.rx.submit()
}

func newUMEM(t *testing.T, sockets, frames int) *UMEM {
	t.Helper()
	u, err := NewUMEM(sockets, frames)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { u.Close() })
	return u
}

func TestReceiveNeverSplitsAPacket(t *testing.T) {
	s, k := fakeSocket(newUMEM(t, 1, 8))
	k.deliver(0)
	k.deliver(1, 2, 3)
	if got := s.Receive(make([]Desc, 3)); len(got) != 1 || s.Backlog() != 3 || s.Room() != 7 {
		t.Fatalf("received %v, with a backlog of %d and room for %d", got, s.Backlog(), s.Room())
	}
	got := s.Receive(make([]Desc, 3))
	if len(got) != 3 || got[0].Addr != FrameSize+Headroom || !got[1].Continues() || got[2].Continues() || s.Backlog() != 0 || s.Room() != 4 {
		t.Fatalf("received %v, with a backlog of %d and room for %d", got, s.Backlog(), s.Room())
	}
	s.Discard(got)
	if free := drain(&k.fill); !slices.Equal(free, []uint64{FrameSize, 2 * FrameSize, 3 * FrameSize}) || s.Room() != 7 {
		t.Errorf("the kernel got back %v, and there is room for %d", free, s.Room())
	}
}

func TestSentFramesReturnToTheirOwnSocket(t *testing.T) {
	u := newUMEM(t, 2, 2)
	a, kernelA := fakeSocket(u)
	b, kernelB := fakeSocket(u)
	kernelA.deliver(1)
	kernelB.deliver(2)
	kernelB.deliver(3)
	fromA, fromB := a.Receive(make([]Desc, 2)), b.Receive(make([]Desc, 2))
	fromA[0].Addr -= 8 // A packet may grow into its headroom.

	a.Transmit(fromB[:1])
	a.Transmit(fromA)
	a.Transmit(fromB[1:]) // The ring is full.
	if free := drain(&kernelB.fill); !slices.Equal(free, []uint64{3 * FrameSize}) || a.refused.Load() != 1 {
		t.Errorf("the full ring refused %d packets, and freed %v", a.refused.Load(), free)
	}
	if !a.Flush() {
		t.Error("Flush is finished before the kernel has sent anything")
	}
	for _, d := range drain(&kernelA.tx) {
		kernelA.completion.put(d.Addr)
	}
	kernelA.completion.submit()
	if a.Flush() {
		t.Error("Flush is unfinished after the kernel has sent everything")
	}
	freeA, freeB := drain(&kernelA.fill), drain(&kernelB.fill)
	if !slices.Equal(freeA, []uint64{FrameSize}) || !slices.Equal(freeB, []uint64{2 * FrameSize}) || a.Room() != 2 || b.Room() != 2 {
		t.Errorf("the sockets got back %v and %v, and have room for %d and %d", freeA, freeB, a.Room(), b.Room())
	}
}

func TestAnEmptyFillRingIsADropOnlyWithZeroCopy(t *testing.T) {
	stats := &unix.XDPStatistics{Rx_dropped: 1, Rx_ring_full: 2, Rx_fill_ring_empty_descs: 4}
	if copying, zeroCopy := lostOnReceipt(stats, false), lostOnReceipt(stats, true); copying != 3 || zeroCopy != 7 {
		t.Errorf("a socket that copies lost %d, and one that does not %d", copying, zeroCopy)
	}
}
