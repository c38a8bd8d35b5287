package ipv4

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

func TestDeadFirstLink(t *testing.T) {
	t.Parallel()
	silence := func(n *network) {
		n.first.B.Node.Run("ip", "link", "set", n.first.B.Name, "arp", "off")
		n.source.Run("ip", "neighbour", "del", n.first.B.Addr.String(), "dev", "wan")
	}
	unroute := func(n *network) { n.source.Run("ip", "route", "del", receivers) }
	for name, test := range map[string]struct {
		local  bool // the source is the sender
		cut    func(*network)
		reason string
	}{
		"no answer to ARP":          {false, silence, "next hop 198.51.100.2 on interface wan does not answer"},
		"no route":                  {false, unroute, "the route by interface wan has gone"},
		"no route for a local user": {true, unroute, "the route by interface wan has gone"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, short)
			if test.local {
				n.sender = n.source
			}
			source, _ := n.start(n.flow(fmt.Sprintf("id = %d\nmodel = \"source\"", port)))
			n.WaitWhole()
			n.stream()
			waitFor(source, port, "an ok result", isOK)
			test.cut(n)
			r := source.WaitPeriod(port, n.PeriodAt(time.Now())+1)
			if r.Status != record.LinkIsDown || !strings.Contains(r.Reason, test.reason) {
				n.RepeatIfPaused([]record.Result{r})
				t.Errorf("want link-down, with %q:\n%s", test.reason, lab.Format([]record.Result{r}))
			}
		})
	}
}
