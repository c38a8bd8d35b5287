package config

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
)

// DefaultRunDir holds an agent's control socket, unless run_dir is set.
const DefaultRunDir = "/run/altmark"

// MaxAllowed limits tunnel.allow.
const MaxAllowed = 16384

// maxCores is the size of the kernel programs' list of core interfaces.
const maxCores = 256

var nodeSection = section[Node]{heading: "[node]", fields: []field[Node]{
	bind("id", identifier, func(n *Node) *uint32 { return &n.ID }),
	bind("core", listOf(interfaceName), func(n *Node) *[]string { return &n.Core }),
	bind("edge", listOf(interfaceName), func(n *Node) *[]string { return &n.Edge }),
	bind("period", period, func(n *Node) *time.Duration { return &n.Period }),
	bind("read_delay", duration(0, 30*time.Minute, needsUnit), func(n *Node) *time.Duration { return &n.ReadDelay }),
	bind("run_dir", directory, func(n *Node) *string { return &n.RunDir }),
	bind("foreign", toggle("strip", "drop"), func(n *Node) *bool { return &n.DropForeign }),
	bind("invert_colour", boolean, func(n *Node) *bool { return &n.InvertColour }),
	bind("path_check", boolean, func(n *Node) *bool { return &n.PathCheck }),
	bind("count_egress", boolean, func(n *Node) *bool { return &n.CountEgress }),
	bind("flow_monitor_type", optionType, func(n *Node) *uint8 { return &n.MonitorType }),
	bind("max_flows", integer[int](1, 1<<24), func(n *Node) *int { return &n.MaxFlows }),
	bind("max_derived", integer[int](0, record.MaxID), func(n *Node) *int { return &n.MaxDerived }),
	bind("flow_timeout", duration(100*time.Millisecond, 30*day, inSeconds), func(n *Node) *time.Duration { return &n.FlowTimeout }),
	bind("flow_ids", idRange, func(n *Node) *IDRange { return &n.FlowIDs }),
}}

var directory = narrowed(filePath, func(s string) error {
	if s == "" {
		return errors.New("use a directory's path, or leave the key out")
	}
	return nil
})

// optionType keeps to the types that other nodes skip and leave unchanged (RFC 8200, 4.2).
var optionType = scalar(func(s string) (uint8, error) {
	v, ok := parseInt(s, 2, 0x1f)
	switch {
	case !ok:
		return 0, errors.New("use an option type from 0x02 to 0x1F: with any of the top three bits set, routers may drop or change the option")
	case slices.Contains([]int64{0x04, 0x05, 0x07, 0x08, 0x11}, v):
		return 0, errors.New("this type belongs to another option; the default is 0x1E")
	}
	return uint8(v), nil
}, func(v uint8) (node, bool) { return literalNode(strconv.Itoa(int(v))) })

var timeSection = section[Time]{heading: "[time]", fields: []field[Time]{
	bind("source", oneOf([]word[string]{
		{"auto", "auto"}, {"ptp4l", "ptp4l"}, {"chrony", "chrony"}, {"kernel", "kernel"}, {"trusted", "trusted"},
	}), func(t *Time) *string { return &t.Source }),
	bind("offset", duration(-day, day, needsUnit), func(t *Time) *time.Duration { return &t.Offset }),
	bind("trusted_error", duration(0, time.Hour, needsUnit), func(t *Time) *time.Duration { return &t.TrustedError }),
	bind("ptp4l_socket", filePath, func(t *Time) *string { return &t.PTPSocket }),
	bind("ptp4l_domain", integer[uint8](0, math.MaxUint8), func(t *Time) *uint8 { return &t.PTPDomain }),
	bind("phc", filePath, func(t *Time) *string { return &t.PHC }),
	bind("chrony", chronyAddress, func(t *Time) *string { return &t.Chrony }),
}}

var offloadSetting = scalar(func(s string) (Offload, error) {
	switch on, err := parseBool(s); {
	case fold(s) == "auto":
		return OffloadAuto, nil
	case err != nil:
		return OffloadAuto, errors.New(`use "auto", true or false`)
	case on:
		return OffloadAlways, nil
	}
	return OffloadNever, nil
}, func(o Offload) (node, bool) {
	if o == OffloadAuto {
		return textNode(o.String())
	}
	return literalNode(o.String())
})

