package loop

import (
	"time"

	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/paths"
	"github.com/altmark/altmark/internal/wire/option"
)

// way is where the packet in hand will go once it is marked.
type way struct {
	paths.Way
	tunnel *flows.TunnelPath // nil unless the flow has a tunnel with a route
	// path is nil where none is checked, or none has been taken up yet.
	path *paths.Path
	// refusal says why no packet of the flow may be marked for this way, if so.
	refusal reason
}

// recentPath spares most packets the search for their path.
type recentPath struct {
	key  paths.Key
	path *paths.Path
	at   int64
}

// findWay sets l.way for a flow's packet that is still as it came.
func (l *loop) findWay(f *frame, fl *flows.Flow) {
	w, meta, marks := &l.way, f.meta(), paths.Marks{Carrier: fl.Carrier, Growth: fl.Growth, MonitorType: l.settings.MonitorType}
	w.tunnel, w.path, w.refusal = nil, nil, noReason
	if fl.Tunnel == nil {
		w.Way = paths.Way{To: f.ip().Dst(), Ifindex: meta.Ifindex, Mark: meta.Mark, Marks: marks}
		if l.settings.PathCheck && !option.IsGroup(&w.To) {
			l.checkWay(fl)
		}
	} else if w.tunnel = fl.Tunnel.PathFrom(l.linkOf(meta.Ifindex).VRF); w.tunnel == nil {
		w.refusal = reasonNoRoute
	} else {
		w.Way = paths.Through(w.tunnel, marks)
		w.Native = f.ip().Dst()
		l.checkWay(fl)
	}
}

func (l *loop) checkWay(fl *flows.Flow) {
	// A blocked flow's period is told so much at a time.
	const stretch = int64(100 * time.Millisecond)
	w, r := &l.way, &l.recentPath
	if key := w.Key(); key != r.key || r.path == nil || l.mono-r.at > int64(time.Second) {
		*r = recentPath{key, l.checker.Find(&w.Way), l.mono}
	}
	w.path = r.path
	w.path.Offer(&w.Way)
	switch found := w.path.Use(l.mono); found.Verdict {
	case paths.Unchecked:
		w.refusal = reasonUnchecked
	case paths.Blocked:
		if w.refusal = reasonBlocked; l.mono >= fl.BlockedUntil.Load() {
			l.blocked.Note(fl, found, l.mono, l.mono+stretch)
		}
	case paths.Passes, paths.Silent:
	}
}

// answer passes on a check of a tunnel that ends here.
func (l *loop) answer(f *frame) {
	p, ip := &l.packet, f.ip()
	l.parse(p, ip)
	carrier, data := p.Carrier(ip, func(option.Tunnel) bool { return true }), p.CheckData(ip)
	if carrier.Outer && data != nil {
		back := paths.Way{To: ip.Src(), From: ip.Dst(), VRF: l.linkOf(f.meta().Ifindex).VRF, Marks: paths.Marks{Carrier: carrier}}
		l.checker.Answer(paths.Question{Back: back, Port: p.SrcPort, Data: [option.CheckLen]byte(data)})
	}
}
