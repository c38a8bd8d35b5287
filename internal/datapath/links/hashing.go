package links

import (
	"os"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
)

// UnevenHash says what is wrong with an interface that HashedByNextHeader lists.
const UnevenHash = "it has a multipath route whose hash covers the next header, so a connection changes path when one of its packets goes unmarked; " +
	"net.ipv6.fib_multipath_hash_policy = 1 would keep it on one"

// HashedByNextHeader lists the interfaces between which this node would spread one connection's marked and unmarked packets. It reads every route.
func HashedByNextHeader() (indexes []int) {
	policy, _ := os.ReadFile("/proc/sys/net/ipv6/fib_multipath_hash_policy") // absent without IPv6
	if strings.TrimSpace(string(policy)) != "0" {
		return nil
	}
	// A listing that is cut short only delays the warning.
	_ = netlink.RouteListFilteredIter(netlink.FAMILY_V6, &netlink.Route{}, netlink.RT_FILTER_TABLE, func(r netlink.Route) bool {
		for _, hop := range r.MultiPath {
			if !slices.Contains(indexes, hop.LinkIndex) {
				indexes = append(indexes, hop.LinkIndex)
			}
		}
		return true
	})
	return indexes
}

// watchHashing warns of those interfaces while marked packets pass through the node, until k.stop closes.
func (k *Keeper) watchHashing() {
	// A full table takes a second to read.
	const afterLook = 10 * time.Minute
	var passed uint64
	for wait := time.Second; ; {
		select {
		case <-k.stop:
			return
		case <-time.After(wait):
		}
		stats, _ := k.o.Kernel.Stats() // the status reports a failure
		if wait = time.Second; stats.Transit == passed {
			continue
		}
		began, indexes := time.Now(), HashedByNextHeader()
		passed, wait = stats.Transit, min(max(filterInterval, 1000*time.Since(began)), afterLook)
		k.mu.Lock()
		k.caution(UnevenHash, func(l netlink.Link) bool { return slices.Contains(indexes, l.Attrs().Index) })
		k.mu.Unlock()
	}
}
