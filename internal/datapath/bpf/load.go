package bpf

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/wire/option"
)

// maxExpected limits the AltMark flows that have a period of their own.
const maxExpected = 1 << 17

// Options size the programs' maps.
type Options struct {
	MaxFlows int
	Direct   bool // load the program of direct mode too
	Offload  Offload
}

// Programs are the loaded programs and their maps.
type Programs struct {
	collection *ebpf.Collection
	mapped     [][]byte
	shared     *altmarkShared
	handed     *Handed
	lanes      []altmarkDeparted
	// kernelTypes is nil without BTF, and blind says why the programs cannot read a packet's state.
	kernelTypes *btf.Spec
	blind       error

	links    linkTable
	locals   map[altmarkLocalRoute]uint8
	allowed  map[altmarkLocalRoute]uint8
	claims   map[altmarkClaim]uint8
	tunnels  map[option.Tunnel]uint8
	expected map[uint32]uint32
	ports    map[uint32]altmarkPort
	exempt   map[altmarkExemption]uint8
	counts   counts
}

// Load loads the programs. None is attached yet.
func Load(o Options) (*Programs, error) {
	_ = rlimit.RemoveMemlock() // needless since Linux 5.11, and the load says so if it matters
	spec, err := loadAltmark()
	if err != nil {
		return nil, err
	}
	spec.Maps[altmarkMapFlows].MaxEntries = uint32(o.MaxFlows)
	spec.Maps[altmarkMapExpected].MaxEntries = maxExpected
	if o.Offload != OffloadNever {
		spec.Maps[altmarkMapBuckets].MaxEntries = uint32(MaxHanded / ways)
		spec.Maps[altmarkMapMarkings].MaxEntries = MaxMarkings
		spec.Maps[altmarkMapDues].MaxEntries = uint32(dueRows)
	}
	if !o.Direct {
		delete(spec.Programs, altmarkProgDirect)
	}
	p := &Programs{}
	if p.blind = p.loadWithLayout(spec.Copy()); p.blind != nil {
		if p.collection, err = ebpf.NewCollection(spec); err != nil {
			return nil, fmt.Errorf("load the BPF programs (they need Linux 6.1, CONFIG_BPF_SYSCALL and CONFIG_XDP_SOCKETS): %w", err)
		}
	}
	if err := p.share(o, int(spec.Variables[altmarkVarShared].Offset)); err != nil {
		return nil, errors.Join(fmt.Errorf("map the BPF programs' variables: %w", err), p.Close())
	}
	return p, nil
}

// loadWithLayout fails without BTF, and where lockdown forbids reading the kernel's memory.
func (p *Programs) loadWithLayout(spec *ebpf.CollectionSpec) (err error) {
	types := btf.NewCache() // or the loader would read them a second time
	if p.kernelTypes, err = types.Kernel(); err != nil {
		return err
	}
	layout, err := findLayout(p.kernelTypes)
	if err == nil {
		err = spec.Variables[altmarkVarSkbLayout].Set(layout)
	}
	if err == nil {
		p.collection, err = ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{Cache: types})
	}
	return err
}

// Limits says, in sentences, what the kernel's path cannot take on this kernel.
func (p *Programs) Limits() (limits []string) {
	if p.blind != nil {
		limits = append(limits, fmt.Sprintf("Aggregates go to the loop, since the programs cannot read their type: %v.", p.blind))
	}
	if atomic.LoadUint32(&p.shared.NoDecap) != 0 {
		limits = append(limits, "A tunnel's aggregates end in the loop, since this kernel cannot unwrap them in place.")
	}
	return limits
}

