package view

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"golang.org/x/term"

	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/output/store"
)

// boardMargin is the number of lines around a board's flows.
const boardMargin = 4

// Board shows flows with their newest figures.
func (s *Screen) Board(b Board, now time.Time) {
	count := Count(b.Total, "flow")
	if len(b.Flows) < b.Total {
		count = fmt.Sprintf("The worst %d of %s", len(b.Flows), count)
	}
	if len(b.Flows) == 0 {
		for _, line := range b.empty {
			s.Line(Cell{Text: line})
		}
		return
	}
	s.Line(text("%s at %s", count, b.title))
	s.Line()
	rows := [][]Cell{headings("FLOW", "ID", "STATE", "SENT", "LOST", "LOSS", "DELAY", "±", "JITTER", "NOTE")}
	for _, f := range b.Flows {
		name, last := orUnknown(f.Name), f.Last.Figures
		if f.Receiver != 0 {
			name = text("%s to node %d", name.Text, f.Receiver)
		}
		if f.Last.Status != record.OK || f.State == store.Idle {
			last = record.Figures{}
		}
		if last.DelayNs == nil {
			last.ErrorBoundNs = nil
		}
		rows = append(rows, []Cell{
			name, flowID(f.FlowKey), state(f), known(f.Sent, number), known(f.Lost, number), known(f.LossRatio, percent),
			known(last.DelayNs, nanoseconds), known(last.ErrorBoundNs, nanoseconds).in(Faint), known(last.JitterNs, nanoseconds),
			remark(f, now),
		})
	}
	s.Table("lrlrrrrrr", rows)
}

func state(f store.Flow) Cell {
	switch f.State {
	case store.Healthy:
		return Cell{string(f.State), Good}
	case store.Idle:
		return Cell{string(f.State), Faint}
	case store.Untrusted:
		return Cell{string(f.Last.Status), Doubt}
	default:
		return Cell{string(f.State), Bad}
	}
}

// remark says where a flow hurts, why, and for how long.
func remark(f store.Flow, now time.Time) Cell {
	var notes []string
	for _, a := range f.Alarms {
		notes = append(notes, a.Condition+" alarm")
	}
	if f.Fault != nil && f.State != store.Idle {
		if from, to := nodes(f.Fault.From), nodes(f.Fault.To); from == to {
			notes = append(notes, "lost inside node "+from)
		} else {
			notes = append(notes, "lost between "+from+" and "+to)
		}
	}
	if f.SinceNs != 0 {
		notes = append(notes, "for "+age(now, f.SinceNs))
	}
	switch r := f.Last; {
	case f.State == store.Idle:
	case r.Status != record.OK && f.State == store.Untrusted:
		notes = append(notes, r.Reason)
	case r.Status != record.OK:
		notes = append(notes, strings.TrimSuffix("now "+string(r.Status)+": "+r.Reason, ": "))
	default:
		if r.UnmeasuredShare != nil {
			notes = append(notes, percent(*r.UnmeasuredShare).Text+" unmeasured")
		}
		if r.Lost != nil && *r.Lost < 0 {
			notes = append(notes, fmt.Sprintf("%d duplicated", -*r.Lost))
		}
		if r.Reordered != nil && *r.Reordered > 0 {
			notes = append(notes, fmt.Sprintf("%d reordered", *r.Reordered))
		}
		if r.TwoWayDelayNs != nil {
			notes = append(notes, "two-way "+nanoseconds(*r.TwoWayDelayNs).Text)
		}
	}
	return Cell{Text: strings.Join(notes, ", ")}
}

func nodes(ids []uint32) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(ids), "[]"), " ", "+")
}

// Interactive reports whether a person is at both ends, so that [Watch] can be used.
func Interactive(in io.Reader, out io.Writer) bool {
	_, keyboard := terminal(in)
	_, screen := terminal(out)
	return keyboard && screen
}

// Control sequences. The live view has the alternate screen, without a cursor or line wrap.
const (
	enterLive = "\x1b[?1049h\x1b[?25l\x1b[?7l"
	leaveLive = "\x1b[?7h\x1b[?25h\x1b[?1049l"
	home      = "\x1b[H"
	nextLine  = "\r\n\x1b[K"
	eraseLine = "\x1b[K"
	eraseRest = "\x1b[J"
)

// Watch redraws a source's board on a terminal until q or Ctrl-C is pressed.
// It fails if the first answer does; after that it shows an error, and tries again.
func Watch(ctx context.Context, in io.Reader, out io.Writer, source Source, interval time.Duration, limit int) error {
	ctx, quit := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT)
	defer quit()
	screen, _ := terminal(out)
	ask := func() (Board, error) {
		_, height, err := term.GetSize(screen)
		if err != nil || height == 0 {
			height = 24
		}
		return source(ctx, min(limit, max(height-boardMargin, 1)))
	}
	board, problem := ask()
	if problem != nil {
		return problem
	}

	keyboard, _ := terminal(in)
	saved, err := term.MakeRaw(keyboard)
	if err != nil {
		return err
	}
	fmt.Fprint(out, enterLive)
	defer func() {
		fmt.Fprint(out, leaveLive)
		_ = term.Restore(keyboard, saved) // fails only when the terminal has gone
	}()
	go func() {
		defer quit()
		for key := make([]byte, 1); !strings.Contains("qQ\x03\x04", string(key)); {
			if _, err := in.Read(key); err != nil {
				return
			}
		}
	}()
	resized := make(chan os.Signal, 1)
	signal.Notify(resized, syscall.SIGWINCH)
	defer signal.Stop(resized)

	for ctx.Err() == nil {
		s, now := NewScreen(out), time.Now()
		if problem != nil {
			s.Line(Cell{problem.Error(), Bad})
		} else {
			s.Board(board, now)
		}
		frame := s.text.String() + s.paint(Cell{now.Format(time.TimeOnly) + "  q quits", Faint})
		if _, err := io.WriteString(out, home+eraseLine+strings.ReplaceAll(frame, "\n", nextLine)+eraseRest); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
		case <-resized:
		case <-time.After(interval):
		}
		board, problem = ask()
	}
	return nil
}
