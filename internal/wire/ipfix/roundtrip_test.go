package ipfix

import (
	"flag"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"pgregory.net/rapid"

	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/timesync"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "7011") // the command line can still choose another
	os.Exit(m.Run())
}

// capture returns an encoder of datagrams for node 5, and the messages that it makes.
func capture(now time.Time) (*Encoder, *[][]byte) {
	var messages [][]byte
	e := NewEncoder(5, 0, DatagramSize, func(b []byte) error {
		messages = append(messages, slices.Clone(b))
		return nil
	})
	e.now = func() time.Time { return now }
	return e, &messages
}

func drawKey(t *rapid.T) record.FlowKey {
	return record.KeyOf(rapid.Uint64Max(1<<40-1).Draw(t, "key"))
}

func drawFlow(t *rapid.T) *record.Flow {
	span := func(most uint16) acl.Range {
		if rapid.Bool().Draw(t, "any") {
			return acl.Range{}
		}
		lo := rapid.Uint16Max(most).Draw(t, "lo")
		return acl.Range{Lo: lo, Hi: rapid.Uint16Range(lo, most).Draw(t, "hi"), Set: true}
	}
	size := rapid.SampledFrom([]int{4, 16}).Draw(t, "address size")
	prefix := func() netip.Prefix {
		bits := rapid.IntRange(0, 8*size).Draw(t, "bits")
		if bits == 0 {
			return netip.Prefix{}
		}
		addr, _ := netip.AddrFromSlice(rapid.SliceOfN(rapid.Byte(), size, size).Draw(t, "address"))
		return netip.PrefixFrom(addr, bits).Masked()
	}
	f := &record.Flow{
		Key: drawKey(t), Name: rapid.StringN(0, -1, 400).Draw(t, "name"), Length: time.Minute,
		Match:     acl.Match{Src: prefix(), Dst: prefix(), Proto: span(255), SrcPort: span(65535), DstPort: span(65535), DSCP: span(63)},
		Model:     record.Model(rapid.Uint8Max(2).Draw(t, "model")),
		Generated: rapid.Bool().Draw(t, "generated"), Single: rapid.Bool().Draw(t, "single"),
	}
	if size == 4 && !f.Match.Is4() {
		f.Match.Dst = netip.MustParsePrefix("0.0.0.0/0")
	}
	if rapid.Bool().Draw(t, "reverse") {
		f.ReverseOf = new(drawKey(t))
	}
	return f
}

func drawFlaw(t *rapid.T) *record.Flaw {
	if rapid.Bool().Draw(t, "flawless") {
		return nil
	}
	return &record.Flaw{Kind: record.FlawKind(rapid.Uint8Min(1).Draw(t, "kind")), Detail: rapid.StringN(0, -1, record.MaxFlawDetail).Draw(t, "detail")}
}

