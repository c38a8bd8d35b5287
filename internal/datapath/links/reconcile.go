package links

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/gaps"
	"github.com/altmark/altmark/internal/datapath/loop"
	"github.com/altmark/altmark/timesync"
)

// iface is a configured interface.
type iface struct {
	name    string
	core    bool
	link    netlink.Link // nil while it is absent or unusable
	problem string
}

func (i *iface) index() int { return i.link.Attrs().Index }

// findInterfaces pairs the configured names with links. The error is for those that can never work.
func findInterfaces(node *config.Node, links []netlink.Link) (found []iface, err error) {
	if len(node.Core) > bpf.MaxCores {
		return nil, fmt.Errorf("node.core names %d interfaces; the limit is %d", len(node.Core), bpf.MaxCores)
	}
	byName := make(map[string]netlink.Link, len(links))
	for _, l := range links {
		for _, name := range namesOf(l) {
			byName[name] = l
		}
	}
	for n, name := range slices.Concat(node.Core, node.Edge) {
		i := iface{name: name, core: n < len(node.Core), link: byName[name]}
		if i.link == nil {
			i.problem = "it does not exist; it is taken up when it appears"
		} else if twin := slices.IndexFunc(found, func(o iface) bool { return o.link == i.link }); twin >= 0 {
			i.problem = found[twin].name + " and " + name + " are one interface; name it once"
			i.link, err = nil, errors.Join(err, errors.New(i.problem))
		} else if !isEthernet(i.link) && !isBare(i.link) {
			i.problem = fmt.Sprintf("it has neither Ethernet headers nor bare IP packets (it is a %s link); leave it out", i.link.Attrs().EncapType)
			i.link, err = nil, errors.Join(err, fmt.Errorf("interface %s: %s", name, i.problem))
		}
		found = append(found, i)
	}
	return found, err
}

// reconcile makes the kernel's state follow the configuration and the machine.
// since is the earliest monotonic instant at which the machine may have changed. k.mu is held.
func (k *Keeper) reconcile(since int64) error {
	links, err := List(k.links, slices.Concat(k.node.Core, k.node.Edge))
	if err != nil {
		return err
	}
	k.links = links
	found, _ := findInterfaces(&k.node, links) // each has its problem noted
	machine := &loop.Machine{Links: map[uint32]*loop.Link{}, KernelTunnels: kernelTunnels(links), HasVRFs: slices.ContainsFunc(links, isVRF)}
	var cores []int
	k.limits = nil
	for _, i := range found {
		if i.link == nil {
			continue
		}
		info := &loop.Link{Name: i.link.Attrs().Name, Index: uint32(i.index()), MTU: i.link.Attrs().MTU, VRF: VRFOf(i.link, links)}
		copy(info.MAC[:], i.link.Attrs().HardwareAddr)
		machine.Links[info.Index] = info
		// A link's description must not depend on the flows. A change in it recalls every connection
		// to the loops, where the packets that follow would overtake them once their rules have gone.
		if i.core && k.o.Offload {
			if why := readOffloads(i.link, info); why != "" && len(k.flows.Cover()) > 0 {
				k.limits = append(k.limits, fmt.Sprintf("Packets that leave by %s are marked in the loop: %s.", i.name, why))
			}
		}
		if i.core {
			cores = append(cores, i.index())
		}
	}
	machine.OwnTunnels = k.routeTunnels(machine, cores, since)
	machine.Cores, machine.HasEdge = coresOf(found), len(k.node.Edge) > 0
	k.o.Loops.SetMachine(machine)

	var direct []directLink
	if k.o.Direct {
		direct, err = k.direct.sync(&k.o, found, links)
	}
	err = errors.Join(err, k.syncKernelTunnels(machine.KernelTunnels), k.syncPipes(direct, since))
	changed, hookErr := k.hooks.sync(found, links, &k.node, since)
	if err = errors.Join(err, hookErr); changed {
		k.steering.forget() // an interface that went has taken its chain along
	}
	k.watcher.setConcern(newConcern(&k.node, k.hooks.topology))
	if k.pipes != nil {
		err = errors.Join(err, k.syncPorts(found, machine), k.steering.steer(k.hooks.chained(found), k.flows, k.pipes.veths[0].Near))
	}
	for _, i := range found {
		if i.problem != "" && !slices.ContainsFunc(k.interfaces, func(o iface) bool { return o.name == i.name && o.problem == i.problem }) {
			k.o.Log.Warn("an interface is not fully in use", "interface", i.name, "why", i.problem)
		}
	}
	k.interfaces = found
	return err
}

