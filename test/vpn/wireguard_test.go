package vpn

import (
	"net/netip"
	"os/exec"
	"regexp"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/lab"
)

func withEachOffload(t *testing.T, test func(t *testing.T, offload string)) {
	t.Parallel()
	for _, offload := range []string{"false", "true"} {
		t.Run("offload="+offload, func(t *testing.T) {
			t.Parallel()
			test(t, offload)
		})
	}
}

// waitAttached waits until the agents have all their interfaces, or until each misses one.
func waitAttached(t *testing.T, attached bool, agents ...*lab.Agent) {
	t.Helper()
	for _, a := range agents {
		lab.Eventually(t, a.Node.Name+" to follow its interfaces", func() bool {
			return attached != slices.ContainsFunc(a.Status().Interfaces, func(i health.Interface) bool { return !i.Attached })
		})
	}
}

// The source, the transit node and the end each have only tun interfaces as their core.
func TestWireGuardAsCore(t *testing.T) {
	withEachOffload(t, func(t *testing.T, offload string) {
		s := lab.NewSites(t, lab.ChainOptions{}, lab.WireGuardOptions{Userspace: true})
		s.Offload = offload
		collector := s.Collector("")
		source, transit, end := s.StartAgents(
			flow(1, "dport = 5001") +
				flow(2, "dport = 5002\noption = 'flow-monitor'\nencap = 'udp'\ntunnel_to = '%v'", s.Far.B.Addr) +
				flow(3, "dport = 5003\ndst = %q\nencap = 'udp'\ntunnel_to = '%v'", lab.ReceiverPrefix4, s.Far.B4) +
				flow(4, "dport = 5004\ndst = %q\nencap = 'tunnel'\ntunnel_to = '%v'", lab.ReceiverPrefix4, s.Far.B.Addr))
		trial := &lab.Trial{Source: source, Collector: collector, Droppers: []*lab.Dropper{s.First.Drop(lab.Loss{}), s.Second.Drop(lab.Loss{})}}
		for i, to := range []netip.Addr{s.Receiver.Addr(), s.Receiver.Addr(), netip.MustParseAddr(lab.ReceiverAddr4), netip.MustParseAddr(lab.ReceiverAddr4)} {
			trial.Streams = append(trial.Streams, stream(uint32(i+1), s.Sender, s.Receiver, to, 150))
		}
		expectExact(t, trial, onFirst, onSecond)

		s.Near.Delete()
		s.Far.Delete()
		waitAttached(t, false, source, transit, end)
		s.Connect()
		waitAttached(t, true, source, transit, end)
		expectExact(t, trial, onFirst, onSecond)

		for _, x := range trial.Streams {
			expectIntact(t, source, x.FlowID, s.Sender, lab.TCP{To: s.Receiver, Addr: x.To.Addr(), Port: x.To.Port(), Bytes: 2 << 20})
		}
	})
}

// The hosts reach the domain by a VPN, as remote users do.
func TestWireGuardAsEdge(t *testing.T) {
	withEachOffload(t, func(t *testing.T, offload string) {
		c := lab.NewChain(t, lab.ChainOptions{Period: 500 * time.Millisecond})
		c.Offload = offload
		in, out := c.Entry.WireGuard(lab.WireGuardOptions{Number: 1, Userspace: true}), c.Exit.WireGuard(lab.WireGuardOptions{Number: 2, Userspace: true})
		in.A.Route(out.B.Prefix.String())
		out.B.Route(in.A.Prefix.String())
		for _, link := range []*lab.Link{c.First, c.Second} {
			link.A.Node.Route(out.B.Prefix.String(), link.B)
			link.B.Node.Route(in.A.Prefix.String(), link.A)
		}
		collector := c.Collector("")
		source := c.Source.NewAgent("[node]\ncore = 'wan'\nedge = 'wg1'\n" + flow(1, "dport = 5001") + flow(2, "dport = 5002\nencap = 'udp'\ntunnel_to = '%v'", c.Second.B.Addr))
		lab.StartAll(source, c.End.NewAgent("[node]\ncore = 'wan'\nedge = 'wg2'\n[tunnel]\nallow = '2001:db8::/32'"))
		trial := &lab.Trial{
			Source: source, Collector: collector, Droppers: []*lab.Dropper{c.Second.Drop(lab.Loss{})},
			Streams: []lab.Stream{stream(1, c.Sender, c.Receiver, out.B.Addr, 150), stream(2, c.Sender, c.Receiver, out.B.Addr, 150)},
		}
		expectExact(t, trial, fault{segment: "1>3"})
		for _, x := range trial.Streams {
			expectIntact(t, source, x.FlowID, c.Sender, lab.TCP{To: c.Receiver, Addr: x.To.Addr(), Port: x.To.Port(), Bytes: 2 << 20})
		}

		// A mark that comes from the edge is stripped.
		foreign := stream(9, c.Sender, c.Receiver, out.B.Addr, 20)
		foreign.Prepare = func(fd int) error {
			return unix.SetsockoptString(fd, unix.SOL_IPV6, unix.IPV6_HOPOPTS, "\x00\x00\x12\x04\x00\x00\x90\x00")
		}
		if got := foreign.Sink.Wait(c.Sender.SendUDP(foreign.UDP).Wait().Packets); got.WithOptions > 0 || source.Status().Counters.Foreign != got.Packets {
			t.Errorf("the receiver has %+v, and the source counts %+v", got, source.Status().Counters)
		}
	})
}

func TestDemoFindsLossOnAnUnderlay(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	cmd := exec.Command(lab.Binary(t), "demo", "--scenario", "vpn")
	cmd.Dir, cmd.Env = "/", []string{"PATH=/nonexistent", "TMPDIR=" + l.Dir}
	demo := l.Host("machine").StartCmd(cmd)
	if status := demo.Wait(); status != 0 || !regexp.MustCompile(`(?m)^Loss +exact: [1-9]`).MatchString(demo.Log()) {
		t.Errorf("the demo ends with status %d", status)
	}
}
