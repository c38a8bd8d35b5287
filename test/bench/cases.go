package main

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// path is what the router under test does.
type path string

const (
	plain        path = "plain"
	tcPeer       path = "tc-ebpf"
	nfqueuePeer  path = "nfqueue"
	source       path = "source"
	transit      path = "transit"
	end          path = "end"
	unmatched    path = "unmatched"
	directSource path = "direct-source"
	directEnd    path = "direct-end"
	// These have two routers: with no agents, and with a source and an end.
	plainPair path = "plain-pair"
	pair      path = "pair"
	// These are pairs too, with IPv4 between the routers: the kernel's VXLAN, and the UDP tunnel.
	vxlanPair path = "vxlan-pair"
	udpPair   path = "udp-pair"
	// These forward IPv4.
	plain4     path = "plain-ipv4"
	unmatched4 path = "unmatched-ipv4"
)

func (p path) hasAgent() bool {
	return !slices.Contains([]path{plain, plain4, tcPeer, nfqueuePeer, plainPair, vxlanPair}, p)
}
func (p path) isPair() bool    { return p == plainPair || p == pair || p.hasTunnel() }
func (p path) hasTunnel() bool { return p == vxlanPair || p == udpPair }
func (p path) isIPv4() bool    { return p == plain4 || p == unmatched4 }
func (p path) marksIn() bool   { return p == transit || p == end || p == directEnd }
func (p path) isDirect() bool  { return p == directSource || p == directEnd }
func (p path) marksOut() bool {
	return p != plain && p != unmatched && p != end && p != directEnd && !p.isPair() && !p.isIPv4()
}
func (p path) countsFlows() bool { return p.hasAgent() && p != unmatched && p != unmatched4 }

// These kinds of TCP traffic stand in for a packet size.
const (
	bulkTCP = -iota
	exchangeTCP
	churnTCP
)

// offload is a datapath.offload, by the word that a case's name has for it.
type offload string

const (
	byDefault offload = ""
	loopOnly  offload = "-loop"
	inKernel  offload = "-kernel"
)

func (o offload) toml() string {
	return map[offload]string{loopOnly: "offload = false\n", inKernel: "offload = true\n"}[o]
}

// benchCase is one row of the results.
type benchCase struct {
	path    path
	offload offload
	size    int // of the IP packet, before any option
	flows   int
	ranges  bool // the rules have prefixes and port ranges, not exact 5-tuples
}

func (c benchCase) isTCP() bool { return c.size <= bulkTCP }

// period is longer for the most flows, since no core reads and reports that many in a second while it forwards.
func (c benchCase) period() time.Duration {
	if c.isHuge() {
		return 10 * time.Second
	}
	return time.Second
}

func (c benchCase) String() string {
	name := fmt.Sprintf("%s%s/%dB", c.path, c.offload, c.size)
	if c.isTCP() {
		name = fmt.Sprintf("%s%s/%s", c.path, c.offload, [...]string{"tcp", "requests", "connections"}[-c.size])
	}
	if c.ranges {
		return fmt.Sprintf("%s/%d-ranges", name, c.flows)
	} else if c.flows > 1 {
		return fmt.Sprintf("%s/%d-flows", name, c.flows)
	}
	return name
}

// baseline is the case that c is a share of: the same path with one flow, VXLAN for the UDP tunnel,
// the tc peer for the kernel's path, or else plain forwarding.
func (c benchCase) baseline() benchCase {
	switch {
	case c.flows > 1:
		return benchCase{path: c.path, offload: c.offload, size: c.size, flows: 1}
	case c.path == udpPair:
		return benchCase{path: vxlanPair, size: c.size, flows: 1}
	case c.offload == inKernel && !c.path.isPair():
		return benchCase{path: tcPeer, size: c.size, flows: 1}
	}
	return c.plain()
}

func (c benchCase) plain() benchCase {
	if c.path.isIPv4() {
		return benchCase{path: plain4, size: c.size, flows: 1}
	} else if c.path.isPair() {
		return benchCase{path: plainPair, size: c.size, flows: 1}
	}
	return benchCase{path: plain, size: c.size, flows: 1}
}

