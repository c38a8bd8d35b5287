package correlate

import (
	"cmp"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/timesync"
)

// delivery is a report on its way to the collector.
type delivery struct {
	at int64
	record.Report
	sent int // counts, of which some may be lost
}

// deliveries returns every agent's reports, in the order of their arrival.
func (w *network) deliveries() []delivery {
	var all []delivery
	for _, n := range w.nodes {
		if n.down == (spell{}) {
			all = w.appendReports(all, n, spell{0, never})
		} else {
			all = w.appendReports(w.appendReports(all, n, spell{0, n.down.from}), n, spell{n.down.to, never})
		}
	}
	slices.SortStableFunc(all, func(a, b delivery) int { return cmp.Compare(a.at, b.at) })
	return all
}

// appendReports adds the reports of one run of a node's agent. When that ends, it reports its open periods at once.
func (w *network) appendReports(all []delivery, n *simNode, life spell) []delivery {
	totals, instance := map[record.Role]uint64{}, w.Uint64()
	if w.old {
		instance = 0
	}
	ahead := n.offset / w.length
	for period := w.first - quietPeriods + ahead; period < w.first+w.busy+2*quietPeriods+ahead; period++ {
		if !life.touches(period, w.length, n.offset) {
			continue
		}
		readAt := (period+1)*w.length + w.dt
		d := delivery{Report: record.Report{Progress: w.progress(n, period)}}
		d.Instance = instance
		for role := record.Source; role.Valid(); role++ {
			stamps := slices.DeleteFunc(slices.Clone(n.seen[simKey{role, period}]), func(s stamp) bool { return !life.holds(s.at - n.offset) })
			blocked := role == record.Source && n.blocked.touches(period, w.length, n.offset)
			if len(stamps) == 0 && !blocked {
				continue
			}
			c := countOf(stamps, readAt)
			totals[role] += c.Packets
			c.Role, c.TotalPackets, c.TotalOctets = role, totals[role], 100*totals[role]
			if blocked {
				c.Flaw = &record.Flaw{Kind: record.LinkDown, Detail: "interface wan has no carrier"}
				if period%2 == 0 { // the correlator must treat both alike
					c.Flaw = &record.Flaw{Kind: record.Blocked, Detail: "the path drops Hop-by-Hop"}
				}
			}
			if w.old {
				c.Exits = nil
			}
			d.Counts = append(d.Counts, c)
		}
		transport := w.Int64N(20 * ms)
		if w.dt < w.length/2 {
			early := d
			early.at, early.Counts = readAt+transport-n.offset, nil
			for _, c := range d.Counts {
				if c.Late = 0; c.Packets > 0 {
					early.Counts = append(early.Counts, c)
				}
			}
			early.sent = len(early.Counts)
			all = append(all, early)
		}
		d.at, d.Final, d.sent = min(period*w.length+w.length*3/2-n.offset, life.to)+transport, true, len(d.Counts)
		if n.muteFrom <= period && period < n.muteTo {
			if d.Counts = d.Counts[min(1, d.sent):]; !n.holes {
				continue
			}
		}
		all = append(all, d)
	}
	return all
}

// progress is what a node knows of itself in a period.
func (w *network) progress(n *simNode, period int64) record.Progress {
	touched := func(s spell) bool { return s.touches(period, w.length, n.offset) }
	p := record.Progress{
		Node: n.id, Length: time.Duration(w.length), Period: timesync.Unwrap(uint32(period), w.first),
		CanEnd: n.role != record.Transit, Clock: n.clock, Partial: touched(n.down) || touched(n.stalled),
	}
	for _, t := range []int64{n.stepAt + n.offset, n.stepAt + n.stepTo} {
		p.Stepped = p.Stepped || n.stepAt != 0 && t >= period*w.length-w.length/2 && t <= period*w.length+w.length*3/2
	}
	if touched(n.dropping) {
		p.OwnDrops = 1
	}
	if touched(n.blind) {
		p.Flaw = &record.Flaw{Kind: record.Unseen, Detail: "another program runs first on wan"}
	}
	return p
}

func countOf(stamps []stamp, readAt int64) record.Count {
	c := record.Count{Key: voice}
	slices.SortFunc(stamps, func(a, b stamp) int { return cmp.Compare(a.at, b.at) })
	var sum int64
	for _, s := range stamps {
		if s.at >= readAt {
			c.Late++
			continue
		}
		c.Packets, c.Octets, c.HopMin, c.HopMax = c.Packets+1, c.Octets+100, min(cmp.Or(c.HopMin, s.hop), s.hop), max(c.HopMax, s.hop)
		c.First, c.Last = stamps[0].at, s.at
		sum += s.at - c.First
		c.Mean = c.First + sum/int64(c.Packets)
		if i, known := slices.BinarySearchFunc(c.Exits, s.exit, func(x record.Exit, id uint32) int { return cmp.Compare(x.ID, id) }); known {
			c.Exits[i].Packets++
		} else if s.exit != 0 {
			c.Exits = slices.Insert(c.Exits, i, record.Exit{ID: s.exit, Packets: 1})
		}
		if s.d {
			c.Samples = append(c.Samples, s.at)
		}
	}
	return c
}
