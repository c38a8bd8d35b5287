package starter

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/altmark/altmark/internal/config"
)

func TestGuesses(t *testing.T) {
	addressed := []netip.Prefix{netip.MustParsePrefix("2001:db8::1/64")}
	wan, lan, spare := Interface{Name: "wan", Prefixes: addressed, Default: true}, Interface{Name: "lan", Prefixes: addressed}, Interface{Name: "spare"}
	addressed4 := []netip.Prefix{netip.MustParsePrefix("192.0.2.1/24")}
	wan4, lan4 := Interface{Name: "wan4", Prefixes: addressed4, Default4: true}, Interface{Name: "lan4", Prefixes: addressed4}
	vpn := Interface{Name: "wg0", Prefixes: addressed, Headerless: true}
	for _, c := range []struct {
		machine Machine
		choices Choices
		want    string
	}{
		{Machine{Interfaces: []Interface{lan, wan, spare}, Router: true}, Choices{}, "[wan] [lan] 0"},
		{Machine{Interfaces: []Interface{lan, wan}}, Choices{Flows: []Flow{{Dst: "2001:db8:2::/64"}, {Dst: "2001:db8:3::1"}}}, "[wan] [] 2"},
		{Machine{Interfaces: []Interface{lan, spare}, Router: true}, Choices{}, "[lan] [] 0"},
		{Machine{Interfaces: []Interface{spare}}, Choices{}, "[spare] [] 0"},
		{Machine{Interfaces: []Interface{lan, wan}, Router: true}, Choices{Edge: []string{"wan"}}, "[lan] [wan] 0"},
		{Machine{Interfaces: []Interface{{Name: "a\nid=2\x1b"}}}, Choices{Core: []string{"later"}}, "[later] [] 0"},
		{Machine{}, Choices{}, "--core"},
		{Machine{Interfaces: []Interface{lan4, wan4}, Router4: true}, Choices{}, "[wan4] [lan4] 0"},
		{Machine{Interfaces: []Interface{lan, lan4, wan, wan4}, Router: true, Router4: true}, Choices{}, "[wan] [lan] 0"},
		{Machine{Interfaces: []Interface{lan, wan, vpn}, Router: true}, Choices{Flows: []Flow{{Dst: "2001:db8:2::/64", exit: "wg0"}}}, "[wg0] [lan] 1"},
		{Machine{Interfaces: []Interface{wan}}, Choices{Flows: []Flow{{Dst: "nowhere"}}}, "nowhere"},
	} {
		text, err := Agent(c.machine, c.choices)
		got := fmt.Sprint(err)
		if parsed, parseErr := config.Parse([]byte(text)); err == nil && parseErr == nil {
			got = fmt.Sprint(parsed.Agent.Node.Core, parsed.Agent.Node.Edge, len(parsed.Agent.Flows))
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%+v: got %s, want %s", c, got, c.want)
		}
	}
}

func TestCommentedKeysWork(t *testing.T) {
	commented := regexp.MustCompile(`(?m)^# (\[\[|\w+ = )`)
	for _, write := range []func(Machine, Choices) (string, error){Agent, Collector} {
		text, err := write(Machine{}, Choices{Core: []string{"wan"}})
		if err != nil {
			t.Fatal(err)
		}
		c, err := config.Parse(commented.ReplaceAll([]byte(text), []byte("$1")))
		if err != nil || !strings.Contains(c.TOML(), "[[") {
			t.Errorf("%v\n%s", err, text)
		}
	}
}

func TestSaveLosesNothing(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "agent.toml")
	if err := Save(path, "the first", true); err != nil {
		t.Fatal(err)
	}
	if err := Save(path, "second", false); err == nil || !strings.Contains(err.Error(), "--force") {
		t.Errorf("got %v", err)
	}
	if err := Save(path, "third", true); err != nil {
		t.Fatal(err)
	}
	now, _ := os.ReadFile(path)
	kept, _ := os.ReadFile(path + ".bak")
	if string(now) != "third" || string(kept) != "the first" {
		t.Errorf("got %q, and %q in the backup", now, kept)
	}
}
