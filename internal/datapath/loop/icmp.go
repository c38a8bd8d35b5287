package loop

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/wire/option"
)

// Each loop sends this many ICMP errors a second, and this many at once.
const errorRate, errorBurst = 200, 50

// icmpSockets only send.
type icmpSockets struct{ six, four int }

func openICMP() (s icmpSockets, err error) {
	const kind = unix.SOCK_RAW | unix.SOCK_CLOEXEC | unix.SOCK_NONBLOCK
	if s.six, err = unix.Socket(unix.AF_INET6, kind, unix.IPPROTO_ICMPV6); err != nil {
		return s, fmt.Errorf("open an ICMPv6 socket (this needs IPv6 and CAP_NET_RAW): %w", err)
	}
	if s.four, err = unix.Socket(unix.AF_INET, kind, unix.IPPROTO_ICMP); err != nil {
		return s, errors.Join(fmt.Errorf("open an ICMP socket: %w", err), unix.Close(s.six))
	}
	for _, fd := range []int{s.six, s.four} {
		// Without a filter that takes nothing, an unread queue fills.
		_ = unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET}})
	}
	return s, nil
}

func (s icmpSockets) close() error { return errors.Join(unix.Close(s.six), unix.Close(s.four)) }

// icmpSender is one loop's rate limit and buffer for its errors.
type icmpSender struct {
	paidUntil int64
	message   option.ErrorMessage
}

// tooBig tells the sender of packet, which lies in f, to keep within mtu. It is sent before
// the packet goes on, since TCP ignores one about data that has been acknowledged.
func (l *loop) tooBig(f *frame, packet option.IP, mtu int) {
	// Below the minimum MTU there is nothing to ask of the sender.
	if mtu >= packet.LeastMTU() && l.mayTell(packet) && l.tell(f, packet, l.icmp.message.TooBig(packet, mtu)) {
		l.counters.tooBig.Add(1)
	}
}

// mayTell reports whether an error may go to the packet's sender.
func (l *loop) mayTell(packet option.IP) bool {
	const cost = int64(time.Second / errorRate)
	s := &l.icmp
	if !packet.HasSender() || s.paidUntil > l.mono+errorBurst*cost {
		return false
	}
	s.paidUntil = max(s.paidUntil, l.mono) + cost
	return true
}

// tell sends an error about a packet by the VRF of f's interface, as the sender's replies would go.
func (l *loop) tell(f *frame, packet option.IP, message []byte) bool {
	vrf, to := l.linkOf(f.meta().Ifindex).VRF, packet.Src()
	if packet.Is4() {
		return unix.Sendmsg(l.icmpSockets.four, message, unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(vrf)}), &unix.SockaddrInet4{Addr: [4]byte(to[12:])}, 0) == nil
	}
	return unix.Sendmsg(l.icmpSockets.six, message, unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: vrf}), &unix.SockaddrInet6{Addr: to}, 0) == nil
}

// correct deals with an ICMP error that quotes a marked packet, as it leaves the domain.
func (l *loop) correct(f *frame) {
	p, q, ip := &l.packet, &l.inner, f.ip()
	p.Parse(ip, l.settings.MonitorType)
	quote := option.IP(p.Quote(ip))
	// An error of IPv4 may quote too little to show the mark.
	l.parse(q, quote)
	toTunnel := q.HasPorts && q.DstPort == l.settings.TunnelPort && l.machine.isOwnTunnel(quote.Endpoints())
	if !toTunnel && (!q.Marked() || q.InGeneve()) {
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
	} else if q.Marked() && f.meta().Flags&bpf.FlagPassing == 0 {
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
	case !packet.HasHeader() || l.inner.IsControlMessage(packet):
	case mtu != 0 && l.inner.Adapts():
		l.tooBig(f, packet, max(mtu-size, packet.LeastMTU()))
	case mtu != 0:
		l.tooBig(f, packet, max(mtu, packet.LeastMTU()))
	case !packet.Multicast() && l.mayTell(packet) && l.tell(f, packet, l.icmp.message.Unreachable(packet)):
		l.counters.corrected.Add(1)
	}
}
