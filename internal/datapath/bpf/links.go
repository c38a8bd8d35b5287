package bpf

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"

	"github.com/altmark/altmark/internal/datapath/acl"
)

// LinkFlags say what an interface is to the programs; see c/links.h.
type LinkFlags uint32

// The flags.
const (
	LinkCore     = LinkFlags(altmarkLinkFlagLINK_CORE)
	LinkBare     = LinkFlags(altmarkLinkFlagLINK_BARE)
	LinkRequeues = LinkFlags(altmarkLinkFlagLINK_REQUEUES)
	LinkEdge     = LinkFlags(altmarkLinkFlagLINK_EDGE)
	LinkStacked  = LinkFlags(altmarkLinkFlagLINK_STACKED)
	LinkInward   = LinkFlags(altmarkLinkFlagLINK_INWARD)
	LinkEnds     = LinkFlags(altmarkLinkFlagLINK_ENDS)
	LinkForwards = LinkFlags(altmarkLinkFlagLINK_FORWARDS)
	LinkDisabled = LinkFlags(altmarkLinkFlagLINK_DISABLED)
	LinkPort     = LinkFlags(altmarkLinkFlagLINK_PORT)
	LinkEnclosed = LinkFlags(altmarkLinkFlagLINK_ENCLOSED)
	LinkEchoes   = LinkFlags(altmarkLinkFlagLINK_ECHOES)
)

// Link is an interface, as the programs need to know it.
type Link struct {
	Name  string
	Flags LinkFlags
	// Table holds the local routes for packets that come by it.
	Table uint32
}

// linkTable is what Programs keeps of the kernel's table of interfaces.
type linkTable struct {
	slots  map[int]int       // by index. An interface never moves, since a packet could then miss it.
	tables map[uint32]uint32 // the number by which the programs know each routing table
	named  atomic.Pointer[map[int]Link]
}

func (t *linkTable) number(table uint32) uint32 {
	if t.tables == nil {
		t.tables = map[uint32]uint32{}
	}
	if _, known := t.tables[table]; !known {
		t.tables[table] = uint32(len(t.tables)) % (1 << (32 - altmarkLinkTableLINK_TABLE_SHIFT))
	}
	return t.tables[table]
}

// SetLinks gives the interfaces, by index. Those without flags only lend their names to flaws.
func (p *Programs) SetLinks(links map[int]Link) (err error) {
	t := &p.links
	t.named.Store(&links)
	write := func(slot, index int, flags uint32) {
		atomic.StoreUint64((*uint64)(unsafe.Pointer(&p.shared.Links[slot])), uint64(flags)<<32|uint64(uint32(index)))
	}
	slots := map[int]int{}
	for index, slot := range t.slots {
		if links[index].Flags != 0 {
			slots[index] = slot
		} else {
			write(slot, 0, 0)
		}
	}
	for index, l := range links {
		if l.Flags == 0 {
			continue
		}
		slot, placed := slots[index]
		for probe := 0; !placed && probe < int(altmarkLinkTableLINK_PROBES); probe++ {
			slot = (index + probe) % len(p.shared.Links)
			placed = p.shared.Links[slot].Ifindex == 0
		}
		if !placed {
			err = errors.Join(err, fmt.Errorf("interface %s: the programs' table of interfaces has no room for it", l.Name))
			continue
		}
		slots[index] = slot
		write(slot, index, uint32(l.Flags)|t.number(l.Table)<<altmarkLinkTableLINK_TABLE_SHIFT)
	}
	t.slots = slots
	return err
}

// LinkName returns the name that SetLinks gave an interface, or else its index. Any goroutine may call it.
func (p *Programs) LinkName(index int) string {
	if links := p.links.named.Load(); links != nil && (*links)[index].Name != "" {
		return (*links)[index].Name
	}
	return strconv.Itoa(index)
}

// Claim is a VLAN, or else a MAC address, whose frames an interface passes to another of the node's.
type Claim struct {
	Index int
	VLAN  uint16
	MAC   [6]byte
}

// SetClaims gives the claims. A marked frame for another station than these raises PassedOver.
func (p *Programs) SetClaims(claims []Claim) error {
	want := make(map[altmarkClaim]uint8, len(claims))
	for _, c := range claims {
		key := altmarkClaim{Ifindex: uint32(c.Index)}
		key.Station.Vlan, key.Station.Mac = c.VLAN, c.MAC
		want[key] = 1
	}
	return syncMap(p.collection.Maps[altmarkMapClaims], &p.claims, want)
}

