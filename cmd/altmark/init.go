package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/altmark/altmark/internal/cli/starter"
	"github.com/altmark/altmark/internal/measure/record"
)

func init() { register(newInitCommand) }

func newInitCommand() *cobra.Command {
	var choices starter.Choices
	var role, path, end string
	var destinations []string
	var force bool
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Write a commented starting configuration",
		Long: `Print a commented starting configuration, or write it to the file that --config names.

What the flags leave open is guessed from this machine: the core interfaces are those
with a default route, or the VPN that leads to --dst, and a router's others are its edge.
Without --dst the configuration marks no traffic.

IPv4 gets the UDP tunnel. For IPv6, init run as root pings the destination, and takes
the first carrier that passes: Hop-by-Hop, Destination Options, or the UDP tunnel.`,
		Example: `  altmark init
  sudo altmark init --config /etc/altmark/agent.toml --id 1 --core eth0 \
      --collector 2001:db8::9 --dst 2001:db8:2::/64
  sudo altmark init --core wg0 --edge lan --dst 203.0.113.0/24 --end 192.0.2.2
  sudo altmark init --role collector --config /etc/altmark/collector.toml --allow 2001:db8::/32`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			write, foreign := starter.Agent, []string{"allow"}
			switch role = strings.ToLower(role); {
			case role == "collector":
				write, foreign = starter.Collector, []string{"id", "core", "edge", "collector", "dst", "end", "tunnel-allow"}
			case role != "agent":
				return fmt.Errorf("--role %q: use agent or collector", role)
			case cmd.Flags().Changed("id") && choices.ID == 0:
				return fmt.Errorf("--id 0: use 1 to %d", record.MaxID)
			}
			for _, flag := range foreign {
				if cmd.Flags().Changed(flag) {
					return fmt.Errorf("--%s does not go with --role %s", flag, role)
				}
			}
			if force && path == "" {
				return errors.New("--force needs --config, to name the file to replace")
			}
			if end != "" && len(destinations) == 0 {
				return errors.New("--end needs --dst, to name the traffic that goes there")
			}
			machine, err := starter.Inspect()
			if err != nil {
				return err
			}
			if choices.Flows, err = starter.Plan(starter.Live{}, destinations, end); err != nil {
				return err
			}
			text, err := write(machine, choices)
			if err != nil {
				return err
			}
			if path == "" {
				_, err := io.WriteString(cmd.OutOrStdout(), text)
				return err
			}
			if err := starter.Save(path, text, force); err != nil {
				return err
			}
			var notes strings.Builder
			for _, f := range choices.Flows {
				for _, note := range f.Notes {
					notes.WriteString(note + "\n")
				}
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "%sWrote %s. Look it over, and then run: altmark doctor --config %[2]s\n", &notes, path)
			return err
		},
	}
	configFlag(cmd, &path, "", "write this `file` instead of printing")
	flags := cmd.Flags()
	flags.BoolVar(&force, "force", false, "replace the file, and keep the old one as FILE.bak")
	flags.StringVar(&role, "role", "agent", "agent or collector")
	flags.Uint32Var(&choices.ID, "id", 0, "the node's `number`, unique in the domain")
	flags.StringSliceVar(&choices.Core, "core", nil, "`interfaces` that face the measured domain")
	flags.StringSliceVar(&choices.Edge, "edge", nil, "`interfaces` that face away from it")
	flags.StringSliceVar(&choices.Collectors, "collector", nil, "the collector's `address`, or a udp:// or tcp:// URL")
	flags.StringSliceVar(&destinations, "dst", nil, "measure the traffic to these `prefixes`")
	flags.StringVar(&end, "end", "", "the `address` of the node where that traffic ends, for a tunnel and for the check of the path")
	flags.StringSliceVar(&choices.TunnelAllow, "tunnel-allow", nil, "unwrap the tunnels that come from these `prefixes`")
	flags.StringSliceVar(&choices.Allow, "allow", nil, "for a collector: the `prefixes` that agents report from")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("role", cobra.FixedCompletions([]string{"agent", "collector"}, cobra.ShellCompDirectiveNoFileComp)))
	for _, flag := range []string{"core", "edge"} {
		cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, completeInterfaces))
	}
	return cmd
}

func completeInterfaces(*cobra.Command, []string, string) (names []string, _ cobra.ShellCompDirective) {
	machine, _ := starter.Inspect() // without it there is nothing to offer
	for _, i := range machine.Interfaces {
		names = append(names, i.Name)
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
