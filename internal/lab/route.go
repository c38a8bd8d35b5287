package lab

import (
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
)

// Route adds or replaces the route to a prefix. Each via is a neighbour's
// interface, such as link.B on link.A's node. Several make it ECMP.
func (n *Node) Route(prefix string, via ...*Iface) {
	n.t.Helper()
	p, err := netip.ParsePrefix(prefix)
	check(n.t, err, "a route's prefix")
	r := &netlink.Route{Dst: ipNet(p.Masked())}
	for _, v := range via {
		k := slices.IndexFunc(v.peers, func(i *Iface) bool { return i.Node == n })
		if k < 0 {
			n.t.Fatalf("%v is not a neighbour of %s", v, n.Name)
		}
		r.MultiPath = append(r.MultiPath, &netlink.NexthopInfo{LinkIndex: v.peers[k].Index, Gw: v.Addr.AsSlice()})
	}
	if len(via) == 1 {
		r.LinkIndex, r.Gw, r.MultiPath = r.MultiPath[0].LinkIndex, r.MultiPath[0].Gw, nil
	}
	check(n.t, n.Netlink.RouteReplace(r), "route "+prefix+" in "+n.Name)
	n.routes = slices.DeleteFunc(n.routes, func(old *netlink.Route) bool { return old.Dst.String() == r.Dst.String() })
	n.routes = append(n.routes, r)
}

// Route4 adds the route to an IPv4 prefix, by a neighbour's address.
func (n *Node) Route4(prefix, via string) {
	n.t.Helper()
	p, err := netip.ParsePrefix(prefix)
	check(n.t, err, "a route's prefix")
	check(n.t, n.Netlink.RouteAdd(&netlink.Route{Dst: ipNet(p.Masked()), Gw: net.ParseIP(via)}), "route "+prefix+" in "+n.Name)
}

// Route adds or replaces routes into an interface that needs no next hop, such as a tunnel.
func (i *Iface) Route(prefixes ...string) {
	i.Node.t.Helper()
	for _, prefix := range prefixes {
		p, err := netip.ParsePrefix(prefix)
		i.check(err, "a route into")
		i.check(i.Node.Netlink.RouteReplace(&netlink.Route{Dst: ipNet(p.Masked()), LinkIndex: i.Index}), "route "+prefix+" into")
	}
}

// AutoRoute routes every link's prefix along the shortest paths through
// routers, with ECMP where several are equal. A host with one neighbour gets a
// default route instead.
func (l *Lab) AutoRoute() {
	l.t.Helper()
	stub := func(n *Node) bool { return !n.router && len(n.ifaces) == 1 && len(n.ifaces[0].peers) == 1 }
	for _, n := range l.nodes {
		if stub(n) {
			n.Route("::/0", n.ifaces[0].peers[0])
		}
	}
	for _, subnet := range l.subnets {
		reached := map[*Node]bool{}
		var frontier []*Node
		for _, i := range subnet {
			reached[i.Node] = true
			frontier = append(frontier, i.Node)
		}
		for len(frontier) > 0 {
			hops := nextHops(frontier, reached)
			frontier = nil
			for _, n := range l.nodes {
				if via := hops[n]; via != nil && !stub(n) {
					n.Route(subnet[0].Prefix.String(), via...)
					reached[n] = true
					frontier = append(frontier, n)
				}
			}
		}
	}
}

// nextHops returns, for each node that is one hop beyond the frontier, its ways into it.
func nextHops(frontier []*Node, reached map[*Node]bool) map[*Node][]*Iface {
	hops := map[*Node][]*Iface{}
	for _, n := range frontier {
		for _, i := range n.ifaces {
			for _, peer := range i.peers {
				if n.router && !reached[peer.Node] {
					hops[peer.Node] = append(hops[peer.Node], i)
				}
			}
		}
	}
	return hops
}
