package links

import (
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/altmark/altmark/internal/datapath/loop"
	"github.com/altmark/altmark/internal/wire/option"
)

// answerRoutes tells the loops the MTUs of the routes that they ask about, until stop closes.
func answerRoutes(loops *loop.Group, stop <-chan struct{}) {
	// askPause bounds the time that very many destinations can take.
	const askPause = 2 * time.Millisecond
	for {
		select {
		case <-stop:
			return
		case q := <-loops.RouteQuestions():
			// Without FIBMatch the answer has what the node has learned from the agent's
			// own Packet Too Big, and each round would lower the MTU further.
			routes, err := netlink.RouteGetWithOptions(q.Dst[:], &netlink.RouteGetOptions{OifIndex: int(q.Ifindex), FIBMatch: true})
			if link := loops.Machine().Links[q.Ifindex]; err == nil && len(routes) > 0 && link != nil {
				mtu := routes[0].MTU
				if mtu == 0 && option.Is4(&q.Dst) {
					mtu = link.MTU
				} else if mtu == 0 {
					mtu = ipv6MTU(link.Name, link.MTU) // nothing announces a change of it
				}
				if mtu < link.MTU {
					loops.LimitMTU(q.Dst, mtu)
				}
			}
			time.Sleep(askPause)
		}
	}
}

// ipv6MTU is the interface's MTU, or the lower one that a sysctl or a router has set for IPv6.
func ipv6MTU(name string, mtu int) int {
	text, _ := os.ReadFile("/proc/sys/net/ipv6/conf/" + name + "/mtu") // absent without IPv6
	if set, err := strconv.Atoi(strings.TrimSpace(string(text))); err == nil {
		return min(mtu, set)
	}
	return mtu
}
