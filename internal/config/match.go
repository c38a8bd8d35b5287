package config

import (
	"errors"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/altmark/altmark/internal/datapath/acl"
)

var matchFields = []field[acl.Match]{
	bind("src", matchPrefix, func(m *acl.Match) *netip.Prefix { return &m.Src }),
	bind("dst", matchPrefix, func(m *acl.Match) *netip.Prefix { return &m.Dst }),
	bind("proto", protocol, func(m *acl.Match) *acl.Range { return &m.Proto }),
	bind("sport", ports, func(m *acl.Match) *acl.Range { return &m.SrcPort }),
	bind("dport", ports, func(m *acl.Match) *acl.Range { return &m.DstPort }),
	bind("dscp", dscp, func(m *acl.Match) *acl.Range { return &m.DSCP }),
}

func isAny(s string) bool {
	return s == "*" || strings.EqualFold(s, "any") || strings.EqualFold(s, "all")
}

var matchPrefix = scalar(func(s string) (netip.Prefix, error) {
	if isAny(s) {
		return netip.Prefix{}, nil
	}
	if s == "::" {
		return netip.Prefix{}, errors.New(`write "::/0" for every address, or leave the key out`)
	}
	if s == "0.0.0.0" {
		return netip.Prefix{}, errors.New(`write "0.0.0.0/0" for every IPv4 address`)
	}
	p, err := parseUnmapped(s)
	if p.Bits() == 0 && p.Addr().Is6() {
		p = netip.Prefix{}
	}
	return p, err
}, prefixNode)

// The first name of a number is the one written.
var (
	protocolNames = []word[uint16]{
		{"tcp", 6}, {"udp", 17}, {"icmpv6", 58}, {"icmp6", 58}, {"ipv6icmp", 58}, {"icmp", 58}, {"icmpv4", 1}, {"sctp", 132},
		{"dccp", 33}, {"udplite", 136}, {"esp", 50}, {"gre", 47}, {"ipv6", 41}, {"ipip", 4}, {"ospf", 89},
		{"pim", 103}, {"vrrp", 112}, {"l2tp", 115}, {"ethernet", 143},
	}
	dscpNames = []word[uint16]{
		{"cs0", 0}, {"be", 0}, {"df", 0}, {"default", 0}, {"le", 1}, {"ef", 46}, {"va", 44}, {"voiceadmit", 44},
		{"cs1", 8}, {"cs2", 16}, {"cs3", 24}, {"cs4", 32}, {"cs5", 40}, {"cs6", 48}, {"cs7", 56},
		{"af11", 10}, {"af12", 12}, {"af13", 14}, {"af21", 18}, {"af22", 20}, {"af23", 22},
		{"af31", 26}, {"af32", 28}, {"af33", 30}, {"af41", 34}, {"af42", 36}, {"af43", 38},
	}
)

var (
	protocol = narrowed(
		numberRange(math.MaxUint8, protocolNames, "use tcp, udp, icmp, sctp, dccp, udplite, esp, gre, or a number from 0 to 255"),
		func(r acl.Range) error {
			if r.Set && r.Lo == r.Hi && slices.Contains([]uint16{0, 43, 44, 60}, r.Lo) {
				return errors.New("this is an extension header, and proto is the upper layer behind them; leave the key out to match every protocol")
			}
			return nil
		})
	ports = numberRange(math.MaxUint16, nil, `use a port from 0 to 65535, or a range such as "5000-5100"`)
	dscp  = numberRange(63, dscpNames, "use a number from 0 to 63, or a name: ef, af11 to af43, cs0 to cs7, va, le or be")
)

// hasPorts reports whether any of the protocols has ports.
func hasPorts(protocols acl.Range) bool {
	return slices.ContainsFunc([]uint16{6, 17, 33, 132, 136}, func(p uint16) bool { return protocols.Covers(acl.Only(p)) })
}

var rangeMarks = strings.NewReplacer("..", "-", ":", "-", "–", "-", "—", "-")

// numberRange is a codec for a number, a name, or a range of either.
func numberRange(most int64, names []word[uint16], allowed string) codec[acl.Range] {
	one := func(s string) (uint16, bool) {
		s = strings.TrimSpace(s)
		if s != "" && s[0] > '9' {
			s = fold(s)
			if i := slices.IndexFunc(names, func(w word[uint16]) bool { return w.name == s }); i >= 0 {
				return names[i].value, true
			}
		}
		v, ok := parseInt(s, 0, most)
		return uint16(v), ok
	}
	return scalar(func(s string) (acl.Range, error) {
		if v, ok := one(s); ok {
			return acl.Only(v), nil
		}
		first, last, _ := strings.Cut(rangeMarks.Replace(s), "-")
		lo, okLo := one(first)
		hi, okHi := one(last)
		switch {
		case isAny(s):
			return acl.Range{}, nil
		case !okLo || !okHi:
			return acl.Range{}, errors.New(allowed)
		case lo > hi:
			return acl.Range{}, errors.New("write the lower end of the range first")
		}
		return acl.Range{Lo: lo, Hi: hi, Set: true}, nil
	}, func(r acl.Range) (node, bool) {
		if !r.Set || r.Lo != r.Hi {
			return node{kind: textKind, text: r.String()}, r.Set
		}
		if i := slices.IndexFunc(names, func(w word[uint16]) bool { return w.value == r.Lo }); i >= 0 {
			return textNode(names[i].name)
		}
		return literalNode(r.String())
	})
}
