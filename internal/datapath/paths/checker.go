package paths

import (
	"cmp"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/timesync"
)

// Limits of a Checker.
const (
	Rate     = 50 // echoes a second, and as many at once
	MaxPaths = 4096
)

const (
	tick = 20 * time.Millisecond
	// A path is checked for this long after its last packet.
	activeFor = int64(3 * time.Second)
	// It is forgotten after this long, which is longer than the kernel keeps an idle connection.
	keptFor = int64(time.Minute)
)

// Checker keeps the paths, and checks those that have traffic. Any goroutine may use it.
type Checker struct {
	table    atomic.Pointer[map[Key]*Path] // replaced whole
	requests chan Way
	echoes   *echoes
	changed  func()
	log      *slog.Logger
	stop     chan struct{}
	running  sync.WaitGroup

	// These belong to run.
	byToken map[uint64]*Path
	budget  *rate.Limiter
	logging *rate.Limiter
}

// Open starts a Checker. It calls changed after packets have ceased to be marked for a path, and after a path has ceased to be blocked.
func Open(changed func(), log *slog.Logger) (*Checker, error) {
	e, err := openEchoes()
	if err != nil {
		return nil, err
	}
	c := &Checker{
		requests: make(chan Way, 256), echoes: e, changed: changed, log: log, stop: make(chan struct{}),
		byToken: map[uint64]*Path{}, budget: rate.NewLimiter(Rate, Rate), logging: rate.NewLimiter(rate.Every(10*time.Second), 20),
	}
	c.table.Store(&map[Key]*Path{})
	c.running.Go(e.receive)
	c.running.Go(c.run)
	return c, nil
}

// Close ends the Checker.
func (c *Checker) Close() error {
	close(c.stop)
	err := c.echoes.file.Close()
	c.running.Wait()
	return err
}

// Find returns the way's path. If there is none yet, it asks for one and returns nil. It never waits.
func (c *Checker) Find(w *Way) *Path {
	table := *c.table.Load()
	p := table[w.Key()]
	if p == nil && len(table) < MaxPaths && len(c.requests) < cap(c.requests) {
		select {
		case c.requests <- *w:
		default:
		}
	}
	return p
}

// Findings returns those of the paths that have had traffic in the last minute, the blocked ones first.
func (c *Checker) Findings() (all []*Finding) {
	for _, p := range *c.table.Load() {
		all = append(all, p.finding.Load())
	}
	slices.SortFunc(all, func(a, b *Finding) int {
		return cmp.Or(cmp.Compare(b.Verdict, a.Verdict), slices.Compare(a.Way.To[:], b.Way.To[:]), cmp.Compare(a.Way.Size, b.Way.Size))
	})
	return all
}

func (c *Checker) run() {
	timer := time.NewTimer(0)
	for {
		select {
		case <-c.stop:
			return
		case w := <-c.requests:
			if c.admit(w) {
				c.sendDue()
				timer.Reset(tick)
			}
		case a := <-c.echoes.answers:
			if p := c.byToken[a.token]; p != nil {
				p.answer(a.probe, a.round, timesync.Monotonic())
				c.publish(p)
			}
		case <-timer.C:
			if c.sendDue(); len(c.byToken) > 0 {
				timer.Reset(tick)
			}
		}
	}
}

// admit adds the paths that have been asked for, of which w's is the first. It reports whether any was new.
func (c *Checker) admit(w Way) bool {
	old, now := *c.table.Load(), timesync.Monotonic()
	added := map[Key]*Path{}
	for waiting := len(c.requests); ; waiting-- {
		if key := w.Key(); old[key] == nil && added[key] == nil && len(c.byToken) < MaxPaths {
			p := &Path{way: w, token: rand.Uint64(), check: check{due: now}}
			p.usedAt.Store(now)
			p.finding.Store(&Finding{Way: w})
			added[key], c.byToken[p.token] = p, p
		}
		if waiting == 0 {
			break
		}
		w = <-c.requests
	}
	if len(added) == 0 {
		return false
	}
	maps.Copy(added, old)
	c.table.Store(&added)
	return true
}

