package links

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"

	"github.com/mdlayher/netlink"
	xbpf "golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/netdump"
)

const (
	// The messages for a rule and for a route start alike, with 12 bytes.
	headerLen                          = 12
	atDstLen, atTable, atType, atFlags = 1, 4, 7, 8
	defaultRules                       = 2 // local and main
	// A table with more routes than this is taken to lead anywhere, and is not followed.
	maxFollowedRoutes = 1000
	maxFollowedTables = 64
)

// routing follows what the kernel programs' route lookup cannot see: the rules
// on firewall marks, the local routes, and the forwarding sysctls.
type routing struct {
	watcher *watcher
	conn    *netlink.Conn
	rules   []byte // as last read
	routingState
}

// routingState is the outcome of a reading.
type routingState struct {
	locals                   []bpf.LocalRoute
	generation               uint32 // it changes with the rules
	hasRules                 bool   // beyond the default ones
	marksToCore, marksToEdge bool
}

func newRouting() (*routing, error) {
	// Only a strict socket has the kernel dump one table alone.
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Strict: true})
	if err != nil {
		return nil, fmt.Errorf("read the routing rules: %w", err)
	}
	w, err := watchGroups(1<<(unix.RTNLGRP_IPV6_RULE-1) | 1<<(unix.RTNLGRP_IPV6_NETCONF-1) | unix.RTMGRP_IPV6_ROUTE | unix.RTMGRP_IPV4_ROUTE)
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &routing{watcher: w, conn: conn}, nil
}

func (r *routing) close() error { return errors.Join(r.conn.Close(), r.watcher.conn.Close()) }

// read brings the state up to date.
func (r *routing) read(t *topology) error {
	rules, err := r.dump(unix.AF_INET6, unix.RTM_GETRULE, 0)
	if err != nil && !errors.Is(err, unix.EAFNOSUPPORT) && !errors.Is(err, unix.EOPNOTSUPP) {
		return fmt.Errorf("list the routing rules: %w", err)
	}
	next := routingState{generation: r.generation, hasRules: len(rules) > defaultRules}
	var all []byte
	var marked []uint32
	for _, rule := range rules {
		all = append(all, rule.raw...)
		switch {
		case !rule.onMark:
		// The lookup has no mark, so it obeys such a rule where a packet may not.
		case rule.flags&unix.FIB_RULE_INVERT != 0 || rule.mark == 0,
			rule.kind != unix.FR_ACT_TO_TBL || rule.table == unix.RT_TABLE_MAIN || len(marked) == maxFollowedTables:
			next.marksToCore = true
		case !slices.Contains(marked, rule.table):
			marked = append(marked, rule.table)
		}
	}
	if !bytes.Equal(all, r.rules) {
		next.generation++
	}
	// Following comes before reading, so that no change falls in between.
	err = r.follow(marked)
	marked = slices.DeleteFunc(marked, func(table uint32) bool {
		routes, dumpErr := r.dump(unix.AF_INET6, unix.RTM_GETROUTE, table)
		err = errors.Join(err, dumpErr)
		next.addMarkTable(routes, t)
		return len(routes) > maxFollowedRoutes
	})
	err = errors.Join(err, r.follow(marked), r.readLocals(&next, t))
	if err != nil {
		return fmt.Errorf("list the routes: %w", err)
	}
	r.rules, r.routingState = all, next
	return nil
}

// addMarkTable notes where a table that is chosen by firewall mark can send a packet.
func (s *routingState) addMarkTable(routes []entry, t *topology) {
	s.marksToCore = s.marksToCore || len(routes) > maxFollowedRoutes
	for _, route := range routes {
		switch out := t.flagsOf(route.out); {
		case route.kind == unix.RTN_LOCAL || route.kind == unix.RTN_THROW:
		case out&bpf.LinkEdge != 0:
			s.marksToEdge = true
		// A packet that the table drops has not ended here either.
		case route.kind != unix.RTN_UNICAST || route.out == 0 || out&bpf.LinkInward != 0:
			s.marksToCore = true
		}
	}
}

func (r *routing) readLocals(s *routingState, t *topology) error {
	read := map[uint32]bool{}
	for _, p := range t.places {
		table := t.tableOf(p)
		if !p.takesCoreFrames() || read[table] {
			continue
		}
		read[table] = true
		six, err := r.dump(unix.AF_INET6, unix.RTM_GETROUTE, table)
		four, err4 := r.dump(unix.AF_INET, unix.RTM_GETROUTE, table) // where UDP tunnels end
		if err = errors.Join(err, err4); err != nil {
			return err
		}
		for _, route := range slices.Concat(six, four) {
			if route.kind == unix.RTN_LOCAL || route.kind == unix.RTN_ANYCAST {
				s.locals = append(s.locals, bpf.LocalRoute{Table: table, Prefix: route.dst})
			}
		}
	}
	return nil
}

