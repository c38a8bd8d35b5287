package config

import (
	"encoding/json"
	"slices"
	"strings"
)

func (t *table) add(key string, sub *table) {
	t.nodes = append(t.nodes, node{key: key, kind: tableKind, sub: sub})
}

// addEach adds an array of tables.
func addEach[T any](t *table, key string, items []T, write func(*T) *table) {
	if len(items) == 0 {
		return
	}
	list := &table{}
	for i := range items {
		list.add("", write(&items[i]))
	}
	t.nodes = append(t.nodes, node{key: key, kind: listKind, sub: list})
}

// tree gives every key that has a value, defaults included.
func (c Config) tree() *table {
	root := &table{}
	if a := c.Agent; a != nil {
		root.add("node", nodeSection.write(&a.Node))
		root.add("time", timeSection.write(&a.Time))
		root.add("datapath", datapathSection.write(&a.Datapath))
		root.add("tunnel", tunnelSection.write(&a.Tunnel))
		root.add("report", reportSection.write(&a.Report))
		root.add("metrics", metricsSection.write(&a.HTTP))
		if a.Notify != nil {
			notify := notifySection.write(a.Notify)
			if len(a.Notify.Sources) > 0 {
				notify.add("sources", sourcesTable(a.Notify.Sources))
			}
			root.add("notify", notify)
		}
		addEach(root, "flow", a.Flows, flowTree)
		addEach(root, "expect", a.Expect, expectSection.write)
	}
	if c := c.Collector; c != nil {
		root.add("collector", collectorSection.write(c))
		addEach(root, "link", c.Links, linkSection.write)
		addEach(root, "sla", c.SLAs, slaSection.write)
	}
	return root
}

func flowTree(f *Flow) *table {
	t := flowSection.write(&flowTable{Flow: *f, encap: encapOf(f), single: f.Samples == 0})
	if f.SLA != nil {
		sla := flowSLASection.write(f.SLA)
		if f.SLA.Switch != nil {
			sla.add("switch", switchSection.write(f.SLA.Switch))
		}
		t.add("sla", sla)
	}
	return t
}

// TOML gives the effective configuration: drop-ins merged, defaults filled
// in, and each value in one spelling. It can be loaded again.
func (c Config) TOML() string {
	var b strings.Builder
	writeTOML(&b, "", c.tree())
	return strings.TrimPrefix(b.String(), "\n")
}

// writeTOML relies on a table's plain keys coming before its tables.
func writeTOML(b *strings.Builder, prefix string, t *table) {
	for _, n := range t.nodes {
		switch path := prefix + n.key; {
		case n.kind == tableKind:
			b.WriteString("\n[" + path + "]\n")
			writeTOML(b, path+".", n.sub)
		case n.kind == listKind && slices.ContainsFunc(n.sub.nodes, func(item node) bool { return item.kind == tableKind }):
			for _, item := range n.sub.nodes {
				b.WriteString("\n[[" + path + "]]\n")
				writeTOML(b, path+".", item.sub)
			}
		default:
			b.WriteString(n.key + " = " + n.toml() + "\n")
		}
	}
}

// MarshalJSON gives the effective configuration, with the keys and values of [Config.TOML].
func (c Config) MarshalJSON() ([]byte, error) {
	return appendJSON(nil, node{kind: tableKind, sub: c.tree()}), nil
}

func appendJSON(b []byte, n node) []byte {
	if n.kind == textKind {
		quoted, _ := json.Marshal(n.text) // a string always can be
		return append(b, quoted...)
	}
	if n.sub == nil {
		return append(b, n.text...)
	}
	brackets := "[]"
	if n.kind == tableKind {
		brackets = "{}"
	}
	b = append(b, brackets[0])
	for i, item := range n.sub.nodes {
		if i > 0 {
			b = append(b, ',')
		}
		if n.kind == tableKind {
			b = append(appendJSON(b, node{text: item.key}), ':')
		}
		b = appendJSON(b, item)
	}
	return append(b, brackets[1])
}
