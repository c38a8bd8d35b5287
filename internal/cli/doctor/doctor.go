// Package doctor checks that a machine can run a configuration, and says what
// to do where it cannot. It changes nothing.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/altmark/altmark/internal/cli/view"
	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath"
)

// Level says how much a finding matters.
type Level string

// The levels.
const (
	OK   Level = "ok"
	Note Level = "note" // works, with something to know
	Warn Level = "warn" // works, but less well than it could
	Fail Level = "fail" // stops the program from running, or from giving results
)

// Finding is the outcome of one check. Every one but OK has a remedy.
type Finding struct {
	Level  Level  `json:"level"`
	Check  string `json:"check"`
	Detail string `json:"detail"`
	Remedy string `json:"remedy,omitempty"`
}

// Report holds the findings in the order of a packet's path.
type Report struct {
	OK       bool      `json:"ok"` // nothing failed
	Findings []Finding `json:"findings"`
}

func (r *Report) ok(check, format string, args ...any) {
	r.add(OK, check, fmt.Sprintf(format, args...), "")
}

func (r *Report) add(level Level, check, detail, remedy string) {
	r.Findings = append(r.Findings, Finding{level, check, detail, remedy})
}

// Run checks the agent's or the collector's configuration at path.
func Run(ctx context.Context, path string) Report {
	var r Report
	c := r.configuration(path)
	if c.Collector != nil {
		r.collector(c.Collector)
	} else {
		r.kernel()
	}
	if a := c.Agent; a != nil {
		r.interfaces(a)
		r.datapath(a.Datapath)
		status := r.running(ctx, a)
		r.merging(a)
		r.paths(ctx, a, status)
		r.clock(a, status)
		r.agentFiles(a)
		r.collectors(ctx, a)
	}
	r.OK = !slices.ContainsFunc(r.Findings, func(f Finding) bool { return f.Level == Fail })
	return r
}

func (r *Report) configuration(path string) config.Config {
	const check = "configuration"
	c, warnings, err := config.Load(path)
	mistakes, inFile := errors.AsType[config.Mistakes](err)
	switch {
	case inFile:
		r.add(Fail, check, mistakes[0].String(), "`altmark check --config "+path+"` lists every mistake")
		return c
	case errors.Is(err, fs.ErrNotExist):
		r.add(Fail, check, err.Error(), "write it with `altmark init --config "+path+"`, or name another with --config")
	case err != nil:
		r.add(Fail, check, err.Error(), "run doctor as root, and name a file with --config")
	case len(warnings) > 0:
		r.add(Warn, check, warnings[0].String(), "`altmark check --config "+path+"` lists every warning")
	default:
		r.ok(check, "%s is valid", path)
	}
	return c
}

func (r *Report) kernel() {
	for _, f := range datapath.Probe() {
		switch {
		case f.OK:
			r.ok(f.Name, "%s", f.Detail)
		case f.Optional:
			r.add(Note, f.Name, f.Detail, f.Remedy)
		default:
			r.add(Fail, f.Name, f.Detail, f.Remedy)
		}
	}
}

// Show lays the report out.
func (r Report) Show(s *view.Screen) {
	tones := map[Level]view.Tone{OK: view.Good, Warn: view.Doubt, Fail: view.Bad}
	counts := map[Level]int{}
	var rows [][]view.Cell
	for _, f := range r.Findings {
		counts[f.Level]++
		rows = append(rows, []view.Cell{{Text: string(f.Level), Tone: tones[f.Level]}, {Text: f.Check}, {Text: f.Detail}})
		if f.Remedy != "" {
			rows = append(rows, []view.Cell{{}, {}, {Text: "-> " + f.Remedy}})
		}
	}
	s.Table("", rows)
	s.Line()
	s.Line(view.Cell{Text: view.Count(counts[Fail], "failure") + ", " + view.Count(counts[Warn], "warning")})
}
