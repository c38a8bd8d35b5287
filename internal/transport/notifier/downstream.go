package notifier

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/notify"
)

// downstream turns this node's counts into entries for the flows' sources. It
// cannot see a flow's model, so it does that for every flow.
type downstream struct {
	config *config.Agent
	outbox *outbox
	stats  *Stats

	tracks map[time.Duration]map[record.FlowKey]*track
	count  int // of tracks
}

// track is a flow that has had packets here of late.
type track struct {
	newest  int64 // the newest period with packets
	details []notify.Detail
	pairing *notify.Pairing // on a reverse flow that this node is the source of
	sender  netip.Addr
	// credit is the number of notifications that sender may still get. Each
	// packet earns one, so a forged source address amplifies nothing.
	credit uint64
	ended  ended
}

func newDownstream(o *outbox, s *Stats) *downstream {
	return &downstream{outbox: o, stats: s, tracks: map[time.Duration]map[record.FlowKey]*track{}}
}

func saturate(n uint64) uint32 { return uint32(min(n, math.MaxUint32)) }

// report queues a period's entries.
func (d *downstream) report(now int64, r *record.Report, results []record.Result) {
	p, counts := r.Progress, make(map[record.FlowKey][]record.Count, len(r.Counts))
	for _, c := range r.Counts {
		counts[c.Key] = append(counts[c.Key], c)
	}
	b := batch{downstream: d, now: now, progress: p, averaged: averagedBefore(&p, results), reporter: &notify.Reporter{
		Node: p.Node, Length: p.Length, Interval: d.config.Notify.Interval, Instance: p.Instance, Flaw: p.Flaw,
		Partial: p.Partial, Stepped: p.Stepped, CanEnd: p.CanEnd, OwnDrops: saturate(p.OwnDrops), Clock: p.Clock,
	}}
	if d.tracks[p.Length] == nil {
		d.tracks[p.Length] = map[record.FlowKey]*track{}
	}
	tracks := d.tracks[p.Length]
	// A reverse flow goes where its forward flow does, so it comes second.
	// Counts of 0 come last: they matter least when the rate limit bites.
	for _, reverse := range []bool{false, true} {
		for key, all := range counts {
			i := slices.IndexFunc(all, func(c record.Count) bool { return c.Role == record.Source })
			if i < 0 && !reverse {
				b.seen(tracks, key, all)
			} else if i >= 0 && reverse && all[i].Flow != nil && all[i].Flow.ReverseOf != nil {
				b.seen(tracks, key, all[i:i+1])
			}
		}
	}
	for key, t := range tracks {
		if t.newest == p.Period {
			continue
		}
		if idle := p.Period - t.newest; idle > 0 && idle <= record.Linger(p.Length) {
			b.idle(key, t)
			continue
		}
		d.count--
		delete(tracks, key)
	}
}

// batch is the work on one report.
type batch struct {
	*downstream
	now      int64
	progress record.Progress
	reporter *notify.Reporter
	averaged map[record.FlowKey]*record.Result
}

func (b *batch) entry(key record.FlowKey, packets uint64) notify.Entry {
	return notify.Entry{Reporter: b.reporter, ID: key.ID, Period: uint32(b.progress.Period), Packets: &packets}
}

func (b *batch) seen(tracks map[record.FlowKey]*track, key record.FlowKey, counts []record.Count) {
	t, known := tracks[key]
	if !known {
		if b.count >= b.config.Node.MaxFlows {
			b.stats.Drop(DropFull, len(counts))
			return
		}
		t = &track{}
		tracks[key] = t
		b.count++
	}
	t.newest, t.details, t.pairing = b.progress.Period, t.details[:0], nil
	var roles notify.Roles
	var packets uint64
	for _, c := range counts {
		roles, packets = roles.With(c.Role), max(packets, c.Packets+c.Late)
		if c.Sender.IsValid() {
			t.sender = c.Sender
		}
	}
	t.credit = min(t.credit+packets, uint64(2*record.Linger(b.progress.Length)+4))

	var entries []notify.Entry
	for _, c := range counts {
		detail := notify.Detail{Role: c.Role, Roles: roles, Multicast: c.Multicast, HopMin: c.HopMin, HopMax: c.HopMax}
		t.details = append(t.details, detail)
		detail.Late, detail.Octets, detail.First, detail.Last, detail.Mean = saturate(c.Late), c.Octets, c.First, c.Last, c.Mean
		e := b.entry(key, c.Packets)
		e.Detail, e.Samples, e.Order, e.Flaw = &detail, c.Samples, c.Order, c.Flaw
		if c.Role != record.Source { // a reverse flow has no segments, and little room
			e.Exits = c.Exits
		} else {
			t.pairing = &notify.Pairing{Forward: *c.Flow.ReverseOf, Single: c.Flow.Single}
			e.Pairing = t.pairing
		}
		if c.Role == record.End && c.Carried != nil {
			entries = append(entries, b.withEndFigures(t, &c, e)...)
		} else {
			entries = append(entries, e)
		}
	}
	b.queue(key, t, entries, false)
	// A source cannot miss a node that it has never heard, so the first word is said twice.
	if !known {
		b.queue(key, t, entries, true)
	}
}

func (b *batch) idle(key record.FlowKey, t *track) {
	entries := make([]notify.Entry, len(t.details))
	for i, detail := range t.details {
		entries[i] = b.entry(key, 0)
		entries[i].Detail, entries[i].Pairing = &detail, t.pairing
	}
	b.queue(key, t, entries, false)
}

// usable refuses the addresses that a forger could use to reach this machine's
// own services, or many hosts at once.
func usable(a netip.Addr) bool { return a.IsGlobalUnicast() && !a.Is4In6() }

func (b *batch) queue(key record.FlowKey, t *track, entries []notify.Entry, repeat bool) {
	forward, payer := key, t
	if t.pairing != nil {
		forward, payer = t.pairing.Forward, nil
		for _, tracks := range b.tracks {
			if f := tracks[forward]; f != nil && f.pairing == nil {
				payer = f
			}
		}
	}
	it := item{target: target{origin: key.Origin}}
	if it.addr, it.configured = b.config.Notify.Sources[forward.Origin]; !it.configured {
		if payer == nil || payer.credit == 0 {
			return
		}
		payer.credit--
		if it.addr = payer.sender; !usable(it.addr) {
			b.stats.Drop(DropAddress, len(entries))
			return
		}
	}
	if t.pairing != nil || t.details[0].Roles.Has(record.End) {
		it.forward = &forward
	}
	for _, it.entry = range entries {
		if repeat {
			b.outbox.repeat(b.now, it)
		} else {
			b.outbox.add(it)
		}
	}
}
