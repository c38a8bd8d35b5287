package paths

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// network runs a check over a path, in steps of the Checker's tick.
type network struct {
	check
	now       int64
	roundTrip time.Duration
	passes    func(probe) bool
	onTheWay  []answerAt
	sent      int
}

type answerAt struct {
	echo
	at int64
}

// until returns how long it takes to reach a verdict, or the limit.
func (n *network) until(want Verdict, limit time.Duration) time.Duration {
	start := n.now
	for ; n.verdict != want && n.now-start < int64(limit); n.now += int64(tick) {
		if n.due <= n.now {
			for _, p := range n.begin(n.now) {
				if p >= header && !n.tunnel {
					continue
				}
				if n.sent++; n.passes(p) {
					n.onTheWay = append(n.onTheWay, answerAt{echo{round: n.round, probe: p}, n.now + int64(n.roundTrip)})
				}
			}
		}
		n.onTheWay = slices.DeleteFunc(n.onTheWay, func(a answerAt) bool {
			if a.at <= n.now {
				n.answer(a.probe, a.round, n.now)
			}
			return a.at <= n.now
		})
	}
	return time.Duration(n.now - start)
}

func all(probe) bool          { return true }
func none(probe) bool         { return false }
func noHopByHop(p probe) bool { return p == plain || p == otherKind }

func TestVerdictsFollowThePath(t *testing.T) {
	for _, roundTrip := range []time.Duration{0, 40 * time.Millisecond, 250 * time.Millisecond} {
		for phase := time.Duration(0); phase < time.Second; phase += 100 * time.Millisecond {
			n := &network{roundTrip: roundTrip}
			for i, step := range []struct {
				passes func(probe) bool
				want   Verdict
				within time.Duration
			}{
				{all, Passes, roundTrip + 2*tick},
				{noHopByHop, Blocked, 3 * time.Second},
				{none, Blocked, tick}, // a host that falls silent does not bring the marks back
				{all, Passes, 1500 * time.Millisecond},
				{none, Silent, 4 * time.Second},
				{noHopByHop, Blocked, 3 * time.Second},
			} {
				n.passes = step.passes
				if took := n.until(step.want, step.within); took >= step.within {
					t.Fatalf("step %d at a round trip of %v: %v after %v, want %v", i, roundTrip, n.verdict, took, step.want)
				}
				for _, other := range []Verdict{Passes, Silent, Blocked} {
					if stay := 5*time.Second + phase; other != step.want && n.until(other, stay) < stay {
						t.Fatalf("step %d at a round trip of %v: it went on to %v", i, roundTrip, other)
					}
				}
				if i == 1 && (!n.wouldPass(otherKind) || n.wouldPass(smaller)) {
					t.Errorf("the answers are %v", n.answered)
				}
			}
		}
	}
}

func TestAPathThatDropsFromTheStartIsNeverMarked(t *testing.T) {
	for _, roundTrip := range []time.Duration{0, 300 * time.Millisecond, 900 * time.Millisecond} {
		for _, marking := range []Verdict{Passes, Silent} {
			n := &network{roundTrip: roundTrip, passes: noHopByHop}
			if n.until(marking, time.Minute); n.verdict != Blocked {
				t.Errorf("at a round trip of %v the verdict is %v", roundTrip, n.verdict)
			}
		}
	}
}

func TestRandomLossIsNotTakenForABlock(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	n := &network{roundTrip: 10 * time.Millisecond, passes: func(probe) bool { return r.Float64() >= 0.1 }}
	const hours = 6 * time.Hour
	if took := n.until(Blocked, hours); took < hours || n.sent > 2*int(hours/time.Second) {
		t.Errorf("the verdict is %v after %v and %d echoes", n.verdict, took, n.sent)
	}
}

func TestATunnelIsUsedOnlyWhileItsEndIsKnownToUnwrap(t *testing.T) {
	only := func(kinds ...probe) func(probe) bool { return func(p probe) bool { return slices.Contains(kinds, p) } }
	for name, c := range map[string]struct {
		before, after func(probe) bool
		want          Verdict
	}{
		"it never answers":                  {none, none, Blocked},
		"its agent dies":                    {all, only(plain, header), Blocked},
		"its agent dies behind a firewall":  {only(same), none, Blocked},
		"it dies, and another way is there": {all, only(native), Blocked},
		"the path is cut":                   {all, none, Silent},
	} {
		n := &network{check: check{tunnel: true}, roundTrip: 40 * time.Millisecond, passes: c.before}
		n.until(Silent, 10*time.Second)
		n.passes = c.after
		if took := n.until(c.want, 3*time.Second); took >= 3*time.Second || n.until(Passes, time.Minute) < time.Minute || n.verdict != c.want {
			t.Errorf("%s: the verdict is %v, after %v", name, n.verdict, took)
		}
	}
}

func checkDecode(t *testing.T, b []byte) {
	if e, ok := decodeEcho(b); ok && !bytes.HasSuffix(b[:len(b)-2], e.encode()[:22]) {
		t.Fatalf("%x was read as %+v", b, e)
	}
}

func TestEchoesAreReadBack(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	for range 2000 {
		want := echo{r.Uint64(), r.Uint32(), probe(r.IntN(int(probes))), echoFlags(r.IntN(4))}
		b := append(make([]byte, r.IntN(40)), want.encode()...)
		if got, ok := decodeEcho(b); !ok || got != want {
			t.Fatalf("%+v came back as %+v", want, got)
		}
		b[r.IntN(len(b))] ^= 1 << r.IntN(8)
		checkDecode(t, b[:len(b)-r.IntN(2)*r.IntN(len(b))])
	}
}

func FuzzEcho(f *testing.F) {
	f.Add(echo{1, 2, same, leaving}.encode())
	f.Fuzz(checkDecode)
}
