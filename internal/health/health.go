// Package health holds what the parts of an agent or a collector say of their
// own state. The control socket and the metrics pass it on to the operator.
package health

// Status is the state of an agent.
type Status struct {
	Node       uint32      `json:"node"`
	StartedNs  int64       `json:"started_ns"`
	Mode       string      `json:"mode"` // nftables or direct
	ZeroCopy   bool        `json:"zero_copy"`
	Jumbo      bool        `json:"jumbo"` // the kernel has multi-buffer AF_XDP
	Queues     int         `json:"queues"`
	Offload    Offload     `json:"offload"`
	Interfaces []Interface `json:"interfaces"`
	Paths      *Paths      `json:"paths,omitempty"` // nil with path_check = false, unless there are tunnels
	Clock      Clock       `json:"clock"`
	Flows      int         `json:"flows"`
	Counters   Counters    `json:"counters"`
	// Unmarked says why matching packets went on without the option.
	Unmarked []Reason `json:"unmarked"`
	Outputs  []Output `json:"outputs"`
}

// Offload is the state of the kernel's path.
type Offload struct {
	Setting     string `json:"setting"` // auto, true or false
	Connections int    `json:"connections"`
	Limit       int    `json:"limit"`
	// Refused counts the packets whose connection found no room in the table.
	Refused uint64 `json:"refused"`
	// InLoop names flows that the kernel cannot take: at most 64 in each role.
	InLoop []KeptFlow `json:"in_loop,omitempty"`
	// Limits says, in sentences, what else it cannot take on this machine.
	Limits []string `json:"limits,omitempty"`
}

// KeptFlow is a flow that has a feature which the kernel's path lacks.
type KeptFlow struct {
	Flow string `json:"flow"` // its name at a source, and its ID at an end
	Role string `json:"role"`
	Why  string `json:"why"`
}

// Paths counts the paths that have lately had traffic, by what their checks have found.
type Paths struct {
	Passing   int `json:"passing"`
	Blocked   int `json:"blocked"`
	Silent    int `json:"silent"`
	Unchecked int `json:"unchecked"`
	// Listed has at most 64 of them, the blocked ones first.
	Listed []Path `json:"listed,omitempty"`
}

// Path is the way to one /64 or to a tunnel's end, for one kind and size of header.
type Path struct {
	To        string `json:"to"` // the address that gets the echoes
	Interface string `json:"interface"`
	Header    string `json:"header"`
	Bytes     int    `json:"bytes"` // that a packet grows by
	Tunnel    bool   `json:"tunnel,omitempty"`
	Verdict   string `json:"verdict"` // passes, blocked, silent or unchecked
	// Problem says what a blocked path drops, and what would pass.
	Problem string `json:"problem,omitempty"`
}

// Interface is a configured interface.
type Interface struct {
	Name     string `json:"name"`
	Core     bool   `json:"core"`
	Attached bool   `json:"attached"`
	MTU      int    `json:"mtu,omitempty"`
	Problem  string `json:"problem,omitempty"`
	// Unconfigured is set on an interface that is neither core nor edge, and is listed for its problem.
	Unconfigured bool `json:"unconfigured,omitempty"`
}

// Clock is the present state of the node's clock.
type Clock struct {
	Source       string `json:"source"`
	Synchronised bool   `json:"synchronised"`
	ErrorBoundNs *int64 `json:"error_bound_ns,omitempty"`
	Detail       string `json:"detail,omitempty"`
}

// Counters count packets since the agent started.
type Counters struct {
	Steered   uint64 `json:"steered"`   // reached a socket
	Offloaded uint64 `json:"offloaded"` // took the kernel's path instead
	Unmatched uint64 `json:"unmatched"` // took either path, but matched no flow
	Marked    uint64 `json:"marked"`
	Transit   uint64 `json:"transit"`
	Ended     uint64 `json:"ended"`     // counted and unmarked
	LeftOn    uint64 `json:"left_on"`   // should have been unmarked, but bypassed the loop
	Foreign   uint64 `json:"foreign"`   // arrived marked on an edge interface
	Untracked uint64 `json:"untracked"` // marked, but max_flows left no room to count them
	Late      uint64 `json:"late"`      // came after their period was read
	OwnDrops  uint64 `json:"own_drops"` // lost by the agent itself
	TooBig    uint64 `json:"too_big"`   // Packet Too Big messages sent
	Corrected uint64 `json:"corrected"` // ICMPv6 errors whose quote was unmarked
}

// Reason counts the packets left unmarked for one cause.
type Reason struct {
	Reason  string `json:"reason"` // mtu, jumbo, ah, jumbogram, malformed, long-chain, already-marked, overload, ...
	Packets uint64 `json:"packets"`
}

// Output is the state of a place that reports go to.
type Output struct {
	Name    string `json:"name"`
	Sent    uint64 `json:"sent"`
	Dropped uint64 `json:"dropped"`
	Problem string `json:"problem,omitempty"`
}
