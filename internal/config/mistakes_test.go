package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/altmark/altmark/internal/datapath/bpf"
)

func mistakesIn(t *testing.T, text string) Mistakes {
	t.Helper()
	_, _, err := Load(write(t, t.TempDir(), "c.toml", text))
	mistakes, _ := errors.AsType[Mistakes](err)
	return mistakes
}

// Each text has one mistake, on the line that ends in #!, and it is reported once.
func TestOneMistake(t *testing.T) {
	const (
		node      = "[node]\nid = 1\ncore = 'wan'\n"
		flow      = node + "[[flow]]\nname = 'v'\n"
		notified  = node + "[notify]\nplain = true\n[[flow]]\nname = 'v'\n"
		sla       = notified + "model = 'source'\n[flow.sla]\n"
		collector = "[collector]\n"
	)
	for _, c := range [][2]string{
		{"[node] #!\ncore = 'wan'", "[node] id is missing"},
		{"[node] #!\nid = 1", "core is missing"},
		{"[node]\nid = 0 #!\ncore = 'wan'", "id = 0: use a whole number from 1 to 1048575"},
		{"[node]\nid = 1\ncore = [] #!", "at least one interface"},
		{"[node]\nid = 1\ncore = 'wan, wan2' #!", "its own quotes"},
		{"[node]\nid = 1\ncore = [wan] #!", "needs quotes"},
		{"[node]\nid = 1\ncore = ['wan' #!\n[time]\nsource = 'auto'", "no closing ]"},
		{"[node]\nid = 1\ncore = 'altmark0' #!", "a link of its own"},
		{"[node]\nid = 1\ninterface = 'wan' #!", "did you mean core?"},
		{"[nodes] #!\nid = 1\ncore = 'wan'", "unknown table; did you mean node?"},
		{"[node #!\nid = 1\ncore = 'wan'", "a heading is written as"},
		{"period = 1 #!\n" + node, "belongs below [node], [[flow]] or [[expect]]"},
		{node + "id = 2 #!", "already set on line 2"},
		{node + "edge = ['lan', 'wan'] #!", "wan is in core too"},
		{node + "peroid = 1 #!", "did you mean period?"},
		{node + "Period = 1 #!", "did you mean period?"},
		{node + "invert_color = true #!", "did you mean invert_colour?"},
		{node + "zzz = 1 #!", "unknown key; use id, core, edge,"},
		{node + "collectors = 'a' #!", "belongs below [report]"},
		{node + "period = 10s #!", `write period = "10s"`},
		{node + "period = “10s” #!", "straight quotes"},
		{node + "period: 10 #!", "key = value"},
		{node + "period = #!", "the value is missing"},
		{node + "period = '50ms' #!", `use a duration from "100ms" to "1h"`},
		{node + "period = '1,5s' #!", "no comma"},
		{node + "period = '1.0005s' #!", "whole number of milliseconds"},
		{node + "period = 00:00:10 #!", "time of day"},
		{node + "count_egress = True #!", "write count_egress = true"},
		{node + "; note #!", "a comment starts with #"},
		{node + "read_delay = '501ms' #!", `half of the period at most, which is "500ms"`},
		{node + "read_delay = 100 #!", `the unit is missing: write it, as in "100ms"`},
		{node + "flow_monitor_type = 0x3e #!", "top three bits"},
		{node + "flow_monitor_type = 5 #!", "another option"},
		{node + "[sla] #!", "[flow.sla]"},
		{node + "[time]\nsource = 'ntp' #!", `use "auto", "ptp4l", "chrony", "kernel" or "trusted"`},
		{node + "[datapath]\nframes = 1000 #!", "power of two"},
		{node + "[report]\ncollectors = 'http://c' #!", "use udp://, tcp:// or tls://"},
		{node + "[report]\ncollectors = 'udp://2001:db8::9:4739' #!", "[2001:db8::9]:4739"},
		{node + "[report]\ncollectors = 'udp://[::]' #!", "the collector's own address"},
		{node + "[report]\ncollectors = ['c:70000', 'c', 'c/d'] #!", `"c:70000": use a port from 1 to 65535; "c/d": use a name`},
		{node + "[report]\ncollectors = 'tls://c' #!", "needs tls_cert and tls_key"},
		{node + "[metrics]\nlisten = ':9342' #!", "beyond loopback"},
		{node + "[notify] #!", "key_file is missing"},
		{node + "[notify]\nkey_file = 'k'\nplain = true #!", "not authenticated"},
		{node + "[notify]\nplain = true\nsources = { a = '2001:db8::1' } #!", "the key is an origin"},
		{node + "[[expect]] #!\nid = 1", "period is missing"},
		{node + "[[flow]] #!", "name is missing"},
		{node + "[[flow]]\nname = 'caf\xe9' #!", "save the file as UTF-8"},
		{node + "[[flow]]\nname = '" + strings.Repeat("x", 129) + "' #!", "1 to 128 bytes"},
		{flow + "id = 0 #!", `[[flow]] "v": id = 0: use a whole number from 1 to 1048575`},
		{flow + "id = 7\n[[flow]]\nname = 'w'\nid = '7' #!", `flow "v" on line 4 has the same id`},
		{flow + "[[flow]]\nname = 'v' #!", "same name"},
		{flow + "src = '192.0.2.0/24' #!", `write encap = "udp", and the end node's address as tunnel_to`},
		{flow + "src = '192.0.2.0/24'\ndst = '2001:db8::/32' #!", "both be IPv4, or both IPv6"},
		{flow + "dst = '0.0.0.0' #!", `write "0.0.0.0/0"`},
		{flow + "encap = 'tunnel'\ntunnel_to = '192.0.2.1' #!", `write encap = "udp"`},
		{flow + "dst = '::/0'\nencap = 'udp'\ntunnel_to = '192.0.2.1'\ntunnel_from = '2001:db8::1' #!", "both be IPv4"},
		{flow + "dst = '::ffff:192.0.2.1' #!", "IPv4 has no header"},
		{flow + "dst = '2001:db8::/129' #!", "from 0 to 128"},
		{flow + "dst = '' #!", "use a prefix such as"},
		{flow + "dst = '::' #!", `"::/0"`},
		{flow + "dst = 'fe80::1%wan' #!", "zone"},
		{flow + "src = 'ff3e::1' #!", "a group goes in dst"},
		{flow + "dport = 70000 #!", "dport = 70000: use a port from 0 to 65535"},
		{flow + "dport = '5100-5000' #!", "lower end"},
		{flow + "dport = [80, 443] #!", "one value, not a list"},
		{flow + "dst_port = 80 #!", "did you mean dport?"},
		{flow + "dscp = 184 #!", "from 0 to 63"},
		{flow + "proto = 'icmpv6' #!\ndport = 1", "need tcp, udp"},
		{flow + "proto = 44 #!", "extension header"},
		{flow + "option = 'altmark' #!\nreorder = true", `reorder needs option = "flow-monitor"`},
		{flow + "option = 'flow-monitor'\nperiod = '2s' #!", "carries only a period of"},
		{node + "period = 2\n[[flow]] #!\nname = 'v'\ntwo_way = true", `the node's is "2s"`},
		{flow + "model = 'source' #!", "need a [notify] table"},
		{notified + "model = 'end'\nscope = 'hop-by-hop' #!", `use "end-to-end"`},
		{flow + "encap = 'tunnel'\ntunnel_to = '2001:db8::1'\nscope = 'segment' #!", "no segments"},
		{node + "[[flow]] #!\nname = 'v'\nencap = 'tunnel'", "tunnel_to is missing"},
		{flow + "tunnel_to = '2001:db8::1' #!", `needs encap = "tunnel"`},
		{flow + "encap = 'tunnel'\ntunnel_to = '2001:db8::1/64' #!", "without a length"},
		{flow + "marking = 'single'\nsamples = 2 #!", "no D packets"},
		{flow + "guard = '500ms' #!", "less than half"},
		{flow + "reverse_of = 'voice' #!", "origin/id"},
		{flow + "[flow.sla] #!\nloss = '1%'", `only with model = "source" or "end"`},
		{sla + "loss = 0.5 #!", `as in "0.5%"`},
		{sla + "loss = 'NaN%' #!", "use a percentage"},
		{sla + "delay = 10 #!", "the unit is missing"},
		{sla + "webhook = 'example.net/hook' #!", "http:// or https://"},
		{sla + "[flow.sla.switch] #!\nvia = '2001:db8::1'", "route is missing"},
		{sla + "[flow.sla.switch] #!\nroute = '::/0'", "set via, segments or both"},
		{sla + "[flow.sla.switch]\nroute = '::/0'\nvia = 'fe80::1' #!", "needs dev"},
		{collector + "http = '[::]:9343' #!", "beyond loopback"},
		{collector + "http_cert = 'c' #!", "set http_key too"},
		{collector + "listen = 'tls://' #!\ntls_cert = 'c'\ntls_key = 'k'", "tls_ca"},
		{collector + "retention = 7 #!", `"7h" or "7d"`},
		{collector + "[[link]]\nfrom = 1\nto = 1 #!", "two different nodes"},
		{collector + "[[sla]]\n[[sla]] #!", "the same flows"},
	} {
		before, _, _ := strings.Cut(c[0], "#!")
		line := strings.Count(before, "\n") + 1
		if got := mistakesIn(t, c[0]); len(got) != 1 || got[0].Line != line || !strings.Contains(got[0].Message, c[1]) {
			t.Errorf("%s\nwant on line %d: %s\ngot: %v", c[0], line, c[1], got)
		}
	}
}

