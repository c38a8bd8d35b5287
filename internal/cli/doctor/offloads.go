package doctor

import (
	"slices"

	"github.com/vishvananda/netlink"

	machine "github.com/altmark/altmark/internal/datapath/links"
	"github.com/altmark/altmark/internal/netdump"
)

// offloads notes the settings of a core interface with which some kernels harm measured packets.
func (r *Report) offloads(link *netlink.LinkAttrs) {
	const usualGROSize = 65536
	check := "offloads " + link.Name
	if link.GROMaxSize > usualGROSize {
		r.add(Note, check, "it has BIG TCP on, with which some kernels from 6.3 to 6.19 damage aggregates that have the Flow Monitor option",
			"on those kernels use AltMark, or `ip link set "+link.Name+" gro_max_size 65536`")
	}
	qdiscs, _ := netdump.Qdiscs(&netlink.Device{LinkAttrs: *link}) // without them there is nothing to note
	if slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "etf" }) {
		r.add(Note, check, "its etf qdisc drops packets without a time to leave, and before Linux 6.11 steering clears that time",
			"on those kernels, keep the traffic that uses SO_TXTIME out of the flows")
	}
}

// cutting is for a node that may forward marked packets, which it does not cut apart as a source does.
func (r *Report) cutting(core []*netlink.LinkAttrs, links []netlink.Link) {
	if !mayTransit(core) {
		return
	}
	for _, link := range links {
		if name := link.Attrs().Name; slices.Contains(core, link.Attrs()) && machine.CutsBadly(link) {
			r.add(Warn, "offloads "+name, "the program behind it cuts aggregates itself, and wireguard-go damages those that have an options header",
				"`ethtool -K "+name+" tx-tcp6-segmentation off tx-udp-segmentation off`, if marked packets pass through this node")
		}
	}
}
