package links

import (
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/lab"
)

func TestOnlyChangesOfRelatedLinksAreUrgent(t *testing.T) {
	n := lab.New(t).Router("node")
	n.Run("sh", "-ec", "ip link add wan type veth peer far; ip link add lan type bridge; ip link add br0 up type bridge; ip link set wan master br0")
	node := &config.Node{Core: []string{"wan", "late"}, Edge: []string{"lan"}}
	for _, step := range []struct {
		command string
		urgent  bool
	}{
		{"add c1 type veth peer c2", false},
		{"set c1 master lan", true}, // the bridge takes the port's address
		{"set c1 up", false},
		{"add m0 link c2 type macvlan", false},
		{"del m0", false},
		{"set c2 master br0", true},
		{"add m1 link br0 type macvlan", true},
		{"add late type veth peer c3", true},
		{"add altmark0 type veth peer c4", true},
		{"set wan mtu 1400", true},
		{"set wan name renamed", true},
	} {
		var w *watcher
		n.Do(func() error {
			links, err := List(nil, nil)
			if err != nil {
				return err
			}
			// The kernel puts off the news of a carrier, which could then pass for this step's. Asking for a link sends it now.
			for _, l := range links {
				if _, err := netlink.LinkByIndex(l.Attrs().Index); err != nil {
					return err
				}
			}
			found, _ := findInterfaces(node, links)
			if w, err = newWatcher(); err == nil {
				w.setConcern(newConcern(node, newTopology(found, links)))
			}
			return err
		})
		n.Run("sh", "-c", "ip link "+step.command)
		if urgent := w.changed(); urgent != step.urgent || !urgent && !w.passedOver() {
			t.Errorf("%q is urgent: %v", step.command, urgent)
		}
		_ = w.conn.Close()
	}
}
