package links

import (
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
)

func TestDirectModeTakesOnlyInterfacesThatReceiveTheirOwnFrames(t *testing.T) {
	attrs := func(name string, index, master int) netlink.LinkAttrs {
		return netlink.LinkAttrs{Name: name, Index: index, MasterIndex: master}
	}
	links := []netlink.Link{
		&netlink.Device{LinkAttrs: attrs("plain", 1, 0)},
		&netlink.Bond{LinkAttrs: attrs("bond", 2, 0)},
		&netlink.Device{LinkAttrs: attrs("port", 3, 2)},
		&netlink.Bond{LinkAttrs: attrs("empty bond", 4, 0)},
		&netlink.Device{LinkAttrs: attrs("card over a virtual function", 5, 0)},
		&netlink.Device{LinkAttrs: attrs("virtual function", 6, 5)},
		&netlink.Vrf{LinkAttrs: attrs("vrf", 7, 0)},
		&netlink.Device{LinkAttrs: attrs("plain, in a VRF", 8, 7)},
	}
	for _, l := range links {
		if why := whyNotDirect(l, links); (why == "") != strings.HasPrefix(l.Attrs().Name, "plain") {
			t.Errorf("%s: the objection is %q", l.Attrs().Name, why)
		}
	}
}

func TestZeroCopyNeedsACardThatLosesNothingByIt(t *testing.T) {
	for c, want := range map[card]string{
		{"ice", 1500, 2048}:    "",
		{"i40e", 1766, 512}:    "",
		{"i40e", 1767, 512}:    "MTU",
		{"ixgbe", 1500, 512}:   "driver",
		{"igb", 1500, 256}:     "driver",
		{"ice", 1500, 2049}:    "datapath.frames",
		{"mlx5_core", 1500, 0}: "cannot be read",
	} {
		if why := c.whyCopy(4096); (why == "") != (want == "") || !strings.Contains(why, want) {
			t.Errorf("%+v: the objection is %q, want %q", c, why, want)
		}
	}
}
