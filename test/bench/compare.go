package main

import (
	"fmt"
	"os"
	"slices"
	"syscall"
	"text/tabwriter"
	"time"

	"github.com/altmark/altmark/internal/lab"
)

// row gathers a case's rounds.
type row struct {
	*rig
	rates, shares    []float64
	cpus             []float64
	resident, kernel int64 // the most after any round
	idle, loaded     latencies
}

func (r *row) weigh() {
	if r.agent != nil {
		resident, kernel := memory(r.agent)
		r.resident, r.kernel = max(r.resident, resident), max(r.kernel, kernel)
	}
}

// latencies are each round's median and 99th percentile, in microseconds.
type latencies struct{ medians, tails []float64 }

func (l *latencies) add(delays []float64) {
	l.medians, l.tails = append(l.medians, quantile(delays, 0.5)), append(l.tails, quantile(delays, 0.99))
}

func quantile(values []float64, q float64) float64 {
	if len(values) == 0 {
		return 0
	}
	return slices.Sorted(slices.Values(values))[int(q*float64(len(values)))]
}

// possible leaves out the NFQUEUE peer's cases on a kernel that drops the packets to which it adds a header.
func possible(t lab.T, cases []benchCase) []benchCase {
	queues := func(c benchCase) bool { return c.path == nfqueuePeer }
	if !slices.ContainsFunc(cases, queues) {
		return cases
	}
	var trial round
	if newRig(t, benchCase{path: nfqueuePeer, size: 64, flows: 1}, "").run(&trial, 200*time.Millisecond); trial.delivered > 0 {
		return cases
	}
	fmt.Println("The NFQUEUE peer is left out: this kernel delivers none of the packets that it marks.")
	return slices.DeleteFunc(cases, queues)
}

func compare(t lab.T, cases []benchCase, rounds int, length time.Duration, latency bool) {
	rows, byCase := make([]*row, len(cases)), map[benchCase]*row{}
	for i, c := range cases {
		rows[i] = &row{rig: newRig(t, c, "")}
		byCase[c] = rows[i]
	}
	if r := byCase[benchCase{path: source, size: 64, flows: 1}]; r != nil && latency {
		const watch = 5 * time.Second
		before := cpuTime(r.agent)
		time.Sleep(watch)
		resident, kernel := memory(r.agent)
		fmt.Printf("An idle agent takes %.2f%% of a core, and %d MB with %d MB more in the kernel.\n",
			100*float64(cpuTime(r.agent)-before)/float64(watch), resident>>20, kernel>>20)
	}
	for n := range rounds {
		fmt.Fprintf(os.Stderr, "round %d of %d\n", n+1, rounds)
		for _, r := range rows {
			baseline := byCase[r.baseline()]
			if baseline == nil {
				continue // it is here only as another's
			}
			got, base := r.beside(baseline.rig, length)
			r.rates, r.shares, r.cpus = append(r.rates, got.rate()), append(r.shares, got.rate()/base.rate()), append(r.cpus, got.cpu())
			r.weigh()
			baseline.weigh()
			if latency && r.size == 64 && r.flows == 1 {
				r.generator.pace(1000, length/3, true)
				r.idle.add(r.sink.delays())
				r.generator.pace(got.rate()/2, length/3, true)
				r.settle()
				r.loaded.add(r.sink.delays())
			}
		}
	}
	lab.SleepUntil(t, time.Now().Truncate(time.Second).Add(3*time.Second)) // the last period is read
	printRates(t, rows)
	if latency {
		printLatencies(rows, byCase)
	}
	if rows[len(rows)-1].flows >= 10000 {
		printScale(rows, byCase)
	}
}

func newTable(head string) *tabwriter.Writer {
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "\n"+head)
	return w
}

func printRates(t lab.T, rows []*row) {
	w := newTable("case\tkpps\tshare\tleast-most\tof\tCPU ns/packet\tin the kernel\tunmarked\tcounts")
	defer w.Flush()
	for _, r := range rows {
		if r.rates == nil {
			continue
		}
		paths, exact := "\t", ""
		if r.path.countsFlows() {
			if exact = "exact"; r.path != transit {
				kernel, unmarked := r.paths()
				paths = fmt.Sprintf("%.1f%%\t%.1f%%", 100*kernel, 100*unmarked)
			}
			if err := r.exact(); err != nil {
				exact = "WRONG"
				t.Errorf("%s: %v", r.benchCase, err)
			}
		}
		fmt.Fprintf(w, "%s\t%.0f\t%.2f\t%.2f-%.2f\t%s\t%.0f\t%s\t%s\n", r.benchCase, quantile(r.rates, 0.5)/1000,
			quantile(r.shares, 0.5), slices.Min(r.shares), slices.Max(r.shares), r.baseline(), quantile(r.cpus, 0.5), paths, exact)
	}
}

func printLatencies(rows []*row, byCase map[benchCase]*row) {
	w := newTable("added latency, µs\tidle median\tidle p99\thalf-load median\thalf-load p99")
	defer w.Flush()
	for _, r := range rows {
		if base := byCase[r.plain()]; r.idle.medians != nil && r != base {
			added := func(own, plain []float64) float64 { return quantile(own, 0.5) - quantile(plain, 0.5) }
			fmt.Fprintf(w, "%s\t%.1f\t%.1f\t%.1f\t%.1f\n", r.benchCase, added(r.idle.medians, base.idle.medians), added(r.idle.tails, base.idle.tails),
				added(r.loaded.medians, base.loaded.medians), added(r.loaded.tails, base.loaded.tails))
		}
	}
}

func printScale(rows []*row, byCase map[benchCase]*row) {
	w := newTable("many flows\tresident MB\tkernel MB\tbytes a flow\tstart s\treload s")
	defer w.Flush()
	for _, r := range rows {
		if r.flows < 10000 {
			continue
		}
		start := time.Now()
		r.agent.Signal(syscall.SIGHUP)
		r.agent.WaitLog("reloaded")
		base := byCase[r.baseline()]
		fmt.Fprintf(w, "%s\t%d\t%d\t%d\t%.2f\t%.2f\n", r.benchCase, r.resident>>20, r.kernel>>20,
			(r.resident+r.kernel-base.resident-base.kernel)/int64(r.flows), r.startTime.Seconds(), time.Since(start).Seconds())
	}
}
