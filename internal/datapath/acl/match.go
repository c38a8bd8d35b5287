// Package acl says which packets belong to a flow, and finds the first flow
// that a packet matches.
package acl

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// Range is an inclusive range of numbers. Its zero value matches anything.
type Range struct {
	Lo, Hi uint16
	Set    bool
}

// Only returns the range that holds just v.
func Only(v uint16) Range { return Range{Lo: v, Hi: v, Set: true} }

// Covers reports whether r holds all of o.
func (r Range) Covers(o Range) bool {
	return !r.Set || o.Set && r.Lo <= o.Lo && o.Hi <= r.Hi
}

func (r Range) String() string {
	switch {
	case !r.Set:
		return "any"
	case r.Lo == r.Hi:
		return fmt.Sprint(r.Lo)
	}
	return fmt.Sprintf("%d-%d", r.Lo, r.Hi)
}

// Match selects packets. One with an IPv4 prefix selects only IPv4, and any
// other only IPv6, so its zero value selects all of IPv6. A port range
// selects only packets that have ports: TCP, UDP, DCCP, SCTP and UDP-Lite.
type Match struct {
	Src, Dst         netip.Prefix // masked; the zero Prefix is ::/0
	Proto            Range        // the upper layer's, behind any extension headers
	SrcPort, DstPort Range
	DSCP             Range
}

// Is4 reports whether m selects IPv4. Its prefixes must not differ in that.
func (m Match) Is4() bool { return m.Src.Addr().Is4() || m.Dst.Addr().Is4() }

// Wide returns a prefix as an IPv6 one, into which one of IPv4 is mapped. The zero Prefix stays so.
func Wide(p netip.Prefix) netip.Prefix {
	if p.Addr().Is4() {
		return netip.PrefixFrom(netip.AddrFrom16(p.Addr().As16()), 96+p.Bits())
	}
	return p
}

// ByVersion splits matches into those of IPv6 and of IPv4. It may return its argument.
func ByVersion(matches []Match) (six, four []Match) {
	if !slices.ContainsFunc(matches, Match.Is4) {
		return matches, nil
	}
	for _, m := range matches {
		if m.Is4() {
			four = append(four, m)
		} else {
			six = append(six, m)
		}
	}
	return six, four
}

// Covers reports whether m selects every packet that o does.
func (m Match) Covers(o Match) bool {
	return m.Is4() == o.Is4() && prefixCovers(m.Src, o.Src) && prefixCovers(m.Dst, o.Dst) && m.Proto.Covers(o.Proto) &&
		m.SrcPort.Covers(o.SrcPort) && m.DstPort.Covers(o.DstPort) && m.DSCP.Covers(o.DSCP)
}

func prefixCovers(p, o netip.Prefix) bool {
	return p.Bits() <= 0 || p.Bits() <= o.Bits() && p.Contains(o.Addr())
}

// String gives the match in the configuration's words.
func (m Match) String() string {
	var words []string
	if m.Src.Bits() > 0 {
		words = append(words, "src "+m.Src.String())
	}
	if m.Dst.Bits() > 0 {
		words = append(words, "dst "+m.Dst.String())
	}
	if m.Is4() && len(words) == 0 {
		words = append(words, "dst 0.0.0.0/0")
	}
	names := [...]string{"proto ", "sport ", "dport ", "dscp "}
	for i, r := range [...]Range{m.Proto, m.SrcPort, m.DstPort, m.DSCP} {
		if r.Set {
			words = append(words, names[i]+r.String())
		}
	}
	if len(words) == 0 {
		return "any"
	}
	return strings.Join(words, " ")
}
