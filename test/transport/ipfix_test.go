package transport

import (
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/transport/export"
)

// Synthetic reports reach the corners that a lab does not: large numbers, many
// D packets, every kind of match, and a period that is reported twice.
func TestPeersReadEveryRecord(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	conn := must(net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv6loopback}))
	datagrams, file := tap(t, conn), writeTemp(t, nil)
	to := config.Endpoint{Scheme: "udp", Host: "::1", Port: conn.LocalAddr().(*net.UDPAddr).AddrPort().Port()}
	e := must(export.Open(config.Report{Collectors: []config.Endpoint{to}, File: file}, record.MaxID, slog.Default()))
	clock := record.Clock{Synchronised: true, ErrorBound: 20 * time.Microsecond, Source: "chrony"}
	e.SetInstance(77)
	e.SetClock(clock)
	e.SetFlows([]*record.Flow{{Key: record.FlowKey{Origin: 1, ID: 7}, Name: "voice", Length: time.Second, Match: acl.Match{
		Src: netip.MustParsePrefix("2001:db8:1::/64"), Dst: netip.MustParsePrefix("2001:db8:2::/48").Masked(),
		Proto: acl.Only(17), SrcPort: acl.Only(53), DstPort: acl.Range{Lo: 5000, Hi: 5100, Set: true}, DSCP: acl.Only(46),
	}}, {Key: record.FlowKey{ID: 8}, Name: "four", Length: time.Second, Match: acl.Match{
		Src: netip.MustParsePrefix("192.0.2.0/24"), Dst: netip.MustParsePrefix("203.0.113.128/25"),
	}}})
	now := time.Now().Unix()
	for i, final := range []bool{true, false, true} {
		r := &record.Report{Progress: record.Progress{Node: record.MaxID, Length: time.Second, Period: now + int64(min(i, 1)), Final: final, Clock: clock}}
		r.Instance, r.Pending, r.Flaw = 77, []uint32{9}, &record.Flaw{Kind: record.Unseen, Detail: "hidden"}
		for id := range uint32(20) {
			n := 1<<(2*id) + uint64(r.Period%7)
			c := record.Count{
				Key: record.FlowKey{Origin: id << 15, ID: id + 1}, Role: record.Role(id%4 + 1),
				Packets: n, Octets: 100 * n, TotalPackets: 3 * n, TotalOctets: 300 * n, First: r.Period * 1e9, Last: r.Period*1e9 + 9e8,
			}
			for k := range []int64{0, 1, 1, 2, record.MaxSamples}[id%5] {
				c.Samples = append(c.Samples, r.Period*1e9+int64(id)*52_631_578+k)
			}
			for exit := range min(id, record.MaxExits) {
				c.Exits = append(c.Exits, record.Exit{ID: exit + 1, Packets: 1})
			}
			if c.Role == record.Source {
				c.Unmarked = 5
			}
			if id%2 == 0 {
				c.Flaw = &record.Flaw{Kind: record.LinkDown, Detail: "no carrier"}
			}
			r.Counts = append(r.Counts, c)
		}
		e.Report(r)
	}
	check(e.Close())

	session, want := datagrams(), recorded(file)
	if len(want) != 40 {
		t.Fatalf("the record file has %d counts", len(want))
	}
	checkPeers(t, l, session, want)

	records := dump(t, session, "--rfc5610")
	for template, fields := range map[string]map[string]string{
		"256": {"meteringProcessId": "1048575", "maStatus": "1", "clockErrorBound": "20000", "clockSource": "(len: 6) chrony", "maInstance": "77"},
		"258": {"maInstance": "77", "flawKind": "3", "flawDetail": "(len: 10) no carrier"},
		"257": {
			"maStatus": "3", "flowId": "1048583", "flowName": "(len: 5) voice", "protocolIdentifier": "17", "ipDiffServCodePoint": "46",
			"sourceIPv6Prefix": "2001:0db8:0001::", "sourceIPv6PrefixLength": "64", "udpSourcePort": "53",
			"destinationIPv6Prefix": "2001:0db8:0002::", "destinationIPv6PrefixLength": "48", "udpDestinationPort": "5000", "lastDestinationPort": "5100",
		},
		"260": {"periodNumber": fmt.Sprint(now + 1), "countFlags": "44", "unmarkedPackets": "5"},
		"263": {
			"flowName": "(len: 4) four", "sourceIPv4Prefix": "192.0.2.0", "sourceIPv4PrefixLength": "24",
			"destinationIPv4Prefix": "203.0.113.128", "destinationIPv4PrefixLength": "25",
		},
		"261": {"periodNumber": fmt.Sprint(now), "periodLength": "1000000000", "periodFlags": "1", "countRecords": "20", "flawDetail": "(len: 6) hidden"},
	} {
		i := slices.IndexFunc(records, func(r map[string]string) bool { return r["tid"] == template })
		if i < 0 {
			t.Fatalf("no record of template %s", template)
		}
		for name, value := range fields {
			if got := records[i][name]; got != value {
				t.Errorf("template %s: ipfixDump reads %s as %q, want %q", template, name, got, value)
			}
		}
	}
}
