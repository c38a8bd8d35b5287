package bpf

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"

	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/timesync"
)

// readBatch is the number of flows that one system call reads.
const readBatch = 1024

// Stats count packets since the programs were loaded.
type Stats struct {
	// Why packets that nftables steered went back unmarked.
	Jumbo, Jumbogram, Malformed, LongChain, AlreadyMarked, Overload, Stalled, Fragile, Blocked uint64

	Marked, Unmatched, Transit, Ended, LeftOn, Foreign, Untracked, Dropped uint64
}

// Stats sums the programs' counters over the CPUs.
func (p *Programs) Stats() (Stats, error) {
	var s Stats
	for key, sum := range [...]*uint64{
		altmarkStatSTAT_JUMBO: &s.Jumbo, altmarkStatSTAT_JUMBOGRAM: &s.Jumbogram, altmarkStatSTAT_MALFORMED: &s.Malformed,
		altmarkStatSTAT_LONG_CHAIN: &s.LongChain, altmarkStatSTAT_ALREADY_MARKED: &s.AlreadyMarked,
		altmarkStatSTAT_OVERLOAD: &s.Overload, altmarkStatSTAT_STALLED: &s.Stalled, altmarkStatSTAT_TRANSIT: &s.Transit,
		altmarkStatSTAT_ENDED: &s.Ended, altmarkStatSTAT_LEFT_ON: &s.LeftOn, altmarkStatSTAT_FOREIGN: &s.Foreign,
		altmarkStatSTAT_FRAGILE: &s.Fragile, altmarkStatSTAT_MARKED: &s.Marked, altmarkStatSTAT_UNMATCHED: &s.Unmatched,
		altmarkStatSTAT_UNTRACKED: &s.Untracked, altmarkStatSTAT_DROPPED: &s.Dropped, altmarkStatSTAT_BLOCKED: &s.Blocked,
	} {
		var values []uint64
		if err := p.collection.Maps[altmarkMapStats].Lookup(uint32(key), &values); err != nil {
			return s, fmt.Errorf("read the kernel's counters: %w", err)
		}
		for _, v := range values {
			*sum += v
		}
	}
	return s, nil
}

type sampleKey struct {
	flow   altmarkFlowKey
	period int64
}

// counts is the state of the one goroutine that reads the flows.
type counts struct {
	keys    []altmarkFlowKey
	values  []altmarkFlow
	samples map[sampleKey][]meter.Sample
	// exits has the cells that hold only a further exit of a transit count.
	exits []meter.Cell
	// spoilt has the periods that may have lost packets with a deleted flow.
	spoilt []periodKey
}

type periodKey struct{ ms, period uint32 }

// Read returns the cells of period n, and deletes the flows of that length whose
// newest period is before keepFrom. whole is false if some of the period's
// packets may be missing: they have been overwritten, or came as their flow was deleted.
// It adds to pending the AltMark flows that have begun to end here in periods of another length.
func (p *Programs) Read(length time.Duration, n, keepFrom int64, pending *meter.Pending) (cells meter.Cells, whole bool, err error) {
	ms := uint32(length.Milliseconds())
	c := &p.counts
	c.spoilt = slices.DeleteFunc(c.spoilt, func(k periodKey) bool { return k.ms == ms && int32(k.period-uint32(n)) < 0 })
	if atomic.LoadUint32(&p.shared.Entries) == 0 {
		return cells, c.intact(ms, n), nil
	}
	if c.keys == nil {
		c.keys, c.values, c.samples = make([]altmarkFlowKey, readBatch), make([]altmarkFlow, readBatch), map[sampleKey][]meter.Sample{}
	}
	for key := range c.samples {
		if key.flow.PeriodMs == ms && (key.period < n || key.period > n+3) {
			delete(c.samples, key)
		}
	}
	for s := (altmarkSample{}); p.collection.Maps[altmarkMapSamples].LookupAndDelete(nil, &s) == nil; {
		key := sampleKey{s.Key, int64(s.Period)}
		c.samples[key] = append(c.samples[key], meter.Sample{At: s.Time})
	}

	// The reading may be late, and take long. Periods yet further on are from before a step of the clock.
	const ahead = 1024
	now := timesync.Monotonic() + p.Base()
	keep := span{uint32(keepFrom), uint32(max(n, timesync.Period(now, length)) + ahead)}
	whole, c.exits = true, c.exits[:0]
	flows := p.collection.Maps[altmarkMapFlows]
	var idle []altmarkFlowKey
	for cursor, more := new(ebpf.MapBatchCursor), true; more; {
		got, err := flows.BatchLookup(cursor, c.keys, c.values, nil)
		if more = err == nil; !more && !errors.Is(err, ebpf.ErrKeyNotExist) {
			return cells, false, fmt.Errorf("read the kernel's counts: %w", err)
		}
		for i, key := range c.keys[:got] {
			f := &c.values[i]
			if key.PeriodMs != ms {
				if hasBegun(&key, f, now) {
					pending.Add(record.KeyOf(key.Flow).ID)
				}
				continue
			}
			if cell := &f.Cells[n&3]; cell.Period == uint32(n) {
				p.convert(&cells, key, f, n)
			} else if cell.Period == uint32(n+4) {
				whole = false
			} else if keep.isIdle(f) {
				idle = append(idle, key)
			}
		}
	}
	c.addExits(&cells)
	for _, key := range idle {
		p.deleteIfIdle(key, keep)
	}
	return cells, whole && c.intact(ms, n), nil
}

