package datapath

import (
	"slices"
	"time"

	"github.com/altmark/altmark/internal/datapath/gaps"
	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/timesync"
)

// A reading waits half a period for packets on their way to a loop, within these
// limits. A virtual machine's host can stop the CPU that has them for 100 ms.
const minPatience, maxPatience = 50 * time.Millisecond, 250 * time.Millisecond

// Reading is a period's counts, as the loops and the kernel have them.
type Reading struct {
	loops  []meter.Cells
	kernel meter.Cells
	unsent meter.Cells
	// blocked, like unsent, has cells with a flaw and no packets.
	blocked meter.Cells
	Period  int64
	// Pending is as in [record.Progress].
	Pending []uint32
}

// Cells yields the cells, several for a flow where several CPUs saw it.
func (r *Reading) Cells(yield func(*meter.Cell) bool) {
	for _, b := range append(slices.Clip(r.loops), r.kernel, r.unsent, r.blocked) {
		for c := range b.All {
			if !yield(c) {
				return
			}
		}
	}
}

// Release empties the reading, and frees its cells.
func (r *Reading) Release() {
	for i := range r.loops {
		r.loops[i].Release()
	}
	r.kernel.Release()
	r.unsent.Release()
	r.blocked.Release()
	*r = Reading{}
}

// Read brings r, which is empty or an earlier reading of the same period, up
// to date with period n. Its counts mean nothing until Judge has had the
// receipt. One goroutine at a time may call it.
func (e *Engine) Read(r *Reading, length time.Duration, n int64) Receipt {
	r.Period = n
	// A period's packets can arrive from half a period before it to half a period after.
	rc := Receipt{period: n, length: length, opens: n*int64(length) - int64(length/2) - e.kernel.Base()}
	rc.previous, rc.began = e.readAt, timesync.Monotonic()
	e.readAt = rc.began
	deadline := time.Now().Add(min(max(length/2, minPatience), maxPatience))
	r.loops, rc.behind = e.loops.Take(r.loops, length, n, deadline)
	var pending meter.Pending
	e.loops.AddPending(&pending, length)
	r.kernel.Release()
	cells, whole, err := e.kernel.Read(length, n, n-int64(e.loops.Settings().FlowTimeout/length)-1, &pending)
	if r.kernel, r.Pending = cells, pending.IDs(); err != nil {
		e.log.Error("a period is incomplete", "period", n, "err", err)
	}
	if e.offload != nil {
		e.offload.Label(&r.kernel, length, meter.Epoch(n, length)-e.kernel.Base())
	}
	r.unsent.Release()
	r.unsent = e.unsent.Read(length, n)
	r.blocked.Release()
	r.blocked = e.blocked.Read(length, n*int64(length)-e.kernel.Base())
	switch rc.ended = timesync.Monotonic(); {
	case rc.ended >= rc.opens+4*int64(length):
		rc.partial = gaps.ReadTooLate // a loop keeps four periods, so the next with this place may have begun
	case !whole:
		rc.partial = gaps.KernelMissed
	}
	return rc
}

// Lengths returns the period lengths that this node marks or has seen.
func (e *Engine) Lengths() []time.Duration {
	return slices.Concat(e.kernel.Seen(), *e.lengths.Load(), e.flows.Current().Lengths())
}
