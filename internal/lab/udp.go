package lab

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"net/netip"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// UDP describes a stream of datagrams. Each holds its stream's number and its
// own (32 bits each, big-endian, from 0), and then a known pattern.
type UDP struct {
	To netip.AddrPort // of either IP version
	// Count bounds the stream. For traffic "until Stop", give a generous one.
	Count int
	Rate  int // datagrams a second; default 1000
	Size  int // of the payload: at least 8; default 100
	// Burst is the most datagrams sent back to back; default 64. A sender
	// that falls further behind takes longer instead.
	Burst int
	// Follow, if set, keeps the stream within 1,000 datagrams of the newest that
	// this sink has, so that it cannot overload an agent on a busy machine.
	Follow *Sink
	// From and FromPort are the source; by default the kernel chooses.
	From     netip.Addr
	FromPort uint16
	DSCP     uint8
	// OneCPU sends from one CPU, on which the kernel then forwards the packets too.
	OneCPU bool
	// Prepare may set options on the socket.
	Prepare func(fd int) error
}

// Sent is what a sender has done.
type Sent struct {
	Packets uint64
	// Refused counts datagrams that the sender's own kernel did not take: it
	// had no route, or a rule or a queue dropped them. They are not in Packets.
	Refused     uint64
	First, Last time.Time
}

// Sender is a stream in progress.
type Sender struct {
	task
	sent    Sent
	packets atomic.Uint64
}

const udpHead = 8

var (
	streams atomic.Uint32
	pattern = func() []byte {
		b := make([]byte, 1<<16)
		for i := range b {
			b[i] = byte(i % 251)
		}
		return b
	}()
)

// SendUDP starts a stream, and returns at once.
func (n *Node) SendUDP(u UDP) *Sender {
	n.t.Helper()
	u.Rate, u.Size, u.Burst = cmp.Or(u.Rate, 1000), cmp.Or(u.Size, 100), cmp.Or(u.Burst, 64)
	if u.Count <= 0 || u.Size < udpHead || !u.To.IsValid() {
		n.t.Fatalf("a UDP stream needs To, Count, and a Size of %d or more: %+v", udpHead, u)
	}
	fd := n.socket(unix.AF_INET6, unix.SOCK_DGRAM)
	n.setOption(fd, unix.IPPROTO_IPV6, unix.IPV6_TCLASS, int(u.DSCP)<<2)
	n.setOption(fd, unix.IPPROTO_IP, unix.IP_TOS, int(u.DSCP)<<2)
	n.setOption(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_HOPS, 64)
	n.setOption(fd, unix.IPPROTO_IPV6, unix.IPV6_FREEBIND, 1)
	check(n.t, unix.Bind(fd, sockaddr(netip.AddrPortFrom(u.From, u.FromPort))), "bind a UDP sender")
	if u.Prepare != nil {
		n.Do(func() error { return u.Prepare(fd) })
	}
	s := &Sender{}
	s.start(n.t, "a UDP stream from "+n.Name, func(ctx context.Context) error {
		defer unix.Close(fd)
		if u.OneCPU {
			return onOneCPU(func() error { return s.run(ctx, fd, u) })
		}
		return s.run(ctx, fd, u)
	})
	return s
}

// onOneCPU runs f on the first CPU that the process may use.
func onOneCPU(f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var all, one unix.CPUSet
	if err := unix.SchedGetaffinity(0, &all); err != nil {
		return err
	}
	cpu := 0
	for !all.IsSet(cpu) {
		cpu++
	}
	one.Set(cpu)
	if err := unix.SchedSetaffinity(0, &one); err != nil {
		return err
	}
	return errors.Join(f(), unix.SchedSetaffinity(0, &all))
}

func (s *Sender) run(ctx context.Context, fd int, u UDP) error {
	payload, to := bytes.Clone(pattern[:u.Size]), sockaddr(u.To)
	stream := streams.Add(1)
	binary.BigEndian.PutUint32(payload, stream)
	gap := time.Second / time.Duration(u.Rate)
	s.sent.First = time.Now()
	due := s.sent.First
	for i, inRow := 0, 0; i < u.Count && ctx.Err() == nil; i++ {
		if wait := time.Until(due); wait > 0 || inRow >= u.Burst {
			if wait <= 0 {
				due = time.Now()
			}
			time.Sleep(max(wait, 100*time.Microsecond))
			inRow = 0
		}
		if u.Follow != nil && i%100 == 0 {
			if err := u.Follow.reach(ctx, stream, int(s.packets.Load())-900); err != nil {
				return err
			}
		}
		binary.BigEndian.PutUint32(payload[4:], uint32(s.packets.Load()))
		switch err := unix.Sendto(fd, payload, 0, to); {
		case err == nil:
			s.sent.Packets = s.packets.Add(1)
		case errors.Is(err, unix.ENETUNREACH), errors.Is(err, unix.EPERM), errors.Is(err, unix.ENOBUFS), errors.Is(err, unix.EMSGSIZE):
			s.sent.Refused++
		default:
			return err
		}
		s.sent.Last = time.Now()
		due = due.Add(gap)
		inRow++
	}
	return nil
}

