package paths

import (
	"sync"
	"time"

	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/internal/measure/record"
)

// Ledger holds when each flow had packets for a blocked path, until those periods have been read. Any goroutine may use it.
type Ledger struct {
	mu        sync.Mutex
	stretches map[*flows.Flow]stretch
}

type stretch struct {
	from, to int64 // monotonic
	finding  *Finding
}

// Note says that a flow has packets for a blocked path from one monotonic instant to the other.
func (l *Ledger) Note(fl *flows.Flow, f *Finding, from, to int64) {
	fl.BlockedUntil.Store(to)
	fl.Wanted.Store(from)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.stretches == nil {
		l.stretches = map[*flows.Flow]stretch{}
	}
	s := stretch{from, to, f}
	if old, found := l.stretches[fl]; found {
		if s.from, s.to = min(from, old.from), max(to, old.to); old.finding.To > f.To {
			s.finding = old.finding // its marked packets were lost more lately
		}
	}
	l.stretches[fl] = s
}

// Read returns a cell with a flaw and no packets for each flow that was blocked in the period from a monotonic instant.
// A flow that has other paths too is left to be measured on those, once it has ceased to lose packets on this one.
func (l *Ledger) Read(length time.Duration, start int64) (cells meter.Cells) {
	end := start + int64(length)
	l.mu.Lock()
	defer l.mu.Unlock()
	for fl, s := range l.stretches {
		harmed := s.finding.From < end && s.finding.To >= start
		switch {
		case fl.Length != length:
			if s.to < start-int64(4*fl.Length) {
				delete(l.stretches, fl)
			}
		case s.to < start:
			delete(l.stretches, fl)
		case harmed || s.from < end && fl.Seen.Load() < start:
			c := cells.Append()
			c.Flow = fl.Info()
			c.Key, c.Role, c.Extended().Flaw = c.Flow.Key, record.Source, s.finding.Flaw
		}
	}
	return cells
}
