package view

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/control"
	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/measure/record"
)

// Status shows an agent's state, in the order of a packet's path.
func (s *Screen) Status(st health.Status, now time.Time) {
	head := [][]Cell{
		{{"Node", heading}, text("%d, up %s, with %s", st.Node, age(now, st.StartedNs), Count(st.Flows, "flow"))},
		{{"Datapath", heading}, datapath(st)},
		{{"Offload", heading}, offload(st.Offload)},
		{{"Clock", heading}, clock(st.Clock)},
	}
	if p := st.Paths; p != nil && len(p.Listed) > 0 {
		head = append(head, []Cell{{"Paths", heading}, {Text: PathCounts(p)}})
	}
	s.Table("", head)

	rows := [][]Cell{headings("INTERFACE", "SIDE", "MTU", "STATE")}
	for _, i := range st.Interfaces {
		side, mtu, state := "edge", unknown, Cell{"attached", Good}
		if i.Core {
			side = "core"
		} else if i.Unconfigured {
			side = "neither"
		}
		if i.MTU != 0 {
			mtu = text("%d", i.MTU)
		}
		if !i.Attached {
			state = Cell{cmp.Or(i.Problem, "not attached"), Bad}
		} else if i.Problem != "" {
			state = Cell{"attached; " + i.Problem, Doubt}
		}
		rows = append(rows, []Cell{{Text: i.Name}, {Text: side}, mtu, state})
	}
	s.section("llr", rows)
	s.section("lr", counterRows(st.Counters))

	if st.Paths != nil {
		rows = [][]Cell{headings("BLOCKED PATH BY", "FOUND")}
		for _, p := range st.Paths.Listed {
			if p.Problem != "" {
				rows = append(rows, []Cell{{Text: p.Interface}, {p.Problem, Bad}})
			}
		}
		s.section("", rows)
	}

	rows = [][]Cell{headings("KEPT IN THE LOOP", "ROLE", "BECAUSE")}
	for _, f := range st.Offload.InLoop {
		rows = append(rows, []Cell{{Text: f.Flow}, {Text: f.Role}, {f.Why, Faint}})
	}
	s.section("", rows)
	rows = [][]Cell{headings("LIMITS OF OFFLOAD")}
	for _, limit := range st.Offload.Limits {
		rows = append(rows, []Cell{{limit, Doubt}})
	}
	s.section("", rows)

	rows = [][]Cell{headings("LEFT UNMARKED", "PACKETS", "")}
	for _, r := range st.Unmarked {
		if r.Packets > 0 {
			rows = append(rows, []Cell{{r.Reason, Doubt}, number(r.Packets), {reasons[r.Reason], Faint}})
		}
	}
	s.section("lr", rows)

	rows = [][]Cell{headings("OUTPUT", "SENT", "DROPPED", "PROBLEM")}
	for _, o := range st.Outputs {
		problem := unknown
		if o.Problem != "" {
			problem = Cell{o.Problem, Bad}
		}
		rows = append(rows, []Cell{{Text: o.Name}, number(o.Sent), number(o.Dropped), problem})
	}
	s.section("lrr", rows)
}

// section writes a table that has more than its headings.
func (s *Screen) section(align string, rows [][]Cell) {
	if len(rows) > 1 {
		s.Line()
		s.Table(align, rows)
	}
}

func datapath(st health.Status) Cell {
	words := []string{st.Mode, Count(st.Queues, "queue"), "copy mode"}
	if st.ZeroCopy {
		words[2] = "zero-copy"
	}
	if !st.Jumbo {
		words = append(words, "jumbo frames pass unmarked")
	}
	if st.Mode == "direct" {
		words = append(words, "bypasses netfilter and qdiscs")
	}
	return Cell{Text: strings.Join(words, ", ")}
}

func offload(o health.Offload) Cell {
	switch {
	case o.Limit == 0:
		return Cell{Text: "off"}
	case o.Refused > 0:
		return Cell{fmt.Sprintf("%s, %d of %d connections; no room for those of %s", o.Setting, o.Connections, o.Limit, Count(int(o.Refused), "packet")), Doubt}
	}
	return text("%s, %d of %d connections", o.Setting, o.Connections, o.Limit)
}

// PathCounts says what the checks of the paths have found.
func PathCounts(p *health.Paths) string {
	return fmt.Sprintf("%d passing, %d blocked, %d with no answer, %d being checked", p.Passing, p.Blocked, p.Silent, p.Unchecked)
}

func clock(c health.Clock) Cell {
	cell := Cell{"not synchronised", Bad}
	if c.Synchronised {
		cell = Cell{"synchronised, within " + known(c.ErrorBoundNs, nanoseconds).Text, Good}
	}
	if c.Source != "" {
		cell.Text = c.Source + ", " + cell.Text
	}
	if c.Detail != "" {
		cell.Text += " (" + c.Detail + ")"
	}
	return cell
}

