package config

import (
	"net/netip"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
)

var collectorSection = section[Collector]{heading: "[collector]", fields: slices.Concat(
	[]field[Collector]{
		bind("listen", listOf(listenEndpoint), func(c *Collector) *[]Endpoint { return &c.Listen }),
		bind("allow", listOf(anyPrefix), func(c *Collector) *[]netip.Prefix { return &c.Allow }),
		bind("data_dir", directory, func(c *Collector) *string { return &c.DataDir }),
		bind("enterprise", enterprise, func(c *Collector) *uint32 { return &c.Enterprise }),
		bind("wait", duration(time.Millisecond, day, inSeconds), func(c *Collector) *time.Duration { return &c.Wait }),
		bind("retention", retention, func(c *Collector) *time.Duration { return &c.Retention }),
		bind("rollup_retention", retention, func(c *Collector) *time.Duration { return &c.RollupRetention }),
		bind("max_flows", integer[int](1, 1e9), func(c *Collector) *int { return &c.MaxFlows }),
		bind("max_agents", integer[int](1, record.MaxID), func(c *Collector) *int { return &c.MaxAgents }),
	},
	embed(httpFields("http"), func(c *Collector) *HTTP { return &c.HTTP }),
	embed(tlsFields, func(c *Collector) *TLS { return &c.TLS }),
	embed(remoteWriteFields, func(c *Collector) *RemoteWrite { return &c.RemoteWrite }),
)}

var retention = duration(time.Minute, 36500*day, needsUnit)

var linkSection = section[record.Link]{heading: "[[link]]", fields: []field[record.Link]{
	bind("from", identifier, func(l *record.Link) *uint32 { return &l.From }),
	bind("to", identifier, func(l *record.Link) *uint32 { return &l.To }),
}}

func (r *reader) collector(root *table) *Collector {
	c := &Collector{
		Listen:     []Endpoint{{Scheme: "udp", Host: "::", Port: 4739}},
		Allow:      []netip.Prefix{netip.MustParsePrefix("::1/128"), netip.MustParsePrefix("127.0.0.0/8")},
		HTTP:       HTTP{Listen: "[::1]:9343", MetricFlows: defaultMetricFlows},
		DataDir:    "/var/lib/altmark",
		Enterprise: defaultEnterprise,
		Wait:       3 * time.Second, Retention: 7 * day, RollupRetention: 400 * day,
		MaxFlows: 1_000_000, MaxAgents: 10_000,
	}
	r.top(root, collectorProgram.tables)

	t, _ := readTable(r, root, "collector", collectorSection, c)
	if len(c.Listen) == 0 {
		r.blame(t, "listen", `give at least one address, such as "udp://[::]:4739"`)
	}
	r.checkTLS(t, "listen", c.Listen, c.TLS, true)
	r.checkHTTP(t, "http", c.HTTP)
	r.checkRemoteWrite(t, c.RemoteWrite)

	c.Links = r.links(root)
	c.SLAs = r.collectorSLAs(root)
	return c
}

func (r *reader) links(root *table) []record.Link {
	var links []record.Link
	seen := map[record.Link]bool{}
	r.enter("", "")
	for _, t := range r.tables(root, "link") {
		var l record.Link
		linkSection.read(r, t, &l)
		r.require(t, "from", "give the id of the node that the link leaves")
		r.require(t, "to", "give the id of the node that the link reaches")
		if l.From == l.To && l.From != 0 {
			r.blame(t, "to", "a link joins two different nodes")
		}
		if !seen[l] {
			seen[l], links = true, append(links, l)
		}
	}
	return links
}

func (r *reader) collectorSLAs(root *table) []SLA {
	var all []SLA
	first := map[string]place{}
	r.enter("", "")
	for _, t := range r.tables(root, "sla") {
		s := r.sla(t, slaSection)
		if at, twice := first[s.Flow]; twice && t.sound("flow") {
			r.blame(t, "flow", "the table on %s is for the same flows; put their thresholds in one table", r.cite(at, t.at))
		}
		first[s.Flow] = t.at
		all = append(all, *s)
	}
	return all
}
