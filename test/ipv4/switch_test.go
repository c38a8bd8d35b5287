package ipv4

import (
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/output/pathswitch"
)

func TestSwitchOnACut(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, short)
	before := n.source.Run("ip", "-4", "route")
	source, _ := n.start(n.flow(fmt.Sprintf("id = %d\nmodel = \"source\"\n[flow.sla]\nloss = \"50%%\"\n[flow.sla.switch]\nvia = %q",
		port, n.spare.B.Addr)))
	n.WaitWhole()
	n.stream()
	waitFor(source, port, "an ok result", isOK)

	n.first.In.Node.Run("ip", "link", "set", n.first.In.Name, "nomaster") // unlike a Dropper, it spares no check of the tunnel
	lab.Eventually(t, "the tunnel's route to move", func() bool {
		return strings.Contains(n.source.Run("ip", "route", "get", n.second.B.Addr.String()), "dev spare")
	})
	moved := n.PeriodAt(time.Now())
	waitFor(source, port, "a period without loss on the spare link", func(r record.Result) bool {
		return r.Period > moved && isOK(r) && *r.Lost == 0 && len(r.Segments) == 1 && lab.SegmentName(r.Segments[0]) == "1>3"
	})
	if source.Stop(); n.source.Run("ip", "-4", "route") != before {
		t.Errorf("the routes were\n%sand are\n%s", before, n.source.Run("ip", "-4", "route"))
	}
}

// The operator's route has metric 0, than which there is no better.
func TestStandbyRouteGoesAheadOfItsEqual(t *testing.T) {
	t.Parallel()
	for name, prefix := range map[string]string{"IPv4 next hop": "198.51.100.8/30", "IPv6 next hop": "2001:db8:f::/64"} {
		t.Run(name, func(t *testing.T) {
			l := lab.New(t)
			router, peer := l.Router("router"), l.Router("peer")
			router.Route(receivers, l.Link(router, peer, lab.LinkOptions{NameA: "wan", Prefix: "198.51.100.0/30"}).B)
			via := l.Link(router, peer, lab.LinkOptions{NameA: "spare", Prefix: prefix}).B.Addr
			want := func(dev string) {
				t.Helper()
				if got := router.Run("ip", "route", "get", "203.0.113.2"); !strings.Contains(got, "dev "+dev) {
					t.Fatalf("the route should be by %s: %s", dev, got)
				}
			}
			s, now := pathswitch.New(slog.New(slog.DiscardHandler)), time.Now()
			standby := &config.Switch{Route: netip.MustParsePrefix(receivers), Table: 254, Via: via}
			if _, err := s.Configure([]config.Flow{{SLA: &config.SLA{Switch: standby}}}); err != nil {
				t.Fatal(err)
			}
			step := func(broken bool, moves int, dev string) {
				t.Helper()
				now = now.Add(time.Minute)
				router.Do(func() error {
					if moved := s.Step(now, func(pathswitch.Route) bool { return broken }); len(moved) != moves {
						return fmt.Errorf("%d routes moved, and not %d: %+v", len(moved), moves, s.States())
					}
					return nil
				})
				want(dev)
			}
			step(true, 1, "spare")
			step(false, 0, "spare")
			step(true, 1, "wan")
			step(true, 1, "spare")
			router.Do(func() error { _, err := pathswitch.Clear(); return err })
			want("wan")
			step(false, 1, "spare") // it is restored
		})
	}
}
