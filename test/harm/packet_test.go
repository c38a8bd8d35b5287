package harm_test

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
)

const (
	ethLen = 14
	ipLen  = 40
	// offHopLimit is the one byte that routers change.
	offHopLimit = 7
)

// header is an extension header or an upper layer. An extension header's first byte is filled in later.
type header struct {
	proto uint8
	bytes []byte
}

// envelope is a fixed header. It is from the sender to the receiver by default.
type envelope struct {
	src, dst string
	class    uint8
	label    uint32
}

func (e envelope) around(headers ...header) []byte {
	b := binary.BigEndian.AppendUint32(nil, 6<<28|uint32(e.class)<<20|e.label)
	b = append(b, 0, 0, 0, 64)
	b = append(b, netip.MustParseAddr(cmp.Or(e.src, lab.SenderAddr)).AsSlice()...)
	b = append(b, netip.MustParseAddr(cmp.Or(e.dst, lab.ReceiverAddr)).AsSlice()...)
	link := 6
	for _, h := range headers {
		b[link], link = h.proto, len(b)
		b = append(b, h.bytes...)
	}
	binary.BigEndian.PutUint16(b[4:], uint16(len(b)-ipLen))
	return b
}

// options builds an options header from whole options, and pads it.
func options(proto uint8, tlvs ...[]byte) header {
	b := append([]byte{0, 0}, slices.Concat(tlvs...)...)
	switch gap := -len(b) & 7; gap {
	case 0:
	case 1:
		b = append(b, 0)
	default:
		b = append(append(b, 1, byte(gap-2)), make([]byte, gap-2)...)
	}
	b[1] = byte(len(b)/8 - 1)
	return header{proto, b}
}

func hopByHop(tlvs ...[]byte) header    { return options(unix.IPPROTO_HOPOPTS, tlvs...) }
func destination(tlvs ...[]byte) header { return options(unix.IPPROTO_DSTOPTS, tlvs...) }

var routerAlert = []byte{5, 2, 0, 2}

// skippable is an experimental option (RFC 4727) with so many bytes of data.
func skippable(size int) []byte { return append([]byte{0x3E, byte(size)}, filler(size)...) }

func altMark(id uint32) []byte { return binary.BigEndian.AppendUint32([]byte{0x12, 4}, id<<12) }

func flowMonitor(id uint32) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{0x1E, 12}, id<<12|16), 0, 0, 0x10, 0, 0, 0, 0, 0)
}

// routing is a Segment Routing Header with no segment left.
func routing(last string) header {
	return header{unix.IPPROTO_ROUTING, append([]byte{0, 2, 4, 0, 0, 0, 0, 0}, netip.MustParseAddr(last).AsSlice()...)}
}

func fragment(id uint32, offset uint16, more bool) header {
	if more {
		offset |= 1
	}
	return header{unix.IPPROTO_FRAGMENT, binary.BigEndian.AppendUint32([]byte{0, 0, byte(offset >> 8), byte(offset)}, id)}
}

func authentication() header {
	return header{unix.IPPROTO_AH, append([]byte{0, 4, 0, 0}, filler(20)...)}
}

// udp is a datagram of so many bytes, without a checksum: only captures see it.
func udp(from, to uint16, size int) header {
	b := binary.BigEndian.AppendUint64(nil, uint64(from)<<48|uint64(to)<<32|uint64(size)<<16)
	return header{unix.IPPROTO_UDP, append(b, filler(size-len(b))...)}
}

func datagram() header { return udp(40000, port, 64) }

func inner(packet []byte) header { return header{unix.IPPROTO_IPV6, packet} }

func filler(size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(i%251 + 1)
	}
	return b
}

// arrivals captures the IPv6 packets that come in, other than ICMPv6 and the checks of tunnels.
func arrivals(i *lab.Iface) *lab.Capture {
	return i.Capture(lab.CaptureOptions{Keep: func(p lab.Packet) bool {
		h := p.Headers()
		return !p.Outgoing && h.Src.IsValid() && h.Proto != unix.IPPROTO_ICMPV6 && !bytes.Contains(p.Data, []byte("altmark?"))
	}})
}

// icmpErrors captures the incoming errors of one type.
func icmpErrors(i *lab.Iface, kind byte) *lab.Capture {
	return i.Capture(lab.CaptureOptions{Keep: func(p lab.Packet) bool {
		h := p.Headers()
		return !p.Outgoing && h.Proto == unix.IPPROTO_ICMPV6 && h.Upper[0] == kind
	}})
}

// take waits for so many packets, and returns all that have come.
func take(t *testing.T, c *lab.Capture, count int) []lab.Packet {
	t.Helper()
	lab.Eventually(t, "packets to arrive", func() bool { return len(c.Packets()) >= count })
	return c.Take()
}

func countMarked(packets []lab.Packet) (n int) {
	for _, p := range packets {
		if p.Headers().Marked() {
			n++
		}
	}
	return n
}

// same compares two packets but for their hop limits.
func same(a, b []byte) bool {
	return len(a) == len(b) && bytes.Equal(a[:offHopLimit], b[:offHopLimit]) && bytes.Equal(a[offHopLimit+1:], b[offHopLimit+1:])
}

// wantBytes expects exactly these packets next, in this order.
func wantBytes(t *testing.T, what string, c *lab.Capture, want ...[]byte) {
	t.Helper()
	got := take(t, c, len(want))
	if len(got) != len(want) {
		t.Errorf("%s: %d packets arrived, want %d", what, len(got), len(want))
		return
	}
	for i, p := range got {
		if !same(p.Data[ethLen:], want[i]) {
			t.Errorf("%s: packet %d is\n%x\nwant\n%x", what, i, p.Data[ethLen:], want[i])
		}
	}
}

// inject sends packets from the sender, as they are.
func (r *rig) inject(packets ...[]byte) {
	r.t.Helper()
	r.Entry.A.SendPacket(r.Entry.B, packets...)
}
