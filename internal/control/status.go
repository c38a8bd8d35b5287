// Package control is an agent's control socket: HTTP and JSON over a Unix
// socket in its run_dir.
package control

import (
	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/measure/record"
)

// Backend is the running agent. Its methods are called from many goroutines.
type Backend interface {
	Status() health.Status
	// Flows lists first those that have a Rule, in the order in which they are matched.
	Flows() []Flow
	// Results gives the newest result of each flow that this node computes.
	Results() []record.Result
	// AddFlows takes [[flow]] tables in TOML. They rank after the file's
	// flows, and last until they are removed or the agent stops.
	AddFlows(toml []byte) error
	RemoveFlow(name string) error
}

// Flow is a flow in one role on this node.
type Flow struct {
	record.FlowKey
	Name string      `json:"name,omitempty"`
	Role record.Role `json:"role"`
	// From is config, control, learned or derived at a source, and packets downstream.
	From     string `json:"from"`
	Match    string `json:"match,omitempty"`
	PeriodNs int64  `json:"period_ns"`
	Packets  uint64 `json:"packets"`
	Octets   uint64 `json:"octets"`
	// Unmarked counts the packets that a source let go without a mark. They are not in Packets.
	Unmarked uint64 `json:"unmarked,omitempty"`
	// LastNs is the time of the last packet in a period that has been read.
	LastNs int64 `json:"last_ns,omitempty"`

	// Rule is the match of a flow from the configuration or the control socket.
	Rule *acl.Match `json:"-"`
	// HiddenBy, on a flow that was just added, names an earlier one that takes all its packets.
	HiddenBy string `json:"hidden_by,omitempty"`
}
