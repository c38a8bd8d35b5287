package lab

import (
	"bytes"
	"cmp"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Card is a model of network card that the virtual machine emulates, by the name of its driver.
type Card string

// The virtual machine has these cards.
const (
	Virtio Card = "virtio_net"
	E1000e Card = "e1000e"
	Igb    Card = "igb"
)

// CardPair is two cards that are joined back to back.
type CardPair struct {
	Card Card
	MACs [2]net.HardwareAddr
}

// CardPairs lists the virtual machine's cards.
func CardPairs() (pairs []CardPair) {
	for n, card := range slices.Concat(slices.Repeat([]Card{Virtio}, 18), slices.Repeat([]Card{E1000e}, 4), slices.Repeat([]Card{Igb}, 4)) {
		pairs = append(pairs, CardPair{card, [2]net.HardwareAddr{{2, 0xca, 0, 0, byte(n), 1}, {2, 0xca, 0, 0, byte(n), 2}}})
	}
	return pairs
}

// spareCards are the pairs that no lab has taken. None comes back: a lab leaves
// its settings on a card, and the kernel returns it to the machine only some time later.
var spareCards = struct {
	sync.Mutex
	pairs []CardPair
}{pairs: CardPairs()}

func takeCards(card Card) (pair CardPair, ok bool) {
	spareCards.Lock()
	defer spareCards.Unlock()
	k := slices.IndexFunc(spareCards.pairs, func(p CardPair) bool { return p.Card == card })
	if k < 0 {
		return pair, false
	}
	pair = spareCards.pairs[k]
	spareCards.pairs = slices.Delete(spareCards.pairs, k, k+1)
	return pair, true
}

// Cards gives two nodes the ends of a pair of the virtual machine's cards, with the options'
// names and MTU. A card takes seconds to find its carrier, so [Lab.Join] does the waiting.
func (l *Lab) Cards(card Card, a, b *Node, o LinkOptions) (*Iface, *Iface) {
	l.t.Helper()
	if !InVM() {
		l.t.Fatalf("only the virtual machine has %s cards", card)
	}
	pair, ok := takeCards(card)
	if !ok {
		l.t.Fatalf("the virtual machine has no more %s cards: add some to CardPairs", card)
	}
	// The drivers are loaded late, so that tests without cards do not wait for them.
	if _, err := os.Stat("/sys/module/" + string(card)); err != nil {
		a.Run("modprobe", "-C", "/dev/null", "-d", filepath.Join(Root(l.t), ".cache", "root"), string(card))
	}
	return a.takeCard(pair.MACs[0], cmp.Or(o.NameA, a.freeName(b.Name)), o.MTU),
		b.takeCard(pair.MACs[1], cmp.Or(o.NameB, b.freeName(a.Name)), o.MTU)
}

// takeCard moves a card from the machine's own namespace into the node.
func (n *Node) takeCard(mac net.HardwareAddr, name string, mtu int) *Iface {
	n.t.Helper()
	var card netlink.Link
	Eventually(n.t, "the card "+mac.String(), func() bool {
		links, _ := netlink.LinkList() // A list that a change interrupts is asked for again.
		k := slices.IndexFunc(links, func(l netlink.Link) bool { return bytes.Equal(l.Attrs().HardwareAddr, mac) })
		if k >= 0 {
			card = links[k]
		}
		return k >= 0
	})
	check(n.t, netlink.LinkSetNsFd(card, n.Fd()), "move a card to "+n.Name)
	moved := n.Iface(card.Attrs().Name)
	moved.check(n.Netlink.LinkSetName(moved.link(), name), "rename")
	moved.Name = name
	moved.SetMTU(cmp.Or(mtu, 1500))
	moved.check(n.Netlink.LinkSetUp(moved.link()), "bring up")
	return moved
}

// Join makes a link, without a wire, of two interfaces that are up and reach each other,
// such as two cards or two bonds. The prefix is that of [LinkOptions].
func (l *Lab) Join(a, b *Iface, prefix string) *Link {
	l.t.Helper()
	a.waitUp()
	b.waitUp()
	k := &Link{A: a, B: b}
	k.reverse = &Link{A: b, B: a, reverse: k}
	l.subnet(prefix, a, b)
	return k
}

// WaitCarrier waits until the interface can send, as after its driver has reset the card.
func (i *Iface) WaitCarrier() {
	i.Node.t.Helper()
	Eventually(i.Node.t, i.String()+" to have a carrier", func() bool {
		a := i.Attrs()
		return a.RawFlags&unix.IFF_LOWER_UP != 0 && a.RawFlags&unix.IFF_RUNNING != 0
	})
}
