package loop

import (
	"bytes"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/internal/wire/option"
	"github.com/altmark/altmark/internal/wire/option/packets"
	"github.com/altmark/altmark/xsk"
)

// longWay deals with a packet as rewrite would if there were no shortcuts.
func (r *rig) longWay() []byte {
	d := r.receive(0)
	f := &frame{buf: r.mem[:d.Addr+uint64(d.Len)], start: xsk.Headroom + Overhead}
	if f.meta().Kind == bpf.KindEnd {
		r.end(f)
	} else if r.packet.Parse(f.ip(), option.TypeMonitor); r.packet.Problem == option.None {
		if fl, inner := r.classify(f.ip()); fl != nil {
			if _, why := r.prepare(f, fl, inner); why == noReason {
				r.markAndCount(f, fl)
			} else {
				r.leaveUnmarked(fl, why)
			}
		}
	}
	r.stamps = r.stamps[:0]
	return f.buf[f.start-Overhead:]
}

// twins are two loops, of which one takes no shortcut.
type twins [2]*rig

func newTwins(invert bool) (w twins) {
	flows := []config.Flow{
		{Name: "a", ID: 1, Scope: option.HopByHop, Match: acl.Match{DstPort: acl.Only(5004), DSCP: acl.Only(0)}},
		{Name: "b", ID: 2, Scope: option.EndToEnd, Match: acl.Match{DSCP: acl.Only(1)}},
		{Name: "c", ID: 3, Scope: option.Segment, Match: acl.Match{DSCP: acl.Range{Lo: 2, Hi: 8, Set: true}}},
		{Name: "d", ID: 4, Option: config.FlowMonitor, Match: acl.Match{DSCP: acl.Range{Lo: 9, Hi: 63, Set: true}}},
	}
	for i := range flows {
		flows[i].Period, flows[i].Samples = time.Second, 4
	}
	for i := range w {
		w[i] = newRig(flows, 0, nil)
		w[i].rate.busy, w[i].settings.Invert, w[i].link.MTU = true, invert, 1300
		w[i].settings.Expected = map[uint32]time.Duration{3: 2 * time.Second}
	}
	return w
}

func (w twins) pass(t *testing.T, meta bpf.Meta, packet []byte) {
	t.Helper()
	if len(packet) < option.HeaderLen || len(packet) > MaxPacket {
		return
	}
	for _, r := range w {
		r.setTime(time.Duration(meta.Time))
		r.in = append(r.in[:Overhead], packet...)
		*bpf.MetaAt(r.in) = meta
		r.in[bpf.MetaLen] = uint8(meta.Time / 7 % 3) // the next hop
	}
	d := w[0].receive(0)
	w[0].rewrite(&w[0].ports[0], &w[0].frame, &d)
	w[0].stamps = w[0].stamps[:0]
	if got, want := w[0].mem[d.Addr:][:d.Len], w[1].longWay(); !bytes.Equal(got, want) {
		t.Fatalf("%x came out as\n%x, not\n%x", packet, got, want)
	}
}

func (w twins) compareCells(t *testing.T) (counted uint64) {
	t.Helper()
	for _, m := range w[1].meters {
		for i := range int64(4) {
			n := m.Period(w[1].now) + 1 - i
			short, long := w[0].meterOf(m.Length).Take(n), m.Take(n)
			got, want := slices.Collect(short.All), slices.Collect(long.All)
			if !slices.EqualFunc(got, want, func(a, b *meter.Cell) bool { counted += a.Packets; return reflect.DeepEqual(a, b) }) {
				t.Fatalf("the cells of period %d differ", n)
			}
		}
	}
	return counted
}

func TestShortcutsChangeNoResult(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	for _, invert := range []bool{false, true} {
		w, short := newTwins(invert), 0
		for i := range 30000 {
			meta := bpf.Meta{Kind: bpf.KindSource, Time: uint64(i+1) * 90000}
			headers := []packets.Header{packets.Datagram([]int{0, 8, 16, 1224, 1244, 1245}[r.IntN(6)])}
			if r.IntN(2) == 0 {
				meta.Kind = bpf.KindEnd
				proto := []uint8{packets.HopByHop, packets.Dest}[r.IntN(2)]
				headers = slices.Insert(headers, 0, packets.Options(proto, 0x12, 4, 0, 0, uint8(r.IntN(4)<<4|r.IntN(2)<<3), 0))
			}
			packet := packets.Build(headers...)
			for range r.IntN(3) {
				packet[r.IntN(48)] ^= 1 << r.IntN(8)
			}
			w[0].packet.Len = -1 // only the long way parses
			if w.pass(t, meta, packet); w[0].packet.Len == -1 {
				short++
			}
		}
		if counted := w.compareCells(t); counted < 20000 || short < 10000 {
			t.Errorf("only %d packets were counted, and %d took a shortcut", counted, short)
		}
	}
}

func FuzzShortcuts(f *testing.F) {
	f.Add(plainPacket)
	f.Add(markedPacket)
	f.Fuzz(func(t *testing.T, packet []byte) {
		w := newTwins(false)
		for i := range 6 {
			w.pass(t, bpf.Meta{Kind: []uint8{bpf.KindSource, bpf.KindEnd}[i%2], Time: uint64(time.Second/2) + uint64(i)}, packet)
		}
		w.compareCells(t)
	})
}
