package doctor

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/altmark/altmark/internal/config"
)

// The limits of the check of routes: flows looked up, and findings made.
const (
	routedFlows = 1000
	strayFlows  = 5
)

// routes checks that each flow's destination is routed by a core interface, which is what makes this node its source.
func (r *Report) routes(a *config.Agent, links []netlink.Link) {
	checked, stray := 0, 0
	for i := 0; i < min(len(a.Flows), routedFlows) && stray < strayFlows; i++ {
		f := &a.Flows[i]
		to := f.Match.Dst
		if f.TunnelTo.IsValid() {
			to = netip.PrefixFrom(f.TunnelTo, f.TunnelTo.BitLen())
		}
		if !to.IsValid() || to.Addr().IsMulticast() {
			continue
		}
		checked++
		detail := strayRoute(to, a.Node.Core, links)
		// A packet is routed before it is wrapped, and a route to the tunnel's end says nothing of IPv4 behind it.
		if dst := f.Match.Dst; dst.Addr().Is4() && dst.Addr().IsGlobalUnicast() {
			detail = cmp.Or(detail, strayRoute(dst, a.Node.Core, links))
		}
		if detail != "" {
			stray++
			r.add(Warn, "flow "+f.Name, detail, "only packets that leave by a core interface are marked: check the routes and core, unless policy routing takes them there")
		}
	}
	if checked > 0 && stray == 0 {
		r.ok("routes", "the flows' destinations are routed by core interfaces (%d checked)", checked)
	}
}

func strayRoute(to netip.Prefix, core []string, links []netlink.Link) string {
	// The first address of a connected prefix is the router's own anycast address, so take the last.
	last := to.Addr().AsSlice()
	for bit := to.Bits(); bit < 8*len(last); bit++ {
		last[bit/8] |= 0x80 >> (bit % 8)
	}
	routes, err := netlink.RouteGet(last)
	if err != nil || len(routes) == 0 {
		return fmt.Sprintf("there is no route to %s", to)
	}
	if name := linkName(links, routes[0].LinkIndex); !slices.Contains(core, name) {
		return fmt.Sprintf("%s is routed by %s, which is not a core interface", to, name)
	}
	return ""
}
