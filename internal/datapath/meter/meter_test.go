package meter

import (
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/timesync"
)

func TestMeterAgreesWithTimesync(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	for _, length := range []time.Duration{100 * time.Millisecond, time.Second, time.Hour} {
		w, now := Meter{Length: length}, int64(1797746400e9)
		for range 10000 {
			now += []int64{1, -1, int64(length / 2), r.Int64N(int64(length)) - int64(length/3), -now % int64(length/2)}[r.IntN(5)]
			colour := r.IntN(2) == 0
			if w.Nearest(now, colour) != timesync.Nearest(now, length, colour) || w.Period(now) != timesync.Period(now, length) {
				t.Fatalf("at %d with %s", now, length)
			}
		}
	}
}

// However packets are spread over loops, the count is the same.
func TestLoopsAddUp(t *testing.T) {
	const length, n = time.Second, 1000
	r := rand.New(rand.NewPCG(5, 6))
	meters := []Meter{{Length: length}, {Length: length}, {Length: length}}
	slots := make([][3]Slot, 300)
	want := make([]record.Count, len(slots))
	sums := make([]int64, len(slots))
	for i := range int64(30000) {
		id, loop, hop := r.IntN(len(slots)), r.IntN(3), uint8(60+r.IntN(5))
		at := Epoch(n, length) + int64(length) + i*1000
		c := meters[loop].Find(&slots[id][loop], n)
		if c == nil {
			c = meters[loop].Open(&slots[id][loop], n)
			c.Key.ID, c.Role = uint32(id), record.Source
		}
		c.Add(uint64(at-Epoch(n, length)), 100, hop)
		w := &want[id]
		if w.Packets == 0 {
			*w = record.Count{Key: c.Key, Role: record.Source, First: at, HopMin: hop}
		}
		w.Packets, w.Octets, w.Last, w.HopMin, w.HopMax = w.Packets+1, w.Octets+100, at, min(w.HopMin, hop), max(w.HopMax, hop)
		sums[id] += at
		w.TotalPackets, w.TotalOctets, w.Mean = w.Packets, w.Octets, sums[id]/int64(w.Packets)
		if r.IntN(20) == 0 {
			c.AddSample(Sample{At: uint64(at - Epoch(n, length))})
			w.Samples = append(w.Samples, at)
		}
	}
	var cells []*Cell
	for i := range meters {
		taken := meters[i].Take(n)
		cells = slices.AppendSeq(cells, taken.All)
		if meters[i].Find(&slots[0][i], n) != nil {
			t.Fatal("a loop can still write to cells that were taken")
		}
	}
	ledger := Ledger{Length: length}
	for _, final := range []bool{false, true} { // the early reading must not add to the totals
		got := ledger.Counts(n, slices.Values(cells), final)
		slices.SortFunc(got, func(a, b record.Count) int { return int(a.Key.ID) - int(b.Key.ID) })
		if diff := cmp.Diff(want, got, cmpopts.EquateComparable(record.Count{}.Sender)); diff != "" {
			t.Fatal(diff)
		}
	}
	if next := ledger.Counts(n+1, slices.Values(cells), true)[0]; next.TotalPackets != 2*next.Packets {
		t.Errorf("totals do not run on: %+v", next)
	}
}

func TestMeanOfAnHourAt100Mpps(t *testing.T) {
	const packets = 3600 * 100e6
	// Doubling a cell gets there in 39 steps, through the same carry as Add's.
	c := new(Cell)
	c.Add(uint64(time.Hour), 64, 64)
	c.Add(uint64(5*time.Hour/2), 64, 64)
	for c.Packets < packets {
		c = c.merged(c)
	}
	sum := new(big.Int).Lsh(big.NewInt(int64(c.SumHi)), 64)
	if mean := c.count(0).Mean; mean != int64(7*time.Hour/4) || sum.BitLen() <= 64 {
		t.Errorf("the mean of %d packets is %s", c.Packets, time.Duration(mean))
	}
	c.SumLo = 1<<64 - 1
	before := c.SumHi
	if c.Add(1, 64, 64); c.SumHi != before+1 || c.SumLo != 0 {
		t.Error("Add lost its carry")
	}
}

func TestSequence(t *testing.T) {
	r := rand.New(rand.NewPCG(4737, 0))
	// The truth works on numbers that never wrap.
	var arrivals []int
	for n := range 300000 {
		if r.IntN(50) > 0 {
			arrivals = append(arrivals, n)
		}
		if r.IntN(200) == 0 {
			arrivals = append(arrivals, n)
		}
	}
	for range 3000 {
		i := r.IntN(len(arrivals) - 100)
		j := i + r.IntN(100)
		arrivals[i], arrivals[j] = arrivals[j], arrivals[i]
	}
	var s Sequence
	var got, want record.Order
	seen, next := map[int]bool{}, 0
	for _, n := range arrivals {
		if seen[n] {
			want.Duplicates++
		} else if n < next {
			want.Reordered++
		}
		seen[n], next = true, max(next, n+1)
		s.Add(uint16(n), int64(n/1000)+1, &got)
	}
	if got != want || want.Reordered == 0 || want.Duplicates == 0 {
		t.Errorf("got %+v, want %+v", got, want)
	}

	// A source that restarts begins again at 0.
	s, got = Sequence{}, record.Order{}
	for i, n := range []uint16{0, 1, 2, 3, 0, 1, 2, 3, 4} {
		s.Add(n, int64(1+i/4), &got)
	}
	if got != (record.Order{}) {
		t.Errorf("after a restart: %+v", got)
	}
}

func TestABurstOfDPacketsIsOneSample(t *testing.T) {
	const ms = uint64(time.Millisecond)
	var c Cell
	// A slow burst, another source's packet straight after it, and that source's next sample.
	for _, d := range [][2]uint64{{100 * ms, 1}, {103 * ms, 1}, {106 * ms, 1}, {107 * ms, 2}, {120 * ms, 2}} {
		c.Add(d[0], 100, 64)
		c.AddArrival(Sample{At: d[0]}, uint32(d[1]), time.Second)
	}
	if got, want := c.count(0).Samples, []int64{100e6, 107e6, 120e6}; !slices.Equal(got, want) {
		t.Errorf("the samples are %v, want %v", got, want)
	}
}
