package links

import (
	"maps"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath/bpf"
)

// concern tells the changes of links that can spoil a period from the others, such
// as a container's veth that comes or goes. No report waits for those.
type concern struct {
	names []string
	flags map[int]bpf.LinkFlags // by index, of the links that have any
}

func newConcern(node *config.Node, t *topology) *concern {
	c := &concern{names: slices.Concat(node.Core, node.Edge), flags: map[int]bpf.LinkFlags{}}
	for index, p := range t.places {
		if p.flags != 0 {
			c.flags[index] = p.flags
		}
	}
	return c
}

func (c *concern) equal(o *concern) bool {
	return slices.Equal(c.names, o.names) && maps.Equal(c.flags, o.flags)
}

// includes is false only of a datagram from the kernel with one whole message, about an unrelated link.
func (c *concern) includes(datagram []byte) bool {
	all, err := syscall.ParseNetlinkMessage(datagram)
	if err != nil || len(all) != 1 || all[0].Header.Type != unix.RTM_NEWLINK && all[0].Header.Type != unix.RTM_DELLINK {
		return true
	}
	link, err := netlink.LinkDeserialize(nil, all[0].Data)
	if err != nil {
		return true
	}
	a := link.Attrs()
	return c.flags[a.Index] != 0 || slices.ContainsFunc(c.names, func(name string) bool { return HasName(link, name) }) ||
		isPipe(link) || link.Type() == "ip6tnl" || link.Type() == "ifb" ||
		c.flags[a.MasterIndex]&bpf.LinkInward != 0 ||
		c.flags[a.ParentIndex] != 0 && a.NetNsID < 0 // otherwise the index is another namespace's
}
