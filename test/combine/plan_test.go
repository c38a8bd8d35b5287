package combine_test

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"strings"
)

// plan is one combination. A field's zero value is the plain choice.
type plan struct {
	// Mode, Offload, Option, Scope, Encap and Reorder are the agents' keys of those names.
	Mode, Offload, Option, Scope, Encap string
	Reorder                             bool
	TwoQueues, TransitAgent, PathCheck  bool

	LocalSender, LocalReceiver bool
	// MTU is the core's: with room to spare, "exact" for just the option's, or "tight" for none.
	MTU string
	// Entry, First, Second and Exit say what each link does with aggregates. It carries them whole, or
	// is "cut", or is cut and finishes checksums ("wire"), or is cut and merged again: TCP by "gro", and
	// UDP too by "udp-gro" or "fraglist".
	Entry, First, Second, Exit string
	// SourceDevice and EndDevice lie on the core link: a "macvlan", or a "bridge" with br_netfilter.
	SourceDevice, EndDevice string
	// VXLAN makes the core an overlay, whose source has the tunnel's metadata in its route.
	VXLAN      bool
	SNAT, DNAT bool
	Conntrack  bool
	// Qdisc shapes the source's core link: "tbf" or "htb".
	Qdisc string
	// IFB shapes at the source's "entry" or "core", or at the "end".
	IFB string
	// Redirect has tc take packets from the source's edge to its core link.
	Redirect bool
	// IPsec is a policy for one stream: "block", or "esp" without a key.
	IPsec string
	// Dropper has the transit router drop "hop-by-hop" headers, or "all" options headers.
	Dropper string

	// traffic seeds the packets' sizes and the sequence numbers.
	traffic uint64
	// These spare a plan its known faults.
	anyOrder, anyTCPOrder bool
}

// draw returns a seed's plan. Each field has a generator of its own, so a new one changes no other.
func draw(seed uint64) plan {
	pick := func(field string, choices ...string) string {
		var key [32]byte
		copy(key[:], fmt.Sprint(seed, field))
		return choices[rand.New(rand.NewChaCha8(key)).IntN(len(choices))]
	}
	oneIn := func(field string, n int) bool { return pick(field, append(make([]string, n-1), "yes")...) != "" }
	link := func(field string) string {
		return pick(field, "", "", "", "", "cut", "cut", "wire", "wire", "gro", "gro", "udp-gro", "fraglist")
	}
	p := plan{
		Mode:    pick("mode", "", "", "direct"),
		Offload: pick("offload", "", "true", "false"),
		Option:  pick("option", "", "flow-monitor"),
		Scope:   pick("scope", "", "end-to-end"),
		Encap:   pick("encap", "", "", "tunnel"),
		Reorder: oneIn("reorder", 5),

		TwoQueues: oneIn("queues", 3), TransitAgent: oneIn("transit", 3), PathCheck: oneIn("check", 7),
		LocalSender: oneIn("sender", 4), LocalReceiver: oneIn("receiver", 4),

		MTU:   pick("mtu", "", "", "", "exact", "exact", "tight"),
		Entry: link("entry"), First: link("first"), Second: link("second"), Exit: pick("exit", "", "cut", "wire"),
		SourceDevice: pick("source", "", "", "", "macvlan", "bridge"),
		EndDevice:    pick("end", "", "", "macvlan", "bridge"),

		VXLAN: oneIn("vxlan", 9), SNAT: oneIn("snat", 4), DNAT: oneIn("dnat", 3), Conntrack: oneIn("conntrack", 3),
		Qdisc:    pick("qdisc", "", "", "tbf", "htb"),
		IFB:      pick("ifb", "", "", "", "", "entry", "core", "end"),
		Redirect: oneIn("redirect", 6),
		IPsec:    pick("ipsec", "", "", "", "", "", "block", "esp"),
		Dropper:  pick("dropper", "", "", "", "", "", "", "", "", "", "", "hop-by-hop", "all"),
		traffic:  seed,
	}
	p.reconcile()
	return p
}

// reconcile takes out what cannot go together, with or without agents.
func (p *plan) reconcile() {
	if p.Reorder {
		p.Option = "flow-monitor"
	}
	if p.Mode == "direct" {
		// The mode is for routers that need no netfilter, and XDP takes only finished checksums.
		p.SNAT, p.DNAT = false, false
		if p.Entry == "" || p.Entry == "cut" {
			p.Entry = "wire"
		}
	}
	if p.IFB == "end" && p.EndDevice == "bridge" {
		p.DNAT = false // the ifb makes a packet forget what br_netfilter has translated
	}
	if p.LocalSender || p.VXLAN || p.IFB == "entry" {
		p.Redirect = false
	}
	if p.Redirect {
		// Its packets pass the source's routing by.
		p.SNAT, p.IPsec = false, ""
	}
	if p.VXLAN {
		p.Dropper = "" // the router sees only the outer packets
		// Linux loses VXLAN packets that GRO has merged as plain UDP.
		for _, link := range []*string{&p.First, &p.Second} {
			if mergesUDP(*link) {
				*link = "gro"
			}
		}
	}
	p.PathCheck = p.PathCheck || p.Dropper != ""
}

func mergesUDP(link string) bool { return link == "udp-gro" || link == "fraglist" }

// anyLink reports whether a link up to the end node is of such a kind.
func (p plan) anyLink(is func(link string) bool) bool {
	return is(p.Entry) || is(p.First) || is(p.Second)
}

// growth is what marking adds to a packet.
func (p plan) growth() int {
	size := 8
	if p.Option == "flow-monitor" {
		size = 16
	}
	if p.Reorder {
		size = 24
	}
	if p.Encap == "tunnel" {
		size += 40
	}
	return size
}

// String names the fields that are set, as -with takes them.
func (p plan) String() string {
	var words []string
	for field, value := range reflect.ValueOf(p).Fields() {
		if field.IsExported() && !value.IsZero() {
			words = append(words, fmt.Sprint(field.Name, "=", value))
		}
	}
	return strings.Join(words, ",")
}

// change sets the fields that a list such as "MTU=tight,VXLAN=true,Qdisc=" names.
func (p *plan) change(list string) error {
	for word := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == ',' }) {
		name, value, _ := strings.Cut(word, "=")
		switch field := reflect.ValueOf(p).Elem().FieldByName(name); {
		case !field.CanSet():
			return fmt.Errorf("a plan has no field %q", name)
		case field.Kind() == reflect.Bool:
			field.SetBool(value == "true")
		default:
			field.SetString(value)
		}
	}
	p.reconcile()
	return nil
}

// leavesSegments is true where a source's own UDP_SEGMENT calls go unmarked, since its core interface has no checksum offload.
func (p plan) leavesSegments() bool {
	return p.LocalSender && p.First != "" && p.First != "cut" && p.First != "fraglist"
}