func TestCoreLimitIsTheKernelPrograms(t *testing.T) {
	var names []string
	for i := range bpf.MaxCores + 1 {
		names = append(names, fmt.Sprintf("'eth%d'", i))
	}
	for count, want := range map[int]int{bpf.MaxCores: 0, bpf.MaxCores + 1: 1} {
		if got := mistakesIn(t, "[node]\nid = 1\ncore = ["+strings.Join(names[:count], ",")+"]"); len(got) != want {
			t.Errorf("%d interfaces: %v", count, got)
		}
	}
}

func TestAllMistakesAtOnce(t *testing.T) {
	var lines []int
	for _, m := range mistakesIn(t, `[[flow]]
name = """two
lines"""
proto = udp
dport = 70000
[node]
core = [
  "wan", # ] "
]
id = "one
period = "1 fortnight"`) {
		lines = append(lines, m.Line)
	}
	if d := diff([]int{4, 5, 10, 11}, lines); d != "" {
		t.Error(d)
	}
}

func TestMessagesAreHarmless(t *testing.T) {
	got := mistakesIn(t, agentHead+"[[flow]]\nname = \"\\u001b[2J\\n\"\n\"\\u202e\" = 1\ndport = \x1b]0;x\a\nsport = '"+strings.Repeat("9", 1e5)+"'")
	if text := got.Error(); len(got) != 3 || strings.ContainsAny(text, "\x1b\a\u202e") || strings.Count(text, "\n") != 3 || len(text) > 1500 {
		t.Errorf("%.2000q", text)
	}
}

