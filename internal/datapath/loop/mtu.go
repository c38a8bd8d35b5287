package loop

import (
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/wire/option"
)

const (
	// pathLifetime is how long a path's MTU is believed (RFC 8201, section 4).
	pathLifetime = 10 * time.Minute

	// Each loop sends this many Packet Too Big messages a second, and this many at once.
	tooBigRate  = 200
	tooBigBurst = 50
)

// pathMTUs remembers the MTUs that routers further on have reported for marked
// packets, so that a packet that fits only without the option goes without it.
// An entry packs a hash of the destination (20 bits), the MTU (16), and the
// second at which it expires (28). A clash only forgets an entry. The kernel's path reads them too.
type pathMTUs bpf.PathMTUs

func (p *pathMTUs) slot(dst *option.Address) (entry *uint64, tag uint64) {
	hash := option.HashAddress(dst)
	return &p[hash>>52], hash >> 32 & (1<<20 - 1)
}

func (p *pathMTUs) learn(dst *option.Address, mono int64, mtu int) {
	entry, tag := p.slot(dst)
	mtu = p.limit(dst, mono, max(mtu, option.MinMTU))
	atomic.StoreUint64(entry, tag<<44|uint64(mtu)<<28|uint64((mono+int64(pathLifetime))/1e9))
}

// limit returns the lesser of link and the path's MTU.
func (p *pathMTUs) limit(dst *option.Address, mono int64, link int) int {
	entry, tag := p.slot(dst)
	if e := atomic.LoadUint64(entry); e>>44 == tag && int64(e&(1<<28-1))*1e9 > mono {
		return min(link, int(e>>28&0xFFFF))
	}
	return link
}

// A route can have a lower MTU than its interface. A table may be too large to
// follow, so the loops ask about each destination that long packets go to.
const (
	askedSlots = 1024
	// askAgain is a power of two of nanoseconds: about 8 s.
	askAgain = 33
)

// RouteQuestion asks for the MTU of the route to Dst by an interface.
type RouteQuestion struct {
	Ifindex uint32
	Dst     option.Address
}

// askRoute has the route's MTU put into l.paths, unless it has just asked for that.
func (l *loop) askRoute(ifindex uint32, dst *option.Address) {
	hash := option.HashAddress(dst)
	slot, question := &l.asked[hash>>32%askedSlots], hash+uint64(ifindex)<<32+uint64(l.mono>>askAgain)
	if *slot != question && l.ask(RouteQuestion{ifindex, *dst}) {
		*slot = question
	}
}

// ask reports whether there was room for the question.
func (s *shared) ask(q RouteQuestion) bool {
	if len(s.routeQuestions) == cap(s.routeQuestions) {
		return false
	}
	select {
	case s.routeQuestions <- q:
		return true
	default:
		return false
	}
}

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

// icmpSender is one loop's rate limit and buffers for Packet Too Big.
type icmpSender struct {
	paidUntil int64
	to        unix.SockaddrInet6
	message   option.ErrorMessage
}

// tooBig tells the sender of packet to keep within mtu. It is sent before the
// packet goes on, since TCP ignores one about data that has been acknowledged.
func (l *loop) tooBig(packet option.IP, mtu int) {
	const cost = int64(time.Second / tooBigRate)
	s := &l.icmp
	s.to.Addr = *packet.Src()
	// Below the minimum MTU there is nothing to ask of the sender.
	if mtu < option.MinMTU || !packet.HasSender() || s.paidUntil > l.mono+tooBigBurst*cost {
		return
	}
	s.paidUntil = max(s.paidUntil, l.mono) + cost
	if unix.Sendto(l.icmpSocket, s.message.TooBig(packet, mtu), 0, &s.to) == nil {
		l.counters.tooBig.Add(1)
	}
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
			dst = quote.Dst()
		}
		l.paths.learn(dst, l.mono, mtu)
		if inner := q.Carrier(quote, l.machine.isOwnTunnel).Inner(q); inner != 0 {
			// The outer header is ours, so the error is addressed to us; pass it on (RFC 2473, section 8).
			if q.Parse(quote[inner:], l.settings.MonitorType); q.Adapts() {
				mtu -= inner
			}
			l.tooBig(quote[inner:], max(mtu, option.MinMTU))
			return
		}
	}
	if f.meta().Flags&bpf.FlagPassing == 0 {
		// A source has now learned the MTU, and leaves unmarked the packets that have no room. Another node cannot.
		f.move(p.Correct(ip, q, q.Adapts() || len(l.flows.Lengths()) == 0))
		l.counters.corrected.Add(1)
	}
}
