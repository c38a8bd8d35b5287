package acl

import "net/netip"

// Canonical returns the form of m in which matches that select the same addresses are equal.
// A prefix of length 0 is left out, unless only the destination's can say that m is of IPv4.
func Canonical(m Match) Match {
	is4 := m.Is4()
	if m.Src.Bits() <= 0 {
		m.Src = netip.Prefix{}
	}
	if m.Dst.Bits() <= 0 {
		m.Dst = netip.Prefix{}
	}
	if is4 && !m.Is4() {
		m.Dst = netip.PrefixFrom(netip.IPv4Unspecified(), 0)
	}
	return m
}