// follow lets through to the watcher no routes but local ones and those of the
// given tables, since a router's other routes can change all the time.
func (r *routing) follow(tables []uint32) error {
	// A filter loads words in network order, and a netlink header is in the host's.
	kind := func(t uint16) uint32 {
		return uint32(binary.BigEndian.Uint16(binary.NativeEndian.AppendUint16(nil, t)))
	}
	const atKind, all = 4, 1 << 16
	keepIf := func(test xbpf.JumpTest, value uint32) []xbpf.Instruction {
		return []xbpf.Instruction{xbpf.JumpIf{Cond: test, Val: value, SkipFalse: 1}, xbpf.RetConstant{Val: all}}
	}
	filter := slices.Concat(
		[]xbpf.Instruction{xbpf.LoadAbsolute{Off: atKind, Size: 2}, xbpf.JumpIf{Cond: xbpf.JumpEqual, Val: kind(unix.RTM_NEWROUTE), SkipTrue: 2}},
		keepIf(xbpf.JumpNotEqual, kind(unix.RTM_DELROUTE)),
		[]xbpf.Instruction{xbpf.LoadAbsolute{Off: unix.NLMSG_HDRLEN + atType, Size: 1}},
		keepIf(xbpf.JumpEqual, unix.RTN_LOCAL), keepIf(xbpf.JumpEqual, unix.RTN_ANYCAST),
		[]xbpf.Instruction{xbpf.LoadAbsolute{Off: unix.NLMSG_HDRLEN + atTable, Size: 1}},
	)
	for _, table := range tables {
		if table > unix.RT_TABLE_LOCAL {
			table = unix.RT_TABLE_COMPAT
		}
		filter = append(filter, keepIf(xbpf.JumpEqual, table)...)
	}
	raw, err := xbpf.Assemble(append(filter, xbpf.RetConstant{}))
	if err != nil {
		return err
	}
	return r.watcher.conn.SetBPF(raw)
}

// dump lists the rules of a family, or its routes of one table.
func (r *routing) dump(family uint8, request netlink.HeaderType, table uint32) (entries []entry, err error) {
	data := append(make([]byte, 0, headerLen), family)[:headerLen]
	if table != 0 {
		attrs, _ := netlink.MarshalAttributes([]netlink.Attribute{{Type: unix.RTA_TABLE, Data: binary.NativeEndian.AppendUint32(nil, table)}})
		data = append(data, attrs...)
	}
	replies, err := netdump.Messages(r.conn, netlink.Message{Header: netlink.Header{Type: request, Flags: netlink.Request | netlink.Dump}, Data: data})
	if errors.Is(err, unix.ENOENT) { // a table exists from its first route on
		return nil, nil
	}
	for _, m := range replies {
		if e, ok := parseEntry(m.Data, request == unix.RTM_GETRULE); ok {
			entries = append(entries, e)
		}
	}
	return entries, err
}

// entry is a rule or route.
type entry struct {
	raw   []byte
	kind  uint8 // a rule's action, or a route's type
	flags uint32
	table uint32

	// onMark is set for a rule on what the lookup does not know of a packet: its firewall mark, or its tunnel's ID.
	onMark bool
	mark   uint32

	dst netip.Prefix
	out int // a route's interface; 0 if it has several
}

func parseEntry(b []byte, rule bool) (e entry, ok bool) {
	if len(b) < headerLen || b[0] != unix.AF_INET6 && b[0] != unix.AF_INET {
		return e, false
	}
	d, err := netlink.NewAttributeDecoder(b[headerLen:])
	if err != nil {
		return e, false
	}
	e = entry{raw: b, kind: b[atType], flags: binary.NativeEndian.Uint32(b[atFlags:]), table: uint32(b[atTable])}
	dst := netip.IPv6Unspecified()
	if b[0] == unix.AF_INET {
		dst = netip.IPv4Unspecified()
	}
	for d.Next() {
		switch t := d.Type(); {
		case t == unix.RTA_TABLE: // FRA_TABLE too
			e.table = cmp.Or(d.Uint32(), e.table)
		case rule && t == unix.FRA_FWMARK:
			e.onMark, e.mark = true, d.Uint32()
		case rule && (t == unix.FRA_FWMASK || t == unix.FRA_TUN_ID):
			e.onMark = true
		case !rule && t == unix.RTA_OIF:
			e.out = int(d.Uint32())
		case !rule && t == unix.RTA_DST:
			dst, _ = netip.AddrFromSlice(d.Bytes())
		}
	}
	e.dst = netip.PrefixFrom(dst, int(b[atDstLen]))
	return e, d.Err() == nil && dst.Is4() == (b[0] == unix.AF_INET) && e.dst.IsValid()
}

// forwardingOf gives the flags for what the sysctls let the packets from an interface do.
func forwardingOf(name string) (flags bpf.LinkFlags) {
	isSet := func(name, key string, unknown bool) bool {
		value, err := os.ReadFile("/proc/sys/net/ipv6/conf/" + name + "/" + key)
		if err != nil {
			return unknown
		}
		return !bytes.HasPrefix(value, []byte("0"))
	}
	if isSet("all", "forwarding", true) || isSet(name, "force_forwarding", false) {
		flags |= bpf.LinkForwards
	}
	if isSet(name, "disable_ipv6", false) {
		flags |= bpf.LinkDisabled
	}
	return flags
}
