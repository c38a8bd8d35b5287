package loop

import (
	"time"

	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/internal/wire/option"
	"github.com/altmark/altmark/timesync"
	"github.com/altmark/altmark/xsk"
)

const (
	// MaxPacket is the longest IP packet that fits one frame, and MaxJumboPacket the longest that a loop takes in several.
	MaxPacket      = xsk.FrameSize - xsk.Headroom - Overhead
	MaxJumboPacket = 15000

	// Overhead is what a frame holds before its IP packet.
	Overhead = bpf.MetaLen + len(linkHeader{})
	// slowBatch is the least hold-up between counting and sending that can matter to any period.
	slowBatch = 25 * time.Millisecond
)

// linkHeader is the header that the kernel programs give a packet for its way through a socket.
type linkHeader = option.EthernetHeader

// frame is the packet in hand: a bpf.Meta, a linkHeader and the IP packet. Its
// end stays where it is, since a packet grows and shrinks at its front.
type frame struct {
	buf   []byte      // the UMEM frame, up to the end of what it holds
	start int         // of the IP header in buf
	flow  *flows.Flow // if lookAhead has found it
	drop  bool
}

func (f *frame) ip() option.IP { return f.buf[f.start:] }

func (f *frame) meta() *bpf.Meta { return bpf.MetaAt(f.buf[f.start-Overhead:]) }

func (f *frame) link() *linkHeader { return (*linkHeader)(f.buf[f.start-len(linkHeader{}):]) }

// exit names the interface and the next hop that a source's packet is on its way to.
func (f *frame) exit() uint32 {
	return meter.ExitID(f.meta().Ifindex, f.link().NextHop())
}

// reroute has the kernel find a next hop on the interface, for a packet that gets an outer header.
func (f *frame) reroute(ifindex uint32) {
	f.link().ForgetReceiver()
	f.meta().Ifindex = ifindex
	f.meta().Flags |= bpf.FlagReroute
}

// retype follows a change of the packet's IP version.
func (f *frame) retype() {
	etherType := f.ip().EtherType()
	f.link().SetType(etherType)
	f.meta().SetType(etherType)
}

// move puts what goes before the packet before its new start: ahead of growing it, or after shrinking it.
func (f *frame) move(by int) {
	copy(f.buf[f.start+by-Overhead:], f.buf[f.start-Overhead:f.start])
	f.start += by
}

// headroom is how much the packet can grow at its front.
func (f *frame) headroom() int { return f.start - Overhead }

// stamp is a counted packet that the kernel timestamps as it leaves. That time replaces the loop's.
type stamp struct {
	cell   *meter.Cell
	at     uint64
	first  bool
	sample *uint64
}

func (l *loop) batch(in *port, descs []xsk.Desc) {
	in.heard = true
	l.lookAhead(descs)
	var f frame
	if l.open(&f, &descs[0]) && f.meta().Kind == bpf.KindSource {
		l.reached.add(new(f.ip().Dst())) // the shortcut has no time for it, so this is a sample
	}
	for first, end := 0, 0; first < len(descs); first = end {
		for end++; descs[end-1].Continues(); {
			end++
		}
		f.flow = l.ahead.flows[first]
		if out := l.rewrite(in, &f, &descs[first]); out != nil {
			out.XSK.Transmit(descs[first:end])
		} else {
			in.XSK.Discard(descs[first:end])
		}
	}
}

// open points f at the packet that starts in d, and reports whether there is one.
func (l *loop) open(f *frame, d *xsk.Desc) bool {
	if int(d.Len) < Overhead+option.Header4Len {
		return false // the kernel programs steer no such thing
	}
	chunk := d.Addr &^ (xsk.FrameSize - 1)
	f.buf, f.start, f.drop = l.mem[chunk:d.Addr+uint64(d.Len)], int(d.Addr-chunk)+Overhead, false
	if gap := f.link().Type(); gap != 0 && gap <= bpf.MaxGap {
		f.move(int(gap))
		f.retype()
		d.Addr, d.Len = d.Addr+uint64(gap), d.Len-uint32(gap)
	}
	return true
}

