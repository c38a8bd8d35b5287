package harm_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/lab"
)

func shapeBy(link, side string) string {
	return fmt.Sprintf(`
		ip link add ifb0 mtu 1600 up type ifb
		tc qdisc add dev ifb0 root pfifo limit 5000
		tc qdisc add dev %[1]s clsact
		tc filter add dev %[1]s %[2]s prio 5 protocol ipv6 u32 match u32 0 0 action mirred egress redirect dev ifb0`, link, side)
}

// The egress hook of nftables sees no packet that tc has redirected.
func TestRedirectedTrafficIsMeasured(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(*rig){
		"from the edge to the core": func(r *rig) {
			run(r.t, r.Sender, "ip -6 neigh replace "+r.Entry.B.Addr.String()+" lladdr "+r.First.B.MAC.String()+" dev eth0")
			run(r.t, r.Source, `
				tc qdisc add dev lan clsact
				tc filter add dev lan ingress protocol ipv6 u32 match ip6 dst `+lab.ReceiverPrefix+` action mirred egress redirect dev wan`)
		},
		"shaped on arrival": func(r *rig) {
			run(r.t, r.Source, shapeBy("lan", "ingress"))
			run(r.t, r.Transit, shapeBy("west", "ingress"))
			run(r.t, r.End, shapeBy("wan", "ingress"))
		},
		"shaped on leaving": func(r *rig) {
			run(r.t, r.Source, shapeBy("wan", "egress"))
			run(r.t, r.Transit, shapeBy("east", "egress"))
		},
	} {
		for _, offload := range []string{"false", "true"} {
			t.Run(name+", offload "+offload, func(t *testing.T) {
				r := newRig(t, lab.ChainOptions{})
				r.Offload = offload
				prepare(r)
				r.measure("", udpFlow)
				// These are steered, match no flow in the end, and must not go round again.
				fragments := r.Receiver.UDPSink(6000)
				r.Sender.SendUDP(lab.UDP{To: fragments.Addr, Count: 5, Size: 3000}).Wait()
				wantIntact(t, fragments, 5)
				sink := r.Receiver.UDPSink(port)
				r.Second.Drop(lab.Loss{Every: 10})
				r.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: 200, Burst: 16}).Wait()
				r.wantExact(200, 20)
				wantIntact(t, sink, 180)
				wantCount(t, r.source, marked, 200)
				wantCount(t, r.source, func(s health.Status) uint64 { return s.Counters.Unmatched }, 15)
			})
		}
	}
}

const savedFirewall = "table inet firewall { chain in { type filter hook input priority 0; tcp dport 23 drop; }; }"

// restore loads a saved ruleset in a node, and expects the firewall back.
func restore(t *testing.T, n *lab.Node, file string) {
	t.Helper()
	n.Run("nft", "flush ruleset")
	n.Run("nft", "-f", file)
	if rules := n.Run("nft", "list table inet firewall"); !strings.Contains(rules, "dport 23 drop") {
		t.Errorf("the firewall is now:\n%s", rules)
	}
}

func TestASavedFirewallLoads(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	run(t, r.Source, "ip link add late up type bridge")
	r.Source.Run("nft", savedFirewall)
	r.source = r.Source.Agent("[node]\ncore = ['wan', 'late']\nedge = ['lan']\n" + udpFlow)
	saved := r.Source.Run("nft", "list ruleset")
	file := r.WriteFile("saved.nft", "flush ruleset\n"+saved)
	sink := r.Receiver.UDPSink(port)
	restore(t, r.Source, file)
	r.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: 100, Rate: 2000, Burst: 16}).Wait()
	if got := sink.Wait(100); got.WithOptions != 100 {
		t.Errorf("after the restore, the receiver has %+v", got)
	}
	if now := r.Source.Run("nft", "list ruleset"); strings.Count(now, "table ") != strings.Count(saved, "table ") {
		t.Errorf("the ruleset was\n%s\nand is now\n%s", saved, now)
	}

	// At boot, there is neither a pipe nor a bridge.
	r.source.Stop()
	run(t, r.Source, "ip link del late")
	restore(t, r.Source, file)
	if tables := r.Source.Run("nft", "list tables"); tables != "table inet firewall\n" {
		t.Errorf("the tables are:\n%s", tables)
	}
	// The copy lasts until nft exits. Without its owner it stays, and must steer nothing.
	restore(t, r.Source, r.WriteFile("kept.nft", strings.ReplaceAll(saved, "flags owner", "")))
	r.deliver(sink)
}
