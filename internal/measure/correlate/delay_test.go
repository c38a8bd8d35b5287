package correlate

import (
	"net/netip"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/measure/record"
)

func (r *rig) clocks(bound time.Duration) {
	r.alter = func(p *record.Report) bool {
		p.Clock = record.Clock{Synchronised: true, Source: "chrony", ErrorBound: bound}
		return true
	}
}

func TestDelayMethods(t *testing.T) {
	r := newRig(t, Options{}, 1, 2, 3)
	r.clocks(10 * time.Microsecond)
	got := r.expect(cleanResult, clean[0], clean[1], clean[2].samples(505*ms).with(func(n *record.Count) { n.Mean = 503 * ms }))
	r.figure("delay", got.DelayNs, 5*ms)
	r.figure("first", got.FirstDelayNs, 2*ms)
	r.figure("mean", got.MeanDelayNs, 3*ms)
	r.figure("bound", got.ErrorBoundNs, 20_000)
	r.figure("jitter", got.JitterNs, unknown)
	r.figure("second segment", got.Segments[1].DelayNs, 4*ms)

	got = r.expect(lossyResult, lossy...)
	r.figure("first, with loss", got.FirstDelayNs, unknown)
	r.figure("first, before the loss", got.Segments[0].FirstDelayNs, ms)
	r.figure("jitter", got.JitterNs, 3*ms)
	r.figure("first segment's jitter", got.Segments[0].JitterNs, 0)
	r.figure("lost octets", got.LostOctets, 1000)
	if !got.MeanApproximate || got.Segments[0].MeanApproximate {
		t.Error("the mean is approximate exactly where there is loss")
	}

	got = r.expect(lossyResult, lossy[0], lossy[1], lossy[2].samples())
	r.figure("delay of a lost D packet", got.DelayNs, unknown)
	r.figure("jitter across a gap", r.expect(cleanResult, clean...).JitterNs, unknown)
}

func TestSingleMarking(t *testing.T) {
	r := newRig(t, Options{}, 1, 2)
	s, e := source(1, 100).of(record.Flow{Key: voice, Single: true}).samples(), end(2, 4, 100).samples()
	r.figure("delay", r.measure(s, e)[0].DelayNs, 5*ms)
	overtaking := e.with(func(n *record.Count) { n.First = 2 * ms })
	r.figure("delay after overtaking", r.measure(s, overtaking)[0].DelayNs, unknown)

	got := r.measure(s, e.with(func(n *record.Count) { n.Order = &record.Order{Reordered: 4} }))[0]
	r.figure("delay with reordering", got.DelayNs, unknown)
	if *got.Reordered != 4 || *got.ReorderRate != 0.04 || *got.Duplicates != 0 {
		t.Errorf("%d reordered, rate %v, %d duplicates", *got.Reordered, *got.ReorderRate, *got.Duplicates)
	}
}

func TestSeveralSamples(t *testing.T) {
	r := newRig(t, Options{}, 1, 2, 3)
	s := source(1, 100).samples(200*ms, 400*ms, 600*ms)
	got := r.measure(s, end(2, 0, 100).samples(203*ms, 409*ms, 601*ms))[0]
	if want := (record.Spread{Samples: 3, MinNs: ms, P50Ns: 3 * ms, P90Ns: 9 * ms, P99Ns: 9 * ms, MaxNs: 9 * ms}); *got.Spread != want {
		t.Errorf("got %+v", *got.Spread)
	}
	r.figure("delay", got.DelayNs, 3*ms)
	r.figure("jitter", got.JitterNs, 7*ms)
	r.figure("one lost", r.measure(s, end(2, 0, 99).samples(409*ms, 601*ms))[0].DelayNs, unknown)
	r.figure("overtaken", r.measure(s, end(2, 0, 100).samples(401*ms, 430*ms, 601*ms))[0].DelayNs, unknown)

	got = r.measure(source(1, 75), source(3, 25).delayed(4*ms).samples(501*ms), end(2, 0, 100).samples(502*ms, 503*ms).delayed(2*ms))[0]
	r.figure("two sources", got.DelayNs, unknown)
	r.figure("their mean", got.MeanDelayNs, 2*ms)
}

func TestMeanOfHugeCounts(t *testing.T) {
	const n = 100_000_000 * 3600
	r := newRig(t, Options{}, 1, 2, 3)
	r.figure("mean", r.measure(source(1, 2*n), end(2, 0, n), end(3, 0, n).delayed(200*ms))[0].MeanDelayNs, 101*ms)
}

func TestGuardBand(t *testing.T) {
	for name, test := range map[string]struct {
		bound time.Duration // 0 is for trusted clocks
		end   tally
		want  record.Status
	}{
		"trusted, 40% ahead":     {0, end(2, 0, 90).delayed(400 * ms), record.OK},
		"trusted, 40% behind":    {0, end(2, 0, 90).delayed(-400 * ms), record.OK},
		"trusted, 55% behind":    {0, end(2, 0, 100).delayed(-550 * ms), record.GuardBand},
		"long delay":             {0, end(2, 0, 100).delayed(500 * ms), record.GuardBand},
		"delay and clock error":  {150 * time.Millisecond, end(2, 0, 100).delayed(200 * ms), record.GuardBand},
		"clock error alone":      {250 * time.Millisecond, end(2, 0, 100), record.GuardBand},
		"early within the bound": {50 * time.Millisecond, end(2, 0, 100).delayed(-90 * ms), record.OK},
		"early beyond the bound": {50 * time.Millisecond, end(2, 0, 100).delayed(-200 * ms), record.GuardBand},
		"cut off at the edge":    {0, end(2, 0, 90).with(func(n *record.Count) { n.Last = 1495 * ms }), record.GuardBand},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{}, 1, 2)
			if test.bound != 0 {
				r.clocks(test.bound)
			}
			got := r.measure(source(1, 100), test.end)[0]
			if got.Status != test.want {
				t.Fatalf("got %s", dump(got))
			}
			if got.Status == record.OK {
				r.figure("delay", got.DelayNs, test.end.Samples[0]-500*ms)
			}
		})
	}
}

