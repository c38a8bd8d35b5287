// Package config reads the TOML files of an agent and of a collector. What it
// returns is valid, and has every default filled in.
package config

import (
	"net/netip"
	"time"

	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
)

// Agent is an agent's configuration.
type Agent struct {
	Node     Node
	Time     Time
	Datapath Datapath
	Tunnel   Tunnel
	Report   Report
	Notify   *Notify // nil without a [notify] table
	HTTP     HTTP    // [metrics] listen; off by default
	Flows    []Flow
	Expect   []Expect
}

// Node is the [node] table.
type Node struct {
	ID         uint32 // 1 to record.MaxID
	Core, Edge []string
	Period     time.Duration // 100 ms to 1 h; default 1 s
	// ReadDelay (read_delay) is Dt. Zero, the default, or more than half of a
	// flow's period, means half of that period.
	ReadDelay time.Duration
	RunDir    string // default /run/altmark
	// DropForeign (foreign = "strip" or "drop") is for marked packets that arrive on an edge.
	DropForeign bool
	// InvertColour (invert_colour) is for sources that use the other parity.
	InvertColour bool
	CountEgress  bool          // count_egress
	PathCheck    bool          // path_check; default true
	MonitorType  uint8         // flow_monitor_type; default 0x1E; its top three bits are 0
	MaxFlows     int           // max_flows: flows learned from marked packets; default 262144
	MaxDerived   int           // max_derived: reverse matches for two-way flows; default 4096
	FlowTimeout  time.Duration // flow_timeout: idle time before a learned flow goes; default 5 min
	FlowIDs      IDRange       // flow_ids: where generated flow IDs come from; all IDs by default
}

// Time is the [time] table.
type Time struct {
	Source string // auto (the default), ptp4l, chrony, kernel or trusted
	Offset time.Duration
	// TrustedError (trusted_error) is the bound that the operator vouches for; default 0.
	TrustedError time.Duration
	PTPSocket    string // ptp4l_socket; empty: the usual places
	PTPDomain    uint8  // ptp4l_domain
	PHC          string // phc: a device such as /dev/ptp0; empty: ask ptp4l
	Chrony       string // chrony: a socket's path, or address:port; empty: the usual places
}

// Datapath is the [datapath] table.
type Datapath struct {
	Direct   bool  // mode = "nftables" (the default) or "direct"
	Queues   int   // 1 to 16; 0, the default, follows the number of cores
	Frames   int   // for each queue: a power of two, 512 to 65536; 0 chooses
	CPUs     []int // cpus: the loop of queue i is pinned to CPUs[i % len]
	BusyPoll bool  // busy_poll
	ZeroCopy bool  // zero_copy
	Offload  Offload
}

// Offload says which packets the kernel marks and unmarks by itself.
type Offload uint8

// The settings.
const (
	OffloadAuto Offload = iota
	OffloadAlways
	OffloadNever
)

func (o Offload) String() string { return [...]string{"auto", "true", "false"}[o] }

// Tunnel is the [tunnel] table.
type Tunnel struct {
	// Allow has the senders whose UDP tunnels the node unwraps. Unless it is empty, it holds for IPv6 tunnels too.
	Allow []netip.Prefix
	Port  uint16 // of the UDP tunnel; default 6081
}

// Report is the [report] table.
type Report struct {
	Collectors []Endpoint
	// Spread sends each flow to one of the collectors instead of to all.
	Spread      bool
	File        string
	Enterprise  uint32 // default 32473
	Backlog     int    // records kept for each collector over TCP or TLS; default 1000000
	TLS         TLS    // tls_cert, tls_key, tls_ca
	RemoteWrite RemoteWrite
}

// Endpoint is a URL such as udp://[2001:db8::9]:4739.
type Endpoint struct {
	Scheme string // udp, tcp or tls
	Host   string // an address without brackets, or a name; empty to listen everywhere
	Port   uint16 // default 4739, and 4740 for tls
}

// TLS names PEM files.
type TLS struct{ Cert, Key, CA string }

// RemoteWrite is a Prometheus remote-write target: remote_write and remote_write_token_file.
type RemoteWrite struct{ URL, TokenFile string }

// HTTP is a listener: its address, then http_token_file, http_insecure,
// http_cert and http_key. Beyond loopback it has a token, or Insecure is set.
type HTTP struct {
	Listen    string // host:port; empty for none
	TokenFile string
	Insecure  bool
	Cert, Key string
	// MetricFlows (metric_flows) limits the flows that get series of their own; default 1000.
	MetricFlows int
}

