// Package vpn measures through interfaces without Ethernet headers, and holds the loss to the counters of the network beneath them.
package vpn

import (
	"fmt"
	"maps"
	"net/netip"
	"testing"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

// The tests' datagrams are longer than a VPN's own messages and the agents' checks, which the droppers spare.
const datagram, spared = 600, 400

func flow(id uint32, more string, args ...any) string {
	return fmt.Sprintf("[[flow]]\nname = 'f%d'\nid = %[1]d\n%s\n", id, fmt.Sprintf(more, args...))
}

// stream goes to port 5000 + id.
func stream(id uint32, from, to *lab.Node, addr netip.Addr, count int) lab.Stream {
	port := 5000 + uint16(id)
	return lab.Stream{FlowID: id, From: from, Sink: to.UDPSink(port), UDP: lab.UDP{To: netip.AddrPortFrom(addr, port), Count: count, Rate: 2 * count, Size: datagram}}
}

// fault says where a dropper lies, and which version of IP it drops.
type fault struct {
	segment string
	ipv4    bool
}

var onFirst, onSecond = fault{segment: "1>2"}, fault{segment: "2>3"}

// expectExact runs a trial in which each dropper loses every n'th datagram. Each has a fault.
func expectExact(t *testing.T, trial *lab.Trial, faults ...fault) {
	t.Helper()
	trial.WarmUp()
	for i, d := range trial.Droppers {
		d.Set(lab.Loss{Every: 7 + 4*uint32(i), Over: spared, IPv4: faults[i].ipv4})
		defer d.Set(lab.Loss{})
	}
	outcomes, dropped := trial.Run()
	var all []record.Result
	for i, o := range outcomes {
		s := trial.Streams[i]
		if total := trial.Source.Node.Lab().SumOK(o.Results...); total.Sent != o.Sent || total.Received != o.Arrived {
			t.Errorf("flow %d: measured %+v, but %d of %d arrived", s.FlowID, total, o.Arrived, o.Sent)
		}
		if got := s.Sink.Stats(); got.Corrupt+got.WithOptions+got.Duplicates > 0 {
			t.Errorf("flow %d arrives changed: %+v", s.FlowID, got)
		}
		all = append(all, o.Results...)
	}
	want := map[string]int64{}
	for i, f := range faults {
		if want[f.segment] += dropped[i]; dropped[i] == 0 {
			t.Errorf("nothing was dropped on %+v", f)
		}
	}
	if got := lab.Sum(all).SegmentLost; !maps.Equal(got, want) {
		t.Errorf("measured a loss of %v, but the kernel dropped %v:\n%s", got, want, lab.Format(all))
	}
}

// expectIntact sends TCP through a flow, and expects that its source has marked most of it.
func expectIntact(t *testing.T, source *lab.Agent, id uint32, from *lab.Node, o lab.TCP) {
	t.Helper()
	const mostInASegment = 1500
	before, _ := source.Counted(id, record.Source)
	source.WaitCounted(id, record.Source, before+uint64(from.SendTCP(o).Wait())/mostInASegment/2)
}
