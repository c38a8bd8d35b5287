package doctor

import (
	"fmt"

	"github.com/vishvananda/netlink"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
)

// growth is the most that marking adds to a packet of a flow.
func growth(f *config.Flow) int {
	mark := option.Mark{Monitor: f.Option == config.FlowMonitor}
	if f.Model == record.ModelEnd {
		mark.Ext = option.ExtPrevious | option.ExtTimestamp
	}
	return f.Carrier(option.GenevePort).Growth(&mark)
}

// headroom checks that the largest packet from an edge still fits each core interface once it is marked.
func (r *Report) headroom(a *config.Agent, core, edge []*netlink.LinkAttrs) {
	// The tightest flow is the one whose senders' least MTU needs the most room.
	var added, largest, needed int
	var tightest *config.Flow
	for i := range a.Flows {
		f := &a.Flows[i]
		if added = max(added, growth(f)); versionOf(f).leastMTU()+growth(f) > needed {
			tightest, needed = f, versionOf(f).leastMTU()+growth(f)
		}
	}
	for _, link := range edge {
		largest = max(largest, link.MTU)
	}
	if tightest == nil {
		return // this node marks nothing
	}
	for _, link := range core {
		// A VPN's MTU follows from that of the path beneath it, so senders adapt to it anyway.
		isVPN := link.EncapType != "ether"
		switch check, v := "MTU of "+link.Name, versionOf(tightest); {
		case link.MTU < needed:
			wanted := needed
			if !isVPN {
				wanted = max(needed, largest+added)
			}
			r.add(Warn, check, fmt.Sprintf("an MTU of %d leaves no room for the mark: packets over %d bytes go unmeasured, and %s senders cannot be asked to go below %d",
				link.MTU, link.MTU-growth(tightest), v, v.leastMTU()), fmt.Sprintf("raise the MTU to %d or more, on the whole core path", wanted))
		case largest == 0 || isVPN && link.MTU < largest+added:
			r.add(Note, check, fmt.Sprintf("marking adds %d bytes, so a packet over %d goes unmarked, and its sender is asked for smaller ones", added, link.MTU-added),
				fmt.Sprintf("nothing is needed; to mark from the first packet, give the flows' routes `mtu %d`", link.MTU-added))
		case link.MTU < largest+added:
			r.add(Warn, check, fmt.Sprintf("no room for %d bytes of marking on a %d-byte packet: it goes unmarked, and its sender is asked for smaller ones", added, largest),
				fmt.Sprintf("`ip link set %s mtu %d`, and the same on the whole core path", link.Name, largest+added))
		default:
			r.ok(check, "%d has room for %d bytes of marking on a %d-byte packet", link.MTU, added, largest)
		}
	}
}
