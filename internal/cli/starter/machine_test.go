package starter

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/altmark/altmark/internal/lab"
)

func TestInspectCopesWithLinksThatComeAndGo(t *testing.T) {
	n := lab.New(t).Host("host")
	add := func(name string) error {
		return n.Netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: name}, PeerName: name + "x"})
	}
	// With so many, a listing takes several messages.
	for i := range 40 {
		if err := add(fmt.Sprint("idle", i)); err != nil {
			t.Fatal(err)
		}
	}
	n.Run("ip", "link", "set", "idle39", "up")

	var stop atomic.Bool
	var churn sync.WaitGroup
	defer churn.Wait()
	defer stop.Store(true)
	churn.Go(func() {
		for i := 0; !stop.Load(); i++ {
			if i >= 200 {
				_ = n.Netlink.LinkDel(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: fmt.Sprint("guest", i-200)}})
			}
			_ = add(fmt.Sprint("guest", i))
		}
	})
	interrupted := 0
	lab.Eventually(t, "the kernel to interrupt some listings", func() bool {
		n.Do(func() error {
			if _, err := netlink.LinkList(); errors.Is(err, netlink.ErrDumpInterrupted) {
				interrupted++
			}
			m, err := Inspect()
			if err == nil && !slices.ContainsFunc(m.Interfaces, func(i Interface) bool { return i.Name == "idle39" }) {
				return fmt.Errorf("the interfaces are %+v", m.Interfaces)
			}
			return err
		})
		return interrupted >= 5
	})
}
