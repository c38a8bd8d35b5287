package combine_test

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/lab"
)

const (
	flowID  = 7
	edgeMTU = 1500
	// vxlanGrowth is what the overlay adds, with its Ethernet header.
	vxlanGrowth = 70
	vxlanPort   = 4789
	serviceAddr = "2001:db8:2::80"
)

// network is the lab's chain, set up by a plan.
type network struct {
	*lab.Chain
	plan
	t                *testing.T
	sender, receiver *lab.Node
	// to is the address that the sender uses.
	to netip.Addr
	// sourceCore and endCore are the interfaces that the agents are given, and endAddr is the latter's address.
	sourceCore, endCore string
	endAddr             netip.Addr
}

func build(t *testing.T, p plan) *network {
	t.Helper()
	mtu := map[string]int{"": edgeMTU + 100, "exact": edgeMTU + p.growth(), "tight": edgeMTU}[p.MTU]
	o := lab.ChainOptions{Aggregates: true, CoreMTU: mtu, Period: 100 * time.Millisecond}
	if p.VXLAN {
		o.CoreMTU += vxlanGrowth
	}
	c := lab.NewChain(t, o)
	n := &network{Chain: c, plan: p, t: t, sender: c.Sender, receiver: c.Receiver, to: c.Exit.B.Addr, endAddr: c.Second.B.Addr}
	if p.LocalSender {
		n.sender = c.Source
	}
	if p.LocalReceiver {
		n.receiver, n.to = c.End, c.Exit.A.Addr
	}
	// A window that fits every queue on the way lets TCP lose nothing by itself.
	n.receiver.Sysctl("net.ipv4.tcp_rmem", "4096 131072 131072")
	n.sourceCore = n.stack(c.First, p.SourceDevice, "02:00:00:00:01:01")
	n.endCore = n.stack(c.Second.Reverse(), p.EndDevice, "02:00:00:00:01:03")
	n.offloads(c.Entry, p.Entry)
	n.offloads(c.First, p.First)
	n.offloads(c.Second, p.Second)
	n.offloads(c.Exit, p.Exit)
	if p.VXLAN {
		n.overlay(mtu)
	}
	n.shape()
	n.filter()
	return n
}

// batch gives ip or tc some commands, one a line.
func (n *network) batch(node *lab.Node, program, format string, args ...any) {
	n.t.Helper()
	node.Run(program, "-batch", n.WriteFile("batch", fmt.Sprintf(format, args...)+"\n"))
}

// offloads sets what a link does with aggregates on their way from A to B.
func (n *network) offloads(k *lab.Link, kind string) {
	n.t.Helper()
	if kind == "" {
		return
	}
	// A veth's peer merges only what comes from a device without any TSO.
	for _, i := range []*lab.Iface{k.A, k.Out} {
		if i != nil {
			i.CutAggregates()
			i.SetFeatures(false, "tx-tcp-segmentation", "tx-tcp-ecn-segmentation", "tx-tcp-mangleid-segmentation",
				"tx-gso-list", "tx-ipxip6-segmentation", "tx-udp_tnl-segmentation", "tx-udp_tnl-csum-segmentation")
		}
	}
	if kind != "cut" && kind != "fraglist" {
		k.A.SetFeatures(false, "tx-checksum-ip-generic")
		k.B.SetFeatures(false, "rx-checksum")
	}
	if feature := map[string]string{"gro": "rx-gro", "udp-gro": "rx-udp-gro-forwarding", "fraglist": "rx-gro-list"}[kind]; feature != "" {
		k.B.SetFeatures(true, "rx-gro", feature)
		k.B.SetSysfs("gro_flush_timeout", "200000") // it waits for more to merge, as a card's interrupts do
	}
}