func TestWarnings(t *testing.T) {
	for text, want := range map[string]string{
		agentHead + "[[flow]]\nname = 'all'\nproto = 'udp'\n[[flow]]\nname = 'dns'\nproto = 17\ndport = 53": `:9: [[flow]] "dns": it can never match: flow "all" on line 6 comes first`,
		agentHead + "[[flow]]\nname = 'a'\ndst = 'fe80::/64'":                                               "link-local",
		agentHead + "[[flow]]\nname = 'a'\nperiod = 10":                                                     "[[expect]]",
		agentHead + "[[flow]]\nname = 'a'\nlearn_limit = 10":                                                "no effect without learn = true",
		agentHead + "[time]\ntrusted_error = '1ms'":                                                         `no effect without source = "trusted"`,
		"[node]\nid = 1\ncore = 'wan'":                                                                      "counts go nowhere",
	} {
		_, warnings, err := LoadAgent(write(t, t.TempDir(), "a.toml", text))
		if err != nil || len(warnings) != 1 || !strings.Contains(warnings[0].String(), want) {
			t.Errorf("%s\nwant %s\ngot %v, %v", text, want, warnings, err)
		}
	}
}

func TestWrongFiles(t *testing.T) {
	dir := t.TempDir()
	if _, _, err := LoadAgent(dir + "/absent.toml"); !errors.Is(err, fs.ErrNotExist) {
		t.Error(err)
	}
	if _, _, err := LoadCollector(referenceAgent); err == nil || !strings.Contains(err.Error(), "this is an agent's configuration") {
		t.Error(err)
	}
	huge := write(t, dir, "huge.toml", "")
	if err := os.Truncate(huge, MaxSize+1); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{
		referenceCollector: "this is a collector's configuration",
		dir:                "is a directory",
		huge:               "limit of 64 MiB",
		"/dev/zero":        "limit of 64 MiB",
		write(t, dir, "binary", "\x7fELF\x02\x01\x01\x00"):          "not a text file",
		write(t, dir, "lists", "a = "+strings.Repeat("[", 1e6)):     ":1: nested deeper than the limit of 16",
		write(t, dir, "tables", "a = "+strings.Repeat("{a=", 1e6)):  "nested deeper",
		write(t, dir, "dots", strings.Repeat("a.", 1e6)+"a = 1"):    "nested deeper",
		write(t, dir, "heading", "["+strings.Repeat("a.", 1e6)+"]"): "nested deeper",
		write(t, dir, "prose", strings.Repeat("not TOML\n", 1e5)):   "the list stops at 200",
	} {
		if _, _, err := LoadAgent(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %.300v, want %s", path, err, want)
		}
	}
}

