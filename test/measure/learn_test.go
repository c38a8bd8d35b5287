package measure

import (
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

// The sender marks its own packets, as another vendor's source would.
func TestDownstreamNodesLearnFlowsWithALimitAndAgeing(t *testing.T) {
	t.Parallel()
	const limit, offered, each = 16, 24, 5
	c := lab.NewChain(t, lab.ChainOptions{Period: short})
	c.Offload = "auto" // with true, an end has room for half as many again in the kernel
	config := fmt.Sprintf("[node]\nmax_flows = %d\nflow_timeout = \"2s\"", limit)
	nodes := map[record.Role]*lab.Agent{record.Transit: c.Transit.NewAgent(config), record.End: c.End.NewAgent(config)}
	lab.StartAll(nodes[record.Transit], nodes[record.End])
	sink := c.Receiver.UDPSink(5004)
	var total uint64
	send := func(first, flows uint32) {
		for id := first; id < first+flows; id++ {
			// A transit flow takes a place for each CPU that sees it.
			total += c.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: each, Rate: 1e6, OneCPU: true, Prepare: func(fd int) error {
				word := id<<12 | uint32(c.PeriodAt(time.Now())&1)<<11
				header := binary.BigEndian.AppendUint32([]byte{0, 0, 0x12, 4}, word)
				return unix.SetsockoptString(fd, unix.IPPROTO_IPV6, unix.IPV6_HOPOPTS, string(header))
			}}).Wait().Packets
		}
		if got := sink.Wait(total); got != (lab.Received{Packets: total}) {
			t.Fatalf("counted or not, every packet must arrive unmarked: %+v of %d", got, total)
		}
	}
	c.WaitWhole()

	send(100, offered)
	for role, a := range nodes {
		counted := a.WaitCounted(0, role, limit*each)
		if untracked := a.Status().Counters.Untracked; counted != limit*each || untracked != (offered-limit)*each {
			t.Errorf("the %v counted %d packets and had no room for %d, of %d flows with a limit of %d", role, counted, untracked, offered, limit)
		}
		if !slices.ContainsFunc(a.Records().Counts, func(n lab.Count) bool { return n.Partial }) {
			t.Errorf("the %v had no room, and does not say that its period is partial", role)
		}
	}
	for role, a := range nodes {
		lab.Eventually(t, fmt.Sprintf("the %v to forget its flows", role), func() bool { return a.Status().Flows == 0 })
	}

	send(200, limit)
	for role, a := range nodes {
		if counted := a.WaitCounted(0, role, 2*limit*each); counted != 2*limit*each {
			t.Errorf("after ageing, the %v has counted %d packets, want %d", role, counted, 2*limit*each)
		}
	}
}
