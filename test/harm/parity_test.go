package harm_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

// carriers are the ways to mark that the kernel has. Flow n+1 has carriers[n], and takes DSCP n+1.
var carriers = []string{
	"", "scope = 'end-to-end'\n", "scope = 'segment'\nsamples = 8\n", monitored, monitored + "scope = 'end-to-end'\nmarking = 'single'\n",
	viaTunnel, viaTunnel + monitored + "scope = 'end-to-end'\n",
}

// randomPackets are mostly TCP and UDP of a few connections, in every flow and in none, and of every size.
func randomPackets(seed uint64, count int) (packets [][]byte) {
	r := rand.New(rand.NewPCG(seed, 9343))
	for range count {
		e := envelope{class: uint8(r.IntN(len(carriers)+2)<<2 | r.IntN(4)), label: uint32(r.IntN(2) * 0xBEEF)}
		upper := udp(uint16(40000+r.IntN(2)), port, []int{20, 21 + r.IntN(1200), 1396 + r.IntN(65)}[r.IntN(3)])
		if r.IntN(2) == 0 {
			upper.proto, upper.bytes[12], upper.bytes[13] = unix.IPPROTO_TCP, 5<<4, 4 // a reset, which gets no answer
		}
		headers := []header{upper}
		if r.IntN(10) == 0 && len(upper.bytes) < 1400 {
			headers = slices.Insert(headers, 0, []header{hopByHop(routerAlert), destination(skippable(4))}[r.IntN(2)])
		}
		packets = append(packets, e.around(headers...))
	}
	return packets
}

// outcome is all that a chain made of some packets.
type outcome struct {
	core, far [][]byte
}

// carry sends the packets through a source and an end that both have the given [datapath].
func carry(t *testing.T, m mode, packets [][]byte) (o outcome) {
	r := &rig{Chain: lab.NewChain(t, lab.ChainOptions{CoreMTU: 1500}), t: t}
	m.prepare(r)
	// Wide rules steer the packets of no flow too.
	var flows string
	for n := range 40 {
		flows += fmt.Sprintf("[[flow]]\nname = 'n%d'\ndscp = %d\nproto = 'udp'\ndport = %d\n", n, 8*(n%2), port-39+2*n)
	}
	for n, keys := range carriers {
		flows += fmt.Sprintf("[[flow]]\nname = 'f%d'\nid = %d\ndscp = %d\n%s", n, n+1, n+1, keys)
	}
	r.start(m.toml, flows)
	core, far := arrivals(r.First.In), arrivals(r.Exit.B)
	for sent, batch := 0, 0; sent < len(packets); sent += batch {
		batch = min(25, len(packets)-sent)
		r.inject(packets[sent : sent+batch]...)
		lab.Eventually(t, "packets to arrive", func() bool { return len(far.Packets()) >= sent+batch })
	}
	for _, p := range far.Stop() {
		o.far = append(o.far, p.Data[ethLen:])
	}
	for _, p := range core.Stop() {
		if h := p.Headers(); h.Marked() {
			h.Option[2] &^= 0x0C // L and D, which depend on the time
		}
		o.core = append(o.core, p.Data[ethLen:])
	}

	for _, a := range []*lab.Agent{r.source, r.end} {
		c := a.Status().Counters
		if (c.Offloaded > uint64(len(packets))/4) != m.kernel {
			t.Errorf("%s: the kernel of the %s took %d packets", m.name, a.Node.Name, c.Offloaded)
		}
		a.Stop()
		for id := range uint32(len(carriers)) {
			n, octets := a.Counted(id+1, map[*lab.Agent]record.Role{r.source: record.Source, r.end: record.End}[a])
			var want [2]uint64
			for _, p := range o.core {
				if h := (lab.Packet{Data: slices.Concat(make([]byte, 12), []byte{0x86, 0xDD}, p)}).Headers(); h.Marked() && h.FlowID == id+1 {
					want = [2]uint64{want[0] + 1, want[1] + ipLen + uint64(binary.BigEndian.Uint16(p[4:]))}
				}
			}
			if n == 0 || want != [2]uint64{n, octets} {
				t.Errorf("%s: the %s counts %d packets and %d octets of flow %d, and the wire has %v", m.name, a.Node.Name, n, octets, id+1, want)
			}
		}
	}
	return o
}

// byConnection sorts packets so that only those of one 5-tuple keep their order. It leaves
// out those that may be too long to mark, since they overtake the ones in the end's loop.
func byConnection(packets [][]byte) [][]byte {
	packets = slices.DeleteFunc(slices.Clone(packets), func(p []byte) bool { return len(p) > 1500-56 })
	key := func(p []byte) []byte {
		h := lab.Packet{Data: slices.Concat(make([]byte, 12), []byte{0x86, 0xDD}, p)}.Headers()
		// A tunnel's end tells connections apart by the outer label, and so takes a change of flow or of label for another.
		return []byte{h.Proto, byte(h.SrcPort), p[0], p[1] &^ 0x30, p[2]}
	}
	return slices.SortedStableFunc(slices.Values(packets), func(a, b []byte) int { return bytes.Compare(key(a), key(b)) })
}

func checkPathsAgree(t *testing.T, count int, others ...mode) {
	t.Helper()
	packets := randomPackets(1, count)
	loop := carry(t, loopOnly, packets)
	for _, m := range others {
		got, sorted := carry(t, m, packets), func(p [][]byte) [][]byte { return slices.SortedFunc(slices.Values(p), bytes.Compare) }
		if !slices.EqualFunc(sorted(got.core), sorted(loop.core), bytes.Equal) {
			t.Errorf("%s: the core has other packets than with the loop alone", m.name)
		}
		if !slices.EqualFunc(sorted(got.far), sorted(loop.far), bytes.Equal) {
			t.Errorf("%s: the receiver has other packets than with the loop alone", m.name)
		}
		// A packet that direct mode leaves to the kernel can lose its place.
		if !m.direct && !slices.EqualFunc(byConnection(got.far), byConnection(packets), same) {
			t.Errorf("%s: the receiver has a connection's packets in another order than they were sent", m.name)
		}
	}
}

func TestTheKernelsPathDoesAsTheLoopDoes(t *testing.T) {
	t.Parallel()
	checkPathsAgree(t, 3000, inKernel, directInKernel)
}

func TestVMAlsoTheKernelsPathDoesAsTheLoopDoes(t *testing.T) {
	lab.NeedVM(t)
	t.Parallel()
	checkPathsAgree(t, 500, inKernel)
}
