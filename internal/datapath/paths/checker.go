package paths

import (
	"cmp"
	"errors"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
	"github.com/altmark/altmark/timesync"
)

// Limits of a Checker.
const (
	// Rate is in echoes a second, and as many at once. The tunnels have TunnelRate beside it.
	Rate, TunnelRate = 50, 1000
	MaxPaths         = 4096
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
	table       atomic.Pointer[map[Key]*Path] // replaced whole
	requests    chan Way
	questions   chan Question
	leave, left chan struct{}
	changed     func()
	log         *slog.Logger
	stop        chan struct{}
	running     sync.WaitGroup

	// These belong to run.
	byToken map[uint64]*Path
	sockets sockets
	askers  map[uint64]*asker // by token
	leaving bool

	budget, tunnelBudget, answering, logging *rate.Limiter
}

// Open starts a Checker. It calls changed after packets have ceased to be marked for a path, and after a path has ceased to be blocked.
func Open(changed func(), log *slog.Logger) (*Checker, error) {
	c := &Checker{
		requests: make(chan Way, 256), questions: make(chan Question, 1024), leave: make(chan struct{}), left: make(chan struct{}, 1),
		changed: changed, log: log, stop: make(chan struct{}),
		byToken: map[uint64]*Path{}, askers: map[uint64]*asker{}, sockets: sockets{open: map[socketKey]*os.File{}, answers: make(chan echo, TunnelRate)},
		budget: rate.NewLimiter(Rate, Rate), tunnelBudget: rate.NewLimiter(TunnelRate, TunnelRate),
		answering: rate.NewLimiter(answerRate, answerRate), logging: rate.NewLimiter(rate.Every(10*time.Second), 20),
	}
	if err := c.sockets.openAll(); err != nil {
		return nil, errors.Join(err, c.sockets.close())
	}
	c.table.Store(&map[Key]*Path{})
	c.running.Go(c.run)
	return c, nil
}

// Close ends the Checker.
func (c *Checker) Close() error {
	close(c.stop)
	c.running.Wait()
	return c.sockets.close()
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
		return cmp.Or(cmp.Compare(b.Verdict, a.Verdict), slices.Compare(a.Way.To[:], b.Way.To[:]), cmp.Compare(a.Way.Growth, b.Way.Growth))
	})
	return all
}

func (c *Checker) run() {
	timer, ticking, leave := time.NewTimer(0), true, c.leave
	for {
		select {
		case <-c.stop:
			return
		case w := <-c.requests:
			if c.admit(w) {
				c.sendDue()
			}
		case a := <-c.sockets.answers:
			c.hear(a)
		case q := <-c.questions:
			c.reply(&q)
		case <-leave:
			leave, c.leaving = nil, true
			c.tendAskers()
		case <-timer.C:
			ticking = false
			c.sendDue()
			c.tendAskers()
		}
		if !ticking && (len(c.byToken)+len(c.askers) > 0 || c.leaving) {
			ticking = true
			timer.Reset(tick)
		}
	}
}

func (c *Checker) hear(a echo) {
	p := c.byToken[a.token]
	if p == nil {
		return
	}
	if a.flags&leaving != 0 && p.tunnel {
		p.leave(timesync.Monotonic())
	} else {
		p.answer(a.probe, a.round, timesync.Monotonic())
	}
	c.publish(p)
}

// admit adds the paths that have been asked for, of which w's is the first. It reports whether any was new.
func (c *Checker) admit(w Way) bool {
	old, now := *c.table.Load(), timesync.Monotonic()
	added := map[Key]*Path{}
	for waiting := len(c.requests); ; waiting-- {
		if key := w.Key(); old[key] == nil && added[key] == nil && len(c.byToken) < MaxPaths {
			p := &Path{way: w, token: rand.Uint64(), check: check{due: now, tunnel: w.Carrier.Outer}}
			p.usedAt.Store(now)
			p.wants.Store(p.tunnel)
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
		budget := c.budget
		if p.tunnel {
			budget = c.tunnelBudget
		}
		if budget.Tokens() >= float64(probes) {
			c.sendRound(p, budget, now)
		}
	}
}

func (c *Checker) sendRound(p *Path, budget *rate.Limiter, now int64) {
	missed := p.round > max(p.answered[plain], p.answered[same])
	if other := p.offered.Swap(nil); other != nil && (missed || p.tunnel) {
		p.way = *other
	}
	p.wants.Store(missed || p.tunnel && p.way.Native == option.Address{})
	round := p.begin(now)
	c.publish(p) // so that an echo says truly whether packets are still wrapped
	// A filter that drops every second packet, or all but the first of a burst, must favour neither.
	if !p.tunnel {
		rand.Shuffle(len(round), func(i, j int) { round[i], round[j] = round[j], round[i] })
	}
	for _, kind := range round {
		if h, useful := kind.of(&p.way); useful && budget.Allow() && c.sendProbe(p, kind, h) != nil && kind == same {
			p.giveUp()
			c.publish(p)
		}
	}
}

func (c *Checker) sendProbe(p *Path, kind probe, h Header) error {
	e := echo{token: p.token, round: p.round, probe: kind}
	switch {
	case kind == native:
		return c.sockets.ping(&Way{To: p.way.Native, VRF: p.way.VRF}, h, false, e)
	case kind != same || !p.tunnel:
		return c.sockets.ping(&p.way, h, false, e)
	case !p.verdict.Marks():
		e.flags = notWrapping
	}
	return c.sockets.pingThrough(&p.way, e)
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
	if found.Verdict == Blocked && old.Verdict == Passes && !p.tunnel {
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
