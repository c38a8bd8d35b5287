package links

import (
	"fmt"
	"slices"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"

	"github.com/altmark/altmark/xsk"
)

// With zero-copy, a card receives all of a queue's traffic into the socket's frames,
// measured or not. Whatever does not fit one, or finds none free, is lost.

// wholeFrameDrivers are known to use all of a frame. ixgbe, igb and igc may round it down to 1 KB.
var wholeFrameDrivers = []string{"i40e", "ice", "mlx5_core"}

// maxZeroCopyMTU leaves room in a frame for the Ethernet header, two VLAN tags and the FCS.
const maxZeroCopyMTU = xsk.FrameSize - xsk.Headroom - 14 - 2*4 - 4

// card is what decides whether an interface is safe with zero-copy.
type card struct {
	driver string
	mtu    int
	ring   int // the descriptors of each receive queue; 0 if that is not known
}

func readCard(link netlink.Link) card {
	a := link.Attrs()
	c := card{mtu: a.MTU}
	if tool, err := ethtool.NewEthtool(); err == nil {
		defer tool.Close()
		// What cannot be read stays unknown, and the sockets then copy.
		c.driver, _ = tool.DriverName(a.Name)
		ring, _ := tool.GetRing(a.Name)
		c.ring = int(ring.RxPending)
	}
	return c
}

// framesForCard is how many of a zero-copy socket's frames the loop never gets,
// so that the card still receives while the loop is hung or overloaded.
func framesForCard(frames int) int { return frames / 2 }

// whyCopy returns nothing if the card is safe with zero-copy sockets of so many frames.
func (c card) whyCopy(frames int) string {
	switch {
	case !slices.Contains(wholeFrameDrivers, c.driver):
		return fmt.Sprintf("its driver %q is not one of those known to receive whole frames (%s)", c.driver, strings.Join(wholeFrameDrivers, ", "))
	case c.mtu > maxZeroCopyMTU:
		return fmt.Sprintf("its MTU of %d is over %d", c.mtu, maxZeroCopyMTU)
	case c.ring == 0:
		return "the size of its receive ring cannot be read"
	case c.ring > framesForCard(frames):
		return fmt.Sprintf("its receive ring has %d entries, and datapath.frames must be at least twice that, not %d", c.ring, frames)
	}
	return ""
}
