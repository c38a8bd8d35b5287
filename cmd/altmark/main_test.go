package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/altmark/altmark/internal/config"
)

const referenceAgent = "../../docs/reference/agent.toml"

func runLine(args ...string) (stdout, stderr string, status int) {
	var out, errs strings.Builder
	status = run(args, strings.NewReader(""), &out, &errs)
	return out.String(), errs.String(), status
}

func tempConfig(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "agent.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func visibleCommands(cmd *cobra.Command) []*cobra.Command {
	all := []*cobra.Command{cmd}
	for _, sub := range cmd.Commands() {
		if !sub.Hidden {
			all = append(all, visibleCommands(sub)...)
		}
	}
	return all
}

func TestEveryCommandIsDocumented(t *testing.T) {
	pages := t.TempDir()
	if _, stderr, status := runLine("man", pages); status != 0 {
		t.Fatal(stderr)
	}
	if _, err := os.Stat(filepath.Join(pages, "altmark-completion.8")); err != nil {
		t.Error(err)
	}
	manual, err := os.ReadFile("../../docs/commands.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, cmd := range visibleCommands(newRootCommand()) {
		name := cmd.CommandPath()
		if help, _, _ := runLine(append(strings.Fields(name)[1:], "--help")...); cmd.Long == "" || !strings.Contains(help, "Examples:\n") {
			t.Errorf("%s --help lacks a description or examples", name)
		}
		if page, err := os.ReadFile(filepath.Join(pages, strings.ReplaceAll(name, " ", "-")+".8")); !strings.Contains(string(page), ".SH EXAMPLE") {
			t.Errorf("%s has no man page with examples: %v", name, err)
		}
		if !strings.Contains(string(manual), name) {
			t.Errorf("docs/commands.md does not mention %s", name)
		}
	}
}

func TestOutputAndStatus(t *testing.T) {
	const head = "[node]\nid = 1\ncore = 'absent0'\n"
	bad, warned := tempConfig(t, head+"peroid = 1\n[[flow]]\nname = \"\\u001b\"\nsrc = '192.0.2.1'"), tempConfig(t, head)
	other := tempConfig(t, "[node]\nid = 2\ncore = 'wan'\n[report]\nfile = '/r'")
	slower := tempConfig(t, "[node]\nid = 2\ncore = 'wan'\nperiod = 10\n[report]\nfile = '/r'")
	for _, c := range []struct {
		args           []string
		status         int
		stdout, stderr string
	}{
		{[]string{"check", "--config", referenceAgent}, 0, "ok: node 1, with 3 flows\n", ""},
		{[]string{"check", "../../docs/reference/collector.toml"}, 0, "ok: a collector\n", ""},
		{[]string{"check", referenceAgent, "--effective"}, 0, "learn_limit = 1024\n", ""},
		{[]string{"check", referenceAgent, "--ruleset"}, 0, `hook egress device "wan"`, ""},
		{[]string{"check", bad}, 1, "", "did you mean period?\nerror: " + bad + `:7: [[flow]] "\u001b": src = "192.0.2.1": IPv4 has no header for the mark`},
		{[]string{"check", bad, "--json"}, 1, `"line":4,"message":"[node] peroid`, ""},
		{[]string{"check", warned}, 0, "ok:", "warning: "},
		{[]string{"check", warned, "--strict"}, 1, "", "warning: "},
		{[]string{"check", referenceAgent, "./" + referenceAgent}, 0, "ok: node 1, with 3 flows\n", ""},
		{[]string{"check", "-c", referenceAgent, "--config", other}, 0, "3 flows\nok: " + other + ": node 2, with 0 flows\n", ""},
		{[]string{"check", "-c", referenceAgent, warned}, 1, "", "error: " + warned + ":2: [node] id = 1: " + referenceAgent + ":5 has the same id"},
		{[]string{"check", other, slower, "--json"}, 1, `"line":2,"message":"[node] id = 2: `, ""},
		{[]string{"check", referenceAgent, slower}, 0, "ok:", "period-mismatch"},
		{[]string{"check", referenceAgent, slower, "--strict"}, 1, "", "period-mismatch"},
		{[]string{"check", other, bad}, 1, "", "did you mean period?"},
		{[]string{"check", other, slower, "--effective"}, 1, "", "name one file"},
		{[]string{"check", bad + "\x1b"}, 1, "", `\x1b: no such file`},
		{[]string{"status", "--run-dir", t.TempDir() + "/\x1b"}, 1, "", `/\x1b/control.sock`},
		{[]string{"staus"}, 1, "", "Did you mean this?\n  status"},
		{[]string{"status", "--jsno"}, 1, "", "altmark status --help"},
		{[]string{"flows", "add", "voice", "--run-dir", t.TempDir()}, 1, "", "at least one key"},
		{[]string{"init", "--core", "wan", "--id", "5"}, 0, "\nid = 5\n", ""},
		{[]string{"init", "--core", "wan", "--id", "2000000"}, 1, "", "from 1 to 1048575"},
		{[]string{"init", "--role", "collector", "--core", "wan"}, 1, "", "does not go with"},
		{[]string{"version", "--json"}, 0, `"commit":`, ""},
		{[]string{"completion", "bash"}, 0, "__start_altmark", ""},
		{[]string{"__complete", "flows", "add", "voice", ""}, 0, "\ndport=\n", "Completion ended"},
	} {
		holds := func(got, want string) bool { return strings.Contains(got, want) && (want != "" || got == "") }
		stdout, stderr, status := runLine(c.args...)
		if status != c.status || !holds(stdout, c.stdout) || !holds(stderr, c.stderr) || strings.Contains(stdout+stderr, "\x1b") {
			t.Errorf("%q: status %d\nstdout: %.500s\nstderr: %s", c.args, status, stdout, stderr)
		}
	}
}

func TestJSONIsHarmless(t *testing.T) {
	const name = "\x1b\x7f\u009b\u202e\U000e0001é"
	var out strings.Builder
	var back string
	if printJSON(&out, name) != nil || json.Unmarshal([]byte(out.String()), &back) != nil || back != name ||
		out.String() != `"\u001b\u007f\u009b\u202e\udb40\udc01é"`+"\n" {
		t.Errorf("got %q", &out)
	}
}

func TestFlowArgumentsStayText(t *testing.T) {
	base := &config.Agent{Node: config.Node{ID: 1, Period: 1e9}, Notify: &config.Notify{}}
	for first, name := range map[string]string{"voice": "voice", "name=voice": "voice", "a=b": "a=b", "x\"\n[[flow]]\nname=\"y": "x\"\n[[flow]]\nname=\"y"} {
		tables, err := flowTables(nil, "", []string{first, "dport=53", "model=source", "sla.loss=1%", "sla.delay=5ms"})
		if err != nil {
			t.Fatal(err)
		}
		flows, err := config.ParseFlows(tables, base)
		if err != nil || len(flows) != 1 || flows[0].Name != name || flows[0].Match.String() != "dport 53" || *flows[0].SLA.Loss != 0.01 {
			t.Errorf("%q: got %+v, %v", first, flows, err)
		}
	}
}
