package datapath

import (
	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/paths"
	"github.com/altmark/altmark/internal/health"
)

// Describe fills in the packet path's part of a status. Its flows are those that the node marks.
func (e *Engine) Describe(s *health.Status) {
	s.Queues, s.Flows = e.loops.Len(), e.flows.Len()
	if s.Offload.Setting = e.setting.String(); e.offload != nil {
		e.offload.Describe(&s.Offload, e.flows.Current())
		s.Offload.Limits = e.kernel.Limits()
	}
	e.links.Describe(s)
	if found := e.paths.Findings(); e.loops.Settings().PathCheck || len(found) > 0 {
		s.Paths = paths.Describe(found, e.kernel.LinkName)
	}
	stats, err := e.kernel.Stats()
	if err != nil {
		e.log.Error("the status lacks the kernel's counters", "err", err)
	}
	e.loops.Describe(s, stats)
}

// Queues returns the number of packet loops.
func (e *Engine) Queues() int { return e.loops.Len() }

// Alive reports whether every loop is making progress.
func (e *Engine) Alive() bool { return e.loops.Alive() }

// Flows returns the registry, to list the flows and to put notifications into their packets.
func (e *Engine) Flows() *flows.Registry { return e.flows }

// Notifications yields the notifications that packets bring.
func (e *Engine) Notifications() <-chan []byte { return e.loops.Notifications() }
