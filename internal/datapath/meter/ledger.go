package meter

import (
	"iter"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
)

// Point is a flow in one role.
type Point struct {
	Key  record.FlowKey
	Role record.Role
}

// Total is what a Ledger keeps of a Point.
type Total struct {
	Packets, Octets uint64
	Unmarked        uint64
	Last            int64 // the time of its last packet
	reading         uint32
	index           int32 // in that reading's cells
}

// Ledger turns the cells of one period length into counts with running totals.
type Ledger struct {
	Length  time.Duration
	totals  map[Point]*Total
	reading uint32
	entries []entry // kept for its memory
}

type entry struct {
	cell  *Cell
	total *Total
	exits []record.Exit
}

// Counts merges period n's cells into one count for each flow and role. The
// totals keep the period only if final is set, so it can be read again before that.
func (l *Ledger) Counts(n int64, cells iter.Seq[*Cell], final bool) []record.Count {
	if l.totals == nil {
		l.totals = map[Point]*Total{}
	}
	l.reading++
	entries := l.entries[:0]
	defer func() { l.entries = entries; clear(entries) }()
	for c := range cells {
		point := Point{c.Key, c.Role}
		t := l.totals[point]
		if t == nil {
			t = new(Total)
			l.totals[point] = t
		}
		if t.reading == l.reading {
			e := &entries[t.index]
			e.cell, e.exits = e.cell.merged(c), addExit(e.exits, c)
			continue
		}
		t.reading, t.index = l.reading, int32(len(entries))
		entries = append(entries, entry{c, t, addExit(nil, c)})
	}

	l.foldEnded(entries)

	counts := make([]record.Count, 0, len(entries))
	for _, e := range entries {
		if e.cell == nil {
			continue
		}
		counts = counts[:len(counts)+1]
		c, t := &counts[len(counts)-1], e.total
		*c = e.cell.count(Epoch(n, l.Length))
		c.Exits = finishExits(e.exits, c.Packets)
		c.TotalPackets, c.TotalOctets = t.Packets+c.Packets, t.Octets+c.Octets
		t.Last = max(c.Last, n*int64(l.Length))
		if final {
			t.Packets, t.Octets, t.Unmarked = c.TotalPackets, c.TotalOctets, t.Unmarked+c.Unmarked
		}
	}
	return counts
}

// foldEnded drops the cell of each transit count whose packets have all ended at
// the node. The node is then simply that flow's end, though it found out late,
// and the end's count gets the hop limits with which those packets arrived.
func (l *Ledger) foldEnded(entries []entry) {
	for i := range entries {
		e := &entries[i]
		if len(e.exits) != 1 || e.exits[0] != (record.Exit{ID: EndedExit, Packets: e.cell.Packets}) {
			continue
		}
		total := l.totals[Point{e.cell.Key, record.End}]
		if total == nil || total.reading != l.reading {
			continue
		}
		transit, end := e.cell, *entries[total.index].cell
		if end.HopMin+1 == transit.HopMin {
			end.HopMin++
		}
		end.HopMax = max(end.HopMax, transit.HopMax)
		entries[total.index].cell, e.cell = &end, nil
		if e.total.Packets == 0 {
			delete(l.totals, Point{transit.Key, transit.Role})
		}
	}
}

// Forget drops the totals for which drop is true.
func (l *Ledger) Forget(drop func(Point, *Total) bool) {
	for point, t := range l.totals {
		if drop(point, t) {
			delete(l.totals, point)
		}
	}
}

// All yields the totals.
func (l *Ledger) All(yield func(Point, *Total) bool) {
	for point, t := range l.totals {
		if !yield(point, t) {
			return
		}
	}
}