// share maps the memory that the agent and the programs have in common.
func (p *Programs) share(o Options, sharedAt int) (err error) {
	mapOf := func(name string) (b []byte) {
		if m := p.collection.Maps[name]; err == nil {
			if b, err = unix.Mmap(m.FD(), 0, int(m.ValueSize()*m.MaxEntries()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err == nil {
				p.mapped = append(p.mapped, b)
			}
		}
		return b
	}
	bss, lanes := mapOf(".bss"), mapOf(altmarkMapDepartures)
	buckets, markings, dues := mapOf(altmarkMapBuckets), mapOf(altmarkMapMarkings), mapOf(altmarkMapDues)
	if err != nil {
		return err
	}
	p.shared, p.lanes = view[altmarkShared](bss[sharedAt:]), viewAll[altmarkDeparted](lanes)
	// Each word that notes a claim starts as 0, so a packet with that claim would seem to have left its loop already.
	for i := range p.shared.Sockets {
		p.shared.Sockets[i].Claimed = 1
	}
	if o.Offload == OffloadNever {
		return nil
	}
	p.handed = &Handed{p.shared, viewAll[altmarkBucket](buckets), viewAll[altmarkMarking](markings), viewAll[altmarkDueRow](dues)}
	// The other half of the map is for the packets that have no loop to fall back on.
	p.shared.Offload, p.shared.OffloadRoom, p.shared.BucketMask = uint32(o.Offload), uint32(o.MaxFlows/2), uint32(len(p.handed.buckets)-1)
	for i := range p.shared.HashKeys {
		p.shared.HashKeys[i] = rand.Uint32() // the runtime seeds it from the kernel
	}
	return nil
}

// Close frees what is not attached.
func (p *Programs) Close() (err error) {
	p.collection.Close()
	for _, b := range p.mapped {
		err = errors.Join(err, unix.Munmap(b))
	}
	return err
}

// PipeProgram returns the descriptor of the XDP program for a pipe's far end.
func (p *Programs) PipeProgram(multiBuffer bool) int {
	if multiBuffer {
		return p.collection.Programs[altmarkProgDeliverJumbo].FD()
	}
	return p.collection.Programs[altmarkProgDeliverSmall].FD()
}

// SetSocket makes the AF_XDP socket fd the one with the given number.
func (p *Programs) SetSocket(number, fd int) error {
	return p.collection.Maps[altmarkMapXsks].Put(uint32(number), uint32(fd))
}

// SetKernelTunnels gives the operator's own ip6tnl devices. An address of zeros stands for any.
func (p *Programs) SetKernelTunnels(tunnels []option.Tunnel) error {
	want := make(map[option.Tunnel]uint8, len(tunnels))
	for _, t := range tunnels {
		want[t] = 1
	}
	return syncMap(p.collection.Maps[altmarkMapKernelTunnels], &p.tunnels, want)
}

// SetExpected gives the periods of the AltMark flows that do not have the node's.
func (p *Programs) SetExpected(periods map[uint32]time.Duration) error {
	if len(periods) > maxExpected {
		return fmt.Errorf("%d AltMark flows have a period of their own; the limit is %d", len(periods), maxExpected)
	}
	want := make(map[uint32]uint32, len(periods))
	for id, period := range periods {
		want[id] = uint32(period.Milliseconds())
	}
	defer store(&p.shared.HasExpected, len(want) > 0)
	return syncMap(p.collection.Maps[altmarkMapExpected], &p.expected, want)
}

// Port is an interface in direct mode.
type Port struct {
	Socket, Queues int // the number of its first queue's socket, and how many follow
	MAC            [6]byte
	Core           bool
	// Virtual is set where packets may arrive with their checksum left to offload.
	Virtual bool
	// Sends is set if the interface transmits the frames that XDP redirects to it.
	Sends bool
}

// SetPorts gives direct mode's interfaces, by index.
func (p *Programs) SetPorts(ports map[int]Port) error {
	want := make(map[uint32]altmarkPort, len(ports))
	for index, port := range ports {
		want[uint32(index)] = altmarkPort{
			Socket: uint32(port.Socket), Queues: uint32(port.Queues), Mac: port.MAC,
			Core: uint8(number(port.Core)), Virtual: uint8(number(port.Virtual)), Sends: number(port.Sends),
		}
	}
	return syncMap(p.collection.Maps[altmarkMapPorts], &p.ports, want)
}

// syncMap changes m, which holds *have, to hold want.
func syncMap[K, V comparable](m *ebpf.Map, have *map[K]V, want map[K]V) error {
	var err error
	for k := range *have {
		if _, keep := want[k]; !keep {
			err = errors.Join(err, m.Delete(k))
		}
	}
	for k, v := range want {
		if old, ok := (*have)[k]; !ok || old != v {
			if e := m.Put(k, v); e != nil {
				err = e
				delete(want, k)
			}
		}
	}
	*have = want
	return err
}