// coresOf says which of the core interfaces can send.
func coresOf(found []iface) (cores []loop.Core) {
	for _, i := range found {
		if !i.core {
			continue
		}
		core := loop.Core{Name: i.name, Fault: loop.Absent}
		if i.link != nil {
			core.Index, core.Fault = uint32(i.index()), ""
			if flags := i.link.Attrs().RawFlags; flags&unix.IFF_UP == 0 {
				core.Fault = loop.Down
			} else if flags&unix.IFF_LOWER_UP == 0 {
				core.Fault = loop.NoCarrier
			}
		}
		cores = append(cores, core)
	}
	return cores
}

func addrOf(ip net.IP) netip.Addr {
	if a, ok := netip.AddrFromSlice(ip); ok {
		return a.Unmap()
	}
	return netip.IPv6Unspecified()
}

// syncPipes builds the pipes anew if they are broken, or direct mode's interfaces have changed.
func (k *Keeper) syncPipes(direct []directLink, since int64) (err error) {
	if k.pipes != nil {
		if _, broken := k.pipes.check(); broken != nil {
			k.o.Log.Warn("repairing the datapath", "why", broken)
		} else if slices.Equal(direct, k.pipes.wanted) {
			return nil
		}
		err = k.closePipes()
	}
	defer func() { k.o.Gaps.Add(since, timesync.Monotonic(), gaps.PathChanged) }()
	err = errors.Join(err, removeStalePipes())
	var openErr error
	k.pipes, openErr = openPipes(&k.o, direct)
	return errors.Join(err, openErr)
}

// syncPorts tells direct mode's program which interfaces it may route between.
func (k *Keeper) syncPorts(found []iface, machine *loop.Machine) error {
	ports := map[int]bpf.Port{}
	for n := range found {
		i := &found[n]
		if i.link == nil {
			continue
		}
		if why := k.pipes.problems[i.index()]; why != "" {
			i.problem = notDirect + why
		}
		at := slices.IndexFunc(k.pipes.wanted, func(d directLink) bool { return d.index == i.index() })
		if first, ok := k.pipes.first[i.index()]; ok {
			ports[i.index()] = bpf.Port{
				Socket: first, Queues: k.pipes.wanted[at].queues, MAC: machine.Links[uint32(i.index())].MAC, Core: i.core,
				Virtual: i.link.Type() != "device", Sends: k.xdp.transmits(i.index()),
			}
			if k.o.Offload && !ports[i.index()].Sends {
				k.limits = append(k.limits, fmt.Sprintf("Direct mode's packets that leave by %s stay in the loop: the kernel does not say that it takes frames from XDP.", i.name))
			}
		}
	}
	k.ports = ports
	return k.o.Kernel.SetPorts(ports)
}

// portsChanged reports whether an interface has begun or ceased to take frames from XDP.
func (k *Keeper) portsChanged() (changed bool) {
	for index, port := range k.ports {
		if sends := k.xdp.transmits(index); sends != port.Sends {
			if changed = true; !sends {
				k.o.Gaps.Add(k.checkedAt, timesync.Monotonic()+int64(settle), gaps.PathChanged) // it has dropped them since
			}
		}
	}
	return changed
}
