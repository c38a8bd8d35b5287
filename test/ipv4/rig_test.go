// Package ipv4 tests IPv4 flows in the UDP tunnel, on a network that has no IPv6
// at all. Reports and notifications go along its links.
//
//	sender ── source ══first══ transit ══second══ end ── receiver
//	            1 ╚═════════════ spare ════════════╝ 3
package ipv4

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

const (
	senders, receivers = "192.0.2.0/24", "203.0.113.0/24"
	core               = "198.51.100.0/24"
	port               = 5004 // it is also the flow's ID
)

type network struct {
	*lab.Lab
	t                                      *testing.T
	sender, source, transit, end, receiver *lab.Node
	first, second, spare                   *lab.Link
	to                                     netip.AddrPort // where the flow goes
	// common is the part of the configuration that all agents share.
	common string
}

func newNetwork(t *testing.T, period time.Duration) *network {
	t.Helper()
	l := lab.New(t)
	l.Period = period
	n := &network{Lab: l, t: t, source: l.Router("source"), transit: l.Router("transit"), end: l.Router("end")}
	n.sender, n.receiver = l.Host("sender"), l.Host("receiver")
	n.transit.Mgmt() // a collector expects it, but it loses its address here
	for _, node := range []*lab.Node{n.source, n.transit, n.end, n.sender, n.receiver} {
		node.Sysctl("net.ipv6.conf.all.disable_ipv6", "1")
		node.Sysctl("net.ipv4.conf.all.rp_filter", "0")
		node.Sysctl("net.ipv4.conf.default.rp_filter", "0")
	}
	entry := l.Link(n.sender, n.source, lab.LinkOptions{Prefix: senders})
	exit := l.Link(n.end, n.receiver, lab.LinkOptions{Prefix: receivers})
	n.first = l.Link(n.source, n.transit, lab.LinkOptions{NameA: "wan", MTU: 1600, Wire: true, Prefix: "198.51.100.0/30"})
	n.second = l.Link(n.transit, n.end, lab.LinkOptions{MTU: 1600, Wire: true, Prefix: "198.51.100.4/30"})
	n.spare = l.Link(n.source, n.end, lab.LinkOptions{NameA: "spare", NameB: "spare", MTU: 1600, Prefix: "198.51.100.8/30"})
	n.sender.Route("0.0.0.0/0", entry.B)
	n.receiver.Route("0.0.0.0/0", exit.A)
	n.source.Route(receivers, n.first.B)
	n.source.Route(n.second.B.Prefix.String(), n.first.B)
	n.transit.Route(senders, n.first.A)
	n.transit.Route(receivers, n.second.B)
	n.end.Route("0.0.0.0/0", n.second.A)
	n.to = netip.AddrPortFrom(exit.B.Addr, port)
	n.common = fmt.Sprintf("[tunnel]\nallow = [%q]\n[notify]\nkey_file = %q\n", core, l.WriteFile("key", strings.Repeat("k", 32)))
	return n
}

// flow returns a [[flow]] table for the packets to n.to, with further keys.
func (n *network) flow(keys string) string {
	return fmt.Sprintf("[[flow]]\nname = \"voice\"\ndst = %q\nproto = \"udp\"\ndport = %d\nencap = \"udp\"\ntunnel_to = %q\n%s\n",
		receivers, port, n.second.B.Addr, keys)
}

// start starts the three agents, of which the source has the flows.
func (n *network) start(flows string) (source, end *lab.Agent) {
	source, end = n.source.NewAgent(n.common+flows), n.end.NewAgent(n.common)
	lab.StartAll(end, n.transit.NewAgent(n.common), source)
	return source, end
}

// stream sends until the test ends, or for a minute.
func (n *network) stream() {
	s := n.sender.SendUDP(lab.UDP{To: n.to, FromPort: port, Rate: 200, Count: 200 * 60})
	n.t.Cleanup(func() { s.Stop() })
}

// dropEvery drops a share of the tunnel's packets on a link, and no reports.
func dropEvery(k *lab.Link, every uint32) *lab.Dropper {
	return k.Drop(lab.Loss{IPv4: true, Every: every, Proto: unix.IPPROTO_UDP, Port: 6081})
}

type resultWaiter interface {
	WaitResults(flowID uint32, what string, done func([]record.Result) bool) []record.Result
}

// waitAll waits until the results account for so many packets, and returns those of the periods that had
// marked ones. A source may leave the first packets unmarked, until it knows that the end unwraps.
func (n *network) waitAll(from resultWaiter, id uint32, packets uint64) (marked []record.Result) {
	n.t.Helper()
	from.WaitResults(id, fmt.Sprint(packets, " packets"), func(all []record.Result) bool {
		var seen uint64
		for _, r := range all {
			seen += lab.Value(r.Sent) + lab.Value(r.Unmarked)
		}
		marked = slices.DeleteFunc(slices.Clone(all), func(r record.Result) bool { return r.Status == record.Unmarked })
		n.RepeatIfPaused(marked)
		return seen >= packets
	})
	return marked
}

// waitFor returns the first of a flow's results that is wanted.
func waitFor(from resultWaiter, id uint32, what string, wanted func(record.Result) bool) record.Result {
	all := from.WaitResults(id, what, func(all []record.Result) bool { return slices.ContainsFunc(all, wanted) })
	return all[slices.IndexFunc(all, wanted)]
}

func isOK(r record.Result) bool { return r.Status == record.OK }