func allCases() (all []benchCase) {
	add := func(size, flows int, o offload, paths ...path) {
		for _, p := range paths {
			all = append(all, benchCase{path: p, offload: o, size: size, flows: flows})
		}
	}
	for _, size := range []int{64, 1400} {
		add(size, 1, byDefault, plain, tcPeer, nfqueuePeer, transit, unmatched, plain4, unmatched4)
		add(size, 1, loopOnly, source, end, directSource, directEnd)
		add(size, 1, inKernel, source, end, directSource, directEnd)
	}
	add(64, 1, byDefault, source, end)
	// Direct mode has no TCP: XDP on a veth takes the sender's offloads away, so it would measure the sender.
	add(bulkTCP, 1, byDefault, plain, tcPeer, nfqueuePeer, source, transit, end, unmatched)
	add(bulkTCP, 1, loopOnly, source, end)
	for _, kind := range []int{bulkTCP, exchangeTCP, churnTCP} {
		add(kind, 1, byDefault, plainPair, pair)
		add(kind, 1, loopOnly, pair)
		add(kind, 1, inKernel, pair)
	}
	add(bulkTCP, 1, byDefault, vxlanPair, udpPair)
	for _, flows := range []int{1000, 100_000, million} {
		add(64, flows, byDefault, transit)
		for _, o := range []offload{loopOnly, inKernel} {
			add(64, min(flows, mostConfigured), o, source)
			add(64, flows, o, end)
		}
	}
	return append(all, benchCase{path: source, offload: loopOnly, size: 64, flows: 100_000, ranges: true})
}

const (
	million = 1_000_000
	// mostConfigured is the most flows that a source's configuration may have.
	mostConfigured = 500_000
)

func (c benchCase) isHuge() bool { return c.flows >= mostConfigured }

// choose returns some cases, and their baselines.
func choose(chosen func(benchCase) bool) []benchCase {
	all := allCases()
	wanted := map[benchCase]bool{}
	for _, c := range all {
		if chosen(c) {
			for ; !wanted[c]; c = c.baseline() {
				wanted[c] = true
			}
		}
	}
	return slices.DeleteFunc(all, func(c benchCase) bool { return !wanted[c] })
}

const (
	senderAddr    = "2001:db8:1::1"
	farPrefix     = "2001:db8:8000::/33"
	sourcePort    = 9999
	firstPort     = 10000
	portsInRange  = 100
	rangesPerSite = 10
)

// target returns the destination of flow i. Ten flows share a site, each with an address and ports of its own.
func target(i int) (netip.Addr, uint16) {
	a := [16]byte{0x20, 0x01, 0x0D, 0xB8, 15: byte(1 + i%rangesPerSite)}
	binary.BigEndian.PutUint32(a[4:], 1<<31|uint32(i/rangesPerSite)<<8)
	return netip.AddrFrom16(a), uint16(firstPort + i%rangesPerSite*portsInRange + i%7)
}

// rules returns the flows of the router's configuration.
func (c benchCase) rules() string {
	switch {
	case c.path == unmatched:
		return "[[flow]]\nname = \"other\"\ndst = \"2001:db8:7::/48\"\nproto = \"udp\"\ndport = 5004\n"
	case c.path == unmatched4:
		return "[[flow]]\nname = 'other'\ndst = '192.0.2.0/24'\nproto = 'udp'\ndport = 5004\nencap = 'udp'\ntunnel_to = '" + sinkAddr4 + "'\n"
	case c.path == udpPair:
		return "[[flow]]\nname = 'bulk'\nid = 1\ndst = '::/0'\nproto = 'tcp'\nencap = 'udp'\ntunnel_to = '" + tunnelTo + "'\n"
	case c.path.marksIn():
		return ""
	case c.isTCP():
		return "[[flow]]\nname = \"bulk\"\nid = 1\nproto = \"tcp\"\n"
	}
	var b strings.Builder
	for i := range c.flows {
		addr, port := target(i)
		if c.isHuge() { // whole 5-tuples would pass the limit on a file's size
			fmt.Fprintf(&b, "[[flow]]\nname='%x'\nid=%d\ndst='%s'\n", i, i+1, addr)
			continue
		}
		fmt.Fprintf(&b, "[[flow]]\nname = \"f%d\"\nid = %d\nproto = \"udp\"\n", i, i+1)
		if c.ranges {
			low := port / portsInRange * portsInRange
			fmt.Fprintf(&b, "src = \"2001:db8:1::/%d\"\ndst = \"%s\"\ndport = \"%d-%d\"\n",
				48+i%3*8, netip.PrefixFrom(addr, 56+i%4*8).Masked(), low, low+portsInRange-1-uint16(i%50))
		} else {
			fmt.Fprintf(&b, "src = \"%s\"\ndst = \"%s\"\nsport = %d\ndport = %d\n", senderAddr, addr, sourcePort, port)
		}
	}
	return b.String()
}
