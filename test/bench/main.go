// Bench measures each of the agent's paths beside plain forwarding and two
// peers, interleaved in one run, or soaks a chain of agents.
//
//	generator ──── router under test ──── sink
//	  CPU 0       lan               wan
//
// The generator's CPU also does all that the kernel does to a packet until it
// is dropped at the sink or handed to user space. CPU 1 runs the packet loop,
// or the NFQUEUE peer, and all that the kernel does after that.
package main

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -go-package main -target bpfel bench c/bench.c -- -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"runtime"
	"time"

	"github.com/altmark/altmark/internal/lab"
)

const (
	generatorCPU = 0
	workerCPU    = 1
)

func main() {
	filter := flag.String("run", "", "run only the cases that match this `regexp`, and their baselines")
	rounds := flag.Int("rounds", 5, "rounds")
	length := flag.Duration("time", time.Second, "length of each case's round")
	latency := flag.Bool("latency", true, "measure the added latency too")
	soakFor := flag.Duration("soak", 0, "soak a chain of agents for this long instead")
	other := flag.String("against", "", "compare each path with that of another altmark, at this `path`, instead")
	alone := flag.Bool("alone", false, "run each chosen case for -time with no baseline, for a profiler, instead")
	flag.Parse()
	runtime.GOMAXPROCS(runtime.NumCPU() + 2) // the generator and the NFQUEUE peer each keep a thread
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	chosen, err := regexp.Compile(*filter)
	switch {
	case err != nil:
	case *soakFor > 0:
		err = lab.Run(ctx, os.Stderr, func(t lab.T) { soak(t, *soakFor) })
	case *alone:
		err = runAlone(ctx, chosen, *length)
	case *other != "":
		for _, c := range allCases() {
			if err == nil && c.path.hasAgent() && c.offload != inKernel && !c.path.hasTunnel() && !c.path.isIPv4() && chosen.MatchString(c.String()) {
				err = against(ctx, c, *other, *rounds, *length)
			}
		}
	default:
		err = compareAll(ctx, chosen, *rounds, *length, *latency)
	}
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// compareAll gives each case of many flows a run of its own, since its agent takes much memory and is never idle.
func compareAll(ctx context.Context, chosen *regexp.Regexp, rounds int, length time.Duration, latency bool) error {
	wanted := func(c benchCase) bool { return chosen.MatchString(c.String()) }
	few := choose(func(c benchCase) bool { return c.flows <= 1000 && wanted(c) })
	var err error
	if len(few) > 0 {
		err = lab.Run(ctx, os.Stderr, func(t lab.T) { compare(t, possible(t, few), rounds, length, latency) })
	}
	for _, c := range allCases() {
		if c.flows > 1000 && wanted(c) && ctx.Err() == nil {
			n := rounds
			if c.isHuge() {
				n = 1 + rounds/5 // each takes half a minute
			}
			err = errors.Join(err, lab.Run(ctx, os.Stderr, func(t lab.T) { compare(t, []benchCase{c.baseline(), c}, n, length, false) }))
		}
	}
	return err
}

func runAlone(ctx context.Context, chosen *regexp.Regexp, length time.Duration) error {
	return lab.Run(ctx, os.Stderr, func(t lab.T) {
		for _, c := range allCases() {
			if chosen.MatchString(c.String()) {
				var got round
				newRig(t, c, "").run(&got, length)
				fmt.Printf("%s: %.0f kpps, %.0f ns of CPU a packet\n", c, got.rate()/1000, got.cpu())
			}
		}
	})
}

func must(t lab.T, err error) {
	if err != nil {
		t.Helper()
		t.Fatalf("%v", err)
	}
}