// Notify is the [notify] table.
type Notify struct {
	KeyFile string // signs and verifies
	// AcceptKeyFiles (accept_key_files) verify only, while a key is rotated.
	AcceptKeyFiles []string
	Plain          bool                  // plain: the draft's format, with no authentication
	Port           uint16                // default 9341
	Sources        map[uint32]netip.Addr // by origin
	Interval       time.Duration         // 0: every period
	Reverse        bool                  // channel = "udp" (the default) or "reverse"
	Average        int                   // average_periods: 1 to 4095; default 10
}

// Option is the layout of the option that a source adds.
type Option uint8

// The values of a flow's option key.
const (
	AltMark Option = iota
	FlowMonitor
)

// Flow is one [[flow]] table.
type Flow struct {
	Name string // unique; any text up to 128 bytes
	// ID is 1 to record.MaxID, and unique in the file. Generated is set when
	// it comes from a hash of the node's ID and the flow's name.
	ID        uint32
	Generated bool
	Match     acl.Match
	Option    Option
	Scope     option.Scope
	Period    time.Duration
	// TunnelTo is valid with encap = "tunnel" or "udp". TunnelFrom (tunnel_from) is
	// optional: without it the routing table chooses.
	TunnelTo, TunnelFrom netip.Addr
	UDP                  bool // encap = "udp"
	Model                record.Model
	TwoWay               bool // needs Flow Monitor, as do Reorder and the end-node model
	Reorder              bool
	// Samples is the number of D packets a period: 1 by default, up to
	// record.MaxSamples, and 0 with marking = "single".
	Samples int
	// Guard keeps D packets away from the period's edges. Zero, the default,
	// follows the period and the clock's error.
	Guard time.Duration
	// TimestampFormat (timestamp_format) is TF: 1 ptp, 2 ntp, 3 posix (the default).
	TimestampFormat uint8
	// Learn makes a flow of each 5-tuple, up to LearnLimit (learn_limit, default 1024).
	Learn      bool
	LearnLimit int
	// ReverseOf (reverse_of = ID or "origin/ID") pairs this flow with its opposite.
	ReverseOf *record.FlowKey
	SLA       *SLA // [flow.sla]; needs the source-node or end-node model
}

// Expect is one [[expect]] table: the period of an AltMark flow that another
// node marks, where it is not this node's period.
type Expect struct {
	ID     uint32
	Period time.Duration
}

// SLA holds thresholds. One that is nil is not checked.
type SLA struct {
	// Flow, in a collector's [[sla]] table, is the flow's name; empty for all flows.
	Flow          string
	Loss          *float64 // a ratio, written "0.5%"
	Delay, Jitter *time.Duration
	Raise, Clear  int // periods in a row; default 2 and 3
	Silence       int // periods without word from the far end; default 3, 0 for never
	Webhook       string
	Switch        *Switch // [flow.sla.switch], on an agent only
}

// Switch is the standby path of a flow.
type Switch struct {
	Route    netip.Prefix // the route to move; the flow's dst or tunnel_to by default
	Table    int          // default 254, main
	Via      netip.Addr   // a next hop, or Segments, or both
	Dev      string
	Segments []netip.Addr
	HoldDown time.Duration // hold_down: the least time between two switches; default 1 min
	// Revert is the time on the standby path before the primary is tried
	// again. Zero, the default, goes back only when the standby breaks the SLA.
	Revert time.Duration
}

// Collector is a collector's configuration: [collector], [[link]] and [[sla]].
type Collector struct {
	Listen      []Endpoint     // default udp://[::]:4739
	Allow       []netip.Prefix // default loopback; IPv4 prefixes are allowed here
	HTTP        HTTP           // http; default [::1]:9343
	DataDir     string         // default /var/lib/altmark
	Enterprise  uint32
	TLS         TLS
	RemoteWrite RemoteWrite
	// Wait is how long past a period's R-timer a missing report is waited for; default 3 s.
	Wait            time.Duration
	Retention       time.Duration // of results; default 7 days
	RollupRetention time.Duration // rollup_retention; default 400 days
	MaxFlows        int           // max_flows; default 1000000
	MaxAgents       int           // max_agents; default 10000
	Links           []record.Link
	SLAs            []SLA
}