// rewrite deals with the packet that starts in d, and returns the port to send it on, or nil.
func (l *loop) rewrite(in *port, f *frame, d *xsk.Desc) (out *port) {
	if !l.open(f, d) {
		return nil
	}
	meta := f.meta()
	if in.last = meta.Claim; int32(in.last-in.newest) > 0 {
		in.newest = in.last
	}

	l.leaving.note(meta)
	if meta.Flags&bpf.FlagVouched != 0 && meta.Kind != bpf.KindError {
		l.finishChecksum(f.ip())
	}
	direct, matched := meta.Flags&bpf.FlagDirect != 0, true
	switch meta.Kind {
	case bpf.KindSource:
		matched = l.source(f)
	case bpf.KindCopy:
		l.look(f)
		return nil
	case bpf.KindCheck:
		l.answer(f)
		return nil
	case bpf.KindEnd:
		if !l.endPlain(f) {
			l.end(f)
		}
	case bpf.KindStrip:
		l.packet.Parse(f.ip(), l.settings.MonitorType)
		l.strip(f)
	case bpf.KindError:
		l.correct(f)
	}
	if l.batchCounts.steered++; f.drop {
		return nil
	}

	at := f.start - Overhead
	if out = &l.ports[0]; direct {
		if out = l.routeDirect(in, f, matched); out != &l.ports[0] {
			at += bpf.MetaLen
		}
	}
	if out == &l.ports[0] {
		l.leaving.piped, l.leaving.anyPiped = in.last, true
	}
	d.Addr, d.Len = d.Addr&^(xsk.FrameSize-1)+uint64(at), uint32(len(f.buf)-at)
	return out
}

// finishChecksum is for a packet whose checksum the kernel takes for right, since that does not come back with the packet.
func (l *loop) finishChecksum(ip option.IP) {
	p := &l.packet
	if l.parse(p, ip); p.Problem == option.None && p.Tunnelled(ip) != nil {
		ip = p.Tunnelled(ip)
		p.Parse(ip, l.settings.MonitorType)
	}
	p.FinishChecksum(ip)
}

// routeDirect finishes the forwarding that XDP began, and returns the port to send on.
func (l *loop) routeDirect(in *port, f *frame, matched bool) *port {
	meta := f.meta()
	meta.Queue = uint8(l.queue)
	if !matched {
		// The prefilter is wider than the flows. What is not measured must not miss the firewall.
		meta.Ifindex, meta.Flags = in.Ifindex, 0
		f.ip().RestoreHopLimit()
		f.link().SetReceiver(l.linkOf(in.Ifindex).MAC)
		return &l.ports[0]
	}
	f.link().SetSender(l.linkOf(meta.Ifindex).MAC)
	if meta.Flags&bpf.FlagReroute == 0 {
		for i := 1; i < len(l.ports); i++ {
			if l.ports[i].Ifindex == meta.Ifindex {
				return &l.ports[i]
			}
		}
	}
	return &l.ports[0]
}

func (l *loop) linkOf(ifindex uint32) *Link {
	if l.link.Index != ifindex {
		if l.link = l.machine.Links[ifindex]; l.link == nil {
			l.link = &Link{Index: ifindex}
		}
	}
	return l.link
}

// finishBatch runs once the batch has been sent.
func (l *loop) finishBatch() {
	for i, s := range l.stamps {
		// A stamp from before the batch means that the kernel has put the packet off.
		if later := l.ports[0].State.Stamp(i) - l.mono; later > 0 {
			s.cell.Postpone(s.at, uint64(later), s.first, s.sample)
		}
	}
	l.stamps = l.stamps[:0]
	if l.batchCounts.marked > 0 {
		if sent := timesync.Monotonic(); sent-l.mono > int64(slowBatch) {
			l.gaps.AddHoldUp(l.mono, sent)
		}
	}
	l.counters.add(&l.batchCounts)
}
