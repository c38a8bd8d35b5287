package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/cli/view"
	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/control"
	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/netdump"
	"github.com/altmark/altmark/timesync"
)

func (r *Report) datapath(d config.Datapath) {
	if d.Direct {
		r.add(Warn, "direct mode", "it bypasses netfilter and qdiscs: the firewall, NAT, conntrack and traffic shaping do not see the packets that it forwards",
			`use it only on a dedicated router; mode = "nftables" keeps them all working`)
		if policies, _ := netdump.Policies(); len(policies) > 0 {
			r.add(Note, "direct mode", "the machine has IPsec policies, and all packets take the default path while it has any for sending or forwarding", `use mode = "nftables"`)
		}
	}
	var allowed unix.CPUSet
	if unix.SchedGetaffinity(0, &allowed) != nil {
		return
	}
	for _, cpu := range d.CPUs {
		if !allowed.IsSet(cpu) {
			r.add(Warn, "cpus", fmt.Sprintf("CPU %d is absent, isolated, or closed to this process", cpu), "check [datapath] cpus against `lscpu`")
		}
	}
}

// running returns the status of the agent that has this configuration, if it is running.
func (r *Report) running(ctx context.Context, a *config.Agent) *health.Status {
	const check = "agent"
	s, err := control.NewClient(a.Node.RunDir).Status(ctx)
	switch {
	case errors.Is(err, control.ErrNoAgent):
		r.add(Note, check, "it is not running", "`systemctl start altmark-agent`, or `altmark agent`")
		return nil
	case errors.Is(err, fs.ErrPermission):
		r.add(Warn, check, "its control socket is closed to this user", "run doctor as root")
		return nil
	case err != nil:
		r.add(Fail, check, err.Error(), "read its log, and restart it")
		return nil
	case s.Node != a.Node.ID:
		r.add(Warn, check, fmt.Sprintf("it runs as node %d, and the file says %d", s.Node, a.Node.ID), "restart it, or give each agent its own run_dir")
	default:
		r.ok(check, "it is running, with %s", view.Count(s.Flows, "flow"))
	}
	for _, i := range s.Interfaces {
		if i.Problem != "" {
			r.add(Warn, check, i.Name+": "+i.Problem, "see the check of that interface, and the agent's log")
		}
	}
	for _, o := range s.Outputs {
		if o.Problem != "" {
			r.add(Warn, check, o.Name+": "+o.Problem, "reports do not get out there; see the checks below, and the agent's log")
		}
	}
	if drops := s.Counters.OwnDrops; drops > 0 {
		r.add(Warn, check, fmt.Sprintf("it has dropped %d packets itself", drops), "raise [datapath] queues or frames, or measure less traffic")
	}
	return &s
}

// clock prefers a running agent's view, since its user may not reach the daemons that root does.
func (r *Report) clock(a *config.Agent, running *health.Status) {
	if running != nil {
		c := running.Clock
		state := timesync.State{Source: c.Source, Synchronised: c.Synchronised, Detail: c.Detail}
		if c.ErrorBoundNs != nil {
			state.ErrorBound = time.Duration(*c.ErrorBoundNs)
		}
		r.guardBand(a, state)
		return
	}
	t := a.Time
	options := timesync.Options{
		Source: t.Source, Offset: t.Offset, TrustedError: t.TrustedError,
		PTPSocket: t.PTPSocket, PTPDomain: t.PTPDomain, PHC: t.PHC, Chrony: t.Chrony,
	}
	// A daemon answers to a socket of ours, and one in a sandbox has a /tmp of its own.
	if dir, err := os.MkdirTemp("/run", "altmark-doctor-"); err == nil {
		defer os.RemoveAll(dir)
		if os.Chmod(dir, 0o711) == nil {
			options.RunDir = dir
		}
	}
	clock, err := timesync.Open(options)
	if err != nil {
		r.add(Fail, "clock", err.Error(), "check the [time] table")
		return
	}
	defer clock.Close()
	r.guardBand(a, clock.State())
}

// guardBand holds the clock to RFC 9341's rule: the error between two clocks,
// plus the delay, stays under half a period. The other clock is taken to be as good as this one.
func (r *Report) guardBand(a *config.Agent, clock timesync.State) {
	const check = "clock"
	shortest := a.Node.Period
	for i := range a.Flows {
		shortest = min(shortest, a.Flows[i].Period)
	}
	for _, e := range a.Expect {
		shortest = min(shortest, e.Period)
	}
	band, between := shortest/2, 2*clock.ErrorBound
	state := fmt.Sprintf("%s, within %s", clock.Source, view.Span(clock.ErrorBound))
	uses := fmt.Sprintf("%s; two such clocks take %s of the %s that a %s period allows for clock error and delay",
		state, view.Span(between), view.Span(band), view.Span(shortest))
	const improve = "use a longer period, or a better clock: a nearer NTP server, or PTP"
	switch {
	case !clock.Synchronised:
		r.add(Fail, check, "not synchronised, so this node's periods give no figures: "+clock.Detail,
			`run chrony or ptp4l; or, if all nodes share one clock, set source = "trusted" in [time]`)
	case between >= band:
		r.add(Fail, check, uses, improve)
	case between >= band/2:
		r.add(Warn, check, uses, improve)
	case clock.Source == "trusted":
		r.add(Note, check, state+": nothing checks this clock", "keep it synchronised, or a wrong delay will pass for ok")
	case between >= time.Millisecond:
		r.add(Note, check, fmt.Sprintf("%s: loss is exact, but a one-way delay between two such clocks may be out by %s", state, view.Span(between)),
			"for finer delay use PTP, or two-way delay, in which the clocks' offset cancels")
	default:
		r.ok(check, "%s", uses)
	}
}
