package config

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
)

// flowTable is a flow as it is written: two of its keys are kept in other fields of a Flow.
type flowTable struct {
	Flow
	encap  encap
	single bool
}

// encap is a value of that key.
type encap string

const encapInsert, encapTunnel, encapUDP encap = "insert", "tunnel", "udp"

func encapOf(f *Flow) encap {
	switch {
	case f.UDP:
		return encapUDP
	case f.TunnelTo.IsValid():
		return encapTunnel
	}
	return encapInsert
}

// Carrier returns what carries the flow's mark, on a node with that tunnel.port.
func (f *Flow) Carrier(port uint16) option.Carrier {
	c := option.Carrier{Scope: f.Scope, Outer: f.TunnelTo.IsValid()}
	if f.UDP {
		c.Port, c.Four = port, f.TunnelTo.Is4()
	}
	return c
}

var flowSection = section[flowTable]{heading: "[[flow]]", tables: []string{"sla"}, fields: slices.Concat(
	[]field[flowTable]{
		bind("name", flowName, func(f *flowTable) *string { return &f.Name }),
		bind("id", identifier, func(f *flowTable) *uint32 { return &f.ID }),
	},
	embed(matchFields, func(f *flowTable) *acl.Match { return &f.Match }),
	[]field[flowTable]{
		bind("option", oneOf([]word[Option]{{"altmark", AltMark}, {"flow-monitor", FlowMonitor}}), func(f *flowTable) *Option { return &f.Option }),
		bind("scope", oneOf([]word[option.Scope]{
			{"hop-by-hop", option.HopByHop}, {"end-to-end", option.EndToEnd}, {"segment", option.Segment},
		}), func(f *flowTable) *option.Scope { return &f.Scope }),
		bind("period", period, func(f *flowTable) *time.Duration { return &f.Period }),
		bind("encap", oneOf([]word[encap]{
			{"insert", encapInsert}, {"tunnel", encapTunnel}, {"udp", encapUDP}, {"geneve", encapUDP},
		}), func(f *flowTable) *encap { return &f.encap }),
		bind("tunnel_to", tunnelEnd, func(f *flowTable) *netip.Addr { return &f.TunnelTo }),
		bind("tunnel_from", tunnelEnd, func(f *flowTable) *netip.Addr { return &f.TunnelFrom }),
		bind("model", oneOf([]word[record.Model]{
			{"collector", record.ModelCollector}, {"source", record.ModelSource}, {"end", record.ModelEnd},
		}), func(f *flowTable) *record.Model { return &f.Model }),
		bind("two_way", boolean, func(f *flowTable) *bool { return &f.TwoWay }),
		bind("reorder", boolean, func(f *flowTable) *bool { return &f.Reorder }),
		bind("marking", toggle("double", "single"), func(f *flowTable) *bool { return &f.single }),
		bind("samples", integer[int](0, record.MaxSamples), func(f *flowTable) *int { return &f.Samples }),
		bind("guard", duration(0, 30*time.Minute, needsUnit), func(f *flowTable) *time.Duration { return &f.Guard }),
		bind("timestamp_format", oneOf([]word[uint8]{
			{"ptp", 1}, {"ntp", 2}, {"posix", 3}, {"1", 1}, {"2", 2}, {"3", 3},
		}), func(f *flowTable) *uint8 { return &f.TimestampFormat }),
		bind("learn", boolean, func(f *flowTable) *bool { return &f.Learn }),
		bind("learn_limit", integer[int](1, maxFlows), func(f *flowTable) *int { return &f.LearnLimit }),
		bind("reverse_of", optional(flowKey), func(f *flowTable) **record.FlowKey { return &f.ReverseOf }),
	},
)}

// FlowKeys lists the keys of a [[flow]] table that take a value.
func FlowKeys() []string { return flowSection.outline().keys[:len(flowSection.fields)] }

var tunnelEnd = narrowed(unicast, func(a netip.Addr) error {
	if !a.IsGlobalUnicast() {
		return errors.New("use an address that can be routed, not a link-local or loopback one")
	}
	return nil
})

