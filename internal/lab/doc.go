// Package lab builds IPv6 networks out of namespaces, runs altmark in them,
// sends traffic, and harms it in known ways. The demo and the namespace tests
// share it. It needs root, and no other program.
//
// Nothing here returns an error: a call that fails ends the test through [T],
// and everything is cleaned up when the test ends. The namespaces have no
// names, and programs die with this process, so any number of labs can run at once.
//
// # The chain
//
// Most tests need only [NewChain]:
//
//	Sender ──── Source ══First══ Transit ══Second══ End ──── Receiver
//	     eth0 lan  1  wan     west  2  east      wan 3 lan  eth0
//	2001:db8:1::1                                        2001:db8:2::2
//
//	c := lab.NewChain(t, lab.ChainOptions{Period: 500 * time.Millisecond})
//	col := c.Collector("")
//	c.StartAgents(`
//	    [[flow]]
//	    name = "voice"
//	    id = 7
//	    dport = 5004
//	    proto = "udp"`)
//	loss := c.First.Drop(lab.Loss{Rate: 0.01})
//	c.Second.Delay(lab.Delay{Delay: 5 * time.Millisecond})
//	sink := c.Receiver.UDPSink(5004)
//	c.WaitWhole()
//	sent := c.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: 5000, Rate: 2000}).Wait()
//	total := lab.Sum(col.WaitSent(7, sent.Packets))
//	// total.Lost == loss.Packets(), and sink.Stats().Packets == total.Received
//
// # Other topologies
//
//	l := lab.New(t)
//	a, r, b := l.Host("a"), l.Router("r"), l.Host("b")
//	l.Link(a, r, lab.LinkOptions{})
//	link := l.Link(r, b, lab.LinkOptions{MTU: 9000, Wire: true})
//	l.AutoRoute() // shortest paths, with ECMP; or [Node.Route]
//
// [NewSites] is the chain with WireGuard over its core links, and a [Trial] measures through it.
// [Lab.Bridge] joins several nodes. [Node.Netlink], [Node.Sysctl], [Node.Do]
// and [Node.Run] reach whatever else the kernel has.
//
// # Agents and collectors
//
// [Node.Agent] and [Lab.Collector] take TOML, fill in the keys that it leaves
// out, and return at the word "ready". Start the collector first: agents then
// report to it over a management network, which no loss or delay touches.
// A failed test shows the end of every program's log.
//
// # Truths
//
// [Link.Drop] and [Link.Delay] act inside a link's wire: a namespace between
// its ends, after the upstream node has counted a packet and before the
// downstream one has. [Iface.Capture] on [Link.In] and [Link.Out] shows both
// sides. Rules on an agent's own node are no substitute: its tc ingress runs
// before nftables, and the packets that it returns skip netdev egress hooks.
//
// # The virtual machine
//
// A test named TestVM… that begins with [NeedVM] runs on Debian's kernel, by
// `make test-vm`. It has netem, SRv6, VLANs and multicast routing, and is
// about twenty times slower.
package lab
