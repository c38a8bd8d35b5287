package loop

import (
	"sync/atomic"
	"time"

	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/wire/option"
)

// pathLifetime is how long a path's MTU is believed (RFC 8201, section 4).
const pathLifetime = 10 * time.Minute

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
	mtu = p.limit(dst, mono, max(mtu, option.LeastMTU(option.Is4(dst))))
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