// Packets returns how many datagrams have been sent so far.
func (s *Sender) Packets() uint64 { return s.packets.Load() }

// Wait waits for the stream's end.
func (s *Sender) Wait() Sent {
	s.t.Helper()
	s.wait()
	return s.sent
}

// Stop ends the stream early.
func (s *Sender) Stop() Sent {
	s.t.Helper()
	s.cancel()
	return s.Wait()
}

func sockaddr(a netip.AddrPort) *unix.SockaddrInet6 {
	return &unix.SockaddrInet6{Addr: a.Addr().As16(), Port: int(a.Port())}
}

// Received is what a sink has seen, over all streams.
type Received struct {
	Packets    uint64 // with the duplicates
	Duplicates uint64
	Reordered  uint64 // came after a later one of their stream (RFC 4737)
	Corrupt    uint64 // not what a sender sends
	// WithOptions counts those that came with a Hop-by-Hop or Destination Options header.
	WithOptions uint64
}

// Sink receives the streams of [Node.SendUDP].
type Sink struct {
	// Addr is the node's first address, and the port. The sink listens on every address.
	Addr netip.AddrPort

	receiver
	received Received
	seen     map[uint32][]bool // by stream, then by number
}

// UDPSink listens on a port until the test ends.
func (n *Node) UDPSink(port uint16) *Sink {
	n.t.Helper()
	s := &Sink{Addr: netip.AddrPortFrom(n.Addr(), port), seen: map[uint32][]bool{}}
	s.handle = s.count
	fd := n.socket(unix.AF_INET6, unix.SOCK_DGRAM)
	n.setOption(fd, unix.IPPROTO_IPV6, unix.IPV6_RECVHOPOPTS, 1)
	n.setOption(fd, unix.IPPROTO_IPV6, unix.IPV6_RECVDSTOPTS, 1)
	check(n.t, unix.Bind(fd, &unix.SockaddrInet6{Port: int(port)}), "bind a UDP sink")
	s.start(n.t, fd)
	return s
}

// Join makes the sink receive a multicast group on an interface.
func (s *Sink) Join(group netip.Addr, on *Iface) {
	s.t.Helper()
	req := &unix.IPv6Mreq{Multiaddr: group.As16(), Interface: uint32(on.Index)}
	on.check(unix.SetsockoptIPv6Mreq(s.fd, unix.IPPROTO_IPV6, unix.IPV6_JOIN_GROUP, req), "join a group on")
}

func (s *Sink) count(data []byte, _ int, control []unix.SocketControlMessage, _ unix.Sockaddr) {
	const longestStream = 1 << 28
	s.received.Packets++
	if len(control) > 0 {
		s.received.WithOptions++
	}
	if len(data) < udpHead || !bytes.Equal(data[udpHead:], pattern[udpHead:len(data)]) || binary.BigEndian.Uint32(data[4:]) > longestStream {
		s.received.Corrupt++
		return
	}
	stream, number := binary.BigEndian.Uint32(data), int(binary.BigEndian.Uint32(data[4:]))
	seen := s.seen[stream]
	switch {
	case number >= len(seen):
		seen = append(seen, make([]bool, number+1-len(seen))...)
		s.seen[stream] = seen
	case seen[number]:
		s.received.Duplicates++
	default:
		s.received.Reordered++
	}
	seen[number] = true
}

// reach waits until a stream has got as far as a number, or ctx ends.
func (s *Sink) reach(ctx context.Context, stream uint32, number int) error {
	for deadline := time.Now().Add(Patience()); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		var newest int
		s.current(func() { newest = len(s.seen[stream]) })
		if newest >= number || ctx.Err() != nil {
			return nil
		}
	}
	return errors.New("it no longer reaches the sink that it follows")
}

// Stats returns what has arrived by now.
func (s *Sink) Stats() (r Received) {
	s.current(func() { r = s.received })
	return r
}

// Wait waits until at least so many datagrams have arrived.
func (s *Sink) Wait(packets uint64) Received {
	s.t.Helper()
	if !poll(s.t, func() bool { return s.Stats().Packets >= packets }) {
		s.t.Fatalf("the sink at %v has %+v, and not %d packets", s.Addr, s.Stats(), packets)
	}
	return s.Stats()
}
