// Package packets makes IPv6 packets for tests. One table of them holds the Go
// parser and the kernel's to the same answers.
package packets

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
)

// Next Header values.
const (
	HopByHop = 0
	TCP      = 6
	UDP      = 17
	IPv6     = 41
	Routing  = 43
	Fragment = 44
	ESP      = 50
	AH       = 51
	ICMP     = 58
	NoNext   = 59
	Dest     = 60
)

// The packets' addresses.
var (
	Src = netip.MustParseAddr("2001:db8:1::1")
	Dst = netip.MustParseAddr("2001:db8:2::2")
)

// Header is an extension header, or the upper layer. Build fills in an extension header's first byte.
type Header struct {
	Proto uint8
	Bytes []byte
}

// Options makes a header of the given kind from options that fill it exactly.
func Options(proto uint8, options ...byte) Header {
	return Header{proto, append([]byte{0, uint8((len(options)+2)/8 - 1)}, options...)}
}

// SRH makes a Segment Routing Header of n segments, with none left.
func SRH(n int) Header {
	b := []byte{0, uint8(2 * n), 4, 0, uint8(n - 1), 0, 0, 0}
	return Header{Routing, append(b, slices.Repeat(Dst.AsSlice(), n)...)}
}

// Frag makes a Fragment header. offset counts 8 bytes.
func Frag(offset uint16) Header {
	return Header{Fragment, []byte{0, 0, uint8(offset >> 5), uint8(offset<<3) | 1, 0, 0, 0, 9}}
}

// Auth makes an Authentication Header.
func Auth() Header { return Header{AH, append([]byte{0, 4}, make([]byte, 22)...)} }

// Datagram makes a UDP header from port 1000 to port 5004, and size bytes after it.
func Datagram(size int) Header {
	b := []byte{0x03, 0xE8, 0x13, 0x8C, uint8((size + 8) >> 8), uint8(size + 8), 0xAB, 0xCD}
	for i := range size {
		b = append(b, uint8(i))
	}
	return Header{UDP, b}
}

// Build joins the headers, of which the last is the upper layer.
func Build(headers ...Header) []byte {
	b := slices.Concat([]byte{0x60, 0, 0, 0, 0, 0, 0, 64}, Src.AsSlice(), Dst.AsSlice())
	link := 6
	for _, h := range headers {
		b[link], link = h.Proto, len(b)
		b = append(b, h.Bytes...)
	}
	binary.BigEndian.PutUint16(b[4:], uint16(len(b)-40))
	return b
}

// Random makes a well-formed packet without a marking option, with up to five extension headers.
func Random(r *rand.Rand) []byte {
	var headers []Header
	if r.IntN(2) == 0 {
		headers = append(headers, randomOptions(r, HopByHop))
	}
	for range r.IntN(5) {
		headers = append(headers, []Header{randomOptions(r, Dest), randomOptions(r, Dest), SRH(1 + r.IntN(4)), Frag(uint16(r.IntN(2)))}[r.IntN(4)])
	}
	upper := Datagram(r.IntN(200))
	upper.Proto = []uint8{UDP, UDP, TCP, ESP, NoNext}[r.IntN(5)]
	return Build(append(headers, upper)...)
}

// randomOptions mixes unknown options with padding of both kinds, in runs that Linux accepts.
func randomOptions(r *rand.Rand, proto uint8) Header {
	var options []byte
	padded := func(n int) {
		if n == 1 || n <= 2 && r.IntN(2) == 0 {
			options = append(options, make([]byte, n)...)
		} else if n > 0 {
			options = append(append(options, 1, uint8(n-2)), make([]byte, n-2)...)
		}
	}
	for range r.IntN(4) {
		padded(r.IntN(8) * r.IntN(2))
		size := r.IntN(12)
		options = append(append(options, 0x1F, uint8(size)), slices.Repeat([]byte{0x12}, size)...)
	}
	padded((14 - len(options)%8) % 8)
	return Options(proto, options...)
}

// Damage changes a few of the bytes where the extension headers are, in a copy of b.
func Damage(r *rand.Rand, b []byte) []byte {
	b = slices.Clone(b)
	for range 1 + r.IntN(3) {
		at := 40 + r.IntN(min(len(b)-40, 64))
		b[at] = []uint8{uint8(r.IntN(256)), 0, 1, 4, 0x12, 0x1E, 0xC2, Dest, AH}[r.IntN(9)]
	}
	return b
}