// sendDue forgets the idle paths, and begins as many of the rounds that are due as the rate allows.
func (c *Checker) sendDue() {
	now := timesync.Monotonic()
	var due []*Path
	for _, p := range c.byToken {
		switch idle := now - p.usedAt.Load(); {
		case idle > keptFor:
			delete(c.byToken, p.token)
		case p.due <= now && (idle < activeFor || p.inDoubt()):
			due = append(due, p)
		}
	}
	if table := *c.table.Load(); len(table) != len(c.byToken) {
		table = maps.Clone(table)
		maps.DeleteFunc(table, func(_ Key, p *Path) bool { return c.byToken[p.token] == nil })
		c.table.Store(&table)
	}
	// One path that is found to be blocked speaks for others, so the nearest to that goes first.
	urgency := func(p *Path) int {
		if !p.inDoubt() {
			return 0
		}
		return 1 + p.against
	}
	slices.SortFunc(due, func(a, b *Path) int { return cmp.Or(cmp.Compare(urgency(b), urgency(a)), cmp.Compare(a.due, b.due)) })
	for _, p := range due {
		if c.budget.Tokens() < float64(probes) {
			return
		}
		c.sendRound(p, now)
	}
}

func (c *Checker) sendRound(p *Path, now int64) {
	if p.wants.Store(p.round > 0 && p.round > max(p.answered[plain], p.answered[same])); p.wants.Load() {
		if other := p.offered.Swap(nil); other != nil {
			p.way = *other
		}
	}
	round := p.begin(now)
	// A filter that drops every second packet, or all but the first of a burst, must favour neither.
	rand.Shuffle(len(round), func(i, j int) { round[i], round[j] = round[j], round[i] })
	for _, kind := range round {
		header, useful := kind.of(p.way.Header)
		if !useful {
			continue
		}
		w := p.way
		w.Header = header
		c.budget.Allow()
		if err := c.echoes.send(&w, echo{p.token, p.round, kind}); err != nil && kind == same {
			p.giveUp()
		}
	}
	c.publish(p)
}

// publish tells the loops of a change of the path's finding.
func (c *Checker) publish(p *Path) {
	old, now := p.finding.Load(), timesync.Monotonic()
	found := Finding{Verdict: p.verdict, Way: p.way}
	if old.Verdict.Marks() {
		p.markedUntil = now
	}
	if p.verdict == Blocked {
		found.Flaw, found.From, found.To = old.Flaw, p.passedAt, p.markedUntil
		if detail := record.CutDetail(p.describe()); old.Flaw == nil || old.Flaw.Detail != detail {
			found.Flaw = &record.Flaw{Kind: record.Blocked, Detail: detail}
		}
	}
	if found == *old {
		return
	}
	p.finding.Store(new(found))
	if (found.Verdict == Blocked) == (old.Verdict == Blocked) {
		return
	}
	if found.Verdict == Blocked && old.Verdict == Passes {
		c.doubtOthers(p, now)
	}
	c.changed()
	switch {
	case !c.logging.Allow():
	case found.Verdict == Blocked:
		c.log.Warn("packets go on unmarked", "why", found.Flaw.Detail)
	default:
		c.log.Info("marking resumes", "after", old.Flaw.Detail)
	}
}

// doubtOthers withdraws the verdicts of the paths that may cross the same router as one that has
// just begun to drop the header. The rate may not let each find that out in time for itself.
func (c *Checker) doubtOthers(blocked *Path, now int64) {
	for _, p := range c.byToken {
		if p.verdict == Passes && p.passedAt < blocked.doubtedAt && p.way.Key().exit == blocked.way.Key().exit {
			p.restart(now)
			c.publish(p)
		}
	}
}
