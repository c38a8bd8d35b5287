package links

import (
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/altmark/altmark/internal/datapath/gaps"
	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/timesync"
)

// shownFor is how long a status shows a flaw after it was last found.
const shownFor = 10 * time.Second

// flaws tells the reports, the log and the status what was found against the node's counts.
type flaws struct {
	gaps  *gaps.Log
	log   *slog.Logger
	shown map[problem]int64 // until a monotonic instant
}

// problem is a flaw of one interface. Its cause is a predicate, such as "has no program".
type problem struct{ name, cause string }

func newFlaws(g *gaps.Log, log *slog.Logger) flaws {
	return flaws{gaps: g, log: log, shown: map[problem]int64{}}
}

// add notes that an interface has had a flaw at some time from since until now.
func (f *flaws) add(since int64, kind record.FlawKind, name, cause string) {
	f.addPassing(since, kind, name, cause)
	now := timesync.Monotonic()
	maps.DeleteFunc(f.shown, func(_ problem, until int64) bool { return until < now })
	if _, known := f.shown[problem{name, cause}]; !known {
		f.log.Warn("marked packets may be miscounted", "interface", name, "why", "it "+cause)
	}
	f.shown[problem{name, cause}] = now + int64(shownFor)
}

// addPassing is add for what leaves the operator nothing to mend.
func (f *flaws) addPassing(since int64, kind record.FlawKind, name, cause string) {
	f.addForNode(since, kind, "interface "+name+" "+cause)
}

func (f *flaws) addForNode(since int64, kind record.FlawKind, detail string) {
	f.gaps.AddFlaw(since, timesync.Monotonic(), record.Flaw{Kind: kind, Detail: detail})
}

// describe adds the problems to a status's interfaces, and lists any other interface that has one.
func (f *flaws) describe(s *health.Status) {
	now := timesync.Monotonic()
	for _, p := range slices.SortedFunc(maps.Keys(f.shown), func(a, b problem) int { return strings.Compare(a.name+a.cause, b.name+b.cause) }) {
		if f.shown[p] < now {
			continue
		}
		at := slices.IndexFunc(s.Interfaces, func(i health.Interface) bool { return i.Name == p.name })
		if at < 0 {
			at, s.Interfaces = len(s.Interfaces), append(s.Interfaces, health.Interface{Name: p.name, Unconfigured: true})
		}
		addProblem(&s.Interfaces[at], "it "+p.cause)
	}
}

func addProblem(i *health.Interface, clause string) {
	i.Problem = strings.TrimPrefix(i.Problem+"; "+clause, "; ")
}
