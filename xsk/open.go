package xsk

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// Options say where a socket binds.
type Options struct {
	Ifindex, Queue int
	// ZeroCopy asks for XDP_ZEROCOPY. Where the driver lacks it, the socket copies.
	// The card then receives all of the queue's packets into the socket's frames, and
	// some drivers lose those over 1 KB.
	ZeroCopy bool
	// BusyPoll lets Wake drive the interface's queue, in place of interrupts.
	BusyPoll bool
	// SendQueue, if not 0, is another queue of the interface, to transmit on.
	// The kernel keeps a queue's receive and transmit state in one cache line,
	// which is slow when the two run on different CPUs.
	SendQueue int
	// ReceiveOnly makes a socket that drops what it is given to transmit. For each
	// socket, the kernel keeps a record of every frame that it might touch. That is
	// the whole UMEM for one that transmits, and its own frames for one that does not.
	ReceiveOnly bool
}

// Open binds a new socket. One that copies is multi-buffer where the kernel has that.
func (u *UMEM) Open(o Options) (*Socket, error) {
	if len(u.sockets)<<u.shift == len(u.mem) {
		return nil, errors.New("the UMEM has no frames for another socket")
	}
	if o.ZeroCopy {
		if s, err := u.open(o, &u.zeroCopy, unix.XDP_ZEROCOPY); err == nil {
			return s, nil
		}
	}
	flags := uint16(unix.XDP_COPY)
	if HasMultiBuffer() {
		flags |= unix.XDP_USE_SG
	}
	return u.open(o, &u.copying, flags)
}

func (u *UMEM) open(o Options, owner **Socket, flags uint16) (*Socket, error) {
	s := &Socket{fd: -1, sendFD: -1, umem: u, zeroCopy: flags&unix.XDP_ZEROCOPY != 0, busyPoll: o.BusyPoll, receiveOnly: o.ReceiveOnly}
	if o.ReceiveOnly {
		s.base, owner = uint64(len(u.sockets))<<u.shift, new(*Socket)
	}
	if err := s.setUp(o, *owner, flags); err != nil {
		return nil, errors.Join(err, s.close())
	}
	if *owner == nil {
		*owner = s
	}
	u.sockets = append(u.sockets, s)
	return s, nil
}

func (s *Socket) setUp(o Options, owner *Socket, flags uint16) (err error) {
	u := s.umem
	if s.fd, err = newSocket(); err != nil {
		return err
	}
	if s.sendFD = s.fd; o.SendQueue != 0 {
		if s.sendFD, err = newSocket(); err != nil {
			return err
		}
	}
	mem := u.mem
	if s.receiveOnly {
		mem = mem[s.base:][:1<<u.shift]
	}
	addr := &unix.SockaddrXDP{Ifindex: uint32(o.Ifindex), QueueID: uint32(o.Queue), Flags: flags | unix.XDP_USE_NEED_WAKEUP}
	if owner != nil {
		addr.Flags, addr.SharedUmemFD = unix.XDP_SHARED_UMEM, uint32(owner.fd)
	} else if err := registerUMEM(s.fd, mem); err != nil {
		return fmt.Errorf("lock %d MB of packet memory (this needs CAP_IPC_LOCK, or a higher RLIMIT_MEMLOCK): %w", len(mem)>>20, err)
	}
	if err := s.mapRings(); err != nil {
		return fmt.Errorf("set up the AF_XDP rings: %w", err)
	}
	for i := range u.frames {
		s.fill.put(uint64(len(u.sockets)<<u.shift+i*FrameSize) - s.base)
	}
	s.fill.submit()

	// A sent packet counts against the send buffer for as long as it waits in
	// a qdisc. The frames limit that already, and a slow class must not block the others.
	_ = unix.SetsockoptInt(s.sendFD, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, math.MaxInt32/2)
	if o.BusyPoll {
		const microseconds, budget = 20, 64
		if err := errors.Join(
			unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_PREFER_BUSY_POLL, 1),
			unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_BUSY_POLL, microseconds),
			unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_BUSY_POLL_BUDGET, budget),
		); err != nil {
			return fmt.Errorf("turn on busy polling: %w", err)
		}
	}
	if err := bind(s.fd, addr); err != nil || s.sendFD == s.fd {
		return err
	}
	return bind(s.sendFD, &unix.SockaddrXDP{Ifindex: addr.Ifindex, QueueID: uint32(o.SendQueue), Flags: unix.XDP_SHARED_UMEM, SharedUmemFD: uint32(s.fd)})
}

func newSocket() (int, error) {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("open an AF_XDP socket: %w", err)
	}
	return fd, nil
}

func bind(fd int, addr *unix.SockaddrXDP) error {
	// The kernel frees a closed socket's queue a moment after the close.
	err := unix.Bind(fd, addr)
	for end := time.Now().Add(time.Second); errors.Is(err, unix.EBUSY) && time.Now().Before(end); {
		time.Sleep(10 * time.Millisecond)
		err = unix.Bind(fd, addr)
	}
	if err != nil {
		return fmt.Errorf("bind an AF_XDP socket to queue %d: %w", addr.QueueID, err)
	}
	return nil
}

func (s *Socket) mapRings() error {
	type request struct{ fd, name, size int }
	size := s.umem.frames
	requests := []request{
		{s.fd, unix.XDP_UMEM_FILL_RING, size}, {s.fd, unix.XDP_RX_RING, size},
		{s.sendFD, unix.XDP_UMEM_COMPLETION_RING, size}, {s.sendFD, unix.XDP_TX_RING, size},
	}
	if s.sendFD != s.fd {
		// Each queue must have both of the UMEM's rings, used or not.
		requests = append(requests, request{s.fd, unix.XDP_UMEM_COMPLETION_RING, 1}, request{s.sendFD, unix.XDP_UMEM_FILL_RING, 1})
	}
	for _, r := range requests {
		if err := unix.SetsockoptInt(r.fd, unix.SOL_XDP, r.name, r.size); err != nil {
			return err
		}
	}
	off, err := getsockopt[unix.XDPMmapOffsets](s.fd, unix.XDP_MMAP_OFFSETS)
	if err != nil {
		return err
	}
	var errs [4]error
	s.fill, errs[0] = mapRing[uint64](s.fd, unix.XDP_UMEM_PGOFF_FILL_RING, off.Fr, size)
	s.completion, errs[1] = mapRing[uint64](s.sendFD, unix.XDP_UMEM_PGOFF_COMPLETION_RING, off.Cr, size)
	s.rx, errs[2] = mapRing[Desc](s.fd, unix.XDP_PGOFF_RX_RING, off.Rx, size)
	s.tx, errs[3] = mapRing[Desc](s.sendFD, unix.XDP_PGOFF_TX_RING, off.Tx, size)
	return errors.Join(errs[:]...)
}

func (s *Socket) close() (err error) {
	s.fill.unmap()
	s.completion.unmap()
	s.rx.unmap()
	s.tx.unmap()
	for _, fd := range slices.Compact([]int{s.sendFD, s.fd}) {
		if fd >= 0 {
			err = errors.Join(err, unix.Close(fd))
		}
	}
	return err
}
