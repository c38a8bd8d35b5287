// Package demo shows altmark at work, on live traffic in network namespaces.
// Each scenario checks what was measured against what the lab did.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/altmark/altmark/internal/lab"
)

// MaxStay bounds Options.Stay.
const MaxStay = 8 * time.Hour

// DefaultScenario is the one that `make demo` runs.
const DefaultScenario = "locate"

// Options configure a run.
type Options struct {
	Scenario string
	// Binary is the altmark that runs as the agents and the collector.
	Binary string
	// Out gets the story, and Log the programs' logs after a failure.
	Out, Log io.Writer
	// Stay keeps the default scenario running for so long, behind its web page.
	Stay time.Duration
}

var scenarios = map[string]func(context.Context, Options) error{
	DefaultScenario: locate,
	"failover":      failover,
	"vpn":           vpn,
}

// Run plays a scenario, and returns an error unless the measurements were right.
// It leaves nothing behind, whether it ends by itself or by ctx.
func Run(ctx context.Context, o Options) error {
	play := scenarios[o.Scenario]
	switch {
	case play == nil:
		return fmt.Errorf("there is no scenario %q: use %s", o.Scenario, strings.Join(slices.Sorted(maps.Keys(scenarios)), " or "))
	case o.Stay < 0 || o.Stay > MaxStay:
		return fmt.Errorf("--stay=%v: the demo stays for 0 to %v", o.Stay, MaxStay)
	case o.Stay > 0 && o.Scenario != DefaultScenario:
		return fmt.Errorf("--stay serves the web page of the %s scenario, and not of %s", DefaultScenario, o.Scenario)
	}
	err := play(ctx, o)
	if errors.Is(err, context.Canceled) {
		return errors.New("interrupted; the demo's namespaces, processes and files are gone")
	}
	return err
}

// say prints a line of the story. With nobody to read it, the demo ends.
func (o Options) say(t lab.T, format string, args ...any) {
	if _, err := fmt.Fprintf(o.Out, format+"\n", args...); err != nil {
		t.Fatalf("%v", err)
	}
}
