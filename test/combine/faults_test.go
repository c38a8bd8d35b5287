package combine_test

import (
	"slices"

	"github.com/altmark/altmark/internal/lab"
)

// fault is a kind of plan that the product is known to fail. Unless $ALTMARK_FAULTS is
// set, such a plan is changed, or spared a check. Delete an entry when its fault is mended.
type fault struct {
	what string
	// example is a plan that shows it, as -plan takes it.
	example string
	applies func(plan) bool
	// spare changes the plan so that it no longer shows the fault.
	spare func(*plan)
}

func merges(link string) bool { return link == "gro" || mergesUDP(link) }

var faults = []fault{{
	"a router drops the TCP that its GRO has merged behind Destination Options",
	"Scope=end-to-end,First=gro",
	func(p plan) bool { return p.Scope != "" && p.Encap == "" && merges(p.First) && !p.VXLAN },
	func(p *plan) { p.First = "wire" },
}, {
	"an end's NAT and conntrack miss a packet that is unwrapped on a bridge with br_netfilter",
	"Encap=tunnel,EndDevice=bridge,DNAT=true",
	func(p plan) bool { return p.Encap != "" && p.EndDevice == "bridge" && (p.DNAT || p.Conntrack) },
	func(p *plan) { p.EndDevice = "macvlan" },
}, {
	"an end behind br_netfilter leaves the option beside another's, and drops what then no longer fits",
	"EndDevice=bridge",
	func(p plan) bool { return p.Encap == "" && p.EndDevice == "bridge" },
	func(p *plan) { p.noOtherOptions = true },
}, {
	"a datagram's short last fragment is wrapped and its others are not, so a router with conntrack never has them all",
	"Encap=tunnel,MTU=tight,Conntrack=true",
	func(p plan) bool { return p.Encap != "" && p.MTU == "tight" && p.Conntrack },
	func(p *plan) { p.MTU = "exact" },
}, {
	"a tunnel's TCP leaves an end with bad checksums after fraglist GRO",
	"Encap=tunnel,Second=fraglist",
	func(p plan) bool { return p.Encap != "" && (p.First == "fraglist" || p.Second == "fraglist") },
	func(p *plan) { p.First, p.Second = "wire", "gro" },
}, {
	"at an end in direct mode, short packets overtake those that fit the edge only without the option",
	"Mode=direct,Second=wire",
	func(p plan) bool { return p.Mode == "direct" },
	func(p *plan) { p.anyOrder = true },
}, {
	"a source loses its own UDP_SEGMENT calls when its core interface has no checksum offload",
	"LocalSender=true,First=wire",
	func(p plan) bool { return p.LocalSender && !slices.Contains([]string{"", "cut", "fraglist"}, p.First) },
	func(p *plan) { p.noSegments = true },
}, {
	"when a TCP burst is held up for long enough to change its option, GRO on a core link reorders it",
	"Offload=true,Entry=gro,Second=gro,IFB=entry",
	func(p plan) bool { return merges(p.First) || merges(p.Second) },
	func(p *plan) { p.anyTCPOrder = true },
}}

// spareFaults returns the plan without its known faults, and those faults.
func (p plan) spareFaults() (_ plan, spared []fault) {
	for _, f := range faults {
		if !lab.KnownFaults() && f.applies(p) {
			f.spare(&p)
			spared = append(spared, f)
		}
	}
	return p, spared
}
