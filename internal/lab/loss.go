package lab

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Loss says which packets to drop. ICMP is dropped only if Proto asks, and a check of a tunnel never.
type Loss struct {
	// Rate is the chance for each packet: 0 drops none, and 1 cuts the link.
	Rate float64
	// Every, instead of Rate, drops the first packet and each Every'th after it.
	Every uint32
	// Proto and Port, if set, are the upper-layer protocol and the destination
	// port, behind any extension headers.
	Proto uint8
	Port  uint16
	// IPv4 drops that version instead of IPv6.
	IPv4 bool
	// Over, if set, spares the packets of up to so many bytes, such as a VPN's handshakes and an agent's checks.
	Over uint32
}

// Dropper is an nftables rule that drops packets, and counts them.
type Dropper struct {
	hook    *hook
	counter *nftables.Chain
}

// Drop starts to lose packets on their way from A to B. Several droppers may
// share a link, and each counts only its own. Loss comes before delay.
func (k *Link) Drop(loss Loss) *Dropper {
	k.A.Node.t.Helper()
	d := &Dropper{hook: k.newHook(0)}
	// In the IPv6 tunnel, and in Geneve over each version with each size of option.
	d.hook.spared = []uint32{48, 52, 60, 88, 72, 80, 108}
	// The counter has a chain to itself, so that it outlives a change of rule.
	d.hook.apply(func(c *nftables.Conn) {
		d.counter = c.AddChain(&nftables.Chain{Table: d.hook.chain.Table, Name: "lose"})
		c.AddRule(&nftables.Rule{Table: d.counter.Table, Chain: d.counter, Exprs: []expr.Any{
			&expr.Counter{}, &expr.Verdict{Kind: expr.VerdictDrop},
		}})
	})
	d.Set(loss)
	return d
}

// Set changes the rule in one step, and keeps the counter. Loss{} ends the loss.
func (d *Dropper) Set(loss Loss) {
	d.hook.node.t.Helper()
	var rule []expr.Any
	toBigEndian := &expr.Byteorder{SourceRegister: 1, DestRegister: 1, Op: expr.ByteorderHton, Len: 4, Size: 4}
	match := func(load expr.Any, op expr.CmpOp, value []byte) {
		rule = append(rule, load, &expr.Cmp{Op: op, Register: 1, Data: value})
	}
	version, icmp := uint16(unix.ETH_P_IPV6), uint8(unix.IPPROTO_ICMPV6)
	if loss.IPv4 {
		version, icmp = unix.ETH_P_IP, unix.IPPROTO_ICMP
	}
	match(&expr.Meta{Key: expr.MetaKeyPROTOCOL, Register: 1}, expr.CmpOpEq, binary.BigEndian.AppendUint16(nil, version))
	if proto := (&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: 1}); loss.Proto != 0 {
		match(proto, expr.CmpOpEq, []byte{loss.Proto})
	} else {
		match(proto, expr.CmpOpNeq, []byte{icmp})
	}
	if loss.Port != 0 {
		port := &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2}
		match(port, expr.CmpOpEq, binary.BigEndian.AppendUint16(nil, loss.Port))
	}
	if loss.Over != 0 {
		rule = append(rule, &expr.Meta{Key: expr.MetaKeyLEN, Register: 1})
		match(toBigEndian, expr.CmpOpGt, binary.BigEndian.AppendUint32(nil, loss.Over))
	}
	if loss.Every != 0 {
		match(&expr.Numgen{Register: 1, Type: unix.NFT_NG_INCREMENTAL, Modulus: loss.Every}, expr.CmpOpEq, make([]byte, 4))
	} else {
		const scale = 1_000_000
		rule = append(rule, &expr.Numgen{Register: 1, Type: unix.NFT_NG_RANDOM, Modulus: scale})
		match(toBigEndian, expr.CmpOpLt, binary.BigEndian.AppendUint32(nil, uint32(math.Round(loss.Rate*scale))))
	}
	d.hook.setRule(append(rule, &expr.Verdict{Kind: expr.VerdictGoto, Chain: d.counter.Name})...)
}

// Packets returns the kernel's count of dropped packets, in the type of a result's Lost.
// An unmarked GSO aggregate counts as one.
func (d *Dropper) Packets() int64 {
	d.hook.node.t.Helper()
	return int64(d.read().Packets)
}

// Octets returns the sum of the dropped packets' IPv6 lengths.
func (d *Dropper) Octets() int64 {
	d.hook.node.t.Helper()
	return int64(d.read().Bytes)
}

func (d *Dropper) read() *expr.Counter {
	t := d.hook.node.t
	t.Helper()
	rules, err := d.hook.conn.GetRules(d.counter.Table, d.counter)
	check(t, err, "read the loss counter")
	return rules[0].Exprs[0].(*expr.Counter)
}

// hook is a chain, in a table of its own, that sees what enters a wire from one side.
type hook struct {
	spared []uint32 // the places in the upper layer where a check's data may begin
	node   *Node
	conn   *nftables.Conn
	chain  *nftables.Chain
}

func (k *Link) newHook(priority nftables.ChainPriority) *hook {
	t := k.A.Node.t
	t.Helper()
	if k.In == nil {
		t.Fatalf("the link from %v to %v needs LinkOptions.Wire for loss or delay", k.A, k.B)
	}
	// Closing a netfilter socket waits for the kernel to settle, so one is kept.
	conn, err := nftables.New(nftables.WithNetNSFd(k.In.Node.Fd()), nftables.AsLasting())
	check(t, err, "open nftables")
	t.Cleanup(func() { _ = conn.CloseLasting() })
	h := &hook{node: k.In.Node, conn: conn}
	k.hooks++
	h.apply(func(c *nftables.Conn) {
		table := c.AddTable(&nftables.Table{Family: nftables.TableFamilyNetdev, Name: fmt.Sprint(k.In.Name, "_", k.hooks)})
		h.chain = c.AddChain(&nftables.Chain{
			Table: table, Name: "in", Type: nftables.ChainTypeFilter,
			Hooknum: nftables.ChainHookIngress, Priority: &priority, Device: k.In.Name,
		})
	})
	return h
}

func (h *hook) apply(change func(*nftables.Conn)) {
	h.node.t.Helper()
	change(h.conn)
	check(h.node.t, h.conn.Flush(), "change the nftables rules of "+h.node.Name)
}

func (h *hook) setRule(rule ...expr.Any) {
	h.node.t.Helper()
	h.apply(func(c *nftables.Conn) {
		c.FlushChain(h.chain)
		for _, at := range h.spared {
			c.AddRule(&nftables.Rule{Table: h.chain.Table, Chain: h.chain, Exprs: []expr.Any{
				&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: at, Len: 8},
				&expr.Cmp{Register: 1, Data: []byte("altmark?")}, &expr.Verdict{Kind: expr.VerdictAccept},
			}})
		}
		c.AddRule(&nftables.Rule{Table: h.chain.Table, Chain: h.chain, Exprs: rule})
	})
}