var flowKey = scalar(func(s string) (record.FlowKey, error) {
	first, last, hasOrigin := strings.Cut(s, "/")
	if !hasOrigin {
		first, last = "0", first
	}
	origin, okOrigin := parseInt(strings.TrimSpace(first), 0, record.MaxID)
	id, okID := parseInt(strings.TrimSpace(last), 1, record.MaxID)
	if !okOrigin || !okID {
		return record.FlowKey{}, fmt.Errorf(`use the opposite flow's id, from 1 to %d, or "origin/id" for a Flow Monitor flow`, record.MaxID)
	}
	return record.FlowKey{Origin: uint32(origin), ID: uint32(id)}, nil
}, func(k record.FlowKey) (node, bool) { return textNode(k.String()) })

// enterFlow makes messages name the flow of a table.
func (r *reader) enterFlow(t *table) {
	r.enter(flowSection.heading, "")
	if n := t.find("name"); n != nil && n.kind == textKind {
		r.name = n.text
	}
}

// flow reads one [[flow]] table into f.
func (r *reader) flow(t *table, a *Agent, f *flowTable) {
	*f = flowTable{Flow: Flow{Period: a.Node.Period, Samples: 1, TimestampFormat: 3, LearnLimit: defaultLearnLimit}, encap: encapInsert}
	r.enterFlow(t)
	flowSection.read(r, t, f)
	r.require(t, "name", "give each flow a name of its own")
	f.Generated = !t.has("id")

	r.checkMatch(t, &f.Match)
	r.chooseOption(t, &f.Flow)
	r.checkPlacement(t, f)
	r.checkVersions(t, f)
	r.checkMarking(t, f)
	if f.Model != record.ModelCollector && a.Notify == nil {
		r.blame(t, "model", "results come back by notifications, so this node and those on the path need a [notify] table")
	}
	if !f.Learn && f.LearnLimit != defaultLearnLimit && t.sound("learn") {
		r.idle(t, "learn_limit", "learn = true")
	}
	if f.Option == AltMark && f.Period != a.Node.Period && f.Generated && t.sound("option", "period") {
		r.warn(t.at, "the AltMark option carries no period, so nodes with another period need an [[expect]] table for this flow; give it an id for them to name")
	}
	r.flowSLA(t, &f.Flow)
}

const defaultLearnLimit = 1024

var linkLocal = []netip.Prefix{netip.MustParsePrefix("fe80::/10"), netip.MustParsePrefix("169.254.0.0/16")}

func (r *reader) checkMatch(t *table, m *acl.Match) {
	const icmp, icmpv6 = 1, 58
	if m.Src.IsValid() && m.Dst.IsValid() && m.Src.Addr().Is4() != m.Dst.Addr().Is4() {
		r.blame(t, "dst", "src and dst must both be IPv4, or both IPv6; write a flow for each version")
		m.Src = netip.Prefix{}
	}
	if m.Is4() && m.Proto == acl.Only(icmpv6) {
		m.Proto = acl.Only(icmp)
	}
	if (m.SrcPort.Set || m.DstPort.Set) && !hasPorts(m.Proto) {
		r.blame(t, "proto", "sport and dport need tcp, udp, sctp, dccp or udplite")
	}
	if m.Src.Bits() >= 4 && m.Src.Addr().IsMulticast() {
		r.blame(t, "src", "no packet comes from a multicast address; a group goes in dst")
	}
	if slices.ContainsFunc(linkLocal, func(p netip.Prefix) bool { return acl.Match{Src: p}.Covers(*m) || acl.Match{Dst: p}.Covers(*m) }) {
		r.warn(t.at, "it can never match: link-local traffic is never marked")
	}
}

