package bpf

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
	"github.com/altmark/altmark/internal/wire/option/packets"
	"github.com/altmark/altmark/timesync"
)

// bench runs the programs on an end node with no loop, so that the kernel counts and unmarks.
type bench struct {
	*Programs
	t    *testing.T
	host *lab.Node
}

func newBench(t *testing.T, s Settings) bench {
	l := lab.New(t)
	host := l.Router("end")
	exit := l.Link(host, l.Host("receiver"), lab.LinkOptions{})
	host.Route("::/0", exit.B)
	p, err := Load(Options{MaxFlows: 4096, Direct: true})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { p.Close() })
	s.MonitorType = option.TypeMonitor
	p.Configure(s)
	p.SetPipes(1, 1500, 256)
	// The programs run as if on the loopback interface, and every packet is routed to the edge.
	if err := p.SetLinks(map[int]Link{1: {Flags: LinkCore | LinkInward | LinkForwards}, exit.A.Index: {Flags: LinkEdge | LinkEnds}}); err != nil {
		t.Fatal(err)
	}
	return bench{p, t, host}
}

func (b bench) run(program string, packet []byte) (out []byte) {
	b.host.Do(func() (err error) { out, err = b.runHere(program, packet); return err })
	return out
}

func (b bench) runHere(program string, packet []byte) ([]byte, error) {
	// The start of struct __sk_buff, up to ingress_ifindex.
	ctx := [10]uint32{9: 1}
	o := ebpf.RunOptions{Data: slices.Concat(make([]byte, 12), []byte{0x86, 0xDD}, packet), DataOut: make([]byte, 4096), Context: ctx}
	_, err := b.collection.Programs[program].Run(&o)
	return o.DataOut[14:], err
}

func (b bench) stats() Stats {
	s, err := b.Stats()
	if err != nil {
		b.t.Fatal(err)
	}
	return s
}

func (b bench) counts(length time.Duration, n int64) []record.Count {
	cells, whole, err := b.Read(length, n, n-10, new(meter.Pending))
	if err != nil || !whole {
		b.t.Fatal(whole, err)
	}
	return (&meter.Ledger{Length: length}).Counts(n, cells.All, true)
}

// setTime makes the programs' clock show the instant.
func (b bench) setTime(t int64) { b.SetBase(t - timesync.Monotonic()) }

func marked(b []byte, scope option.Scope, m option.Mark) []byte {
	var p option.Packet
	p.Parse(b, option.TypeMonitor)
	buf := append(make([]byte, m.Growth()), b...)
	p.Insert(buf, m.Growth(), scope, &m, option.TypeMonitor)
	return buf
}

// sameOrDisarmed allows for a marking option that the kernel cannot remove, and gives a type that every node skips.
func sameOrDisarmed(before, after byte) bool {
	const ignored = 0x3E
	return after == before || after == ignored && (before == option.TypeAltMark || before == option.TypeMonitor)
}

