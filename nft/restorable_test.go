package nft

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"github.com/altmark/altmark/internal/lab"
)

func randomMatch(r *rand.Rand) (m Match) {
	for _, p := range []*netip.Prefix{&m.Src, &m.Dst} {
		if r.IntN(3) > 0 {
			*p = netip.PrefixFrom(netip.MustParseAddr("2001:db8:abcd:ef01:2345:6789:abcd:ef01"), []int{8, 32, 44, 64, 127, 128}[r.IntN(6)]).Masked()
		}
	}
	some := func(limit int) Range {
		lo := uint16(r.IntN(limit))
		return []Range{{}, Only(lo), Between(lo/2, lo)}[r.IntN(3)]
	}
	m.DSCP = some(64)
	switch r.IntN(4) {
	case 0:
		m.Proto = Only([]uint16{0, 4, 41, 47, 50, 51, 58, 200}[r.IntN(8)])
	case 1, 2:
		m.Proto = Only([]uint16{6, 17, 33, 132, 136}[r.IntN(5)])
		fallthrough
	default:
		m.SrcPort, m.DstPort = some(65536), some(65536)
	}
	return m
}

func TestASavedRulesetLoadsWhateverTheMatches(t *testing.T) {
	l := lab.New(t)
	n := l.Host("host")
	link := l.Link(n, l.Host("peer"), lab.LinkOptions{NameA: "wan"})
	var table *Table
	n.Do(func() (err error) { table, err = OpenRestorable(); return err })
	defer table.Close()
	if err := n.Try(func() error { _, err := Open(); return err }); !errors.Is(err, ErrOwned) {
		t.Errorf("Open beside it: %v", err)
	}
	r := rand.New(rand.NewPCG(1, 2))
	for range 40 {
		matches := make([]Match, []int{1, 3, 20, 100}[r.IntN(4)])
		for i := range matches {
			matches[i] = randomMatch(r)
		}
		if err := table.Apply([]Interface{{"wan", link.A.Index}}, matches, link.A.Index); err != nil {
			t.Fatal(err)
		}
		saved := n.Run("nft", "list ruleset")
		n.Run("nft", "-f", l.WriteFile("saved.nft", "flush ruleset\n"+saved))
		if now := n.Run("nft", "list ruleset"); now != saved || !strings.Contains(saved, "fwd to") {
			t.Fatalf("the ruleset was\n%s\nand is now\n%s", saved, now)
		}
	}
}
