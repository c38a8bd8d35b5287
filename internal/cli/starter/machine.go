package starter

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/netdump"
)

// Machine is what a first configuration is guessed from.
type Machine struct {
	Interfaces []Interface
	Router     bool // it forwards IPv6
	identity   string
}

// Interface is an Ethernet interface that is up, and is no port of a bridge or a bond.
type Interface struct {
	Name     string
	MTU      int
	Prefixes []netip.Prefix // its global IPv6 addresses
	Default  bool           // an IPv6 default route leaves by it
}

// Inspect looks at the network namespace that it runs in. It needs no privilege.
func Inspect() (Machine, error) {
	links, err := netdump.Links()
	if err != nil {
		return Machine{}, fmt.Errorf("listing the interfaces: %w", err)
	}
	addresses, err := netdump.Addresses()
	if err != nil {
		return Machine{}, fmt.Errorf("listing the addresses: %w", err)
	}
	exits, err := defaultExits()
	if err != nil {
		return Machine{}, fmt.Errorf("listing the routes: %w", err)
	}
	// Neither is there to read on every machine, and the guess stands without them.
	forwarding, _ := os.ReadFile("/proc/sys/net/ipv6/conf/all/forwarding")
	name, _ := os.Hostname()

	m := Machine{Router: strings.HasPrefix(string(forwarding), "1"), identity: name}
	for _, link := range links {
		a := link.Attrs()
		if a.EncapType != "ether" || a.Flags&net.FlagUp == 0 || a.MasterIndex != 0 || config.IsOwnLink(a.Name) {
			continue
		}
		i := Interface{Name: a.Name, MTU: a.MTU, Default: slices.Contains(exits, a.Index)}
		for _, address := range addresses {
			if p, err := netip.ParsePrefix(address.IPNet.String()); err == nil && address.LinkIndex == a.Index && p.Addr().IsGlobalUnicast() {
				i.Prefixes = append(i.Prefixes, p)
			}
		}
		m.Interfaces = append(m.Interfaces, i)
		m.identity += " " + a.HardwareAddr.String()
	}
	return m, nil
}

// defaultExits lists the interfaces of the default routes.
func defaultExits() ([]int, error) {
	routes, err := netdump.Routes(&netlink.Route{}, netlink.RT_FILTER_DST)
	var exits []int
	for _, r := range routes {
		exits = append(exits, r.LinkIndex)
		for _, hop := range r.MultiPath {
			exits = append(exits, hop.LinkIndex)
		}
	}
	return exits, err
}

// sides takes for core the interfaces with a default route, or else those with
// an address, or else all. A router's other interfaces with an address are its edge.
func (m Machine) sides(notCore []string) (core, edge []string) {
	names := func(keep func(Interface) bool) (kept []string) {
		for _, i := range m.Interfaces {
			if keep(i) && !slices.Contains(notCore, i.Name) {
				kept = append(kept, i.Name)
			}
		}
		return kept
	}
	if core = names(func(i Interface) bool { return i.Default }); core != nil {
		return core, names(func(i Interface) bool { return m.Router && !i.Default && len(i.Prefixes) > 0 })
	}
	if core = names(func(i Interface) bool { return len(i.Prefixes) > 0 }); core != nil {
		return core, nil
	}
	return names(func(Interface) bool { return true }), nil
}
