package harm_test

import (
	"fmt"
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
)

// eachEncap runs a test with the option inserted, and with a tunnel.
func eachEncap(t *testing.T, test func(t *testing.T, keys string)) {
	t.Helper()
	t.Parallel()
	t.Run("insert", func(t *testing.T) { test(t, "") })
	t.Run("tunnel", func(t *testing.T) { test(t, viaTunnel) })
}

func TestStatefulFirewallSeesTheRealInterfaces(t *testing.T) {
	eachEncap(t, func(t *testing.T, keys string) {
		r := newRig(t, lab.ChainOptions{})
		const firewall = `table ip6 operator {
			counter passed {}
			counter refused {}
			counter strays {}
			chain forward {
				type filter hook forward priority filter; policy drop;
				iifname %[1]s oifname %[2]s ip6 nexthdr udp udp dport 5004 counter name passed accept
				iifname %[1]s oifname %[2]s ip6 nexthdr tcp ct state new,established accept
				iifname %[2]s oifname %[1]s ip6 nexthdr tcp ct state established accept
				udp dport %[3]d counter name refused drop
				udp dport 5005 accept
				counter name strays
			}
		}`
		r.Source.Run("nft", fmt.Sprintf(firewall, "lan", "wan", 5006))
		r.End.Run("nft", fmt.Sprintf(firewall, "wan", "lan", 5005))
		r.end = r.End.Agent("[[flow]]\nname = 'back'\nproto = 'tcp'\n")
		r.source = r.Source.Agent(wholeFlow + keys)

		closed := r.Receiver.UDPSink(5005)
		r.Sender.SendUDP(lab.UDP{To: closed.Addr, Count: 10}).Wait()
		sent := r.deliver(r.Receiver.UDPSink(port))
		wantCount(t, r.end, ended, sent+10)
		r.Sender.SendTCP(lab.TCP{To: r.Receiver, Bytes: 1 << 20}).Wait()
		for _, n := range []*lab.Node{r.Source, r.End} {
			if passed, strays := nftCounter(t, n, "passed"), nftCounter(t, n, "strays"); passed != sent || strays != 0 {
				t.Errorf("the firewall of %s passed %d of %d, and had no rule for %d", n.Name, passed, sent, strays)
			}
		}
		if refused := nftCounter(t, r.End, "refused"); refused != 10 || closed.Stats().Packets != 0 {
			t.Errorf("the closed port: %d refused, %d received", refused, closed.Stats().Packets)
		}
	})
}

// Full-size segments need a Packet Too Big to find its way back through the translation.
func TestNAT66(t *testing.T) {
	t.Parallel()
	for _, further := range []int{1500, 1400} {
		t.Run(fmt.Sprint(further), func(t *testing.T) {
			r := newRig(t, lab.ChainOptions{CoreMTU: 1500})
			r.Second.SetMTU(further)
			r.Source.Run("nft", "table ip6 operator { chain c { type nat hook postrouting priority srcnat; oifname wan masquerade; }; }")
			r.End.Run("nft", "table ip6 operator { chain c { type nat hook prerouting priority dstnat; udp dport 5004 dnat to "+lab.ReceiverAddr+"; }; }")
			// A flow matches a packet as it is on the core link.
			r.source, r.end = r.Source.Agent("[[flow]]\nname = 'out'\nsrc = '"+sourceAddr+"/128'\n"), r.End.Agent("[[flow]]\nname = 'back'\nproto = 'tcp'\n")

			sink := r.Receiver.UDPSink(port)
			sink.Addr = netip.AddrPortFrom(netip.MustParseAddr(endAddr), port)
			wantCount(t, r.end, ended, r.deliver(sink))

			core := arrivals(r.First.In)
			r.Sender.SendTCP(lab.TCP{To: r.Receiver, Bytes: 1 << 20, Rate: 10 << 20}).Wait()
			if all := core.Stop(); countMarked(all) < len(all)*3/4 || ended(r.source.Status()) == 0 {
				t.Errorf("%d of %d segments were marked, and %d answers", countMarked(all), len(all), ended(r.source.Status()))
			}
		})
	}
}

func TestMarkAndPriorityChooseTheClass(t *testing.T) {
	eachEncap(t, func(t *testing.T, keys string) {
		r := newRig(t, lab.ChainOptions{})
		// The source's marks are set before its loop, and the end's after.
		for n, dev := range map[*lab.Node]string{r.Source: "wan", r.End: "lan"} {
			n.Run("nft", `table ip6 operator { chain c { type filter hook forward priority mangle;
				udp dport 5004 meta mark set 0x10010; udp dport 5005 meta priority set "1:20"; }; }`)
			run(t, n, "tc qdisc add dev "+dev+" root handle 1: htb default 30")
			for _, class := range []string{"1:10", "1:20", "1:30"} {
				run(t, n, "tc class add dev "+dev+" parent 1: classid "+class+" htb rate 1gbit quantum 1600")
			}
			// The mark is the class. Not every kernel has the fw classifier.
			n.Run("tc", "filter", "add", "dev", dev, "parent", "1:", "bpf", "bytecode", "2,32 0 0 4294963220,22 0 0 0")
		}
		r.start("", udpFlow+keys)
		byMark, byPriority := r.Receiver.UDPSink(port), r.Receiver.UDPSink(port+1)
		want := map[string]uint64{"1:10": r.deliver(byMark) + r.deliver(byMark), "1:20": r.deliver(byPriority)}
		wantCount(t, r.end, ended, want["1:10"]+want["1:20"])
		for n, dev := range map[*lab.Node]string{r.Source: "wan", r.End: "lan"} {
			for class, packets := range want {
				if got := number(t, `(\d+) pkt`, n.Run("tc", "-s", "class", "show", "dev", dev, "classid", class)); got != packets {
					t.Errorf("class %s of %s has %d packets, want %d", class, n.Name, got, packets)
				}
			}
		}
	})
}

// Packets that wait in a slow class hold the agent's buffers.
func TestASlowClassHoldsUpNoOther(t *testing.T) {
	r := newRig(t, lab.ChainOptions{Probe: true})
	run(t, r.Source, `
		tc qdisc add dev wan root handle 1: htb default 20
		tc class add dev wan parent 1: classid 1:10 htb rate 8kbit quantum 1600
		tc class add dev wan parent 1: classid 1:20 htb rate 1gbit quantum 1600
		tc qdisc add dev wan parent 1:10 pfifo limit 20000`)
	r.start("[datapath]\nqueues = 1\nframes = 1024\n", udpFlow)
	r.Sender.SendUDP(lab.UDP{
		To: r.Receiver.UDPSink(port + 1).Addr, Count: 3000, Rate: 20000,
		Prepare: func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, 0x10010) },
	}).Wait()
	sink := r.Receiver.UDPSink(port)
	sent := r.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: 100}).Wait()
	if got := sink.Wait(sent.Packets); got.Packets != sent.Packets {
		t.Errorf("the fast class delivered %+v of %d", got, sent.Packets)
	}
}
