package starter

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"

	"github.com/altmark/altmark/internal/datapath/paths"
	"github.com/altmark/altmark/internal/wire/option"
)

// Network is what the choice of a carrier needs to know.
type Network interface {
	// Route returns the interface and the source address of packets to a host. Without a route they are zero.
	Route(to netip.Addr) (exit string, from netip.Addr)
	// Check says whether the path to a host passes the options header of a scope.
	Check(to netip.Addr, scope option.Scope) paths.Verdict
}

// Flow is the traffic to one destination, with the carrier that suits its path.
type Flow struct {
	Dst      string
	EndToEnd bool
	TunnelTo netip.Addr // valid for the UDP tunnel
	// Notes say why it has that carrier, and what its end node needs.
	Notes []string

	exit string
	four bool
}

// Plan chooses a carrier for each destination. end is the end node's address; without it, a destination that is one host is its own end.
func Plan(n Network, destinations []string, end string) ([]Flow, error) {
	endAddr, err := netip.ParseAddr(end)
	if err != nil && end != "" {
		return nil, fmt.Errorf("--end %q: use one IPv4 or IPv6 address", end)
	}
	flows := make([]Flow, len(destinations))
	for i, dst := range destinations {
		flows[i].Dst = dst
		if prefix := parsePrefix(dst); prefix.IsValid() { // otherwise the configuration's reader names the mistake
			if err := flows[i].choose(n, prefix, endAddr); err != nil {
				return nil, err
			}
		}
	}
	return flows, nil
}

func parsePrefix(text string) netip.Prefix {
	if addr, err := netip.ParseAddr(strings.TrimSpace(text)); err == nil {
		return netip.PrefixFrom(addr, addr.BitLen())
	}
	prefix, _ := netip.ParsePrefix(strings.TrimSpace(text))
	return prefix
}

func (f *Flow) choose(n Network, dst netip.Prefix, end netip.Addr) error {
	var host netip.Addr
	if dst.IsSingleIP() && dst.Addr().IsGlobalUnicast() {
		host = dst.Addr()
	}
	f.four = dst.Addr().Is4()
	f.exit, _ = n.Route(cmp.Or(host, dst.Masked().Addr().Next()))
	end = cmp.Or(end, host)
	switch {
	case f.four && !end.IsValid():
		return fmt.Errorf("--dst %s: IPv4 is marked in a tunnel, so name the node where that ends, with --end ADDRESS", f.Dst)
	case f.four:
		f.wrap(n, end, "IPv4 has no header for the mark, so a UDP tunnel carries it.")
	case host.IsValid():
		f.choose6(n, host, end)
	case end.Is6():
		f.choose6(n, end, end)
	}
	return nil
}

// choose6 takes the first carrier that reaches a host: Hop-by-Hop, Destination Options, or UDP.
func (f *Flow) choose6(n Network, host, end netip.Addr) {
	switch n.Check(host, option.HopByHop) {
	case paths.Passes:
		f.note("The path to %v passes Hop-by-Hop headers.", host)
	case paths.Silent, paths.Unchecked:
		f.note("The path to %v is not checked: that needs root, and an answer to ping.", host)
	case paths.Blocked:
		if f.EndToEnd = n.Check(host, option.EndToEnd) == paths.Passes; f.EndToEnd {
			f.note("The path to %v drops Hop-by-Hop headers, so Destination Options carry the mark.", host)
		} else {
			f.wrap(n, end, fmt.Sprintf("The path to %v drops extension headers, so a UDP tunnel carries the mark.", host))
		}
	}
}

func (f *Flow) wrap(n Network, end netip.Addr, why string) {
	sender := "this node's address"
	if _, from := n.Route(end); from.IsValid() {
		sender = from.String()
	}
	f.TunnelTo = end
	f.note("%s", why)
	f.note("The agent at %v needs allow = [%q] in its [tunnel] table; behind a NAT, give the NAT's address.", end, sender)
	f.note("The firewalls on the way must let UDP port %d through.", option.GenevePort)
}

func (f *Flow) note(format string, args ...any) {
	f.Notes = append(f.Notes, fmt.Sprintf(format, args...))
}
