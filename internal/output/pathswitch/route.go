package pathswitch

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/netdump"
)

const (
	// Protocol marks the standby routes as ours. iproute2 names no such protocol.
	Protocol = 165
	// metric is the best that an IPv6 route can have: the kernel reads 0 as 1024.
	metric = 1
	// metric4 is the best that an IPv4 route can have. It is also the usual one, so ours goes ahead of its equals.
	metric4 = 0
)

// table is the kernel's routing tables.
type table interface {
	// add fails with EEXIST where the standby route is there already, or an IPv6 prefix has another of our metric.
	add(*config.Switch) error
	remove(*config.Switch) error
}

type kernel struct{}

func bare(s *config.Switch) *netlink.Route {
	addr := s.Route.Addr()
	r := &netlink.Route{
		Family: netlink.FAMILY_V6, Table: s.Table, Protocol: Protocol, Priority: metric,
		Dst: &net.IPNet{IP: addr.AsSlice(), Mask: net.CIDRMask(s.Route.Bits(), addr.BitLen())},
	}
	if addr.Is4() {
		r.Family, r.Priority = netlink.FAMILY_V4, metric4
	}
	return r
}

func insert(r *netlink.Route) error {
	if r.Family == netlink.FAMILY_V4 {
		return netlink.RouteAddEcmp(r) // for IPv4 its flags are those of "ip route prepend"
	}
	return netlink.RouteAdd(r)
}

func (kernel) add(s *config.Switch) error {
	r := bare(s)
	if s.Via.Is6() && s.Route.Addr().Is4() {
		r.Via = &netlink.Via{AddrFamily: netlink.FAMILY_V6, Addr: s.Via.AsSlice()}
	} else if s.Via.IsValid() {
		r.Gw = s.Via.AsSlice()
	}
	if s.Dev != "" {
		link, err := netlink.LinkByName(s.Dev)
		if err != nil {
			return fmt.Errorf("interface %s: %w", s.Dev, err)
		}
		r.LinkIndex = link.Attrs().Index
	}
	if len(s.Segments) == 0 {
		return insert(r)
	}
	encap := &netlink.SEG6Encap{Mode: nl.SEG6_IPTUN_MODE_ENCAP}
	for _, segment := range slices.Backward(s.Segments) { // the header lists the last segment first (RFC 8754)
		encap.Segments = append(encap.Segments, segment.AsSlice())
	}
	r.Encap = encap
	if !s.Via.IsValid() && r.LinkIndex == 0 { // every route needs an interface
		first, err := netlink.RouteGet(s.Segments[0].AsSlice())
		if err != nil {
			return fmt.Errorf("first segment %s: %w", s.Segments[0], err)
		}
		r.LinkIndex = first[0].LinkIndex
	}
	err := insert(r)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return fmt.Errorf("the kernel lacks SRv6 (CONFIG_IPV6_SEG6_LWTUNNEL): %w", err)
	}
	return err
}

func (kernel) remove(s *config.Switch) error { return remove(bare(s)) }

func remove(r *netlink.Route) error {
	if err := netlink.RouteDel(r); !errors.Is(err, unix.ESRCH) {
		return err
	}
	return nil
}

// Clear deletes the standby routes that a killed agent left in this network
// namespace, and says how many there were.
func Clear() (int, error) {
	six, err6 := clearFamily(netlink.FAMILY_V6, metric)
	four, err4 := clearFamily(netlink.FAMILY_V4, metric4)
	if err := errors.Join(err6, err4); err != nil {
		return 0, fmt.Errorf("clearing old standby routes: %w", err)
	}
	return six + four, nil
}

func clearFamily(family, priority int) (int, error) {
	left, err := netdump.RoutesOf(family, &netlink.Route{Protocol: Protocol, Table: unix.RT_TABLE_UNSPEC}, netlink.RT_FILTER_PROTOCOL|netlink.RT_FILTER_TABLE)
	left = slices.DeleteFunc(left, func(r netlink.Route) bool { return r.Family != family || r.Priority != priority })
	for _, r := range left {
		err = errors.Join(err, remove(&netlink.Route{Family: r.Family, Table: r.Table, Protocol: Protocol, Priority: priority, Dst: r.Dst}))
	}
	return len(left), err
}