var datapathSection = section[Datapath]{heading: "[datapath]", fields: []field[Datapath]{
	bind("mode", toggle("nftables", "direct"), func(d *Datapath) *bool { return &d.Direct }),
	bind("queues", integer[int](0, 16), func(d *Datapath) *int { return &d.Queues }),
	bind("frames", narrowed(integer[int](0, 65536), func(n int) error {
		if n != 0 && (n < 512 || n&(n-1) != 0) {
			return errors.New("use a power of two from 512 to 65536, or 0 to let the agent choose")
		}
		return nil
	}), func(d *Datapath) *int { return &d.Frames }),
	bind("cpus", sequenceOf(integer[int](0, 1023)), func(d *Datapath) *[]int { return &d.CPUs }),
	bind("busy_poll", boolean, func(d *Datapath) *bool { return &d.BusyPoll }),
	bind("zero_copy", boolean, func(d *Datapath) *bool { return &d.ZeroCopy }),
	bind("offload", offloadSetting, func(d *Datapath) *Offload { return &d.Offload }),
}}

var tunnelSection = section[Tunnel]{heading: "[tunnel]", fields: []field[Tunnel]{
	bind("allow", narrowed(listOf(anyPrefix), func(all []netip.Prefix) error {
		if len(all) > MaxAllowed {
			return fmt.Errorf("use %d prefixes at most", MaxAllowed)
		}
		return nil
	}), func(t *Tunnel) *[]netip.Prefix { return &t.Allow }),
	bind("port", integer[uint16](1, math.MaxUint16), func(t *Tunnel) *uint16 { return &t.Port }),
}}

var reportSection = section[Report]{heading: "[report]", fields: slices.Concat(
	[]field[Report]{
		bind("collectors", listOf(remoteEndpoint), func(r *Report) *[]Endpoint { return &r.Collectors }),
		bind("spread", boolean, func(r *Report) *bool { return &r.Spread }),
		bind("file", filePath, func(r *Report) *string { return &r.File }),
		bind("enterprise", enterprise, func(r *Report) *uint32 { return &r.Enterprise }),
		bind("backlog", integer[int](1, 1e9), func(r *Report) *int { return &r.Backlog }),
	},
	embed(tlsFields, func(r *Report) *TLS { return &r.TLS }),
	embed(remoteWriteFields, func(r *Report) *RemoteWrite { return &r.RemoteWrite }),
)}

var notifySection = section[Notify]{heading: "[notify]", tables: []string{"sources"}, fields: []field[Notify]{
	bind("key_file", filePath, func(n *Notify) *string { return &n.KeyFile }),
	bind("accept_key_files", listOf(narrowed(filePath, func(s string) error {
		if s == "" {
			return errors.New("use a file's path")
		}
		return nil
	})), func(n *Notify) *[]string { return &n.AcceptKeyFiles }),
	bind("plain", boolean, func(n *Notify) *bool { return &n.Plain }),
	bind("port", integer[uint16](1, math.MaxUint16), func(n *Notify) *uint16 { return &n.Port }),
	bind("interval", duration(0, time.Hour, inSeconds), func(n *Notify) *time.Duration { return &n.Interval }),
	bind("channel", toggle("udp", "reverse"), func(n *Notify) *bool { return &n.Reverse }),
	bind("average_periods", integer[int](1, 4095), func(n *Notify) *int { return &n.Average }),
}}

var metricsSection = section[HTTP]{heading: "[metrics]", fields: httpFields("listen")}

var expectSection = section[Expect]{heading: "[[expect]]", fields: []field[Expect]{
	bind("id", identifier, func(e *Expect) *uint32 { return &e.ID }),
	bind("period", period, func(e *Expect) *time.Duration { return &e.Period }),
}}

// top checks the keys outside any table.
func (r *reader) top(root *table, tables []string) {
	r.enter("", "")
	section[struct{}]{tables: tables}.read(r, root, nil)
}

// readTable reads the table under a key of the root, which may be absent.
func readTable[T any](r *reader, root *table, key string, s section[T], into *T) (*table, bool) {
	r.enter("", "")
	t, present := r.merged(root, key)
	s.read(r, t, into)
	return t, present
}

