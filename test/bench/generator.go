package main

import (
	"encoding/binary"
	"net/netip"
	"runtime"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/timesync"
)

const (
	burst = 32
	// stride visits the flows out of order. It is prime.
	stride = 7919
)

// mmsghdr is the kernel's.
type mmsghdr struct {
	unix.Msghdr
	n uint32
	_ uint32
}

// batch is buffers for sendmmsg or recvmmsg.
type batch struct {
	buffers [][]byte
	headers []mmsghdr
}

func newBatch(n int, content []byte) batch {
	b := batch{make([][]byte, n), make([]mmsghdr, n)}
	for i := range n {
		b.buffers[i] = slices.Clone(content)
		b.headers[i].Iov, b.headers[i].Iovlen = &unix.Iovec{Base: &b.buffers[i][0], Len: uint64(len(content))}, 1
	}
	return b
}

func (b batch) call(trap uintptr, fd, n, flags int) int {
	done, _, errno := unix.Syscall6(trap, uintptr(fd), uintptr(unsafe.Pointer(&b.headers[0])), uintptr(n), uintptr(flags), 0, 0)
	if errno != 0 {
		return 0
	}
	return int(done)
}

// onCPU runs f on a thread that is pinned, and that ends with it.
func onCPU(cpu int, f func()) <-chan error {
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		var set unix.CPUSet
		set.Set(cpu)
		err := unix.SchedSetaffinity(0, &set)
		if err == nil {
			_ = unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0)
			f()
		}
		done <- err
	}()
	return done
}

// generator sends UDP frames from a packet socket.
type generator struct {
	batch
	t            lab.T
	fd           int
	marked, four bool
	period       time.Duration // of the marks
	udp          int           // offset
	// The flows are first to first+flows-1.
	first, flows, next int
	sent               uint64
}

func newGenerator(t lab.T, from, to *lab.Iface, size, flows int, p path) *generator {
	g := &generator{t: t, marked: p.marksIn(), four: p.isIPv4(), period: time.Second, udp: 54, flows: flows}
	frame := slices.Concat([]byte(to.MAC), []byte(from.MAC), []byte{0x86, 0xDD, 0x60, 0, 0, 0, 0, 0, 17, 64}, netip.MustParseAddr(senderAddr).AsSlice(), make([]byte, 16))
	if g.marked {
		frame[20], g.udp = 0, 62
		frame = append(frame, 17, 0, 0x12, 4, 0, 0, 0, 0)
	}
	frame = append(frame, make([]byte, size-40)...)
	binary.BigEndian.PutUint16(frame[18:], uint16(len(frame)-54))
	if g.four {
		frame, g.udp = slices.Concat(frame[:12], header4(size), make([]byte, size-20)), 34
	}
	binary.BigEndian.PutUint64(frame[g.udp:], sourcePort<<48|uint64(len(frame)-g.udp)<<16|0xFFFF) // nothing checks the sum
	g.batch = newBatch(burst, frame)
	from.Node.Do(func() (err error) {
		if g.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		// Frames that wait in a queue must not hold the generator back.
		if err := unix.SetsockoptInt(g.fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 1<<29); err != nil {
			return err
		}
		if err := unix.SetsockoptInt(g.fd, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1); err != nil {
			return err
		}
		return unix.Bind(g.fd, &unix.SockaddrLinklayer{Ifindex: from.Index})
	})
	t.Cleanup(func() { _ = unix.Close(g.fd) })
	return g
}

// send sends n frames. The first has the instant stamp, if that is not 0.
func (g *generator) send(n int, stamp int64) {
	colour := uint32(timesync.Period(time.Now().UnixNano(), g.period)&1) << 11
	for _, b := range g.buffers[:n] {
		flow := (g.first + g.next) % max(g.flows, soakTuples)
		g.next = (g.next + stride) % g.flows
		addr, port := target(flow)
		if !g.four {
			*(*[16]byte)(b[38:]) = addr.As16()
		}
		if g.marked {
			binary.BigEndian.PutUint32(b[58:], uint32(flow+1)<<12|colour)
		}
		binary.BigEndian.PutUint16(b[g.udp+2:], port)
		binary.NativeEndian.PutUint64(b[g.udp+8:], uint64(stamp))
		binary.NativeEndian.PutUint32(b[g.udp+16:], uint32(flow))
		stamp = 0
	}
	g.sent += uint64(g.call(unix.SYS_SENDMMSG, g.fd, n, 0))
}

// flood sends as fast as one CPU can.
func (g *generator) flood(length time.Duration) {
	must(g.t, <-onCPU(generatorCPU, func() {
		for stop := timesync.Monotonic() + int64(length); timesync.Monotonic() < stop; {
			g.send(burst, 0)
		}
	}))
}

// pace sends at a rate, evenly. With timed set, one frame a millisecond has its delay measured.
func (g *generator) pace(rate float64, length time.Duration, timed bool) {
	must(g.t, <-onCPU(generatorCPU, func() {
		start, before, stampAt := timesync.Monotonic(), g.sent, int64(0)
		for now := start; now < start+int64(length); now = timesync.Monotonic() {
			owed := int(float64(now-start)*rate/1e9) - int(g.sent-before)
			switch {
			case owed > 0 && timed && now >= stampAt:
				g.send(1, now)
				stampAt = now + int64(900*time.Microsecond)
			case owed > 0:
				g.send(min(owed, burst), 0)
			case !timed:
				_ = unix.Nanosleep(&unix.Timespec{Nsec: 50000}, nil)
			}
		}
	}))
}
