// Altmark measures the loss, delay, jitter and reordering of real traffic
// by Alternate Marking.
package main

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/altmark/altmark/internal/plain"
)

// Where the packages put the configuration.
const (
	defaultAgentConfig     = "/etc/altmark/agent.toml"
	defaultCollectorConfig = "/etc/altmark/collector.toml"
)

var commands []func() *cobra.Command

// register adds a command. Each command's file calls it from init.
func register(newCommand func() *cobra.Command) { commands = append(commands, newCommand) }

// logLevel is set by --log-level.
var logLevel slog.LevelVar

// newLogger returns a logger that writes text to stderr.
func newLogger() *slog.Logger {
	options := &slog.HandlerOptions{Level: &logLevel}
	if os.Getenv("JOURNAL_STREAM") != "" {
		// The journal stamps each line itself.
		options.ReplaceAttr = func(groups []string, a slog.Attr) slog.Attr {
			if len(groups) == 0 && a.Key == slog.TimeKey {
				return slog.Attr{}
			}
			return a
		}
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}

// errReported ends a command with status 1 when it has already said why.
var errReported = errors.New("already reported")

func newRootCommand() *cobra.Command {
	var level string
	root := &cobra.Command{
		Use:   "altmark",
		Short: "Measure loss, delay, jitter and reordering of real traffic",
		Long: `altmark measures the loss, delay, jitter and reordering of real traffic by
Alternate Marking (RFC 9341 and RFC 9343). An agent on each node marks and counts
packets, and a collector compares the counts.`,
		Example: `  sudo altmark demo                 # see it work, in network namespaces
  altmark init                      # print a starting configuration
  sudo altmark doctor               # check that this machine can run it
  sudo altmark top                  # watch the results`,
		Version:       versionInfo().String(),
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRunE: func(*cobra.Command, []string) error {
			if logLevel.UnmarshalText([]byte(level)) != nil {
				return fmt.Errorf("--log-level %q: use debug, info, warn or error", level)
			}
			return nil
		},
	}
	root.SetVersionTemplate("{{.Version}}\n")
	root.PersistentFlags().StringVar(&level, "log-level", "info", "least `level` to log: debug, info, warn or error")
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w\nRun '%s --help' for usage", err, cmd.CommandPath())
	})
	for _, newCommand := range commands {
		root.AddCommand(newCommand())
	}
	return root
}

// run runs a command line, and returns its exit status.
func run(args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRootCommand()
	root.SetArgs(args)
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	err := root.Execute()
	if err == nil {
		return 0
	}
	if !errors.Is(err, errReported) {
		// A message may quote a file or a peer. Cobra indents its suggestions with a tab.
		prefix := "altmark: "
		for line := range strings.Lines(strings.TrimRight(err.Error(), "\n")) {
			fmt.Fprintln(stderr, prefix+plain.Text(strings.ReplaceAll(strings.TrimSuffix(line, "\n"), "\t", "  ")))
			prefix = ""
		}
	}
	return 1
}

func main() { os.Exit(run(os.Args[1:], os.Stdin, os.Stdout, os.Stderr)) }
