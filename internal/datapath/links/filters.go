package links

import (
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/netdump"
	"github.com/altmark/altmark/internal/wire/option"
	"github.com/altmark/altmark/timesync"
)

// BlindFilter says what is wrong with an interface for which HasBlindFilter is true.
const BlindFilter = "a tc u32 filter on it reads the protocol or the ports at a fixed place, and so misses them in marked packets; a flower filter would find them"

// filterInterval is how often the filters are read again. Nothing depends on them but a warning.
const filterInterval = 30 * time.Second

// HasBlindFilter reports whether a u32 filter would treat a packet that leaves by the interface differently once it is marked.
func HasBlindFilter(link netlink.Link) bool {
	qdiscs, _ := netdump.Qdiscs(link) // a failure only delays the warning
	parents := []uint32{netlink.HANDLE_MIN_EGRESS}
	for _, q := range qdiscs {
		if a := q.Attrs(); a.Handle != 0 && a.Parent != netlink.HANDLE_INGRESS {
			parents = append(parents, a.Handle)
		}
	}
	if len(parents) > 1 {
		classes, _ := netdump.Classes(link)
		for _, c := range classes {
			if c.Attrs().Leaf == 0 && c.Type() != "fq_codel" { // only an inner class can have filters
				parents = append(parents, c.Attrs().Handle)
			}
		}
	}
	return slices.ContainsFunc(parents, func(parent uint32) bool {
		filters, _ := netdump.Filters(link, parent)
		return slices.ContainsFunc(filters, isBlind)
	})
}

func isBlind(f netlink.Filter) bool {
	u32, ok := f.(*netlink.U32)
	return ok && u32.Sel != nil && (u32.Protocol == unix.ETH_P_IPV6 || u32.Protocol == unix.ETH_P_ALL) &&
		slices.ContainsFunc(u32.Sel.Keys, func(k netlink.TcU32Key) bool { return option.MarkingChanges(int(k.Off), k.Mask) })
}

// checkFilters warns of the core interfaces that have a blind filter, if it is time to look. k.mu is held.
func (k *Keeper) checkFilters() {
	if now := timesync.Monotonic(); now >= k.filtersDue {
		k.filtersDue = now + int64(filterInterval)
		k.caution(BlindFilter, HasBlindFilter)
	}
}

// caution finds anew the core interfaces on which marking changes how packets are treated in some way. k.mu is held.
func (k *Keeper) caution(why string, applies func(netlink.Link) bool) {
	before := slices.Clone(k.cautions)
	k.cautions = slices.DeleteFunc(k.cautions, func(p problem) bool { return p.cause == why })
	for _, i := range k.interfaces {
		if !i.core || i.link == nil || !applies(i.link) {
			continue
		}
		if k.cautions = append(k.cautions, problem{i.name, why}); !slices.Contains(before, problem{i.name, why}) {
			k.o.Log.Warn("marking may change how packets are treated", "interface", i.name, "why", why)
		}
	}
}
