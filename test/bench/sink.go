package main

import (
	"errors"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
)

// sink counts what is delivered, in the kernel.
type sink struct {
	benchObjects
	t lab.T
}

func newSink(t lab.T, on *lab.Iface, flows int) *sink {
	s := &sink{t: t}
	spec, err := loadBench()
	must(t, err)
	spec.Maps[benchMapDelivered].MaxEntries = uint32(2 * flows)
	must(t, spec.LoadAndAssign(&s.benchObjects, nil))
	t.Cleanup(func() { _ = s.Close() })
	// Only a classic filter can free a packet without dropping it.
	must(t, on.Node.Netlink.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: on.Index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xFFFF, 0)}}))
	must(t, on.Node.Netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: on.Index, Parent: netlink.HANDLE_MIN_INGRESS, Protocol: unix.ETH_P_ALL, Priority: 1},
		Fd:          s.Sink.FD(), DirectAction: true,
	}))
	return s
}

// counts returns the packets of each of the first flows that came with the option, or without it.
func (s *sink) counts(flows int, marked bool) (each []uint64, sum uint64) {
	cpus := ebpf.MustPossibleCPU()
	keys, values := make([]uint32, 2*flows), make([]uint64, 2*flows*cpus)
	if _, err := s.Delivered.BatchLookup(new(ebpf.MapBatchCursor), keys, values, nil); !errors.Is(err, ebpf.ErrKeyNotExist) {
		must(s.t, err)
	}
	each = make([]uint64, flows)
	for i, n := range values {
		if key := i / cpus; (key%2 == 1) == marked {
			each[key/2] += n
			sum += n
		}
	}
	return each, sum
}

// delays takes the delays of the timed packets so far.
func (s *sink) delays() (all []float64) {
	for ns := uint64(0); s.Delays.LookupAndDelete(nil, &ns) == nil; {
		all = append(all, float64(ns)/float64(time.Microsecond))
	}
	return all
}