// LocalRoute is a prefix whose packets the node takes in.
type LocalRoute struct {
	Table  uint32
	Prefix netip.Prefix
}

// SetLocals gives the local and anycast routes. Packets for any that do not fit
// keep their mark until they are delivered, and are counted then.
func (p *Programs) SetLocals(routes []LocalRoute) error {
	m := p.collection.Maps[altmarkMapLocals]
	want := make(map[altmarkLocalRoute]uint8, len(routes))
	for _, r := range routes[:min(len(routes), int(m.MaxEntries()))] {
		want[prefixKey(p.links.number(r.Table), r.Prefix)] = 1
	}
	return syncMap(m, &p.locals, want)
}

func prefixKey(table uint32, prefix netip.Prefix) altmarkLocalRoute {
	const tableBits = 32
	if prefix.Addr().Is4() {
		table, prefix = table|uint32(altmarkLinkTableLINK_TABLE_FOUR), acl.Wide(prefix)
	}
	key := altmarkLocalRoute{Bits: uint32(tableBits + prefix.Bits()), Table: table}
	key.Prefix.Bytes = prefix.Addr().As16()
	return key
}

// SetAllowed gives the senders whose tunnels the node unwraps. With none, it unwraps IPv6 tunnels from any, and no Geneve.
func (p *Programs) SetAllowed(senders []netip.Prefix) error {
	want := make(map[altmarkLocalRoute]uint8, len(senders))
	for _, prefix := range senders {
		want[prefixKey(0, prefix)] = 1
	}
	defer store(&p.shared.HasAllowed, len(want) > 0)
	return syncMap(p.collection.Maps[altmarkMapAllowed], &p.allowed, want)
}

// Routing is what the programs need to know of the node's routing; see c/shared.h.
type Routing struct {
	Cores, Edges             int // configured
	CountEgress              bool
	MarksToCore, MarksToEdge bool
	OtherExits               bool // an interface that is neither core nor edge is up
	Bare                     bool // some interface has no Ethernet headers
	Generation               uint32
	TightMTU                 int
	// Shortcut lets a transit packet skip the route lookup. Every way out of the node must then be watched.
	Shortcut bool
}

// SetRouting takes effect one field at a time.
func (p *Programs) SetRouting(r Routing) {
	sh := p.shared
	atomic.StoreUint32(&sh.ShortcutLen, number(r.Shortcut)*uint32(r.TightMTU))
	atomic.StoreUint32(&sh.CoreCount, uint32(r.Cores))
	atomic.StoreUint32(&sh.EdgeCount, uint32(r.Edges))
	store(&sh.HasBare, r.Bare)
	store(&sh.CountEgress, r.CountEgress)
	store(&sh.HasOtherExits, r.OtherExits)
	store(&sh.MarksToCore, r.MarksToCore)
	store(&sh.MarksToEdge, r.MarksToEdge)
	atomic.StoreUint32(&sh.Generation, r.Generation)
	atomic.StoreUint32(&sh.TightMtu, uint32(r.TightMTU))
}

// EventKind says what the programs have seen on an interface; see c/links.h.
type EventKind uint32

// The kinds.
const (
	Stranger     = EventKind(altmarkEventKindEVENT_STRANGER)
	PassedOver   = EventKind(altmarkEventKindEVENT_PASSED_OVER)
	WronglyEnded = EventKind(altmarkEventKindEVENT_WRONGLY_ENDED)
	Vanished     = EventKind(altmarkEventKindEVENT_VANISHED)
	NeedsHook    = EventKind(altmarkEventKindEVENT_NEEDS_HOOK)
)

// Event is something that has happened at least once.
type Event struct {
	Kind  EventKind
	Index int
}

// TakeEvents returns what has happened since the last call.
func (p *Programs) TakeEvents() (events []Event, err error) {
	m := p.collection.Maps[altmarkMapEvents]
	var key altmarkEvent
	for err = m.NextKey(nil, &key); err == nil && len(events) < int(m.MaxEntries()); err = m.NextKey(key, &key) {
		events = append(events, Event{EventKind(key.Kind), int(key.Ifindex)})
	}
	if errors.Is(err, ebpf.ErrKeyNotExist) {
		err = nil
	}
	for _, e := range events {
		err = errors.Join(err, m.Delete(altmarkEvent{Kind: uint32(e.Kind), Ifindex: uint32(e.Index)}))
	}
	if err != nil {
		return events, fmt.Errorf("read the programs' events: %w", err)
	}
	return events, nil
}
