package lab

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/control"
	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/timesync"
)

// Agent is `altmark agent` in a node. Its results are those of its record file.
type Agent struct {
	*Daemon
	resultSource
}

// Agent starts an agent, and waits until it is ready. The TOML may be empty.
// Keys that it leaves out are set so:
//
//	node.id            the node's ID
//	node.edge          a router's interfaces that face only hosts
//	node.core          its other links and bridges
//	node.period        the lab's Period
//	node.path_check    false, unless the lab has PathCheck
//	node.run_dir       $DIR/run
//	time.source        trusted
//	report.file        $DIR/records.jsonl
//	report.collectors  the lab's first collector, if it has one, over the management network
//
// A router that faces only hosts has them all as core. TOML that names core
// or edge interfaces gets a default for neither.
func (n *Node) Agent(toml string) *Agent {
	n.t.Helper()
	a := n.NewAgent(toml)
	StartAll(a)
	return a
}

// NewAgent is [Node.Agent] without the start.
func (n *Node) NewAgent(toml string) *Agent {
	n.t.Helper()
	a := &Agent{Daemon: n.newDaemon("agent")}
	a.resultSource = resultSource{n.lab, func(id uint32) []record.Result {
		return slices.DeleteFunc(a.Records().Results, func(r record.Result) bool { return id != 0 && r.ID != id })
	}}
	if a.defaults = a.agentDefaults; !n.lab.PathCheck {
		a.defaults = func() []setting { return append(a.agentDefaults(), setting{"node", "path_check", false}) }
	}
	a.Configure(toml)
	n.lab.agents = append(n.lab.agents, a)
	return a
}

// StartAll starts agents side by side, and waits until all are ready.
func StartAll(agents ...*Agent) {
	for _, a := range agents {
		a.Launch()
	}
	for _, a := range agents {
		a.WaitReady()
	}
	for _, a := range agents {
		a.awaitTunnels()
	}
}

// awaitTunnels gives the agent's tunnels a while to find their ends, which may have started after it. Some tests leave those out.
func (a *Agent) awaitTunnels() {
	flows, _ := a.config["flow"].([]tables)
	if !slices.ContainsFunc(flows, func(f tables) bool { return f["tunnel_to"] != nil }) {
		return
	}
	for end := time.Now().Add(Patience() / 10); time.Now().Before(end); time.Sleep(20 * time.Millisecond) {
		p := a.Status().Paths
		if p == nil || !slices.ContainsFunc(p.Listed, func(p health.Path) bool { return p.Tunnel && p.Verdict != "passes" }) {
			return
		}
	}
}

func (a *Agent) agentDefaults() []setting {
	n := a.Node
	s := []setting{
		{"node", "id", n.ID},
		{"node", "period", n.lab.Period.String()},
		{"node", "run_dir", filepath.Join(a.Dir, "run")},
		{"time", "source", "trusted"},
		{"report", "file", filepath.Join(a.Dir, "records.jsonl")},
	}
	if n.lab.Offload != "" {
		s = append(s, setting{"datapath", "offload", n.lab.Offload})
	}
	if node, _ := a.config["node"].(tables); node["core"] == nil && node["edge"] == nil {
		core, edge := n.roles()
		s = append(s, setting{"node", "core", core}, setting{"node", "edge", edge})
	}
	if c := n.lab.collector; c != nil {
		n.Mgmt()
		s = append(s, setting{"report", "collectors", []string{c.URL("udp")}})
	}
	return s
}

// roles sorts the node's interfaces. The links of a host probe are core at both ends.
func (n *Node) roles() (core, edge []string) {
	for _, i := range n.ifaces {
		inside := func(peer *Iface) bool { return peer.Node.router || peer.Node.probe }
		if n.router && !slices.ContainsFunc(i.peers, inside) {
			edge = append(edge, i.Name)
		} else {
			core = append(core, i.Name)
		}
	}
	if core == nil {
		return edge, nil
	}
	return core, edge
}

// RunDir returns its node.run_dir.
func (a *Agent) RunDir() string { return a.setting("node", "run_dir") }

// Status asks the agent for its state and counters.
func (a *Agent) Status() health.Status {
	t := a.Node.t
	t.Helper()
	s, err := control.NewClient(a.RunDir()).Status(t.Context())
	check(t, err, "ask the agent in "+a.Node.Name)
	return s
}

// WaitWhole waits for the start of a period that every agent started so far
// sees whole, and returns its number.
func (l *Lab) WaitWhole() int64 {
	l.t.Helper()
	n := l.PeriodAt(time.Now())
	for _, a := range l.agents {
		if !a.readyAt.IsZero() {
			// An agent has to count from half a period before the start.
			n = max(n, l.PeriodAt(a.readyAt.Add(l.Period/2))+1)
		}
	}
	SleepUntil(l.t, l.PeriodStart(n))
	return n
}

// PeriodAt returns the number of the period that holds an instant.
func (l *Lab) PeriodAt(t time.Time) int64 { return timesync.Period(t.UnixNano(), l.Period) }

// PeriodStart returns the instant at which period n begins.
func (l *Lab) PeriodStart(n int64) time.Time { return time.Unix(0, n*int64(l.Period)) }

// Count is a "count" line of a record file.
type Count struct {
	Node uint32      `json:"node"`
	Role record.Role `json:"role"`
	record.FlowKey
	Period  int64  `json:"period"`
	Packets uint64 `json:"packets"`
	Octets  uint64 `json:"octets"`
	Partial bool   `json:"partial"`
}

// Records is the content of a record file.
type Records struct {
	Counts  []Count
	Results []record.Result
	Alarms  []record.Alarm
}

// Records reads the agent's record file as far as it has been written.
func (a *Agent) Records() Records {
	t := a.Node.t
	t.Helper()
	data, err := os.ReadFile(a.setting("report", "file"))
	if !errors.Is(err, fs.ErrNotExist) {
		check(t, err, "read the record file")
	}
	var r Records
	for line := range bytes.Lines(data[:bytes.LastIndexByte(data, '\n')+1]) {
		var head struct{ Type string }
		err := json.Unmarshal(line, &head)
		switch head.Type {
		case "count":
			err = appendJSON(&r.Counts, line)
		case "result":
			err = appendJSON(&r.Results, line)
		case "alarm":
			err = appendJSON(&r.Alarms, line)
		}
		check(t, err, "decode the record "+string(line))
	}
	return r
}

func appendJSON[V any](list *[]V, data []byte) error {
	*list = append(*list, *new(V))
	return json.Unmarshal(data, &(*list)[len(*list)-1])
}

// Counted sums a flow's counts in one role over all periods. Flow 0 means every flow.
func (a *Agent) Counted(flowID uint32, role record.Role) (packets, octets uint64) {
	a.Node.t.Helper()
	for _, c := range a.Records().Counts {
		if c.Role == role && (flowID == 0 || c.ID == flowID) {
			packets += c.Packets
			octets += c.Octets
		}
	}
	return packets, octets
}

// WaitCounted waits until [Agent.Counted] gives at least so many packets, and returns how many it gives.
func (a *Agent) WaitCounted(flowID uint32, role record.Role, packets uint64) uint64 {
	t := a.Node.t
	t.Helper()
	var got uint64
	if !poll(t, func() bool { got, _ = a.Counted(flowID, role); return got >= packets }) {
		t.Fatalf("%s counted %d packets of flow %d as %v, and not %d", a.Node.Name, got, flowID, role, packets)
	}
	return got
}
