package datapath

import (
	"time"

	"github.com/altmark/altmark/internal/datapath/paths"
	"github.com/altmark/altmark/timesync"
)

// checkTunnels has the end of each tunnel checked, whether or not it has traffic, so that
// a flow's first packet is wrapped too. It reports whether they all have a verdict.
func (e *Engine) checkTunnels() (known bool) {
	known, now, monitorType := true, timesync.Monotonic(), e.loops.Settings().MonitorType
	for _, use := range e.flows.Current().TunnelUses() {
		if all := use.Tunnel.Paths.Load(); all != nil {
			for i := range *all {
				w := paths.Through(&(*all)[i], paths.Marks{Carrier: use.Carrier, Growth: use.Growth, MonitorType: monitorType})
				known = e.paths.Find(&w).Use(now).Verdict != paths.Unchecked && known
			}
		}
	}
	return known
}

// awaitTunnels gives the ends of new tunnels the time to answer that a nearby one needs.
func (e *Engine) awaitTunnels() {
	const patience, step = 100 * time.Millisecond, 2 * time.Millisecond
	for end := time.Now().Add(patience); !e.checkTunnels() && time.Now().Before(end); {
		time.Sleep(step)
	}
}
