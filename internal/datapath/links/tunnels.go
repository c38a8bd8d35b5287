package links

import (
	"hash/fnv"
	"maps"
	"net"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/gaps"
	"github.com/altmark/altmark/internal/datapath/loop"
	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/internal/wire/option"
	"github.com/altmark/altmark/timesync"
)

// kernelTunnels lists the operator's own ip6tnl devices.
func kernelTunnels(links []netlink.Link) (ends []flows.Endpoints) {
	for _, l := range links {
		if t, ok := l.(*netlink.Ip6tnl); ok && t.Attrs().Flags&net.FlagUp != 0 {
			ends = append(ends, flows.Endpoints{From: addrOf(t.Remote), To: addrOf(t.Local)})
		}
	}
	return ends
}

func (k *Keeper) syncKernelTunnels(ends []flows.Endpoints) error {
	tunnels := make([]option.Tunnel, len(ends))
	for i, e := range ends {
		tunnels[i] = option.Tunnel{From: e.From.As16(), To: e.To.As16()}
	}
	return k.o.Kernel.SetKernelTunnels(tunnels)
}

// routeTunnels finds the interface and the source address of each tunnel in use, and returns their outer addresses.
func (k *Keeper) routeTunnels(m *loop.Machine, cores []int, since int64) map[option.Tunnel]struct{} {
	byVRF := map[uint32][]int{}
	for _, index := range cores {
		vrf := m.Links[uint32(index)].VRF
		byVRF[vrf] = append(byVRF[vrf], index)
	}
	own, tunnels := map[option.Tunnel]struct{}{}, k.flows.Tunnels()
	for _, t := range tunnels {
		var paths []flows.TunnelPath
		for _, vrf := range slices.Sorted(maps.Keys(byVRF)) {
			if path := findPath(t.Endpoints, vrf, byVRF[vrf]); path != nil {
				paths, own[path.Tunnel] = append(paths, *path), struct{}{}
			}
		}
		old := t.Paths.Swap(&paths)
		if old == nil || len(*old) == 0 || slices.Equal(*old, paths) {
			continue
		}
		k.o.Loops.Recall()
		if !slices.EqualFunc(*old, paths, func(a, b flows.TunnelPath) bool { return a.Ifindex == b.Ifindex && a.Exit == b.Exit }) {
			// Packets that were counted since then found no route on the old interface, or were counted for the old next hop.
			k.o.Gaps.Add(since, timesync.Monotonic(), gaps.PathChanged)
		}
	}
	k.watcher.followRoutes(len(tunnels) > 0)
	return own
}

// VRFOf returns the index of an interface's VRF, or 0.
func VRFOf(link netlink.Link, links []netlink.Link) uint32 {
	master := link.Attrs().MasterIndex
	if master == 0 || !slices.ContainsFunc(links, func(l netlink.Link) bool { return l.Attrs().Index == master && isVRF(l) }) {
		return 0
	}
	return uint32(master)
}

func isVRF(l netlink.Link) bool { return l.Type() == "vrf" }

func findPath(e flows.Endpoints, vrf uint32, cores []int) *flows.TunnelPath {
	lookup := netlink.RouteGetOptions{SrcAddr: e.From.AsSlice(), OifIndex: int(vrf)}
	routes, err := netlink.RouteGetWithOptions(e.To.AsSlice(), &lookup)
	// The way back into the kernel passes by any encapsulation that the route has.
	if err != nil || len(routes) == 0 || routes[0].Encap != nil || !slices.Contains(cores, routes[0].LinkIndex) {
		return nil
	}
	exit := tunnelExit(e, lookup, &routes[0])
	if !e.From.IsValid() {
		if e.From = addrOf(routes[0].Src); !e.From.IsGlobalUnicast() {
			return nil
		}
	}
	return &flows.TunnelPath{Tunnel: option.Tunnel{From: e.From.As16(), To: e.To.As16()}, Ifindex: uint32(routes[0].LinkIndex), Exit: exit, VRF: vrf}
}

// tunnelExit names the next hop of a tunnel's route. Where the route has several
// on the one interface, the kernel chooses for each packet after it has been counted.
func tunnelExit(e flows.Endpoints, lookup netlink.RouteGetOptions, chosen *netlink.Route) uint32 {
	lookup.FIBMatch = true
	routes, err := netlink.RouteGetWithOptions(e.To.AsSlice(), &lookup)
	if err != nil || len(routes) == 0 || slices.ContainsFunc(routes[0].MultiPath, func(hop *netlink.NexthopInfo) bool {
		return hop.LinkIndex == chosen.LinkIndex && !hop.Gw.Equal(chosen.Gw)
	}) {
		return meter.UnknownExit
	}
	nextHop := fnv.New64a()
	if chosen.Gw != nil {
		nextHop.Write(chosen.Gw)
	} else {
		nextHop.Write(e.To.AsSlice())
	}
	return meter.ExitID(uint32(chosen.LinkIndex), nextHop.Sum64())
}
