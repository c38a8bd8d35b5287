package starter

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath/links"
	"github.com/altmark/altmark/internal/netdump"
)

// Machine is what a first configuration is guessed from.
type Machine struct {
	Interfaces      []Interface
	Router, Router4 bool // it forwards IPv6, and IPv4
	identity        string
}

// Interface is one that an agent can use, is up, and is no port of a bridge or a bond.
type Interface struct {
	Name     string
	MTU      int
	Prefixes []netip.Prefix // its global addresses
	// Default and Default4 say that a default route of IPv6, and one of IPv4, leaves by it.
	Default, Default4 bool
	Headerless        bool // it has no Ethernet header, as most VPNs have not
}

// Inspect looks at the network namespace that it runs in. It needs no privilege.
func Inspect() (Machine, error) {
	all, err := netdump.Links()
	if err != nil {
		return Machine{}, fmt.Errorf("listing the interfaces: %w", err)
	}
	addresses, err := netdump.AddressesOf(netlink.FAMILY_ALL)
	if err != nil {
		return Machine{}, fmt.Errorf("listing the addresses: %w", err)
	}
	exits, err := defaultExits(netlink.FAMILY_V6)
	exits4, err4 := defaultExits(netlink.FAMILY_V4)
	if err := cmp.Or(err, err4); err != nil {
		return Machine{}, fmt.Errorf("listing the routes: %w", err)
	}
	// None of these is there to read on every machine, and the guess stands without them.
	forwarding, _ := os.ReadFile("/proc/sys/net/ipv6/conf/all/forwarding")
	forwarding4, _ := os.ReadFile("/proc/sys/net/ipv4/conf/all/forwarding")
	name, _ := os.Hostname()

	m := Machine{Router: strings.HasPrefix(string(forwarding), "1"), Router4: strings.HasPrefix(string(forwarding4), "1"), identity: name}
	for _, link := range all {
		a := link.Attrs()
		if !links.CanUse(link) || a.Flags&net.FlagUp == 0 || a.MasterIndex != 0 || config.IsOwnLink(a.Name) {
			continue
		}
		i := Interface{Name: a.Name, MTU: a.MTU, Default: slices.Contains(exits, a.Index), Default4: slices.Contains(exits4, a.Index), Headerless: a.EncapType != "ether"}
		for _, address := range addresses {
			if p, err := netip.ParsePrefix(address.IPNet.String()); err == nil && address.LinkIndex == a.Index && p.Addr().IsGlobalUnicast() {
				i.Prefixes = append(i.Prefixes, p)
			}
		}
		if m.Interfaces = append(m.Interfaces, i); !i.Headerless {
			m.identity += " " + a.HardwareAddr.String()
		}
	}
	return m, nil
}

// defaultExits lists the interfaces of the default routes.
func defaultExits(family int) ([]int, error) {
	routes, err := netdump.RoutesOf(family, &netlink.Route{}, netlink.RT_FILTER_DST)
	var exits []int
	for _, r := range routes {
		exits = append(exits, r.LinkIndex)
		for _, hop := range r.MultiPath {
			exits = append(exits, hop.LinkIndex)
		}
	}
	return exits, err
}
