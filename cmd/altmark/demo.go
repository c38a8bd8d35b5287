package main

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/altmark/altmark/internal/cli/demo"
)

func init() { register(newDemoCommand) }

func newDemoCommand() *cobra.Command {
	var o demo.Options
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Measure live traffic in network namespaces",
		Long: `Build a small network out of namespaces, run real agents and a collector in it,
send TCP and UDP, and inject loss on one link and delay on another. Each period
is printed as it closes, with what was measured beside what was injected.

It needs root, takes about 20 seconds, and exits 1 if the figures disagree. It
changes none of the machine's links, and leaves nothing behind.`,
		Example: `  sudo altmark demo
  sudo altmark demo --stay                # then browse the collector's web page
  sudo altmark demo --scenario failover   # a flow leaves a slow path, with no collector
  sudo altmark demo --scenario vpn        # loss beneath WireGuard, for IPv6 and IPv4`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if o.Binary, err = os.Executable(); err != nil {
				return err
			}
			o.Out, o.Log = cmd.OutOrStdout(), cmd.ErrOrStderr()
			// A closed pipe must be an error, which cleans up, and not sudden death.
			signal.Ignore(syscall.SIGPIPE)
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
			defer stop()
			return demo.Run(ctx, o)
		},
	}
	cmd.Flags().StringVar(&o.Scenario, "scenario", demo.DefaultScenario, "`name` of the scenario: locate, failover or vpn")
	cmd.Flags().DurationVar(&o.Stay, "stay", 0, "keep running for this `duration` (8h at most), and serve the web page on loopback")
	cmd.Flags().Lookup("stay").NoOptDefVal = "1h"
	return cmd
}
