package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/altmark/altmark/internal/cli/analyze"
	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
)

func init() { register(newAnalyzeCommand) }

func newAnalyzeCommand() *cobra.Command {
	var (
		o       analyze.Options
		configs []string
		asJSON  bool
	)
	cmd := &cobra.Command{
		Use:   "analyze UP.pcap [DOWN.pcap...]",
		Short: "Measure marked flows from packet captures",
		Long: `analyze gives a collector's results from captures taken along a path, in path
order. With one file, it lists the marked flows in it. It needs no root and no
agent, and reads pcap and pcapng, plain or gzipped.`,
		Example: `  altmark analyze wan.pcap
  altmark analyze --period 1s up.pcap middle.pcap down.pcap.gz
  altmark analyze --config agent.toml --json up.pcap down.pcap`,
		RunE: func(cmd *cobra.Command, paths []string) error {
			switch {
			case len(paths) == 0:
				return errors.New("name one capture to list its flows, or several in path order to measure them")
			case o.Period < 100*time.Millisecond || o.Period > time.Hour:
				return fmt.Errorf("--period %v: use 100ms to 1h", o.Period)
			case o.ClockError < 0 || o.ClockError > time.Hour:
				return fmt.Errorf("--clock-error %v: use 0s to 1h", o.ClockError)
			case o.MTU < option.MinMTU:
				return fmt.Errorf("--mtu %d: use %d or more", o.MTU, option.MinMTU)
			case o.MonitorType < 2:
				return fmt.Errorf("--flow-monitor-type %d is a padding option", o.MonitorType)
			case o.TunnelPort == 0:
				return errors.New("--tunnel-port 0: use 1 to 65535")
			}
			for _, path := range configs {
				agent, _, err := config.LoadAgent(path)
				if err != nil {
					return err
				}
				if o.Describe(agent); !cmd.Flags().Changed("tunnel-port") {
					o.TunnelPort = agent.Tunnel.Port
				}
			}
			status := newCaptureStatus(cmd.ErrOrStderr())
			o.Progress, o.Note = status.progress, status.note
			out := bufio.NewWriter(cmd.OutOrStdout())
			defer status.finish()
			return cmp.Or(analyzeCaptures(out, paths, o, asJSON), out.Flush())
		},
	}
	f := cmd.Flags()
	f.DurationVar(&o.Period, "period", time.Second, "the period of flows whose option names none")
	f.BoolVar(&asJSON, "json", false, "print one JSON object a line")
	f.StringArrayVar(&configs, "config", nil, "a source agent's `file`, for its flows' names, periods and pairs; may be repeated")
	f.DurationVar(&o.ClockError, "clock-error", 0, "the bound on each capturing clock's error; without it, results have no error bound")
	f.IntVar(&o.MTU, "mtu", 1500, "the path's MTU in `bytes`; a longer packet is taken for a GRO or GSO aggregate")
	f.BoolVar(&o.InvertColour, "invert-colour", false, "the source sets L in even periods")
	f.Uint8Var(&o.MonitorType, "flow-monitor-type", option.TypeMonitor, "the Flow Monitor option's `type`")
	f.Uint16Var(&o.TunnelPort, "tunnel-port", option.GenevePort, "the UDP tunnel's `port`, unless --config gives it")
	return cmd
}

func analyzeCaptures(out io.Writer, paths []string, o analyze.Options, asJSON bool) error {
	lines := json.NewEncoder(out)
	if len(paths) > 1 {
		if asJSON {
			return analyze.Run(paths, o, func(r *record.Result) error { return lines.Encode(r) })
		}
		return analyze.Run(paths, o, analyze.ResultPrinter(out, paths))
	}
	flows, err := analyze.List(paths[0], o)
	if len(flows) > 0 && !asJSON {
		return analyze.PrintFlows(out, flows)
	}
	for _, f := range flows {
		err = cmp.Or(err, lines.Encode(f))
	}
	return err
}

// captureStatus shows progress and notes on stderr.
type captureStatus struct {
	w        io.Writer
	terminal bool
	next     time.Time
	showing  bool
	notes    []string
}

func newCaptureStatus(w io.Writer) *captureStatus {
	f, ok := w.(*os.File)
	return &captureStatus{w: w, terminal: ok && term.IsTerminal(int(f.Fd())), next: time.Now().Add(time.Second / 2)}
}

func (s *captureStatus) progress(path string, read, size int64) {
	if read < 0 {
		s.clear()
	}
	if read < 0 || time.Now().Before(s.next) {
		return
	}
	line := fmt.Sprintf("reading %s: %d MB", path, read/1e6)
	if size >= read && size > 0 {
		line += fmt.Sprintf(" (%d%%)", 100*read/size)
	}
	s.clear()
	if s.terminal {
		s.next, s.showing = time.Now().Add(time.Second/5), true
	} else {
		s.next, line = time.Now().Add(5*time.Second), line+"\n"
	}
	fmt.Fprint(s.w, line)
}

func (s *captureStatus) clear() {
	if s.showing {
		s.showing = false
		fmt.Fprint(s.w, "\r\x1b[K")
	}
}

// note keeps a note until finish, where it cannot split a row of the table.
func (s *captureStatus) note(text string) { s.notes = append(s.notes, text) }

func (s *captureStatus) finish() {
	s.clear()
	for _, text := range s.notes {
		fmt.Fprintln(s.w, "note:", text)
	}
}