func TestStallIsNotLoss(t *testing.T) {
	r := newRig(t, Options{}, 1, 2)
	s, e := source(1, 100), end(2, 0, 100)
	r.send(s, end(2, 0, 90).with(func(n *record.Count) { n.Last = 900 * ms }))
	r.send(s, e)
	r.send(s, end(2, 0, 110).with(func(n *record.Count) { n.First = -300 * ms }))
	r.repeat(2, s, e)
	r.same(r.results, "guard-band 100; ok 100-0 [1][2]:0; guard-band 100; ok 100-0 [1][2]:0; ok 100-0 [1][2]:0")
}

func TestKnownDuplicatesAreNotSlippedPackets(t *testing.T) {
	r := newRig(t, Options{}, 1, 2)
	r.repeat(2, source(1, 100), end(2, 0, 90).with(func(n *record.Count) { n.Last = 900 * ms }))
	r.repeat(2, source(1, 100), end(2, 0, 105).with(func(n *record.Count) { n.Order = &record.Order{Duplicates: 5} }))
	r.same(r.results, "ok 100-10 [1][2]:10; ok 100-10 [1][2]:10; ok 100--5 [1][2]:-5; ok 100--5 [1][2]:-5")
}

func TestAgentWithoutThePeriodLengthIsNotAwaited(t *testing.T) {
	r := newRig(t, Options{}, 1, 2, 3)
	for _, n := range []tally{source(1, 100), end(2, 0, 90)} {
		long := coldRig(t, Options{})
		long.length, long.period = 10*time.Second, epoch/(10*second)-1
		r.Add(r.time(), long.reportOf(n.node, n))
	}
	r.same(r.send(), "ok 100-10 [1][2]:10")
}

func TestTwoWayDelay(t *testing.T) {
	a, b := netip.MustParsePrefix("2001:db8:1::/64"), netip.MustParsePrefix("2001:db8:2::/64")
	out := record.Flow{Key: voice, Match: acl.Match{Src: a, Dst: b, DstPort: acl.Only(5004)}}
	mirrored := record.Flow{Key: record.FlowKey{ID: 8}, Match: acl.Match{Src: b, Dst: a, SrcPort: acl.Only(5004)}}
	for name, test := range map[string]struct {
		back record.Flow
		end  uint32
		want int64
	}{
		"declared":       {record.Flow{Key: mirrored.Key, ReverseOf: &voice}, 1, 2 * ms},
		"mirrored":       {mirrored, 1, 2 * ms},
		"other end node": {mirrored, 3, unknown},
		"other match":    {record.Flow{Key: mirrored.Key, Match: out.Match}, 1, unknown},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{}, 1, 2, 3)
			const offset = 300 * ms // of node 2's clock
			got := r.send(source(1, 9).of(out), end(2, 0, 9).of(out).delayed(offset),
				source(2, 9).of(test.back), end(test.end, 0, 9).of(test.back).delayed(-offset))
			if len(got) != 2 {
				t.Fatalf("got %s", dump(got))
			}
			for i, x := range got {
				r.figure("two-way delay", x.TwoWayDelayNs, test.want)
				if paired := x.Reverse != nil && *x.Reverse == got[1-i].FlowKey; paired != (test.want != unknown) {
					t.Errorf("the reverse of %v is %v", x.FlowKey, x.Reverse)
				}
			}
		})
	}
}

func TestPairingKeepsIPVersionsApart(t *testing.T) {
	all := netip.MustParsePrefix("0.0.0.0/0")
	out := record.Flow{Key: voice, Match: acl.Match{Dst: all, DstPort: acl.Only(5004)}}
	for back, want := range map[acl.Match]bool{{Dst: all}: true, {Src: all}: true, {Src: all, Dst: all}: true, {}: false} {
		back.SrcPort = acl.Only(5004)
		r, f := newRig(t, Options{}, 1, 2), record.Flow{Key: record.FlowKey{ID: 8}, Match: back}
		got := r.send(source(1, 9).of(out), end(2, 0, 9).of(out), source(2, 9).of(f), end(1, 0, 9).of(f))
		if len(got) != 2 || (got[0].Reverse != nil) != want || (got[1].Reverse != nil) != want {
			t.Errorf("with the match %v: %s", back, dump(got))
		}
	}
}

func TestPairingHoldsAResultOnlyBriefly(t *testing.T) {
	back := record.Flow{Key: record.FlowKey{ID: 8}, ReverseOf: &voice}
	counts := []tally{source(1, 9), end(2, 0, 9), source(2, 9).of(back), transit(3, 0, 9).of(back), end(1, 1, 9).of(back)}
	r := newRig(t, Options{}, 1, 2, 3)
	r.send(counts...)
	r.silence(3)
	now := r.time()
	r.same(r.send(counts...), "")
	got := r.Advance(now + 500*ms)
	r.same(got, "ok 9-0 [1][2]:0")
	r.figure("two-way delay", got[0].TwoWayDelayNs, unknown)
}
