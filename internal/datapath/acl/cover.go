package acl

import (
	"cmp"
	"encoding/binary"
	"math"
	"math/bits"
	"net/netip"
	"slices"
)

// Cover returns at most limit matches that together select all that the given
// ones do. Up to the limit they are the same matches. Past it, neighbours are
// merged, and the list is cut where a merge would select the most other traffic.
func Cover(matches []Match, limit int) []Match {
	if len(matches) <= limit {
		return matches
	}
	// No match covers both versions, so the limit must be 2 or more for a mixed list.
	if six, four := ByVersion(matches); len(six) > 0 && len(four) > 0 {
		four = Cover(four, max(limit/2, limit-len(six)))
		return slices.Concat(Cover(six, limit-len(four)), four)
	}
	order := make([]*Match, len(matches))
	for i := range matches {
		order[i] = &matches[i]
	}
	slices.SortFunc(order, compare)

	type gap struct {
		at   int
		cost float64
	}
	// A merge that widens a match by fewer bits than this is not worth a rule.
	const dense = 6
	var gaps []gap
	for i := 1; i < len(order); i++ {
		merged := Hull(*order[i-1], *order[i])
		if cost := merged.size() - min(order[i-1].size(), order[i].size()); cost > dense {
			gaps = append(gaps, gap{i, cost})
		}
	}
	slices.SortStableFunc(gaps, func(a, b gap) int { return cmp.Compare(b.cost, a.cost) })
	cuts := map[int]bool{0: true}
	for _, g := range gaps[:min(len(gaps), limit-1)] {
		cuts[g.at] = true
	}

	var cover []Match
	for i, m := range order {
		if cuts[i] {
			cover = append(cover, *m)
		}
		cover[len(cover)-1] = Hull(cover[len(cover)-1], *m)
	}
	return join(cover)
}

// join merges neighbours where that selects little more than they do apart: each rule costs every packet that passes it.
func join(cover []Match) []Match {
	joined := cover[:0]
	for _, m := range cover {
		for len(joined) > 0 {
			last := joined[len(joined)-1]
			hull := Hull(last, m)
			if hull.size() > max(last.size(), m.size())+1 {
				break
			}
			m, joined = hull, joined[:len(joined)-1]
		}
		joined = append(joined, m)
	}
	return joined
}

func compare(a, b *Match) int {
	if c := cmp.Or(cmp.Compare(a.Proto.Lo, b.Proto.Lo), a.Dst.Addr().Compare(b.Dst.Addr())); c != 0 {
		return c
	}
	return cmp.Or(a.Src.Addr().Compare(b.Src.Addr()), cmp.Compare(a.DstPort.Lo, b.DstPort.Lo), cmp.Compare(a.SrcPort.Lo, b.SrcPort.Lo))
}

// size is the logarithm of the number of keys that m holds.
func (m *Match) size() float64 {
	size := float64(256 - max(m.Src.Bits(), 0) - max(m.Dst.Bits(), 0)) // IPv4 is only compared with itself
	for _, r := range [...]Range{m.Proto, m.SrcPort, m.DstPort, m.DSCP} {
		if r.Set {
			size += math.Log2(float64(r.Hi-r.Lo) + 1)
		} else {
			size += 16
		}
	}
	return size
}

// Hull returns the narrowest match that covers both a and b, which are of one version.
func Hull(a, b Match) Match {
	m := Match{
		Src: prefixHull(a.Src, b.Src), Dst: prefixHull(a.Dst, b.Dst),
		Proto: a.Proto.hull(b.Proto), DSCP: a.DSCP.hull(b.DSCP),
		SrcPort: a.SrcPort.hull(b.SrcPort), DstPort: a.DstPort.hull(b.DstPort),
	}
	if a.Is4() && !m.Is4() {
		m.Dst = netip.PrefixFrom(netip.IPv4Unspecified(), 0)
	}
	return m
}

func (r Range) hull(o Range) Range {
	if !r.Set || !o.Set {
		return Range{}
	}
	return Range{Lo: min(r.Lo, o.Lo), Hi: max(r.Hi, o.Hi), Set: true}
}

func prefixHull(a, b netip.Prefix) netip.Prefix {
	x, y := a.Addr().As16(), b.Addr().As16()
	common := bits.LeadingZeros64(binary.BigEndian.Uint64(x[:]) ^ binary.BigEndian.Uint64(y[:]))
	if common == 64 {
		common += bits.LeadingZeros64(binary.BigEndian.Uint64(x[8:]) ^ binary.BigEndian.Uint64(y[8:]))
	}
	if common = min(common-128+a.Addr().BitLen(), a.Bits(), b.Bits()); common <= 0 {
		return netip.Prefix{}
	}
	return netip.PrefixFrom(a.Addr(), common).Masked()
}
