package paths

import (
	"net/netip"

	"github.com/altmark/altmark/internal/health"
)

// maxListed limits the paths that a status names.
const maxListed = 64

// Describe turns findings into their part of a status.
func Describe(findings []*Finding, nameOf func(ifindex int) string) *health.Paths {
	var counts [Blocked + 1]int
	s := &health.Paths{}
	for _, f := range findings {
		if counts[f.Verdict]++; len(s.Listed) == maxListed {
			continue
		}
		w := &f.Way
		p := health.Path{
			To: netip.AddrFrom16(w.To).Unmap().String(), Interface: nameOf(int(w.Ifindex)), Header: w.Header().String(), Bytes: int(w.Growth),
			Tunnel: w.Carrier.Outer, Verdict: f.Verdict.String(),
		}
		if w.Carrier.Port != 0 {
			p.Header = "Geneve"
		}
		if f.Flaw != nil {
			p.Problem = f.Flaw.Detail
		}
		s.Listed = append(s.Listed, p)
	}
	s.Unchecked, s.Passing, s.Silent, s.Blocked = counts[Unchecked], counts[Passes], counts[Silent], counts[Blocked]
	return s
}
