// Package cards_test runs agents over the kernel's real drivers, and over what
// the host's kernel may lack: a bond, a VRF, ESP and a flowtable.
//
// An agent takes long to start in the virtual machine, so three serve for all.
// Each way has its own hosts and links through the same three routers:
//
//	west host ──── Left ════ Middle ════ Right ──── east host
//	              direct     drops      default
//
// Traffic goes both ways, so each mode is a source and an end on each way.
package cards_test

import (
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
)

const (
	coreMTU = 1600
	// veth stands for a link without cards, which hands over a host's aggregates whole.
	veth lab.Card = ""
)

// way is one path between two hosts.
type way struct {
	name       string
	edge, core lab.Card
	bonded     bool
	// table is that of the way's VRF on the three routers, or 0.
	table int

	west, east *lab.Node
	// links are the west edge, the two core links and the east edge. They point east.
	links [4]*lab.Link
}

type network struct {
	*lab.Lab
	t                   *testing.T
	left, middle, right *lab.Node
}

func newNetwork(t *testing.T, ways []*way) *network {
	t.Helper()
	l := lab.New(t)
	l.Period = 2 * time.Second
	n := &network{Lab: l, t: t, left: l.Router("left"), middle: l.Router("middle"), right: l.Router("right")}
	var joins []func()
	for _, w := range ways {
		w.west, w.east = l.Host(w.name+"-west"), l.Host(w.name+"-east")
		nodes := []*lab.Node{w.west, n.left, n.middle, n.right, w.east}
		for k := range w.links {
			a, b := nodes[k], nodes[k+1]
			card, o := w.edge, lab.LinkOptions{NameA: w.name + "-e", NameB: w.name + "-w"}
			isCore := k == 1 || k == 2
			if isCore {
				card, o.MTU = w.core, coreMTU
			}
			if card == veth {
				w.links[k] = l.Link(a, b, o)
				continue
			}
			connect := l.Cards
			if isCore && w.bonded {
				connect = n.bonds
			}
			endA, endB := connect(card, a, b, o)
			joins = append(joins, func() { w.links[k] = l.Join(endA, endB, "") })
		}
	}
	for _, join := range joins {
		join()
	}
	for _, w := range ways {
		n.route(w)
		for _, host := range []*lab.Node{w.west, w.east} {
			// A window that fits every queue on the way lets TCP lose nothing by itself.
			host.Sysctl("net.ipv4.tcp_rmem", "4096 131072 131072")
		}
	}
	return n
}

func (n *network) must(err error) {
	n.t.Helper()
	if err != nil {
		n.t.Fatal(err)
	}
}

// favourSoftirqs lets the virtual machine's kernel finish with a packet before any process runs. The lab favours
// its agents, which on one processor would starve the thread that brings them their packets, and so spoil periods.
func (n *network) favourSoftirqs() {
	n.t.Helper()
	names, err := filepath.Glob("/proc/[0-9]*/comm")
	n.must(err)
	for _, path := range names {
		if name, _ := os.ReadFile(path); string(name) == "ksoftirqd/0\n" { // A process may have just ended.
			pid, err := strconv.Atoi(filepath.Base(filepath.Dir(path)))
			n.must(err)
			n.must(unix.SchedSetAttr(pid, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1}, 0))
			n.t.Cleanup(func() { n.must(unix.SchedSetAttr(pid, &unix.SchedAttr{Policy: unix.SCHED_NORMAL}, 0)) })
			return
		}
	}
	n.t.Fatal("there is no ksoftirqd")
}

func device(i *lab.Iface) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: i.Index}}
}

// bonds is [lab.Lab.Cards] for two bonds of two cards each, which share the connections out by their ports.
func (n *network) bonds(card lab.Card, a, b *lab.Node, o lab.LinkOptions) (*lab.Iface, *lab.Iface) {
	n.t.Helper()
	var ports [2][]*lab.Iface
	for _, suffix := range []string{"0", "1"} {
		portA, portB := n.Cards(card, a, b, lab.LinkOptions{NameA: o.NameA + suffix, NameB: o.NameB + suffix})
		ports[0], ports[1] = append(ports[0], portA), append(ports[1], portB)
	}
	bond := func(node *lab.Node, name string, ports []*lab.Iface) *lab.Iface {
		attrs := netlink.NewLinkAttrs()
		attrs.Name, attrs.MTU = name, o.MTU
		master := netlink.NewLinkBond(attrs)
		master.Mode, master.XmitHashPolicy = netlink.BOND_MODE_BALANCE_XOR, netlink.BOND_XMIT_HASH_POLICY_LAYER3_4
		n.must(node.Netlink.LinkAdd(master))
		for _, port := range ports {
			port.Down()
			n.must(node.Netlink.LinkSetMaster(device(port), master))
		}
		n.must(node.Netlink.LinkSetUp(master))
		return node.Iface(name)
	}
	return bond(a, o.NameA, ports[0]), bond(b, o.NameB, ports[1])
}

