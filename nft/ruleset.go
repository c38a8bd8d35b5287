package nft

import (
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/acl"
)

// MaxRules is the most matches that get a rule each. More are merged into at most this
// many wider ones: a large nftables set costs more than the packets it would spare.
const MaxRules = 32

// fewRules is the most that every packet on a core interface runs through.
// More sit behind one rule that covers them all.
const fewRules = 3

const (
	flowsChain    = "flows"
	extendedChain = "extended"
	steerChain    = "steer"
)

type rule []term

type chain struct {
	name  string
	rules []rule
}

type ruleset struct {
	egress []rule // of each interface's base chain
	chains []chain
}

func newRuleset(matches []Match) ruleset {
	matches = acl.Cover(matches, MaxRules)
	steer := goTo(steerChain)
	// ICMPv6 other than echo keeps the network working, so it never leaves the usual path.
	control := rule{upperLayer(acl.Only(unix.IPPROTO_ICMPV6)), icmpNotEcho(), accept()}
	var flows, extended, guards []rule
	hull := matches[0]
	for _, m := range matches {
		hull = acl.Hull(hull, m)
		flows = append(flows, append(matchTerms(m), steer))
		addresses := addressTerms(m)
		if m.Proto.Set || m.SrcPort.Set || m.DstPort.Set {
			// nftables finds no ports in a later fragment, nor behind AH.
			extended = appendNew(extended,
				slices.Concat(addresses, rule{hasHeader(unix.IPPROTO_FRAGMENT, "frag"), steer}),
				slices.Concat(addresses, rule{upperLayer(acl.Only(unix.IPPROTO_AH)), steer}))
		}
		// SRv6 hides the packet that the operator means: behind an outer header,
		// or behind the first segment's address.
		extended = appendNew(extended,
			slices.Concat(rule{routedIPv6()}, innerTerms(m), rule{steer}),
			slices.Concat(rule{hasHeader(unix.IPPROTO_ROUTING, "rt")}, lastSegmentTerms(m), rule{steer}))
	}
	if hull.Proto.Covers(acl.Only(unix.IPPROTO_ICMPV6)) {
		guards = []rule{control}
	}

	set := ruleset{egress: slices.Clone(flows), chains: []chain{{extendedChain, extended}, {steerChain, guards}}}
	if len(flows) > fewRules {
		set.egress = []rule{append(matchTerms(hull), jump(flowsChain))}
		set.chains = append(set.chains, chain{flowsChain, flows})
	}
	set.egress = append(set.egress, rule{notPlain(), goTo(extendedChain)})
	// Only the base chain's rules need the test, but without it nft lists addresses as raw bytes.
	for _, rules := range [][]rule{set.egress, extended, flows} {
		for i, r := range rules {
			rules[i] = slices.Concat(rule{isIPv6()}, r)
		}
	}
	return set
}

func appendNew(rules []rule, more ...rule) []rule {
	for _, r := range more {
		if !slices.ContainsFunc(rules, func(o rule) bool { return o.String() == r.String() }) {
			rules = append(rules, r)
		}
	}
	return rules
}

func (r rule) String() string {
	words := make([]string, len(r))
	for i, t := range r {
		words[i] = t.text
	}
	return strings.Join(words, " ")
}

// Describe returns, in nft's syntax, the table for the given core interfaces and matches.
func Describe(core []string, matches []Match) string {
	var b strings.Builder
	write := func(name string, rules []rule, first, last string) {
		fmt.Fprintf(&b, "\tchain %s {\n%s", name, first)
		for _, r := range rules {
			fmt.Fprintf(&b, "\t\t%s\n", r)
		}
		fmt.Fprintf(&b, "%s\t}\n", last)
	}
	fmt.Fprintf(&b, "table netdev %s {\n\tflags owner\n", tableName)
	if matches, _ = acl.ByVersion(matches); len(matches) > 0 {
		set := newRuleset(matches)
		for i, name := range core {
			write(fmt.Sprintf("egress-%d", i+1), set.egress,
				fmt.Sprintf("\t\ttype filter hook egress device %q priority 2147483647; policy accept;\n", name), "")
		}
		for _, c := range set.chains {
			last := ""
			if c.name == steerChain {
				last = "\t\tfwd to \"altmark0\"\n"
			}
			write(c.name, c.rules, "", last)
		}
	}
	b.WriteString("}\n")
	return b.String()
}
