package bpf

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/internal/wire/option"
	"github.com/altmark/altmark/internal/wire/option/packets"
)

// Each round, idle flows come back in period n+1 while the reading of n deletes them.
func TestFlowThatReturnsAsItIsDeletedIsCountedOrFlagged(t *testing.T) {
	const length, flows, rounds = time.Hour, 8, 2000
	b := newBench(t, Settings{Period: length})
	var all [flows][]byte
	for i := range all {
		all[i] = marked(packets.Build(packets.Datagram(8)), option.HopByHop, option.Mark{FlowID: uint32(i + 1), L: true})
	}
	exact := 0
	for n := int64(1000); n < 1000+20*rounds; n += 20 {
		b.setTime((n+1)*int64(length) + int64(time.Minute))
		untracked := b.stats().Untracked
		var sent atomic.Bool
		read := make(chan error)
		go func() {
			var err error
			for first := true; err == nil && (first || !sent.Load()); first = false {
				_, _, err = b.Read(length, n, n-10, new(meter.Pending))
			}
			read <- err
		}()
		b.host.Do(func() (err error) {
			defer sent.Store(true)
			for i := 0; i < flows && err == nil; i++ {
				_, err = b.runHere(altmarkProgCoreIngress, all[i])
			}
			return err
		})
		if err := <-read; err != nil {
			t.Fatal(err)
		}
		cells, whole, err := b.Read(length, n+1, n-9, new(meter.Pending))
		if err != nil {
			t.Fatal(err)
		}
		if !whole || b.stats().Untracked != untracked {
			continue
		}
		counted := uint64(0)
		for c := range cells.All {
			counted += c.Packets
		}
		if exact++; counted != flows {
			t.Fatalf("period %d is whole with %d of %d packets", n+1, counted, flows)
		}
	}
	t.Logf("%d of %d periods were whole", exact, rounds)
	if exact < rounds/10 {
		t.Error("too few were whole")
	}
}

func TestLateReadingKeepsFlowsOfLaterPeriods(t *testing.T) {
	const length, n, now = time.Hour, 1000, 1020
	b := newBench(t, Settings{Period: length})
	b.setTime(now*int64(length) + int64(time.Minute))
	b.run(altmarkProgCoreIngress, marked(packets.Build(packets.Datagram(8)), option.HopByHop, option.Mark{FlowID: 1}))
	if _, _, err := b.Read(length, n, n-10, new(meter.Pending)); err != nil {
		t.Fatal(err)
	}
	if got := b.counts(length, now); len(got) != 1 || got[0].Packets != 1 {
		t.Errorf("the period has %+v, and not its packet", got)
	}
}
