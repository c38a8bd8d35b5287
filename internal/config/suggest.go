package config

import (
	"slices"
	"strings"
)

// outline is a section without its types.
type outline struct {
	heading string
	keys    []string
}

func outlines() []outline {
	return []outline{
		nodeSection.outline(), timeSection.outline(), datapathSection.outline(), tunnelSection.outline(), reportSection.outline(),
		notifySection.outline(), metricsSection.outline(), flowSection.outline(), flowSLASection.outline(),
		switchSection.outline(), expectSection.outline(), collectorSection.outline(), linkSection.outline(),
		slaSection.outline(),
	}
}

// synonyms gives, for a key, what other tools call it.
var synonyms = map[string][]string{
	"src":       {"source", "saddr", "srcip", "srcaddr", "from"},
	"dst":       {"destination", "dest", "daddr", "dstip", "dstaddr", "to"},
	"proto":     {"protocol", "nextheader", "l4proto"},
	"sport":     {"srcport", "sourceport"},
	"dport":     {"dstport", "destport", "destinationport", "port", "ports"},
	"dscp":      {"tos", "trafficclass"},
	"core":      {"interface", "interfaces", "dev", "device"},
	"id":        {"nodeid", "flowid", "flowmonid", "nodemonid"},
	"period":    {"interval"},
	"delay":     {"latency"},
	"via":       {"gateway", "nexthop"},
	"two_way":   {"bidirectional"},
	"tunnel_to": {"tunnel"},
	"node":      {"agent"},
	"time":      {"clock"},
}

// unknown reports a key that a table does not have, with the likeliest remedy.
func (r *reader) unknown(t *table, n *node, describe func() outline) {
	if r.mistakes.full() {
		n.refused = true
		return
	}
	here := describe()
	var homes []string
	for _, o := range outlines() {
		if slices.Contains(o.keys, n.key) {
			homes = append(homes, o.heading)
		}
	}
	what := "unknown key"
	if n.kind == tableKind {
		what = "unknown table"
	}
	near := nearest(n.key, here.keys)
	switch {
	case here.heading == "" && n.key == "sla":
		r.refuse(n, "on an agent, thresholds go in [flow.sla], below their [[flow]]")
	case here.heading == "" && n.kind != tableKind && homes != nil:
		r.refuse(n, "this key belongs below %s", either(homes))
	case near != "" && (homes == nil || slices.Contains(synonyms[near], fold(n.key))):
		r.refuse(n, "%s; did you mean %s?", what, near)
		// The key that was meant is not reported again as missing.
		if !t.has(near) {
			n.key = near
		}
	case homes != nil:
		r.refuse(n, "%s here; it belongs below %s", what, either(homes))
	default:
		r.refuse(n, "%s; use %s", what, either(here.keys))
	}
}

var separators = strings.NewReplacer("-", "", "_", "", " ", "")

// fold drops what does not tell words apart: letter case, hyphens, underscores and spaces.
func fold(s string) string { return separators.Replace(strings.ToLower(s)) }

// nearest returns the key that word is a slip for, or "".
func nearest(word string, keys []string) string {
	word = fold(clip(word))
	best, least := "", max(len(word)/3, 1)+1
	for _, key := range keys {
		if slices.Contains(synonyms[key], word) {
			return key
		}
		if d := distance(word, fold(key)); d < least {
			best, least = key, d
		}
	}
	if best == "" && len(word) >= 3 {
		if i := slices.IndexFunc(keys, func(key string) bool { return strings.Contains(fold(key), word) }); i >= 0 {
			return keys[i]
		}
	}
	return best
}

// distance counts the insertions, deletions, changes and swaps of neighbours between two words.
func distance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			if i == 0 || j == 0 {
				d[i][j] = i + j
				continue
			}
			change := d[i-1][j-1]
			if a[i-1] != b[j-1] {
				change++
			}
			d[i][j] = min(change, d[i-1][j]+1, d[i][j-1]+1)
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				d[i][j] = min(d[i][j], d[i-2][j-2]+1)
			}
		}
	}
	return d[len(a)][len(b)]
}
