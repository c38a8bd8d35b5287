package doctor

import (
	"slices"

	"github.com/vishvananda/netlink"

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
