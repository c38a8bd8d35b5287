package netdump

import (
	"slices"

	raw "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
)

// Links lists the interfaces.
func Links() ([]netlink.Link, error) {
	return repeat(netlink.LinkList, func(l netlink.Link) int { return l.Attrs().Index })
}

// Addresses lists the IPv6 addresses of all interfaces.
func Addresses() ([]netlink.Addr, error) { return AddressesOf(netlink.FAMILY_V6) }

// AddressesOf is Addresses for any address family.
func AddressesOf(family int) ([]netlink.Addr, error) {
	type key struct {
		index  int
		prefix string
	}
	return repeat(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, family) },
		func(a netlink.Addr) key { return key{a.LinkIndex, a.IPNet.String()} })
}

// Routes lists the IPv6 routes that are like filter in the fields that mask names.
func Routes(filter *netlink.Route, mask uint64) ([]netlink.Route, error) {
	return RoutesOf(netlink.FAMILY_V6, filter, mask)
}

// RoutesOf is Routes for any address family.
func RoutesOf(family int, filter *netlink.Route, mask uint64) ([]netlink.Route, error) {
	type key struct {
		priority int
		route    string
	}
	return repeat(func() (routes []netlink.Route, err error) {
		// RouteListFiltered would keep nothing of an interrupted listing.
		err = netlink.RouteListFilteredIter(family, filter, mask, func(r netlink.Route) bool {
			routes = append(routes, r)
			return true
		})
		return routes, err
	}, func(r netlink.Route) key { return key{r.Priority, r.String()} })
}

// Policies lists the IPsec policies.
func Policies() ([]netlink.XfrmPolicy, error) {
	return repeat(func() ([]netlink.XfrmPolicy, error) { return netlink.XfrmPolicyList(netlink.FAMILY_ALL) },
		func(p netlink.XfrmPolicy) int { return p.Index })
}

// place tells one qdisc, class or filter from another.
type place struct {
	index                 int
	parent, handle, chain uint32
	priority              uint16
}

// Qdiscs lists the qdiscs of an interface, or of all for nil.
func Qdiscs(link netlink.Link) ([]netlink.Qdisc, error) {
	return repeat(func() ([]netlink.Qdisc, error) { return netlink.QdiscList(link) }, func(q netlink.Qdisc) place {
		a := q.Attrs()
		return place{index: a.LinkIndex, parent: a.Parent, handle: a.Handle}
	})
}

// Classes lists the classes of an interface's qdiscs.
func Classes(link netlink.Link) ([]netlink.Class, error) {
	return repeat(func() ([]netlink.Class, error) { return netlink.ClassList(link, 0) },
		func(c netlink.Class) place { return place{handle: c.Attrs().Handle} })
}

// Filters lists the tc filters under one parent on an interface.
func Filters(link netlink.Link, parent uint32) ([]netlink.Filter, error) {
	return repeat(func() ([]netlink.Filter, error) { return netlink.FilterList(link, parent) }, func(f netlink.Filter) place {
		a := f.Attrs()
		p := place{handle: a.Handle, priority: a.Priority}
		if a.Chain != nil {
			p.chain = *a.Chain
		}
		return p
	})
}

// Messages returns the replies to a request for a dump of any other kind.
func Messages(conn *raw.Conn, request raw.Message) ([]raw.Message, error) {
	return repeat(func() ([]raw.Message, error) {
		replies, err := conn.Execute(request)
		if err == nil && slices.ContainsFunc(replies, func(m raw.Message) bool { return m.Header.Flags&raw.DumpInterrupted != 0 }) {
			err = netlink.ErrDumpInterrupted
		}
		return replies, err
	}, func(m raw.Message) string { return string(m.Data) })
}
