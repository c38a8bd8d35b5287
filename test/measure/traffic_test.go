package measure

import (
	"testing"
	"time"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

func TestTCPWithOffloadsArrivesAndIsCountedAsSegments(t *testing.T) {
	t.Parallel()
	eachPlacement(t, func(t *testing.T, probe bool) {
		c := lab.NewChain(t, lab.ChainOptions{Probe: probe, Period: short})
		source, transit, end := c.StartAgents(flow(8, "tcp", 873, ""))
		checkTCP(t, c, 100_000_000, source, transit, end)
	})
}

// checkTCP sends flow 8, and holds every node's counts to a capture of the wire.
func checkTCP(t *testing.T, c *lab.Chain, size int64, source, transit, end *lab.Agent) {
	t.Helper()
	wire := c.First.In.Capture(marked(8))
	var aggregates, options *lab.Capture
	if c.Entry != nil {
		aggregates = c.Entry.B.Capture(lab.CaptureOptions{Snap: 64, Keep: func(p lab.Packet) bool { return p.Length > 1514 }})
		options = c.Exit.B.Capture(marked(8))
	}
	c.Sender.SendTCP(lab.TCP{To: c.Receiver, Port: 873, Bytes: size}).Wait()
	if aggregates != nil && (len(aggregates.Stop()) == 0 || len(options.Packets()) > 0) {
		t.Errorf("the sender made %d aggregates, and the receiver saw %d options", len(aggregates.Packets()), len(options.Packets()))
	}

	// The connection's last packets follow the end of its data.
	var packets, octets uint64
	agree := func(a *lab.Agent, role record.Role) {
		t.Helper()
		// What an agent drops itself may be missing from its count, or from the wire.
		slack := int64(a.Status().Counters.OwnDrops)
		a.WaitCounted(8, role, packets-min(packets, uint64(slack)))
		p, o := a.Counted(8, role)
		if missing := int64(packets - p); max(missing, -missing) > slack || slack == 0 && o != octets {
			t.Errorf("the %v counted %d packets and %d octets, with %d own drops; the wire had %d and %d", role, p, o, slack, packets, octets)
		}
	}
	lab.Eventually(t, "the connection to fall silent", func() bool {
		seen := wire.Packets()
		return len(seen) > 0 && time.Since(seen[len(seen)-1].Time) > 2*c.Period
	})
	var carried int64
	for _, p := range wire.Stop() {
		h := p.Headers()
		if h.Octets > 1600 {
			t.Fatalf("a packet of %d octets is on the wire", h.Octets)
		}
		packets, octets, carried = packets+1, octets+uint64(h.Octets), carried+int64(h.Octets-80)
	}
	// A probe's first full-size packets go unmarked, until its sender makes room.
	if carried < size*99/100 {
		t.Errorf("marked packets carried about %d of %d bytes", carried, size)
	}
	agree(source, record.Source)
	agree(transit, record.Transit)
	agree(end, record.End)
	t.Logf("%d bytes crossed as %d segments", size, packets)
}

func TestOnlyMatchingTrafficReachesTheSocketAndBurstsArriveWhole(t *testing.T) {
	t.Parallel()
	c := lab.NewChain(t, lab.ChainOptions{})
	c.Offload = "auto"
	source, transit, end := c.StartAgents(flow(7, "udp", 5004, `dst = "`+lab.ReceiverPrefix+`"`))
	// The kernel's count of what it handed to the agent's veth.
	handed := func(n *lab.Node) uint64 { return n.Iface("altmark0").Attrs().Statistics.TxPackets }

	other, back, elsewhere := c.Receiver.UDPSink(5005), c.Sender.UDPSink(5004), c.Transit.UDPSink(5004)
	for sink, from := range map[*lab.Sink]*lab.Node{other: c.Sender, back: c.Receiver, elsewhere: c.Sender} {
		sink.Wait(from.SendUDP(lab.UDP{To: sink.Addr, Count: 200, Rate: 10_000}).Wait().Packets)
	}
	c.Sender.SendTCP(lab.TCP{To: c.Receiver, Port: 5004, Bytes: 1 << 20}).Wait()
	for _, a := range []*lab.Agent{source, transit, end} {
		if kernel, own := handed(a.Node), a.Status().Counters.Steered; kernel != 0 || own != 0 {
			t.Errorf("unmatched traffic reached %s: %d packets by the kernel's count, %d by the agent's", a.Node.Name, kernel, own)
		}
	}

	// Nothing follows a burst, so a packet left in a ring would stay there.
	sink := c.Receiver.UDPSink(5004)
	var total uint64
	for _, size := range []int{1, 2, 31, 33, 64, 65, 257, 1000, 1} {
		total += c.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: size, Burst: size, Rate: 1e9}).Wait().Packets
		if got := sink.Wait(total); got != (lab.Received{Packets: total}) {
			t.Fatalf("after a burst of %d, the receiver has %+v of %d", size, got, total)
		}
	}
	if s, e := source.Status().Counters.Steered, end.Status().Counters.Steered; s != total || e != total || handed(c.Source) == 0 || handed(c.Transit) != 0 {
		t.Errorf("of %d matching packets, the source's socket got %d, the end's %d, and the transit's veth %d", total, s, e, handed(c.Transit))
	}
}
