package config

import (
	"encoding/json"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/BurntSushi/toml"
	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/measure/record"
)

const (
	referenceAgent     = "../../docs/reference/agent.toml"
	referenceCollector = "../../docs/reference/collector.toml"
)

func diff[T any](want, got T, options ...cmp.Option) string {
	return cmp.Diff(want, got, append(options, cmpopts.EquateComparable(netip.Addr{}, netip.Prefix{}), cmpopts.EquateEmpty())...)
}

func read(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func clean(t testing.TB, path string) Config {
	t.Helper()
	c, warnings, err := Load(path)
	if err != nil || len(warnings) > 0 {
		t.Fatalf("%v, with warnings %v", err, warnings)
	}
	return c
}

var (
	address = netip.MustParseAddr
	prefix  = netip.MustParsePrefix

	referenceSLA = SLA{
		Loss: new(0.005), Delay: new(30 * time.Millisecond), Jitter: new(5 * time.Millisecond),
		Raise: 2, Clear: 3, Silence: 3, Webhook: "https://alerts.example.net/altmark",
	}
	referenceWrite = RemoteWrite{URL: "https://metrics.example.net/api/v1/write", TokenFile: "/etc/altmark/remote-write.token"}
)

func referenceHTTP(listen string) HTTP {
	return HTTP{Listen: listen, TokenFile: "/etc/altmark/http.token", Cert: "/etc/altmark/http.pem", Key: "/etc/altmark/http.key", MetricFlows: 1000}
}

func TestReferenceAgent(t *testing.T) {
	sla := referenceSLA
	sla.Switch = &Switch{
		Route: prefix("2001:db8:2::/64"), Table: 254, Via: address("2001:db8:b::2"), Dev: "wan",
		Segments: []netip.Addr{address("2001:db8:f::3"), address("2001:db8:f::2")}, HoldDown: time.Minute, Revert: 10 * time.Minute,
	}
	want := &Agent{
		Node: Node{
			ID: 1, Core: []string{"wan"}, Edge: []string{"lan"}, Period: time.Second, ReadDelay: 400 * time.Millisecond,
			RunDir: "/run/altmark", PathCheck: true, MonitorType: 0x1e, MaxFlows: 262144, MaxDerived: 4096, FlowTimeout: 5 * time.Minute,
			FlowIDs: IDRange{100000, 199999},
		},
		Time:     Time{Source: "auto", PTPSocket: "/var/run/ptp4lro", PHC: "/dev/ptp0", Chrony: "[::1]:323"},
		Datapath: Datapath{Queues: 2, Frames: 4096, CPUs: []int{0, 1}},
		Tunnel:   Tunnel{Allow: []netip.Prefix{prefix("198.51.100.1/32")}, Port: 6081},
		Report: Report{
			Collectors: []Endpoint{{"tls", "2001:db8::9", 4740}, {"udp", "2001:db8::10", 4739}},
			File:       "/var/log/altmark/records.jsonl", Enterprise: 32473, Backlog: 1000000,
			TLS: TLS{"/etc/altmark/node.pem", "/etc/altmark/node.key", "/etc/altmark/ca.pem"}, RemoteWrite: referenceWrite,
		},
		HTTP: referenceHTTP("[::]:9342"),
		Notify: &Notify{
			KeyFile: "/etc/altmark/notify.key", AcceptKeyFiles: []string{"/etc/altmark/old.key"}, Port: 9341, Average: 10,
			Sources: map[uint32]netip.Addr{1: address("2001:db8:f::1")},
		},
		Flows: []Flow{{
			Name: "voice", ID: 7, Match: acl.Match{
				Src: prefix("2001:db8:1::/64"), Dst: prefix("2001:db8:2::/64"), Proto: acl.Only(17),
				SrcPort: acl.Range{Lo: 16384, Hi: 32767, Set: true}, DstPort: acl.Only(5004), DSCP: acl.Only(46),
			},
			Option: FlowMonitor, Period: 10 * time.Second, Model: record.ModelSource, TwoWay: true, Reorder: true,
			Samples: 8, Guard: 100 * time.Millisecond, TimestampFormat: 3, LearnLimit: 1024, SLA: &sla,
		}, {
			Name: "customers", ID: 8, Match: acl.Match{Dst: prefix("2001:db8:3::/48")}, Period: time.Second,
			TunnelTo: address("2001:db8:f::2"), TunnelFrom: address("2001:db8:f::1"), ReverseOf: &record.FlowKey{ID: 108},
			Samples: 1, TimestampFormat: 3, LearnLimit: 1024,
		}, {
			Name: "database", ID: 100000 + (GenerateID(1, "database", 0)-1)%100000, Generated: true, Period: time.Second,
			Match: acl.Match{Proto: acl.Only(6), DstPort: acl.Only(5432)}, Samples: 1, TimestampFormat: 3, Learn: true, LearnLimit: 500,
		}},
		Expect: []Expect{{21, 10 * time.Second}},
	}
	if d := diff(want, clean(t, referenceAgent).Agent); d != "" {
		t.Error(d)
	}
}

func TestReferenceCollector(t *testing.T) {
	sla := referenceSLA
	sla.Flow = "voice"
	want := &Collector{
		Listen: []Endpoint{{"udp", "::", 4739}, {"tcp", "::", 4739}, {"tls", "::", 4740}},
		Allow:  []netip.Prefix{prefix("2001:db8::/32")}, HTTP: referenceHTTP("[::]:9343"), DataDir: "/var/lib/altmark", Enterprise: 32473,
		TLS: TLS{"/etc/altmark/collector.pem", "/etc/altmark/collector.key", "/etc/altmark/ca.pem"}, RemoteWrite: referenceWrite,
		Wait: 3 * time.Second, Retention: 7 * 24 * time.Hour, RollupRetention: 400 * 24 * time.Hour, MaxFlows: 1000000, MaxAgents: 10000,
		Links: []record.Link{{From: 1, To: 2}, {From: 2, To: 3}}, SLAs: []SLA{sla},
	}
	if d := diff(want, clean(t, referenceCollector).Collector); d != "" {
		t.Error(d)
	}
}

func dotted(heading, key string) string { return strings.Trim(heading, "[]") + "." + key }

func TestReferencesHaveEveryKey(t *testing.T) {
	meta, err := toml.Decode(read(t, referenceAgent)+read(t, referenceCollector), &struct{}{})
	if err != nil {
		t.Fatal(err)
	}
	for _, o := range outlines() {
		for _, key := range o.keys {
			if !slices.ContainsFunc(meta.Keys(), func(k toml.Key) bool { return k.String() == dotted(o.heading, key) }) {
				t.Errorf("no reference configuration sets %s %s", o.heading, key)
			}
		}
	}
}

// flatten lists a tree's values by their dotted keys.
func flatten(into map[string]string, prefix string, t *table) {
	for _, n := range t.nodes {
		switch {
		case n.kind == tableKind:
			flatten(into, prefix+n.key+".", n.sub)
		case n.kind == listKind && len(n.sub.nodes) > 0 && n.sub.nodes[0].kind == tableKind:
			flatten(into, prefix+n.key+".", n.sub.nodes[0].sub)
		default:
			into[prefix+n.key] = n.toml()
		}
	}
}

func TestManualHasEveryKeyAndDefault(t *testing.T) {
	// Each table with no more than it needs. The later files win.
	defaults := map[string]string{}
	for _, text := range []string{
		agentHead + "[notify]\nplain = true\n[[flow]]\nname = 'a'\nmodel = 'source'\nsla.switch = { route = '::/0', via = '2001:db8::1' }",
		agentHead + "[notify]\nkey_file = '/k'\n[[flow]]\nname = 'a'",
		"[collector]\n[[sla]]",
	} {
		flatten(defaults, "", clean(t, write(t, t.TempDir(), "c.toml", text)).tree())
	}
	for _, set := range []string{"node.id", "node.core", "report.file", "notify.key_file", "flow.name", "flow.id", "flow.sla.switch.route", "flow.sla.switch.via"} {
		delete(defaults, set)
	}

	manual := read(t, "../../docs/configuration.md")
	row, literal := regexp.MustCompile("(?m)^\\| `(\\w+)` \\| ([^|]*) \\|"), regexp.MustCompile("^`([^`]*)`$")
	for _, o := range outlines() {
		_, text, _ := strings.Cut(manual, "\n### `"+o.heading+"`\n")
		text, _, _ = strings.Cut(text, "\n#")
		var keys []string
		for _, cells := range row.FindAllStringSubmatch(text, -1) {
			keys = append(keys, cells[1])
			stated := ""
			if m := literal.FindStringSubmatch(cells[2]); m != nil {
				stated = m[1]
			}
			if actual := defaults[dotted(o.heading, cells[1])]; stated != actual {
				t.Errorf("%s %s: the manual's default is %q, and the code's %q", o.heading, cells[1], stated, actual)
			}
		}
		if d := diff(o.keys, keys); d != "" {
			t.Errorf("the manual's keys of %s differ from the code's:\n%s", o.heading, d)
		}
	}

	_, example, _ := strings.Cut(manual, "```toml\n")
	example, _, _ = strings.Cut(example, "```")
	if a := clean(t, write(t, t.TempDir(), "agent.toml", example)).Agent; len(a.Flows) != 1 {
		t.Errorf("the manual's example has flows %v", a.Flows)
	}
}

// sameEffect ignores what writing a configuration does not keep.
var sameEffect = cmp.Options{cmpopts.IgnoreFields(Config{}, "Files"), cmpopts.IgnoreFields(Flow{}, "Generated")}

func TestEffectiveConfiguration(t *testing.T) {
	for _, path := range []string{referenceAgent, referenceCollector} {
		c := clean(t, path)
		if d := diff(c, clean(t, write(t, t.TempDir(), "again.toml", c.TOML())), sameEffect); d != "" {
			t.Errorf("%s changes when it is written and read:\n%s", path, d)
		}

		var fromTOML, want, got map[string]any
		if _, err := toml.Decode(c.TOML(), &fromTOML); err != nil {
			t.Fatal(err)
		}
		viaLibrary, _ := json.Marshal(fromTOML)
		direct, err := json.Marshal(c)
		if err != nil || json.Unmarshal(viaLibrary, &want) != nil || json.Unmarshal(direct, &got) != nil {
			t.Fatal(err)
		}
		if d := diff(want, got); d != "" {
			t.Errorf("%s: the JSON differs from the TOML:\n%s", path, d)
		}
	}
}
