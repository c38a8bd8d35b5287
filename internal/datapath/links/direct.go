package links

import (
	"errors"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/xsk"
)

const notDirect = "it uses the default path, not direct mode: "

// directLink is an interface that has direct mode's program, and wants sockets.
type directLink struct {
	// program tells an interface from a later one with its index.
	program       *bpf.Hooks
	index, queues int
	zeroCopy      bool
}

// directProgram is the outcome of attaching direct mode's program to an interface.
type directProgram struct {
	hooks   *bpf.Hooks // nil after a refusal
	refusal error
	// A refusal stands until one of these changes, so that the agent does not
	// step in while the operator replaces another program.
	up  bool
	mtu int
}

// directPrograms keeps direct mode's XDP program on the interfaces, by index. Many
// drivers reset the link when a program comes or goes. So it outlasts the sockets
// and the link's own downs, and passes every packet while it has no socket.
type directPrograms map[int]*directProgram

// sync follows the interfaces, and notes their problems. It returns those that want sockets.
func (d directPrograms) sync(o *Options, found []iface, links []netlink.Link) (wanted []directLink, err error) {
	kept := map[int]bool{}
	for n := range found {
		i := &found[n]
		if i.link == nil {
			continue
		}
		if why := whyNotDirect(i.link, links); why != "" {
			i.problem = notDirect + why
			continue
		}
		kept[i.index()] = true
		if p := d[i.index()]; p != nil && p.isStale(i.link) {
			err = errors.Join(err, d.detach(i.index()))
		}
		p := d.attach(o.Kernel, i.link)
		if p.refusal != nil {
			i.problem = notDirect + p.refusal.Error()
		} else if isUp(i.link) {
			l := directLink{program: p.hooks, index: i.index(), queues: xsk.Queues(i.link.Attrs().Name)}
			if o.ZeroCopy {
				why := readCard(i.link).whyCopy(o.Frames)
				if l.zeroCopy = why == ""; why != "" {
					i.problem = "its sockets copy, in spite of datapath.zero_copy: " + why
				}
			}
			wanted = append(wanted, l)
		}
	}
	for index := range d {
		if !kept[index] {
			err = errors.Join(err, d.detach(index))
		}
	}
	return wanted, err
}

// whyNotDirect returns nothing for an interface whose frames XDP sees, and may take for its own.
func whyNotDirect(link netlink.Link, links []netlink.Link) string {
	if isBare(link) {
		return "it has no Ethernet headers"
	}
	a := link.Attrs()
	switch {
	case link.Type() == "bond" || slices.ContainsFunc(links, func(l netlink.Link) bool { return l.Attrs().MasterIndex == a.Index }):
		// A bond accepts the program, but runs it on its ports, which have no sockets.
		return "its frames arrive on its ports"
	case slices.ContainsFunc(links, func(l netlink.Link) bool {
		return l.Type() == "vlan" && l.Attrs().ParentIndex == a.Index || l.Attrs().Index == a.MasterIndex && l.Type() != "vrf"
	}):
		return "XDP cannot tell its frames from those of its VLANs, or of its bridge or bond"
	}
	return ""
}

func (p *directProgram) isStale(link netlink.Link) bool {
	if p.hooks != nil {
		return !p.hooks.Intact()
	}
	return p.up != isUp(link) || p.mtu != link.Attrs().MTU
}

func (d directPrograms) attach(kernel *bpf.Programs, link netlink.Link) *directProgram {
	a := link.Attrs()
	if d[a.Index] == nil {
		hooks, refusal := kernel.AttachDirect(a.Index)
		d[a.Index] = &directProgram{hooks: hooks, refusal: refusal, up: isUp(link), mtu: a.MTU}
	}
	return d[a.Index]
}

func (d directPrograms) detach(index int) error {
	hooks := d[index].hooks
	if delete(d, index); hooks == nil {
		return nil
	}
	return hooks.Close()
}

// intact reports whether every program is still attached.
func (d directPrograms) intact() bool {
	for _, p := range d {
		if p.hooks != nil && !p.hooks.Intact() {
			return false
		}
	}
	return true
}

func (d directPrograms) close() (err error) {
	for index := range d {
		err = errors.Join(err, d.detach(index))
	}
	return err
}