func (r *reader) agent(root *table) *Agent {
	a := &Agent{
		Node: Node{
			Period: time.Second, RunDir: DefaultRunDir, PathCheck: true, MonitorType: 0x1e,
			MaxFlows: 262144, MaxDerived: 4096, FlowTimeout: 5 * time.Minute,
		},
		Time:   Time{Source: "auto"},
		Tunnel: Tunnel{Port: option.GenevePort},
		Report: Report{Enterprise: defaultEnterprise, Backlog: 1_000_000},
		HTTP:   HTTP{MetricFlows: defaultMetricFlows},
	}
	r.top(root, agentProgram.tables)

	t, _ := readTable(r, root, "node", nodeSection, &a.Node)
	r.checkNode(t, &a.Node)
	r.places = places{id: t.placeOf("id"), flowIDs: t.placeOf("flow_ids"), period: t.placeOf("period")}

	t, _ = readTable(r, root, "time", timeSection, &a.Time)
	if a.Time.Source != "trusted" && t.sound("source") && a.Time.TrustedError != 0 {
		r.idle(t, "trusted_error", `source = "trusted"`)
	}

	readTable(r, root, "datapath", datapathSection, &a.Datapath)
	readTable(r, root, "tunnel", tunnelSection, &a.Tunnel)

	t, _ = readTable(r, root, "report", reportSection, &a.Report)
	r.checkTLS(t, "collectors", a.Report.Collectors, a.Report.TLS, false)
	r.checkRemoteWrite(t, a.Report.RemoteWrite)

	t, _ = readTable(r, root, "metrics", metricsSection, &a.HTTP)
	r.checkHTTP(t, "listen", a.HTTP)

	notify := &Notify{Port: 9341, Average: 10}
	if t, present := readTable(r, root, "notify", notifySection, notify); present {
		r.checkNotify(t, notify)
		a.Notify = notify
	}

	a.Expect = r.expectations(root)
	a.Flows = r.flows(root, a)

	if len(r.mistakes) == 0 && len(a.Report.Collectors) == 0 && a.Report.File == "" && a.Notify == nil {
		r.enter("", "")
		r.warn(place{}, "this node's counts go nowhere: set collectors or file in [report], or add [notify]")
	}
	return a
}

func (r *reader) checkNode(t *table, n *Node) {
	r.require(t, "id", fmt.Sprintf("give each node its own number, from 1 to %d", record.MaxID))
	r.require(t, "core", `name the interfaces that face the measured domain, as in core = ["eth0"]`)
	if t.has("core") && len(n.Core) == 0 {
		r.blame(t, "core", "name at least one interface that faces the measured domain")
	}
	if len(n.Core) > maxCores {
		r.blame(t, "core", "name %d interfaces at most", maxCores)
	} else if i := slices.IndexFunc(n.Edge, func(name string) bool { return slices.Contains(n.Core, name) }); i >= 0 {
		r.blame(t, "edge", "%s is in core too; an interface faces the measured domain (core) or faces away (edge)", n.Edge[i])
	}
	if n.ReadDelay > n.Period/2 && t.sound("period") {
		r.blame(t, "read_delay", "use half of the period at most, which is %q", formatDuration(n.Period/2))
	}
}

func (r *reader) checkNotify(t *table, n *Notify) {
	switch {
	case !t.sound("key_file", "plain"):
	case n.KeyFile == "" && !n.Plain:
		r.mistake(t.at, "key_file is missing: name a file of 32 bytes or more that all nodes share, or set plain = true to go without authentication")
	case n.Plain && (n.KeyFile != "" || len(n.AcceptKeyFiles) > 0):
		r.blame(t, "plain", "plain notifications are not authenticated; remove either this key or the key files")
	}
	sources, _ := r.merged(t, "sources")
	r.enter("[notify] sources:", "")
	first := map[uint32]place{}
	for i := range sources.nodes {
		entry := &sources.nodes[i]
		id, ok := parseInt(entry.key, 0, record.MaxID)
		origin := uint32(id)
		address, err := unicast.read(r, entry)
		switch at, twice := first[origin]; {
		case !ok:
			r.refuse(entry, "the key is an origin: a node's id up to %d, or 0 for AltMark flows", record.MaxID)
		case err != nil:
			r.refuse(entry, "%v", err)
		case twice && at.file == entry.at.file:
			r.refuse(entry, "the origin is already set on %s", r.cite(at, entry.at))
		default:
			if n.Sources == nil {
				n.Sources = map[uint32]netip.Addr{}
			}
			n.Sources[origin], first[origin] = address, entry.at
		}
	}
}

func sourcesTable(sources map[uint32]netip.Addr) *table {
	t := &table{}
	for _, origin := range slices.Sorted(maps.Keys(sources)) {
		t.nodes = append(t.nodes, node{key: strconv.Itoa(int(origin)), text: sources[origin].String()})
	}
	return t
}

func (r *reader) expectations(root *table) []Expect {
	var all []Expect
	first := map[uint32]place{}
	r.enter("", "")
	for _, t := range r.tables(root, "expect") {
		var e Expect
		expectSection.read(r, t, &e)
		r.require(t, "id", "give the flow's id, as its source has it")
		r.require(t, "period", "give the flow's period, as its source has it")
		if at, twice := first[e.ID]; twice && e.ID != 0 {
			r.blame(t, "id", "the flow is already expected on %s", r.cite(at, t.at))
		}
		first[e.ID] = t.at
		all = append(all, e)
	}
	return all
}