// route lets every node of a way reach each of its links.
func (n *network) route(w *way) {
	n.t.Helper()
	w.west.Route("::/0", w.links[0].B)
	w.east.Route("::/0", w.links[3].A)
	if w.table != 0 {
		n.enterVRFs(w)
	}
	for k := range 3 {
		for j, to := range w.links {
			hop := w.links[k+1]
			if j == k || j == k+1 {
				continue
			} else if j < k {
				hop = w.links[k].Reverse()
			}
			n.must(hop.A.Node.Netlink.RouteAdd(&netlink.Route{
				Dst:       &net.IPNet{IP: to.A.Prefix.Addr().AsSlice(), Mask: net.CIDRMask(64, 128)},
				LinkIndex: hop.A.Index, Gw: hop.B.Addr.AsSlice(), Table: w.table,
			}))
		}
	}
}

// enterVRFs puts a way's interfaces in a VRF on each router. The main tables then know nothing of it.
func (n *network) enterVRFs(w *way) {
	n.t.Helper()
	for k, router := range []*lab.Node{n.left, n.middle, n.right} {
		attrs := netlink.NewLinkAttrs()
		attrs.Name, attrs.Flags = w.name, net.FlagUp
		vrf := &netlink.Vrf{LinkAttrs: attrs, Table: uint32(w.table)}
		n.must(router.Netlink.LinkAdd(vrf))
		for _, i := range []*lab.Iface{w.links[k].B, w.links[k+1].A} {
			n.must(router.Netlink.LinkSetMaster(device(i), vrf))
			i.Up()
		}
	}
}

// addFlowtables gives a way's connections to a flowtable on both borders.
func (n *network) addFlowtables(w *way) {
	n.t.Helper()
	for _, border := range []*lab.Node{n.left, n.right} {
		border.Run("nft", fmt.Sprintf(`table inet fast {
			flowtable f { hook ingress priority 0; devices = { %[1]s-w, %[1]s-e }; }
			chain c { type filter hook forward priority 10; iifname "%[1]s-*" meta l4proto { tcp, udp } flow add @f; }
		}`, w.name))
	}
}

// encrypt prepares an ESP tunnel between the borders, and returns a function that sends a way's traffic
// through it. The keys come early, since the kernel holds up every process while it loads the ciphers.
func (n *network) encrypt(w *way) (begin func()) {
	n.t.Helper()
	files := map[*lab.Node]string{}
	for _, border := range []*lab.Node{n.left, n.right} {
		var states, policies strings.Builder
		for k, c := range w.courses() {
			tunnel := fmt.Sprintf("src %v dst %v proto esp", c.links[1].A.Addr, c.links[2].B.Addr)
			fmt.Fprintf(&states, "xfrm state add %s spi %d mode tunnel aead rfc4106(gcm(aes)) 0x%040x 128\n", tunnel, 256+k, 1+k)
			direction := "fwd"
			if border == c.source {
				direction = "out"
			}
			fmt.Fprintf(&policies, "xfrm policy add src %v dst %v dir %s tmpl %s mode tunnel\n", c.links[0].A.Prefix, c.links[3].B.Prefix, direction, tunnel)
		}
		border.Run("ip", "-batch", n.WriteFile("states", states.String()))
		files[border] = n.WriteFile("policies-"+border.Name, policies.String())
	}
	return func() {
		for border, file := range files {
			border.Run("ip", "-batch", file)
		}
	}
}

// course is one direction of a way.
type course struct {
	*way
	sender, source, end, receiver *lab.Node
	// links point from the sender to the receiver.
	links [4]*lab.Link
}

func (w *way) courses() [2]course {
	along := func(k ...*lab.Link) course {
		return course{w, k[0].A.Node, k[0].B.Node, k[3].A.Node, k[3].B.Node, [4]*lab.Link(k)}
	}
	k := w.links
	return [2]course{along(k[:]...), along(k[3].Reverse(), k[2].Reverse(), k[1].Reverse(), k[0].Reverse())}
}

func (c course) String() string { return c.name + " from " + c.source.Name }

// key names the course's flows and counters.
func (c course) key() string { return c.name + "_" + c.source.Name }

func (c course) to() netip.Addr { return c.links[3].B.Addr }

// nftCounters returns the packets of each of a node's named counters.
func (n *network) nftCounters(node *lab.Node) map[string]uint64 {
	n.t.Helper()
	var list struct {
		Nftables []struct {
			Counter struct {
				Name    string
				Packets uint64
			}
		}
	}
	n.must(json.Unmarshal([]byte(node.Run("nft", "-j", "list counters")), &list))
	counters := map[string]uint64{}
	for _, item := range list.Nftables {
		counters[item.Counter.Name] = item.Counter.Packets
	}
	return counters
}
