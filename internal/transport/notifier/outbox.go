package notifier

import (
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/notify"
)

// The limits on datagrams a second. An address that is learned from packets
// may be a forger's victim, so it gets few.
const (
	configuredRate = 10000 // to one address in notify.sources
	learnedRate    = 100   // to the other addresses of one /64, or to another IPv4 address
	allLearnedRate = 1000  // to all the other addresses together
)

const (
	// maxQueued bounds the entries that wait for the interval to pass.
	maxQueued = 1 << 18
	// repeatAfter is the time between a flow's first notification and its repeat.
	repeatAfter = 30 * time.Millisecond
)

// target is where one notification goes. All its flows have one origin.
type target struct {
	addr       netip.Addr
	configured bool
	origin     uint32
}

// item is an entry on its way.
type item struct {
	target
	entry notify.Entry
	// forward, if set, names the flow whose reverse may carry the entry.
	forward *record.FlowKey
}

// outbox batches entries, and sends them within the rate limits.
type outbox struct {
	write   func(netip.AddrPort, []byte) error
	carrier Carrier
	stats   *Stats
	config  *config.Notify
	key     *notify.Key // nil in plain mode

	queue, repeats     []item
	flushed, repeatDue int64
	rides              map[record.FlowKey]*ride
	ridesDue           int64
	stamp              int64

	limits     map[netip.Prefix]*rate.Limiter
	allLearned *rate.Limiter
	pruned     int64
}

func newOutbox(write func(netip.AddrPort, []byte) error, carrier Carrier, s *Stats) *outbox {
	return &outbox{write: write, carrier: carrier, stats: s, rides: map[record.FlowKey]*ride{}, ridesDue: never}
}

func (o *outbox) configure(cfg *config.Notify, key *notify.Key) {
	o.config, o.key = cfg, key
	o.limits, o.allLearned = map[netip.Prefix]*rate.Limiter{}, o.limiter(allLearnedRate)
}

// limiter lets a whole interval's worth go at once.
func (o *outbox) limiter(perSecond int) *rate.Limiter {
	return rate.NewLimiter(rate.Limit(perSecond), int(float64(perSecond)*max(1, o.config.Interval.Seconds())))
}

func (o *outbox) add(it item) {
	if len(o.queue) >= maxQueued {
		o.stats.Drop(DropFull, 1)
		return
	}
	o.queue = append(o.queue, it)
}

// repeat sends an entry once more, soon and by UDP, whatever the interval.
func (o *outbox) repeat(now int64, it item) {
	if len(o.repeats) == 0 {
		o.repeatDue = now + int64(repeatAfter)
	}
	if len(o.repeats) < maxQueued {
		o.repeats = append(o.repeats, it)
	}
}

func (o *outbox) due() int64 {
	due := o.ridesDue
	if len(o.queue) > 0 {
		due = min(due, o.flushed+int64(o.config.Interval))
	}
	if len(o.repeats) > 0 {
		due = min(due, o.repeatDue)
	}
	return due
}

func (o *outbox) tick(now int64) {
	var byUDP []item
	if since := time.Duration(now - o.flushed); len(o.queue) > 0 && (since >= o.config.Interval || since < 0) {
		byUDP = slices.DeleteFunc(o.queue, func(it item) bool { return o.board(now, it) })
		o.queue, o.flushed = nil, now
	}
	if len(o.repeats) > 0 && (now >= o.repeatDue || now < o.repeatDue-int64(repeatAfter)) {
		byUDP, o.repeats = append(byUDP, o.repeats...), nil
	}
	o.send(now, append(byUDP, o.stepRides(now)...))
	if since := time.Duration(now - o.pruned); since > time.Second || since < 0 {
		o.pruned = now
		for prefix, l := range o.limits {
			if l.TokensAt(time.Unix(0, now)) >= float64(l.Burst()) {
				delete(o.limits, prefix)
			}
		}
	}
}

func (o *outbox) close(now int64) {
	for forward, r := range o.rides {
		o.queue = append(o.queue, o.alight(forward, r)...)
	}
	o.send(now, o.queue)
}

func (o *outbox) send(now int64, items []item) {
	var order []target
	batches := map[target][]notify.Entry{}
	for _, it := range items {
		if batches[it.target] == nil {
			order = append(order, it.target)
		}
		batches[it.target] = append(batches[it.target], it.entry)
	}
	for _, to := range order {
		rest := batches[to]
		for len(rest) > 0 && o.allow(time.Unix(0, now), to) {
			payload, n := o.pack(now, to.origin, rest, notify.MaxDatagram)
			if err := o.write(netip.AddrPortFrom(to.addr, o.config.Port), payload); err != nil {
				o.stats.fail(err, n)
			} else {
				o.stats.send(true)
			}
			rest = rest[n:]
		}
		if len(rest) > 0 {
			o.stats.Drop(DropRate, len(rest))
		}
	}
}

func (o *outbox) allow(now time.Time, to target) bool {
	bits, perSecond := 64, learnedRate
	if to.configured {
		bits, perSecond = 128, configuredRate
	}
	prefix := netip.PrefixFrom(to.addr.WithZone(""), min(bits, to.addr.BitLen())).Masked()
	l := o.limits[prefix]
	if l != nil && l.TokensAt(now) < 1 || !to.configured && !o.allLearned.AllowN(now, 1) {
		return false
	}
	if l == nil {
		l = o.limiter(perSecond)
		o.limits[prefix] = l
	}
	return l.AllowN(now, 1)
}

// pack encodes and seals as many entries as fit. Its stamps differ, so that a
// repeat is not taken for a replay.
func (o *outbox) pack(now int64, origin uint32, entries []notify.Entry, limit int) ([]byte, int) {
	if o.key == nil {
		return notify.Encode(origin, entries, limit)
	}
	payload, n := notify.Encode(origin, entries, limit-notify.SealLen)
	if n == 0 {
		return nil, 0
	}
	if o.stamp++; o.stamp < now || o.stamp > now+int64(time.Millisecond) {
		o.stamp = now
	}
	return o.key.Seal(payload, o.stamp), n
}
