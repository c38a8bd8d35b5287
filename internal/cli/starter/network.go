package starter

import (
	"context"
	"net/netip"

	"github.com/vishvananda/netlink"

	"github.com/altmark/altmark/internal/datapath/paths"
	"github.com/altmark/altmark/internal/wire/option"
)

// Live is the Network of the namespace that it runs in.
type Live struct{}

// Route asks the kernel.
func (Live) Route(to netip.Addr) (exit string, from netip.Addr) {
	routes, err := netlink.RouteGet(to.AsSlice())
	if err != nil || len(routes) == 0 {
		return "", from
	}
	if link, err := netlink.LinkByIndex(routes[0].LinkIndex); err == nil {
		exit = link.Attrs().Name
	}
	from, _ = netip.AddrFromSlice(routes[0].Src)
	return exit, from.Unmap()
}

// Check sends echoes as an agent would. Without CAP_NET_RAW, the path stays unchecked.
func (Live) Check(to netip.Addr, scope option.Scope) paths.Verdict {
	carrier := option.Carrier{Scope: scope}
	way := paths.Way{To: to.As16(), Marks: paths.Marks{Carrier: carrier, Growth: uint16(carrier.Growth(&option.Mark{}))}}
	if found := paths.Survey(context.Background(), way); len(found) > 0 {
		return found[0].Verdict
	}
	return paths.Unchecked
}
