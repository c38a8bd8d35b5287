package combine_test

import (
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
	"direct mode's packets overtake those that it leaves to the kernel, such as fragments",
	"Mode=direct,Second=wire",
	func(p plan) bool { return p.Mode == "direct" },
	func(p *plan) { p.anyOrder = true },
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