func TestParseFlows(t *testing.T) {
	base := clean(t, referenceAgent).Agent
	base.Node.FlowIDs = IDRange{}
	base.Flows[1].ID = GenerateID(1, "web", 0)
	flows, err := ParseFlows([]byte("[[flow]]\nname = 'web'\nmodel = 'source'"), base)
	if err != nil || len(flows) != 1 || flows[0].ID != GenerateID(1, "web", 1) || flows[0].Period != base.Node.Period {
		t.Errorf("got %+v, %v", flows, err)
	}
	for text, want := range map[string]string{
		"[[flow]]\nname = 'voice'":             "already has a flow of this name",
		"[[flow]]\nname = 'a'\nid = 7":         "already has a flow with this id",
		"[node]\nid = 2\n[[flow]]\nname = 'a'": "unknown table",
		"":                                     "no [[flow]] table",
	} {
		if flows, err := ParseFlows([]byte(text), base); flows != nil || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

// The values are SHA-256 of node, attempt and name, worked out with Python's hashlib.
func TestGeneratedIDsNeverChange(t *testing.T) {
	if d := diff([]uint32{928313, 918297, 835642}, []uint32{GenerateID(1, "voice", 0), GenerateID(1, "voice", 1), GenerateID(2, "voice", 0)}); d != "" {
		t.Error(d)
	}
}

func TestGeneratedIDsAreUniqueInAnyOrder(t *testing.T) {
	var tables []string
	for i := range 5000 {
		tables = append(tables, fmt.Sprintf("[[flow]]\nname = \"f%d\"\ndport = %d\n", i, i+1))
	}
	owners := func() (byID map[uint32]string, rehashed int) {
		byID = map[uint32]string{}
		for _, f := range clean(t, write(t, t.TempDir(), "a.toml", agentHead+strings.Join(tables, ""))).Agent.Flows {
			if byID[f.ID] = f.Name; f.ID != GenerateID(1, f.Name, 0) {
				rehashed++
			}
		}
		return byID, rehashed
	}
	forward, rehashed := owners()
	slices.Reverse(tables)
	backward, _ := owners()
	if d := diff(forward, backward); len(forward) != len(tables) || rehashed == 0 || d != "" {
		t.Errorf("%d IDs for %d flows, %d of them hashed again\n%s", len(forward), len(tables), rehashed, d)
	}
}

func TestLargeFileKeepsLittleMemory(t *testing.T) {
	const count = 100_000
	path := write(t, t.TempDir(), "a.toml", manyFlows(count, shapes[0].match)+"[[flow]]\nname = 'again'\n"+shapes[0].match(count/2))
	before := liveHeap()
	a, warnings, err := LoadAgent(path)
	if err != nil || len(warnings) != 1 || !strings.Contains(warnings[0].Message, `"customer-50000"`) {
		t.Fatal(err, warnings)
	}
	if kept := (liveHeap() - before) / count; kept > 300 || len(a.Flows) != count+1 {
		t.Errorf("%d flows keep %d bytes each", len(a.Flows), kept)
	}
}