func counterRows(c health.Counters) [][]Cell {
	rows := [][]Cell{headings("COUNTER", "PACKETS", "")}
	for _, counter := range []struct {
		name    string
		packets uint64
		tone    Tone // those with one are shown only when they are not 0
		meaning string
	}{
		{"steered", c.Steered, "", "reached the packet loop"},
		{"offloaded", c.Offloaded, "", "took the kernel's path instead"},
		{"unmatched", c.Unmatched, Faint, "matched no flow, and went on untouched"},
		{"marked", c.Marked, "", "as source"},
		{"transit", c.Transit, "", "counted on their way through"},
		{"ended", c.Ended, "", "counted, and unmarked"},
		{"left on", c.LeftOn, Bad, "should have been unmarked, but went on with the option"},
		{"foreign", c.Foreign, Doubt, "arrived marked on an edge interface"},
		{"untracked", c.Untracked, Bad, "not counted: max_flows is reached"},
		{"late", c.Late, Doubt, "came after their period was read"},
		{"own drops", c.OwnDrops, Bad, "lost by the agent itself"},
		{"too big", c.TooBig, Doubt, "Packet Too Big messages sent, to make room for the option"},
		{"corrected", c.Corrected, Faint, "ICMPv6 errors that quoted a marked packet"},
	} {
		if counter.packets > 0 || counter.tone == "" {
			rows = append(rows, []Cell{{counter.name, counter.tone}, number(counter.packets), {counter.meaning, Faint}})
		}
	}
	return rows
}

// reasons explains why a packet that matched a flow went on without the option.
var reasons = map[string]string{
	"mtu":            "no room for the option; raise the core MTU",
	"jumbo":          "too large for AF_XDP on this kernel",
	"ah":             `the option would break AH; use encap = "tunnel"`,
	"neighbour":      "a hop limit of 255 must not cross a UDP tunnel",
	"jumbogram":      "over 65535 bytes",
	"malformed":      "a broken header chain",
	"long-chain":     "too many extension headers",
	"already-marked": "another source marked them",
	"no-route":       "tunnel_to is not routed by a core interface",
	"learn-limit":    "learn_limit is reached",
	"state":          "the trip to the loop would strip them of kernel state, and the kernel could not mark them",
	"unchecked":      "the first check of their path had not ended",
	"blocked":        "their path drops the header, or their tunnel's end does not unwrap",
	"stalled":        "the loop had stopped, and was bypassed",
	"overload":       "the loop was behind; add queues",
}

// Flows lists an agent's flows, each in each of its roles.
func (s *Screen) Flows(flows []control.Flow, now time.Time) {
	if len(flows) == 0 {
		s.Line(text("No flows. A source takes them from [[flow]] tables or from `altmark flows add`;"))
		s.Line(text("a transit or end node learns them from marked packets."))
		return
	}
	slices.SortStableFunc(flows, func(a, b control.Flow) int {
		// A source's flows keep the order in which they are matched.
		if a.Role == record.Source || b.Role == record.Source {
			return cmp.Compare(a.Role, b.Role)
		}
		return cmp.Or(cmp.Compare(a.Uint64(), b.Uint64()), cmp.Compare(a.Role, b.Role))
	})
	rows := [][]Cell{headings("FLOW", "ID", "ROLE", "FROM", "PERIOD", "PACKETS", "OCTETS", "LAST", "MATCH")}
	for _, f := range flows {
		last := unknown
		if f.LastNs != 0 {
			last = text("%s ago", age(now, f.LastNs))
		}
		rows = append(rows, []Cell{
			orUnknown(f.Name), flowID(f.FlowKey), text("%v", f.Role), {Text: f.From}, nanoseconds(f.PeriodNs),
			number(f.Packets), number(f.Octets), last, orUnknown(f.Match),
		})
	}
	s.Table("lrllrrrr", rows)
	for _, f := range flows {
		if f.Unmarked > 0 {
			share := percent(record.UnmeasuredShare(f.Packets, f.Unmarked))
			s.Line(text("%s of %s went unmeasured: %d unmarked", share.Text, config.Quote(f.Name), f.Unmarked).in(Doubt))
		}
	}
}

// Added names new flows.
func (s *Screen) Added(flows []control.Flow) {
	if len(flows) == 0 {
		s.Line(text("added; the flows that it learns are listed as their packets come"))
	}
	for _, f := range flows {
		s.Line(text("added %s, with ID %s: %s", config.Quote(f.Name), flowID(f.FlowKey).Text, f.Match))
		if f.HiddenBy != "" {
			s.Line(Cell{"warning: ", Doubt}, text("flow %s comes first, and takes all of its packets", config.Quote(f.HiddenBy)))
		}
	}
}

func orUnknown(s string) Cell {
	if s == "" {
		return unknown
	}
	return Cell{Text: s}
}
