package loop

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/wire/option"
)

// Each loop sends this many ICMPv6 errors a second, and this many at once.
const errorRate, errorBurst = 200, 50

// openICMP opens a socket that only sends.
func openICMP() (int, error) {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_ICMPV6)
	if err != nil {
		return -1, fmt.Errorf("open an ICMPv6 socket (this needs IPv6 and CAP_NET_RAW): %w", err)
	}
	var blockAll unix.ICMPv6Filter
	for i := range blockAll.Data {
		blockAll.Data[i] = 1<<32 - 1
	}
	_ = unix.SetsockoptICMPv6Filter(fd, unix.SOL_ICMPV6, unix.ICMPV6_FILTER, &blockAll) // without it, an unread queue fills
	return fd, nil
}

// icmpSender is one loop's rate limit and buffers for its errors.
type icmpSender struct {
	paidUntil int64
	to        unix.SockaddrInet6
	message   option.ErrorMessage
}

// tooBig tells the sender of packet, which lies in f, to keep within mtu. It is sent before
// the packet goes on, since TCP ignores one about data that has been acknowledged.
func (l *loop) tooBig(f *frame, packet option.IP, mtu int) {
	// Below the minimum MTU there is nothing to ask of the sender.
	if mtu >= option.MinMTU && l.mayTell(packet) && l.tell(f, l.icmp.message.TooBig(packet, mtu)) {
		l.counters.tooBig.Add(1)
	}
}

// mayTell reports whether an error may go to the packet's sender, and addresses it if so.
func (l *loop) mayTell(packet option.IP) bool {
	const cost = int64(time.Second / errorRate)
	s := &l.icmp
	if !packet.HasHeader() || !packet.HasSender() || s.paidUntil > l.mono+errorBurst*cost {
		return false
	}
	s.to.Addr, s.paidUntil = packet.Src(), max(s.paidUntil, l.mono)+cost
	return true
}

// tell sends an error by the VRF of f's interface, as the sender's replies would go.
func (l *loop) tell(f *frame, message []byte) bool {
	var control []byte
	if vrf := l.linkOf(f.meta().Ifindex).VRF; vrf != 0 {
		control = unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: vrf})
	}
	return unix.Sendmsg(l.icmpSocket, message, control, &l.icmp.to, 0) == nil
}

// correct deals with an ICMPv6 error that quotes a marked packet, as it leaves the domain.
func (l *loop) correct(f *frame) {
	p, q, ip := &l.packet, &l.inner, f.ip()
	p.Parse(ip, l.settings.MonitorType)
	quote := option.IP(p.Quote(ip))
	if q.Parse(quote, l.settings.MonitorType); !q.Marked() {
		return
	}
	mtu := p.TooBig(ip)
	if mtu != 0 {
		// The destination changes at each segment, so the source could not find it again.
		dst := q.LastSegment(quote)
		if dst == nil {
			dst = new(quote.Dst())
		}
		l.paths.learn(dst, l.mono, mtu)
	}
	if inner := q.Carrier(quote, l.machine.isOwnTunnel).Inner(q); inner != 0 {
		l.relay(f, quote[inner:], mtu, inner)
	} else if f.meta().Flags&bpf.FlagPassing == 0 {
		// A source has now learned the MTU, and leaves unmarked the packets that have no room. Another node cannot.
		f.move(p.Correct(ip, q, q.Adapts() || len(l.flows.Lengths()) == 0))
		l.counters.corrected.Add(1)
	}
}

// relay passes an error about one of the node's outer headers, of a size, on to the sender of
// the packet within (RFC 2473, section 8.2). mtu is 0 unless the error is a Packet Too Big.
func (l *loop) relay(f *frame, packet option.IP, mtu, size int) {
	l.inner.Parse(packet, l.settings.MonitorType)
	switch {
	case mtu != 0 && l.inner.Adapts():
		l.tooBig(f, packet, max(mtu-size, option.MinMTU))
	case mtu != 0:
		l.tooBig(f, packet, max(mtu, option.MinMTU))
	case !packet.Multicast() && l.mayTell(packet) && l.tell(f, l.icmp.message.Unreachable(packet)):
		l.counters.corrected.Add(1)
	}
}
