package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/lab"
)

// against runs one case with this altmark and with another, in turns, and prints this one's share of the other's rate.
// Two whole runs cannot be compared, because every share changes with the machine's speed.
func against(ctx context.Context, c benchCase, other string, rounds int, length time.Duration) error {
	turn := length / 4
	if c.flows > 1000 {
		turn = length // so that the agent also reads and reports a period
	}
	var shares, cpus []float64
	for range rounds {
		// Two rigs of the same build can differ by a tenth for as long as they last, so each round has new ones.
		var got, base round
		err := lab.Run(ctx, os.Stderr, func(t lab.T) {
			own, theirs := newRig(t, c, ""), newRig(t, c, other)
			for range 2 {
				own.run(&got, turn)
				theirs.run(&base, turn)
				theirs.run(&base, turn)
				own.run(&got, turn)
			}
			if lab.SleepUntil(t, time.Now().Truncate(c.period()).Add(2*c.period())); c.path.countsFlows() {
				must(t, errors.Join(own.exact(), theirs.exact()))
			}
		})
		if err != nil {
			return err
		}
		shares, cpus = append(shares, got.rate()/base.rate()), append(cpus, got.cpu()/base.cpu())
	}
	fmt.Printf("%-26s rate %.2f (%.2f-%.2f), CPU time a packet %.2f\n", c, quantile(shares, 0.5), slices.Min(shares), slices.Max(shares), quantile(cpus, 0.5))
	return nil
}