func (r *reader) chooseOption(t *table, f *Flow) {
	var needs string // the key that only Flow Monitor can serve
	switch {
	case f.TwoWay:
		needs = "two_way"
	case f.Reorder:
		needs = "reorder"
	case f.Model == record.ModelEnd:
		needs = `model = "end"`
	}
	fits := slices.Contains(option.Periods[:], f.Period)
	switch {
	case t.has("option"):
		if f.Option == AltMark && needs != "" {
			r.blame(t, "option", `%s needs option = "flow-monitor"`, needs)
		}
	case needs != "" || f.Model == record.ModelSource && fits:
		f.Option = FlowMonitor
	}
	if f.Option != FlowMonitor || fits || !t.sound("period") {
		return
	}
	option, remedy := "the Flow Monitor option", ""
	if needs != "" {
		option += ", which " + needs + " needs,"
	}
	if !t.has("period") {
		remedy = fmt.Sprintf("; the node's is %q, so give the flow its own", formatDuration(f.Period))
	}
	r.blame(t, "period", `%s carries only a period of "1s", "10s", "30s", "1m" or "5m"%s`, option, remedy)
}

func (r *reader) checkPlacement(t *table, f *flowTable) {
	switch {
	case f.Model != record.ModelEnd:
	case !t.has("scope"):
		f.Scope = option.EndToEnd
	case f.Scope == option.HopByHop:
		r.blame(t, "scope", `model = "end" measures at the end node alone; use "end-to-end", or model = "source" for each hop`)
	}
	switch f.UDP = f.encap == encapUDP; {
	case !t.sound("encap"):
	case f.encap != encapInsert:
		r.require(t, "tunnel_to", fmt.Sprintf("encap = %q needs the end node's address", f.encap))
		if f.Scope == option.Segment {
			r.blame(t, "scope", `a tunnel's outer header has no segments; use "hop-by-hop" or "end-to-end", or encap = "insert"`)
		}
	case t.has("tunnel_to"):
		r.blame(t, "tunnel_to", `this key needs encap = "tunnel" or "udp"`)
	case t.has("tunnel_from"):
		r.blame(t, "tunnel_from", `this key needs encap = "tunnel" or "udp"`)
	}
}

// checkVersions holds the flow's carrier to its IP versions.
func (r *reader) checkVersions(t *table, f *flowTable) {
	prefix := "src"
	if f.Match.Dst.Addr().Is4() {
		prefix = "dst"
	}
	switch {
	case !t.sound("encap", "src", "dst", "tunnel_to", "tunnel_from"):
	case f.encap == encapInsert && f.Match.Is4():
		r.blame(t, prefix, `IPv4 has no header for the mark, so it needs a tunnel: write encap = "udp", and the end node's address as tunnel_to`)
	case f.encap == encapTunnel && f.TunnelTo.Is4():
		r.blame(t, "tunnel_to", `this is IPv4, and encap = "tunnel" adds an IPv6 header: write encap = "udp", or an IPv6 address`)
	case f.TunnelFrom.IsValid() && f.TunnelTo.IsValid() && f.TunnelFrom.Is4() != f.TunnelTo.Is4():
		r.blame(t, "tunnel_from", "tunnel_from and tunnel_to must both be IPv4, or both IPv6")
	case f.TunnelTo.Is4() && !t.has("src") && !t.has("dst"):
		r.warn(t.at, `without src or dst it matches only IPv6: write dst = "0.0.0.0/0" for IPv4, or dst = "::/0"`)
	}
}

func (r *reader) checkMarking(t *table, f *flowTable) {
	switch {
	case !t.sound("marking"):
	case f.single && f.Samples > 0 && t.has("samples"):
		r.blame(t, "samples", `marking = "single" sends no D packets; remove one of the two keys`)
	case f.single:
		f.Samples = 0
	case f.Samples == 0:
		r.blame(t, "samples", `use 1 to %d, or marking = "single" for no D packets`, record.MaxSamples)
	}
	if f.Guard >= f.Period/2 && t.sound("period") {
		r.blame(t, "guard", "use less than half of the period, which is %q", formatDuration(f.Period/2))
	}
}
