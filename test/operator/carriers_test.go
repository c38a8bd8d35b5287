package operator

import (
	"fmt"
	"testing"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/lab"
)

// initAgent returns what init prints, and how that reads.
func initAgent(t *testing.T, n *lab.Node, args ...string) (string, *config.Agent) {
	t.Helper()
	text := altmark(t, n, append([]string{"init"}, args...)...)
	c, err := config.Parse([]byte(text))
	must(t, err)
	return text, c.Agent
}

func TestInitChoosesTheCarrier(t *testing.T) {
	t.Parallel()
	c := lab.NewChain(t, lab.ChainOptions{Probe: true})
	c.Transit.Run("nft", "add table ip6 filter; add chain ip6 filter way { type filter hook forward priority 0; }")
	for _, step := range []struct{ drop, want string }{{"", "0 false"}, {"hbh", "1 false"}, {"dst", "0 true"}} {
		if step.drop != "" {
			c.Transit.Run("nft", "add rule ip6 filter way exthdr "+step.drop+" exists drop")
		}
		text, a := initAgent(t, c.Source, "--dst", lab.ReceiverAddr)
		if got := fmt.Sprintf("%d %v", a.Flows[0].Scope, a.Flows[0].UDP); got != step.want {
			t.Errorf("once %q is dropped, the scope and the tunnel are %s:\n%s", step.drop, got, text)
		}
	}
}

func TestInitAndDoctorOnAVPN(t *testing.T) {
	t.Parallel()
	s := lab.NewSites(t, lab.ChainOptions{}, lab.WireGuardOptions{Userspace: true})
	s.Source.Route("::/0", s.First.B)
	text, a := initAgent(t, s.Source, "--dst", lab.ReceiverPrefix4, "--end", s.Far.B4.String())
	shows(t, text, `needs allow = \["%v"\]`, s.Near.A4)
	if got := fmt.Sprint(a.Node.Core, a.Node.Edge, a.Flows[0].UDP, a.Flows[0].TunnelTo); got != fmt.Sprint("[wg1] [lan] true ", s.Far.B4) {
		t.Errorf("got %s", got)
	}
	refused(t, s.Source, "--end ADDRESS", "init", "--dst", lab.ReceiverPrefix4)

	agent := s.Source.NewAgent("")
	try := func(toml string, want ...string) {
		t.Helper()
		agent.Configure("[node]\ncore = 'wg1'\nedge = 'lan'\n" + toml)
		diagnose(t, s.Source, agent.ConfigFile, want...)
	}
	flow4 := func(dst string) string {
		return fmt.Sprintf("[[flow]]\nname = 'v'\ndst = '%s'\nencap = 'udp'\ntunnel_to = '%v'\n", dst, s.Far.B4)
	}
	try(flow4(lab.ReceiverPrefix4), "ok core wg1: 1420", "note MTU of wg1: adds 44 bytes", "ok routes: ")
	try(flow4("192.0.2.128/25"), "warn flow v: 192.0.2.128/25 is routed by wan")

	s.Far.A.SetFeatures(false, "tx-tcp6-segmentation", "tx-udp-segmentation")
	diagnose(t, s.Transit, s.Transit.NewAgent("[node]\ncore = ['wg1', 'wg2']").ConfigFile, "warn offloads wg1: wireguard-go damages")

	s.Near.A.SetMTU(1280)
	try("[[flow]]\nname = 'v'\ndst = '"+lab.ReceiverPrefix+"'", "warn MTU of wg1: an MTU of 1280 leaves no room")
	s.Source.Sysctl("net.ipv4.conf.all.rp_filter", "1")
	s.Source.Sysctl("net.ipv4.conf.wg1.rp_filter", "0")
	try("[tunnel]\nallow = '192.0.2.0/24'", "warn rp_filter wg1: strict")
	s.Source.Sysctl("net.ipv4.conf.wg1.rp_filter", "2")
	try("[tunnel]\nallow = '192.0.2.0/24'")

	s.Source.Sysctl("net.ipv6.conf.all.disable_ipv6", "1")
	s.Source.Sysctl("net.ipv6.conf.all.forwarding", "0")
	try("", "note core wg1: IPv4 only", "note edge lan: IPv4 only")
	text, _ = initAgent(t, s.Source)
	shows(t, text, `^collectors = \["udp://127.0.0.1:4739"\]`)
	s.Source.Sysctl("net.ipv4.conf.all.forwarding", "0")
	try(flow4(lab.ReceiverPrefix4), "warn forwarding: does not forward IPv4", "note MTU of wg1: over 1236")
}
