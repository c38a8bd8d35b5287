package starter

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath/paths"
	"github.com/altmark/altmark/internal/wire/option"
)

// verdicts is a Network with one path, which has a verdict for each scope.
type verdicts [2]paths.Verdict

func (verdicts) Route(netip.Addr) (string, netip.Addr) {
	return "wan", netip.MustParseAddr("192.0.2.1")
}

func (v verdicts) Check(_ netip.Addr, scope option.Scope) paths.Verdict { return v[scope] }

func TestCarriers(t *testing.T) {
	const inserted = "0 false invalid IP"
	blocked := verdicts{paths.Blocked, paths.Blocked}
	for _, c := range []struct {
		path           verdicts
		dst, end, want string
	}{
		{verdicts{paths.Passes}, "2001:db8::2", "", inserted},
		{verdicts{paths.Silent}, "2001:db8::2", "", inserted},
		{verdicts{paths.Blocked, paths.Passes}, "2001:db8::2", "", "1 false invalid IP"},
		{blocked, "2001:db8::2", "", "0 true 2001:db8::2"},
		{blocked, "2001:db8::2", "192.0.2.2", "0 true 192.0.2.2"},
		{blocked, "2001:db8:2::/64", "2001:db8::2", "0 true 2001:db8::2"},
		{blocked, "2001:db8:2::/64", "", inserted},
		{verdicts{}, "192.0.2.2", "", "0 true 192.0.2.2"},
		{verdicts{}, "203.0.113.0/24", "192.0.2.2", "0 true 192.0.2.2"},
		{verdicts{}, "203.0.113.0/24", "", "with --end ADDRESS"},
		{verdicts{}, "203.0.113.0/24", "far", `--end "far"`},
	} {
		flows, err := Plan(c.path, []string{c.dst}, c.end)
		got := fmt.Sprint(err)
		if err == nil {
			text, err := Agent(Machine{}, Choices{Core: []string{"wan"}, Flows: flows})
			if err != nil {
				t.Fatal(err)
			}
			parsed, _ := config.Parse([]byte(text)) // Agent has tried that
			f := parsed.Agent.Flows[0]
			if got = fmt.Sprintf("%d %v %v", f.Scope, f.UDP, f.TunnelTo); f.UDP != strings.Contains(text, `needs allow = ["192.0.2.1"]`) {
				t.Errorf("%+v: only a tunnel should come with what its end needs:\n%s", c, text)
			}
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}