func (c *counts) intact(ms uint32, n int64) bool {
	return !slices.Contains(c.spoilt, periodKey{ms, uint32(n)})
}

// deleteIfIdle looks once more, since the flow may have come back during the
// reading. If it does so between that look and the deletion, its periods are spoilt.
func (p *Programs) deleteIfIdle(key altmarkFlowKey, keep span) {
	flows := p.collection.Maps[altmarkMapFlows]
	var f altmarkFlow
	if flows.Lookup(&key, &f) != nil || !keep.isIdle(&f) || flows.LookupAndDelete(&key, &f) != nil {
		return
	}
	atomic.AddUint32(&p.shared.Entries, ^uint32(0))
	for i := range f.Cells {
		if period := f.Cells[i].Period; keep.has(period) {
			p.counts.spoilt = append(p.counts.spoilt, periodKey{key.PeriodMs, period})
		}
	}
}

// span is a range of periods, which wrap as the kernel's do.
type span struct{ first, last uint32 }

func (s span) has(period uint32) bool { return period-s.first <= s.last-s.first }

// isIdle reports whether f has had packets, but none in the span. A flow with no period at all is being made.
func (s span) isIdle(f *altmarkFlow) (idle bool) {
	for i := range f.Cells {
		period := f.Cells[i].Period
		if s.has(period) {
			return false
		}
		idle = idle || period != 0
	}
	return idle
}

// convert adds the entry's cell of period n to cells, or to the further exits.
func (p *Programs) convert(cells *meter.Cells, key altmarkFlowKey, f *altmarkFlow, n int64) {
	c, from := &p.counts, &f.Cells[n&3]
	flow, detail := record.KeyOf(key.Flow), uint32(key.Flow>>altmarkDetailDETAIL_SHIFT)
	misrouted := func(why string) {
		*cells.Append() = meter.Cell{Key: flow, Role: record.End, Sender: f.Sender, More: &meter.More{Flaw: &record.Flaw{Kind: record.Misrouted, Detail: why}}}
	}
	switch altmarkRole(key.Role) {
	case altmarkRoleROLE_EXIT:
		c.exits = append(c.exits, meter.Cell{Key: flow, Role: record.Transit, Exit: exitOf(detail), Left: from.Packets})
	case altmarkRoleROLE_STRAYED:
		misrouted(fmt.Sprintf("packets left by interface %s, which is in neither node.core nor node.edge", p.LinkName(int(detail))))
	case altmarkRoleROLE_REASSEMBLED:
		misrouted("netfilter joined fragments before they were seen to end")
	default:
		if from.Packets == 0 && from.Late == 0 {
			return // the packet that opened the cell went to a loop after all
		}
		to := cells.Append()
		*to = meter.Cell{
			Key: flow, Role: record.Role(key.Role), Sender: f.Sender, Multicast: f.Multicast != 0, Exit: exitOf(from.Exit), Left: uint64(from.Left),
			Packets: from.Packets, Octets: from.Octets, Late: uint64(from.Late), HopMin: from.HopMin, HopMax: from.HopMax,
			First: from.First, Last: from.Last, SumLo: from.SumLo, SumHi: from.SumHi, Sample: meter.Sample{At: from.Sample},
		}
		if to.Role == record.TransitEgress || to.Role == record.Source {
			to.Exit, to.Left = exitOf(detail), from.Packets
		}
		if from.Samples > 1 {
			rest := c.samples[sampleKey{key, n}]
			to.More = &meter.More{Samples: rest, Unmatched: len(rest) != int(from.Samples)-1 || from.Samples > record.MaxSamples}
		}
	}
}

func exitOf(kernel uint32) uint32 {
	switch altmarkDetail(kernel) {
	case altmarkDetailEXIT_ENDED:
		return meter.EndedExit
	case altmarkDetailEXIT_UNKNOWN:
		return meter.UnknownExit
	default:
		return kernel
	}
}

func kernelExit(exit uint32) uint32 {
	if exit == meter.UnknownExit {
		return uint32(altmarkDetailEXIT_UNKNOWN)
	}
	return exit
}

// hasBegun reports whether an AltMark flow has begun to end here, in a period that is still open at the instant.
func hasBegun(key *altmarkFlowKey, f *altmarkFlow, now int64) bool {
	if altmarkRole(key.Role) != altmarkRoleROLE_END || record.KeyOf(key.Flow).Origin != 0 {
		return false
	}
	length := time.Duration(key.PeriodMs) * time.Millisecond
	oldest := timesync.Period(now-int64(length/2), length)
	for n := oldest; n <= oldest+2; n++ {
		if f.Cells[n&3].Period == uint32(n) {
			return f.Cells[(n-1)&3].Period != uint32(n-1)
		}
	}
	return false
}

// addExits adds the further exits of the flows that have a transit count. A
// packet can also leave without having been counted, as when the node itself marked it.
func (c *counts) addExits(cells *meter.Cells) {
	if len(c.exits) == 0 {
		return
	}
	arrived := make(map[record.FlowKey]bool, len(c.exits))
	for i := range c.exits {
		arrived[c.exits[i].Key] = false
	}
	for cell := range cells.All {
		if _, wanted := arrived[cell.Key]; wanted && cell.Role == record.Transit {
			arrived[cell.Key] = true
		}
	}
	for i := range c.exits {
		if arrived[c.exits[i].Key] {
			*cells.Append() = c.exits[i]
		}
	}
}