// stack moves the address of a link's A to a device on top of it, and returns the name of the one that has it.
func (n *network) stack(k *lab.Link, kind, mac string) string {
	n.t.Helper()
	if kind == "" {
		return k.A.Name
	}
	add := "link add upper link wan address " + mac + " type macvlan mode bridge"
	if kind == "bridge" {
		add = fmt.Sprintf("link add upper address %s mtu %d type bridge mcast_snooping 0\nlink set wan master upper", mac, k.A.Attrs().MTU)
		k.A.Node.Sysctl("net.bridge.bridge-nf-call-ip6tables", "1")
	}
	k.A.Node.Run("ip", "-6", "route", "flush", "dev", "wan")
	n.batch(k.A.Node, "ip", "address flush dev wan\n%s\nlink set upper up", add)
	upper := k.A.Node.Iface("upper")
	upper.WaitCarrier()
	upper.AddAddr(k.A.Addr.String() + "/64")
	n.batch(k.A.Node, "ip", "neighbour replace %[1]v lladdr %[2]v dev upper\nroute replace 2001:db8::/32 via %[1]v dev upper", k.B.Addr, k.B.MAC)
	n.batch(k.B.Node, "ip", "neighbour replace %v lladdr %s dev %s", k.A.Addr, mac, k.B.Name)
	return "upper"
}

// overlay joins the source and the end by VXLAN.
func (n *network) overlay(mtu int) {
	n.t.Helper()
	const sourceMAC, endMAC, overlayAddr = "02:00:00:00:02:01", "02:00:00:00:02:03", "2001:db8:c::3"
	near, far := n.Chain.First.A.Addr, n.Chain.Second.B.Addr
	n.batch(n.End, "ip", "link add vx address %s mtu %d up type vxlan id 5 dstport %d local %v remote %v", endMAC, mtu, vxlanPort, far, near)
	n.batch(n.Source, "ip", `link add vx address %s mtu %d up type vxlan external dstport %d
		neighbour add fe80::3 lladdr %s dev vx
		route add %s encap ip6 id 5 src %v dst %v csum via fe80::3 dev vx metric 1
		route add %[8]s encap ip6 id 5 src %[6]v dst %[7]v csum via fe80::3 dev vx`,
		sourceMAC, mtu, vxlanPort, endMAC, lab.ReceiverPrefix, near, far, overlayAddr+"/128")
	n.Source.Iface("vx").AddAddr("2001:db8:c::1/64")
	n.endAddr = n.End.Iface("vx").AddAddr(overlayAddr + "/64")
	n.batch(n.End, "ip", "neighbour add 2001:db8:c::1 lladdr %s dev vx", sourceMAC)
	n.sourceCore, n.endCore = "vx", "vx"
}

// shape adds what tc does. No queue is short enough to drop a packet.
func (n *network) shape() {
	n.t.Helper()
	const tbf = "tbf rate 400mbit burst 32k limit 16m"
	switch n.Qdisc {
	case "tbf":
		n.batch(n.Source, "tc", "qdisc add dev %s root %s", n.sourceCore, tbf)
	case "htb":
		n.batch(n.Source, "tc", `qdisc add dev %[1]s root handle 1: htb default 1
			class add dev %[1]s parent 1: classid 1:1 htb rate 400mbit quantum 2000
			qdisc add dev %[1]s parent 1:1 pfifo limit 10000`, n.sourceCore)
	}
	const redirect = "qdisc add dev %[1]s clsact\nfilter add dev %[1]s %[2]s prio 5 protocol ipv6 u32 match ip6 dst %[3]s action mirred egress redirect dev %[4]s"
	if n.IFB != "" {
		node, link, side := n.Source, "lan", "ingress"
		switch n.IFB {
		case "core":
			link, side = n.sourceCore, "egress"
		case "end":
			node, link = n.End, n.endCore
		}
		n.batch(node, "ip", "link add ifb0 mtu 2000 txqueuelen 10000 up type ifb")
		n.batch(node, "tc", "qdisc add dev ifb0 root "+tbf+"\n"+redirect, link, side, "::/0", "ifb0")
	}
	if n.Redirect {
		// Nothing rewrites the frames, so the sender addresses them to the transit router.
		n.batch(n.Sender, "ip", "neighbour replace %v lladdr %v dev eth0", n.Chain.Entry.B.Addr, n.Chain.First.B.MAC)
		n.batch(n.Source, "tc", redirect, "lan", "ingress", lab.ReceiverPrefix, n.sourceCore)
	}
}

