package xsk

import (
	"errors"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// Desc is a packet, or one part of it, in the UMEM.
type Desc struct {
	Addr    uint64
	Len     uint32
	options uint32
}

// Continues reports whether the packet goes on in the next descriptor.
func (d Desc) Continues() bool { return d.options&unix.XDP_PKT_CONTD != 0 }

// Socket is an AF_XDP socket. Only FD, ZeroCopy and Drops are safe for
// concurrent use. A frame goes round: fill ring, Receive, Transmit, Flush, and
// by the completion ring back to the fill ring.
type Socket struct {
	rx, tx           ring[Desc]
	fill, completion ring[uint64]
	held             int // own frames that are received and not yet back in the fill ring
	sending          int // frames given to Transmit and not yet completed
	refused          atomic.Uint64

	umem                            *UMEM
	base                            uint64 // where in the UMEM the kernel's addresses count from
	fd, sendFD                      int    // the same, without a SendQueue
	zeroCopy, busyPoll, receiveOnly bool
}

// FD returns the descriptor, to poll and to put into an XSKMAP.
func (s *Socket) FD() int { return s.fd }

// ZeroCopy reports whether the driver works on the UMEM itself.
func (s *Socket) ZeroCopy() bool { return s.zeroCopy }

// Backlog counts the descriptors that wait to be received.
func (s *Socket) Backlog() int { return s.rx.available() }

// Room counts the socket's frames that the program does not hold.
func (s *Socket) Room() int { return s.umem.frames - s.held }

// Receive fills descs with whole packets, and returns the part that it filled.
// Each packet must then go to Transmit, on any socket of the UMEM, or to Discard.
func (s *Socket) Receive(descs []Desc) []Desc {
	n := min(s.rx.available(), len(descs))
	for i := range n {
		descs[i] = s.rx.take()
		descs[i].Addr += s.base
	}
	for n > 0 && descs[n-1].Continues() {
		n--
		s.rx.next--
	}
	if n > 0 {
		s.rx.release()
		s.held += n
	}
	return descs[:n]
}

// Transmit queues one packet for the next Flush. With a full ring it drops the packet.
func (s *Socket) Transmit(packet []Desc) {
	if s.sending+len(packet) > s.umem.frames || s.receiveOnly {
		s.refused.Add(1)
		s.Discard(packet)
		return
	}
	for _, d := range packet {
		s.tx.put(d)
	}
	s.sending += len(packet)
}

// Discard frees a packet's frames.
func (s *Socket) Discard(packet []Desc) {
	for _, d := range packet {
		s.umem.recycle(d.Addr).fill.submit()
	}
}

func (u *UMEM) recycle(addr uint64) *Socket {
	home := u.sockets[addr>>u.shift]
	home.fill.put(addr&^(FrameSize-1) - home.base)
	home.held--
	return home
}

// Flush sends the queued packets, and frees the frames of those that have
// left. It reports whether any are still on their way, so that it is worth
// calling again soon.
func (s *Socket) Flush() (unfinished bool) {
	if s.sending == 0 {
		return false
	}
	s.tx.submit()
	// One kick sends a limited batch, and stops at a packet that the device refuses.
	for kicks := s.tx.waiting(); kicks > 0 && (s.busyPoll || s.tx.needsWakeup()); kicks-- {
		_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.sendFD), 0, 0, unix.MSG_DONTWAIT, 0, 0)
		if errno == unix.EBUSY {
			s.refused.Add(1)
		} else if errno != unix.EAGAIN {
			break
		}
	}

	n := s.completion.available()
	if n > 0 {
		last := s
		for range n {
			if home := s.umem.recycle(s.completion.take()); home != last {
				last.fill.submit()
				last = home
			}
		}
		last.fill.submit()
		s.completion.release()
		s.sending -= n
	}
	return s.sending > 0
}

// Wake makes the driver receive, if it waits to be asked. A program that polls
// the descriptor need not call it.
func (s *Socket) Wake() {
	if s.busyPoll || s.zeroCopy && s.fill.needsWakeup() {
		_, _, _ = unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(s.fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
	}
}

// Drops counts the packets lost on the way into the socket, and out of it. With zero-copy
// the card drops a packet that finds no frame, so each time that it found none counts as one.
func (s *Socket) Drops() (uint64, error) {
	in, errIn := getsockopt[unix.XDPStatistics](s.fd, unix.XDP_STATISTICS)
	out, errOut := getsockopt[unix.XDPStatistics](s.sendFD, unix.XDP_STATISTICS)
	return lostOnReceipt(&in, s.zeroCopy) + out.Tx_invalid_descs + s.refused.Load(), errors.Join(errIn, errOut)
}

func lostOnReceipt(in *unix.XDPStatistics, zeroCopy bool) uint64 {
	lost := in.Rx_dropped + in.Rx_ring_full
	if zeroCopy { // a socket that copies has these among its drops already
		lost += in.Rx_fill_ring_empty_descs
	}
	return lost
}