func TestKernelParsesAsGoDoes(t *testing.T) {
	b := newBench(t, Settings{Period: time.Hour})
	var all [][]byte
	for _, c := range packets.Table() {
		all = append(all, c.Packet)
	}
	r := rand.New(rand.NewPCG(1, 1))
	for id := range uint32(1500) {
		packet := packets.Random(r)
		if r.IntN(4) > 0 {
			packet = marked(packet, option.Scope(r.IntN(3)), option.Mark{FlowID: id, Monitor: r.IntN(2) == 0, Origin: id + 1, P: 7})
		}
		all = append(all, packet, packets.Damage(r, packet))
	}

	const n = 500000
	b.setTime(n*int64(time.Hour) + int64(time.Minute))
	want, stripped := map[record.FlowKey]record.Count{}, 0
	for _, packet := range all {
		var p option.Packet
		p.Parse(packet, option.TypeMonitor)
		if !p.Marked() && p.Proto == option.ProtoICMP {
			continue // damage made it control traffic
		}
		before := b.stats()
		counter := map[option.Reason]*uint64{option.None: &before.Stalled, option.Malformed: &before.Malformed, option.LongChain: &before.LongChain, option.Jumbogram: &before.Jumbogram}[p.Problem]
		if p.Marked() {
			counter = &before.AlreadyMarked
		}
		*counter++
		if b.run(altmarkProgGate, packet); b.stats() != before {
			t.Fatalf("%x: Go finds %+v; the gate counts %+v, not %+v", packet, p, b.stats(), before)
		}

		out := b.run(altmarkProgCoreIngress, packet)
		if p.Marked() {
			var m option.Mark
			// A packet under AH keeps its option, and so is counted as transit until it is seen to leave.
			if p.Read(packet, &m); m.Period() == 0 && !m.L && !p.Auth {
				c := want[record.FlowKey{Origin: m.Origin, ID: m.FlowID}]
				want[record.FlowKey{Origin: m.Origin, ID: m.FlowID}] = record.Count{Packets: c.Packets + 1, Octets: c.Octets + uint64(p.Len)}
			}
		}
		rest := slices.Clone(packet)
		if p.Marked() && len(out) < len(packet) {
			rest = rest[p.Remove(rest):]
			stripped++
		}
		if p.Parse(out, option.TypeMonitor); p.Marked() && !p.Auth || !slices.EqualFunc(rest, out, sameOrDisarmed) {
			t.Fatalf("the kernel made %x of %x", out, packet)
		}
	}
	got := slices.DeleteFunc(b.counts(time.Hour, n), func(c record.Count) bool { return c.Role == record.Transit })
	for _, c := range got {
		if w := want[c.Key]; c.Packets != w.Packets || c.Octets != w.Octets || c.Role != record.End || c.HopMin != 64 || c.Sender != packets.Src {
			t.Errorf("the kernel counts %+v; Go counts %d packets and %d octets", c, w.Packets, w.Octets)
		}
	}
	if len(got) != len(want) || len(got) < 1000 || stripped < 100 {
		t.Errorf("the kernel found %d flows and unmarked %d packets; Go found %d flows", len(got), stripped, len(want))
	}
}

func TestKernelAssignsPeriodsAsGoDoes(t *testing.T) {
	const length, dt, first = time.Hour, 10 * time.Minute, int64(1<<32-2) / 4096
	for _, invert := range []bool{false, true} {
		b := newBench(t, Settings{Period: time.Second, ReadDelay: dt, Invert: invert})
		if err := b.SetExpected(map[uint32]time.Duration{7: length}); err != nil {
			t.Fatal(err)
		}
		want := map[int64]*record.Count{first - 1: {}, first: {}, first + 1: {}, first + 2: {}}
		for minute := range int64(120) {
			for _, colour := range []bool{false, true} {
				now := first*int64(length) + minute*int64(time.Minute) + int64(30*time.Second)
				b.setTime(now)
				m := option.Mark{FlowID: 7, L: colour, D: minute%10 == 0}
				b.run(altmarkProgCoreIngress, marked(packets.Build(packets.Datagram(8)), option.HopByHop, m))
				n := timesync.Nearest(now, length, colour != invert)
				if c := want[n]; now >= timesync.ReadAt(n, length, dt) {
					c.Late++
				} else if c.Packets, c.Mean = c.Packets+1, c.Mean+now/1e9; m.D {
					c.Samples = append(c.Samples, now)
				}
			}
		}
		near := func(a, b int64) bool { return time.Duration(a-b).Abs() < 20*time.Second }
		for n := first - 1; n <= first+2; n++ {
			got, w := b.counts(length, n)[0], want[n]
			if got.Packets != w.Packets || got.Late != w.Late || !near(got.Mean, w.Mean/int64(w.Packets)*1e9) || !slices.EqualFunc(got.Samples, w.Samples, near) {
				t.Errorf("period %d: the kernel has %+v, and Go %+v", n, got, *w)
			}
		}
		if _, _, err := b.Read(length, first+20, first+10, new(meter.Pending)); err != nil || b.shared.Entries != 0 {
			t.Errorf("%d idle flows remain: %v", b.shared.Entries, err)
		}
	}
}

// The verifier of Linux 6.1 is stricter than later ones.
func TestVMProgramsLoad(t *testing.T) {
	lab.NeedVM(t)
	newBench(t, Settings{Period: time.Second})
}