func drawCount(t *rapid.T, id int, now int64) record.Count {
	n := func() uint64 { return rapid.Uint64().Draw(t, "number") }
	instant := rapid.OneOf(rapid.Just[int64](0), rapid.Int64Range(now-1e13, now+1e13))
	c := record.Count{
		Key: record.FlowKey{Origin: drawKey(t).Origin, ID: uint32(id)}, Role: record.Role(rapid.Uint8Range(1, 4).Draw(t, "role")),
		Packets: n(), Octets: n(), TotalPackets: n(), TotalOctets: n(), Late: n(),
		HopMin: uint8(n()), HopMax: uint8(n()), Multicast: rapid.Bool().Draw(t, "multicast"),
		First: instant.Draw(t, "first"), Last: instant.Draw(t, "last"), Mean: instant.Draw(t, "mean"),
	}
	samples := rapid.SampledFrom([]int{0, 1, 1, 2, 32, 33, record.MaxSamples}).Draw(t, "samples")
	c.Samples = rapid.SliceOfN(instant, samples, samples).Draw(t, "times")
	if rapid.Bool().Draw(t, "ordered") {
		c.Order = &record.Order{Reordered: n(), Duplicates: n()}
	}
	for id := range rapid.SampledFrom([]uint32{0, 1, 2, record.MaxExits}).Draw(t, "exits") {
		c.Exits = append(c.Exits, record.Exit{ID: id << 28, Packets: n()})
	}
	if c.Role == record.Source {
		if c.UnmarkedUnknown = rapid.Bool().Draw(t, "uncounted"); !c.UnmarkedUnknown {
			c.Unmarked = n()
		}
	}
	c.Flaw = drawFlaw(t)
	return c
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		// 2085978496 starts NTP's second era, in 2036.
		now := time.Unix(rapid.SampledFrom([]int64{1797746400, 2085978496, 4e9}).Draw(t, "now"), 0)
		flag := func() bool { return rapid.Bool().Draw(t, "flag") }
		p := record.Progress{
			Node: 5, Length: rapid.SampledFrom([]time.Duration{100 * time.Millisecond, time.Second, time.Hour}).Draw(t, "length"),
			Final: flag(), Partial: flag(), Stepped: flag(), CanEnd: flag(), OwnDrops: rapid.Uint64().Draw(t, "drops"),
			Clock: record.Clock{Synchronised: flag(), ErrorBound: time.Duration(rapid.Int64Range(0, 1e12).Draw(t, "bound")), Source: "chrony"},
		}
		p.Period = timesync.Period(now.UnixNano(), p.Length) - rapid.Int64Range(0, 1000).Draw(t, "age")
		p.Instance, p.Flaw = rapid.Uint64().Draw(t, "instance"), drawFlaw(t)
		p.Pending = rapid.SliceOfN(rapid.Uint32Max(record.MaxID), 0, record.MaxPending).Draw(t, "pending")
		repeat := flag()

		e, messages := capture(now)
		e.Types()
		e.Templates()
		e.Status(p.Instance, p.Clock)
		want := Message{Clocks: []record.Clock{p.Clock}}
		for id := range rapid.IntRange(0, 20).Draw(t, "counts") {
			if flag() {
				f := drawFlow(t)
				e.Flow(f, true, false)
				want.Flows = append(want.Flows, f)
			}
			c := drawCount(t, id, now.UnixNano())
			e.Count(&p, &c, repeat)
			want.Counts = append(want.Counts, Count{p.Length, p.Period, p.Final, repeat, c})
		}
		e.Flow(drawFlow(t), true, true)
		e.Progress(&p, len(want.Counts))
		want.Progress = []Progress{{p, len(want.Counts)}}
		if err := e.Flush(); err != nil {
			t.Fatal(err)
		}

		var got, m Message
		d := NewDecoder(0)
		for _, b := range *messages {
			if len(b) > DatagramSize {
				t.Fatalf("a message has %d bytes", len(b))
			}
			if err := d.Decode(b, &m); err != nil {
				t.Fatal(err)
			}
			if m.Foreign+m.Undecoded+m.Missed != 0 {
				t.Fatalf("%d foreign, %d undecoded, %d missed", m.Foreign, m.Undecoded, m.Missed)
			}
			if len(m.Clocks)+len(m.Counts)+len(m.Progress) > 0 && m.Instance != p.Instance {
				t.Fatalf("a message has the instance %d, want %d", m.Instance, p.Instance)
			}
			got.Clocks, got.Flows = append(got.Clocks, m.Clocks...), append(got.Flows, m.Flows...)
			got.Counts, got.Progress = append(got.Counts, m.Counts...), append(got.Progress, m.Progress...)
		}
		// A message holds its IPv6 flows ahead of its IPv4 ones.
		for _, flows := range [][]*record.Flow{want.Flows, got.Flows} {
			slices.SortStableFunc(flows, func(a, b *record.Flow) int { return int(bit(a.Match.Is4(), 1)) - int(bit(b.Match.Is4(), 1)) })
		}
		if diff := cmp.Diff(want, got, cmpopts.IgnoreUnexported(Message{}), cmpopts.EquateEmpty(),
			cmpopts.EquateComparable(netip.Prefix{}, netip.Addr{})); diff != "" {
			t.Fatal(diff)
		}
	})
}