// filter adds the firewalls, NAT and the IPsec policy.
func (n *network) filter() {
	n.t.Helper()
	chains := map[*lab.Node]string{}
	chain := func(node *lab.Node, kind, hook, priority, rule string) {
		chains[node] += fmt.Sprintf("chain c%d { type %s hook %s priority %s; %s; }\n", len(chains[node]), kind, hook, priority, rule)
	}
	if n.Conntrack {
		for _, node := range []*lab.Node{n.Source, n.Transit, n.End} {
			// A router that sees only one direction of a connection takes it for invalid.
			verdict := "counter"
			if node != n.Transit && n.Mode != "direct" && !n.Redirect {
				verdict = "drop"
			}
			chain(node, "filter", "forward", "filter", "ct state invalid "+verdict)
		}
	}
	if n.SNAT {
		chain(n.Source, "nat", "postrouting", "srcnat", fmt.Sprint("ip6 daddr ", lab.ReceiverPrefix, " snat to ", n.Chain.First.A.Addr))
	}
	if n.DNAT {
		chain(n.End, "nat", "prerouting", "dstnat", fmt.Sprint("ip6 daddr ", serviceAddr, " dnat to ", n.to))
		n.to = netip.MustParseAddr(serviceAddr)
	}
	if n.Dropper != "" {
		chain(n.Transit, "filter", "forward", "filter", "ip6 nexthdr "+map[string]string{"hop-by-hop": "0", "all": "{ 0, 60 }"}[n.Dropper]+" drop")
	}
	for node, text := range chains {
		node.Run("nft", "table ip6 operator {\n"+text+"}")
	}
	if n.IPsec != "" {
		action := fmt.Sprintf("tmpl src %v dst %v proto esp mode tunnel", n.Chain.First.A.Addr, n.Chain.Second.B.Addr)
		if n.IPsec == "block" {
			action = "action block"
		}
		n.batch(n.Source, "ip", "xfrm policy add src ::/0 dst %s proto udp dport %d dir out %s", lab.ReceiverPrefix, secretPort, action)
	}
}

// startAgents starts the agents, with one flow for all the traffic.
func (n *network) startAgents() (agents []*lab.Agent) {
	n.t.Helper()
	n.Lab.Offload = cmp.Or(n.Offload, "auto")
	n.Lab.PathCheck = n.PathCheck
	queues := 1
	if n.TwoQueues {
		queues = 2
	}
	datapath := fmt.Sprintf("[datapath]\nmode = '%s'\nqueues = %d\n", cmp.Or(n.Mode, "nftables"), queues)
	border := func(core string) string {
		return datapath + fmt.Sprintf("[node]\ncore = ['%s']\nedge = ['lan']\n", core)
	}
	var flow strings.Builder
	fmt.Fprintf(&flow, "[[flow]]\nname = 'all'\nid = 7\ndst = '%s'\nsamples = 4\nreorder = %v\nscope = '%s'\n", lab.ReceiverPrefix, n.Reorder, cmp.Or(n.Scope, "hop-by-hop"))
	if n.Option != "" {
		flow.WriteString("option = 'flow-monitor'\nperiod = '1s'\n")
	}
	if n.Encap != "" {
		fmt.Fprintf(&flow, "encap = 'tunnel'\ntunnel_to = '%v'\n", n.endAddr)
	}
	agents = append(agents, n.Source.NewAgent(border(n.sourceCore)+flow.String()), n.End.NewAgent(border(n.endCore)))
	if n.TransitAgent {
		agents = append(agents, n.Transit.NewAgent(datapath))
	}
	lab.StartAll(agents...)
	return agents
}