// Case is a packet, and what a parser must find in it.
type Case struct {
	Name    string
	Packet  []byte
	Problem string // empty for none
	FlowID  uint32 // 0 if it is not marked
	Origin  uint32
}

// Table returns packets written out by hand.
func Table() []Case {
	udp := Datagram(8)
	alt := []byte{0x12, 4, 0x12, 0x34, 0x50, 0}
	monitor := func(typ, hti byte) []byte { return []byte{typ, 12, 0x12, 0x34, 0x50, hti, 0, 0, 0x70, 0, 0, 0, 0, 0} }
	empty := Options(Dest, 1, 4, 0, 0, 0, 0)
	jumbo := Build(Options(HopByHop, 0xC2, 4, 0, 1, 0, 8), udp)
	jumbo[4], jumbo[5] = 0, 0
	return []Case{
		{Name: "plain", Packet: Build(udp)},
		{Name: "router alert", Packet: Build(Options(HopByHop, 5, 2, 0, 1, 1, 0), udp)},
		{Name: "hop-by-hop", Packet: Build(Options(HopByHop, alt...), udp), FlowID: 0x12345},
		{Name: "destination", Packet: Build(Options(Dest, alt...), udp), FlowID: 0x12345},
		{Name: "after router alert", Packet: Build(Options(HopByHop, slices.Concat([]byte{5, 2, 0, 1}, alt, []byte{1, 2, 0, 0})...), udp), FlowID: 0x12345},
		{Name: "before SRH", Packet: Build(Options(Dest, alt...), SRH(2), udp), FlowID: 0x12345},
		{Name: "after SRH", Packet: Build(SRH(2), Options(Dest, alt...), udp), FlowID: 0x12345},
		{Name: "later fragment", Packet: Build(Options(HopByHop, alt...), Frag(100), udp), FlowID: 0x12345},
		{Name: "behind a fragment header", Packet: Build(Frag(0), Options(Dest, alt...), udp)},
		{Name: "behind AH", Packet: Build(Auth(), Options(Dest, alt...), udp)},
		{Name: "before AH", Packet: Build(Options(HopByHop, alt...), Auth(), udp), FlowID: 0x12345},
		{Name: "flow monitor", Packet: Build(Options(HopByHop, monitor(0x1E, 16)...), udp), FlowID: 0x12345, Origin: 7},
		{Name: "flow monitor as 0x12", Packet: Build(Options(HopByHop, monitor(0x12, 16)...), udp), FlowID: 0x12345, Origin: 7},
		{Name: "other HTI", Packet: Build(Options(HopByHop, monitor(0x12, 3)...), udp), FlowID: 0x12345},
		{Name: "another experiment", Packet: Build(Options(HopByHop, monitor(0x1E, 3)...), udp)},
		{Name: "another experiment, short", Packet: Build(Options(HopByHop, 0x1E, 4, 0xCA, 0xFE, 0xF0, 16), udp)},
		{Name: "too short for a mark", Packet: Build(Options(HopByHop, 0x12, 2, 0, 0, 1, 0), udp)},
		{Name: "option overruns", Packet: Build(Options(HopByHop, 0x12, 5, 0, 0, 0, 0), udp), Problem: "malformed"},
		{Name: "header overruns", Packet: Build(Header{Dest, []byte{0, 9, 1, 4, 0, 0, 0, 0}}, udp), Problem: "malformed"},
		{Name: "hop-by-hop second", Packet: Build(empty, Options(HopByHop, alt...), udp), Problem: "malformed"},
		{Name: "eight headers", Packet: Build(append(slices.Repeat([]Header{empty}, 8), udp)...)},
		{Name: "nine headers", Packet: Build(append(slices.Repeat([]Header{empty}, 9), udp)...), Problem: "long-chain"},
		{Name: "many options", Packet: Build(Options(Dest, make([]byte, 22)...), udp), Problem: "long-chain"},
		{Name: "long SRH", Packet: Build(SRH(62), udp), Problem: "long-chain"},
		{Name: "jumbogram", Packet: jumbo, Problem: "jumbogram"},
	}
}
