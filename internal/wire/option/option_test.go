package option

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/altmark/altmark/internal/wire/option/packets"
)

const room = 512

func parse(b []byte) *Packet {
	p := new(Packet)
	p.Parse(b, TypeMonitor)
	return p
}

func read(b []byte) (m Mark) {
	parse(b).Read(b, &m)
	return m
}

func insert(b []byte, scope Scope, m Mark) ([]byte, Reason) {
	buf := append(bytes.Repeat([]byte{0xEE}, room), b...)
	p := parse(b)
	if why := p.CanInsert(scope, m.Growth()); why != None {
		return nil, why
	}
	p.Insert(buf, room, scope, &m, TypeMonitor)
	return buf[room-m.Growth():], None
}

func remove(b []byte) []byte {
	b = slices.Clone(b)
	return b[parse(b).Remove(b):]
}

func unhex(t *testing.T, text string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func randomMark(r *rand.Rand) Mark {
	m := Mark{FlowID: r.Uint32N(1 << 20), L: r.IntN(2) == 0, D: r.IntN(2) == 0}
	if r.IntN(3) == 0 {
		return m
	}
	m.Monitor, m.Origin, m.F, m.P = true, r.Uint32N(1<<20), r.IntN(2) == 0, uint8(r.IntN(5))
	if r.IntN(2) == 0 {
		m.Ext, m.Sequence = ExtSequence, uint16(r.Uint32())
	}
	if r.IntN(2) == 0 {
		m.Ext, m.Previous = m.Ext|ExtPrevious, r.Uint64()
	}
	if r.IntN(2) == 0 {
		m.SetTime(r.Int64N(4e18), uint8(1+r.IntN(3)), 37*time.Second)
	}
	if r.IntN(4) == 0 {
		m.Ext, m.Notification = m.Ext|ExtNotification, bytes.Repeat([]byte{1, 2, 3, 4}, 1+r.IntN(MaxNotification/4))
	}
	return m
}

// checkRoundTrip marks b, and returns why it could not.
func checkRoundTrip(t *testing.T, b []byte, scope Scope, m Mark) Reason {
	t.Helper()
	marked, why := insert(b, scope, m)
	if why != None {
		return why
	}
	before, after := parse(b), parse(marked)
	if !after.Marked() || after.Problem != None || after.Len != before.Len+m.Growth() || after.Upper != before.Upper+m.Growth() ||
		after.Proto != before.Proto || after.DstPort != before.DstPort || (after.Scope == HopByHop) != (scope == HopByHop) {
		t.Fatalf("marking %x gave %x: %+v", b, marked, after)
	}
	if got := read(marked); !reflect.DeepEqual(got, m) {
		t.Fatalf("marking %x: wrote %+v, read %+v", b, m, got)
	}
	if back := remove(marked); !bytes.Equal(back, b) {
		t.Fatalf("scope %d:\nsent     %x\nmarked   %x\nunmarked %x", scope, b, marked, back)
	}
	return None
}

func TestTable(t *testing.T) {
	for _, c := range packets.Table() {
		p := parse(c.Packet)
		var m Mark
		if p.Marked() {
			m = read(c.Packet)
		}
		if want := strings.TrimPrefix(p.Problem.String(), "none"); want != c.Problem || m.FlowID != c.FlowID || m.Origin != c.Origin {
			t.Errorf("%s: problem %q, flow %d/%x", c.Name, p.Problem, m.Origin, m.FlowID)
		}
	}
}

// chain lists a packet's extension headers as gopacket decodes them, and the longest run of padding.
func chain(t *testing.T, b []byte) (protos []uint8, padding int) {
	for proto, at := b[6], 40; proto == packets.HopByHop || proto == packets.Dest || proto == packets.Routing; {
		size := (int(b[at+1]) + 1) * 8
		if protos = append(protos, proto); proto != packets.Routing {
			var h layers.IPv6Destination
			if err := h.DecodeFromBytes(b[at:], gopacket.NilDecodeFeedback); err != nil {
				t.Fatalf("%x: %v", b, err)
			}
			run, sum := 0, 2
			for _, o := range h.Options {
				if run += o.ActualLength; o.OptionType > 1 {
					run = 0
				}
				padding, sum = max(padding, run), sum+o.ActualLength
			}
			if sum != size {
				t.Fatalf("%x: the options fill %d bytes of %d", b, sum, size)
			}
		}
		proto, at = b[at], at+size
	}
	return protos, padding
}

func TestMarkThenUnmarkRestoresTheBytes(t *testing.T) {
	r := rand.New(rand.NewPCG(9343, 0))
	for range 10000 {
		b, scope, m := packets.Random(r), Scope(r.IntN(3)), randomMark(r)
		if why := checkRoundTrip(t, b, scope, m); why != None {
			t.Fatalf("%x: %s", b, why)
		}
		marked, _ := insert(b, scope, m)
		was, _ := chain(t, b)
		is, padding := chain(t, marked)
		if padding > 7 {
			t.Fatalf("Linux would drop %x for its padding", marked)
		}
		// The header is new only where none of its kind was in that place.
		at := map[Scope]int{HopByHop: 0, EndToEnd: len(was), Segment: slices.Index(append(slices.Clone(was), packets.Routing), packets.Routing)}[scope]
		want, joins := was, len(was) > 0 && was[0] == packets.HopByHop
		if scope != HopByHop {
			joins = at > 0 && was[at-1] == packets.Dest
		}
		if !joins {
			want = slices.Insert(slices.Clone(was), at, headerProto(scope))
		}
		if !slices.Equal(is, want) {
			t.Fatalf("scope %d made %v of %v", scope, is, was)
		}
	}
}

func TestLeftAlone(t *testing.T) {
	udp := packets.Datagram(8)
	empty := packets.Options(packets.Dest, 1, 4, 0, 0, 0, 0)
	for want, b := range map[Reason][]byte{
		Authenticated: packets.Build(packets.Auth(), udp),
		AlreadyMarked: packets.Build(packets.Options(packets.Dest, 0x12, 4, 0, 0, 0x10, 0), udp),
		LongChain:     packets.Build(append(slices.Repeat([]packets.Header{empty}, 8), udp)...),
		Jumbogram:     packets.Build(packets.Datagram(65525)),
		Malformed:     packets.Build(udp)[:39],
	} {
		if _, why := insert(b, HopByHop, Mark{}); why != want {
			t.Errorf("got %s, want %s", why, want)
		}
	}
	eight := packets.Options(packets.HopByHop, append(bytes.Repeat([]byte{0x1F, 0}, 8), 1, 4, 0, 0, 0, 0)...)
	if _, why := insert(packets.Build(eight, udp), HopByHop, Mark{}); why != LongChain {
		t.Errorf("a ninth option, which Linux drops: %s", why)
	}
}

// Another implementation may put the option anywhere in its header.
func TestRemoveOtherLayouts(t *testing.T) {
	for from, to := range map[string]string{
		"05020001 1204 12345000 01020000":                     "05020001 0100",
		"05020001 0100 0100 1204 12345000":                    "05020001 0100",
		"1204 12345000 05020001 01020000":                     "0104 00000000 05020001 01020000",
		"1f00 0102 0000 1204 12345000 0104 00000000 1f02abcd": "1f00 1f02abcd",
	} {
		build := func(options string) []byte {
			return packets.Build(packets.Options(packets.HopByHop, unhex(t, options)...), packets.Datagram(8))
		}
		if got := remove(build(from)); !bytes.Equal(got, build(to)) {
			t.Errorf("%s: got %x, want %s", from, got[42:len(got)-16], to)
		}
	}
}

// The bytes are written out from RFC 9343's figure, and from the figures of the Wang drafts.
func TestVectors(t *testing.T) {
	monitor := Mark{FlowID: 0xABCDE, L: true, Monitor: true, Origin: 0x12345, F: true, P: 3}
	with := func(change func(*Mark)) Mark { m := monitor; change(&m); return m }
	for _, v := range []struct {
		name, bytes string
		mark        Mark
		readOnly    bool
	}{
		{name: "AltMark", bytes: "12 04  abcde400", mark: Mark{FlowID: 0xABCDE, D: true}},
		{name: "reserved bits", bytes: "12 04  abcdebff", mark: Mark{FlowID: 0xABCDE, L: true}, readOnly: true},
		{name: "Flow Monitor", bytes: "1e 0c  abcde810 12345b00 0000 0000", mark: monitor},
		{name: "bit 0", bytes: "1e 0c  abcde810 12345b00 8000 fffe", mark: with(func(m *Mark) { m.Ext, m.Sequence = ExtSequence, 0xFFFE })},
		{name: "bit 1", bytes: "1e 14  abcde810 12345b00 4000 0000  00000001 00000002", mark: with(func(m *Mark) { m.Ext, m.Previous = ExtPrevious, 1<<32+2 })},
		{
			name: "bits 1 and 2", bytes: "1e 28  abcde810 12345b00 6000 0000  00000000 000003e8  10000000 00000000 6b277000 00000000 1dcd6500",
			mark: with(func(m *Mark) {
				m.Ext, m.Previous, m.Format, m.Seconds, m.Nanos = ExtPrevious|ExtTimestamp, 1000, FormatPTP, 0x6B277000, 5e8
			}),
		},
		{name: "bit 14", bytes: "1e 14  abcde810 12345b00 0002 0000  0004 0000 01020304", mark: with(func(m *Mark) { m.Ext, m.Notification = ExtNotification, []byte{1, 2, 3, 4} })},
		{
			name: "bit 15", bytes: "1e 1c  abcde810 12345b00 c001 0007  00000000 00000009  2000 0000 deadbeef", readOnly: true,
			mark: with(func(m *Mark) { m.Ext, m.Sequence, m.Previous = ExtSequence|ExtPrevious, 7, 9 }),
		},
		{name: "an unknown bit hides later data", bytes: "1e 14  abcde810 12345b00 1002 0000  0004 0000 01020304", mark: monitor, readOnly: true},
		{name: "cut short", bytes: "1e 10  abcde810 12345b00 4000 0000  00000001", mark: monitor, readOnly: true},
	} {
		want := unhex(t, v.bytes)
		options := append(slices.Clone(want), make([]byte, (14-len(want)%8)%8)...)
		if diff := cmp.Diff(v.mark, read(packets.Build(packets.Options(packets.Dest, options...), packets.Datagram(0)))); diff != "" {
			t.Errorf("%s: %s", v.name, diff)
		}
		got := make([]byte, v.mark.Len())
		if v.mark.Encode(got, TypeMonitor); !v.readOnly && !bytes.Equal(got, want) {
			t.Errorf("%s: wrote %x, want %x", v.name, got, want)
		}
	}
}

func TestTimeFormats(t *testing.T) {
	const utc = 1797746400_000000005
	for format, seconds := range map[uint8]uint64{FormatPTP: 1797746437, FormatNTP: 1797746400, FormatPOSIX: 1797746400} {
		var m Mark
		if m.SetTime(utc, format, 37*time.Second); m.Seconds != seconds || m.Nanos != 5 || m.Time(37*time.Second) != utc {
			t.Errorf("format %d: %+v", format, m)
		}
	}
	if m := (Mark{Ext: ExtTimestamp, Format: 9, Seconds: 1}); m.Time(0) != 0 {
		t.Error("an unknown format gave a time")
	}
}

func TestTunnel(t *testing.T) {
	// RFC 6040's figure 4, by inner and then outer ECN field; -1 is a drop.
	want := [4][4]int{{0, 0, 0, -1}, {1, 1, 1, 3}, {2, 1, 2, 3}, {3, 3, 3, 3}}
	for inner := range 4 {
		for outer := range 4 {
			b := packets.Build(packets.Datagram(20))
			binary.BigEndian.PutUint32(b, 6<<28|46<<22|uint32(inner)<<20)
			buf, m := append(make([]byte, room), b...), Mark{FlowID: 7}
			parse(b).Wrap(buf, room, &Tunnel{From: [16]byte{0x20, 1}, To: [16]byte{0x20, 2}}, HopByHop, &m, TypeMonitor)
			wrapped := buf[room-48:]
			ip, _ := gopacket.NewPacket(wrapped, layers.LayerTypeIPv6, gopacket.Default).Layers()[0].(*layers.IPv6)
			if ip.TrafficClass != uint8(46<<2|inner) || ip.FlowLabel == 0 || int(ip.Length) != len(b)+8 || ip.DstIP[1] != 2 || !bytes.Equal(wrapped[48:], b) {
				t.Fatalf("wrapped as %x", wrapped)
			}
			wrapped[1] = wrapped[1]&^0x30 | uint8(outer)<<4
			p, got := parse(wrapped), -1
			if p.Wrapped(wrapped) && p.Unwrap(wrapped) {
				got = int(wrapped[p.Upper+1] >> 4 & 3)
			}
			if got != want[inner][outer] {
				t.Errorf("inner %d, outer %d: got %d", inner, outer, got)
			}
		}
	}
}

func tooBig(t *testing.T, mtu uint32, quote []byte) []byte {
	ip := &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolICMPv6, HopLimit: 64, SrcIP: packets.Dst.AsSlice(), DstIP: packets.Src.AsSlice()}
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(icmpTooBig, 0)}
	out := gopacket.NewSerializeBuffer()
	err := errors.Join(icmp.SetNetworkLayerForChecksum(ip), gopacket.SerializeLayers(out, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
		ip, icmp, gopacket.Payload(append(binary.BigEndian.AppendUint32(nil, mtu), quote...))))
	if err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

func TestCorrect(t *testing.T) {
	sent := packets.Build(packets.Datagram(1452))
	marked, _ := insert(sent, HopByHop, Mark{FlowID: 7})
	for reported, want := range map[uint32]uint32{1400: 1392, 1284: 1280} {
		b := tooBig(t, reported, marked[:1231])
		p := parse(b)
		if got := b[p.Correct(b, parse(p.Quote(b)), true):]; !bytes.Equal(got, tooBig(t, want, sent[:1223])) {
			t.Errorf("MTU %d became %x", reported, got[:100])
		}
	}
	b := tooBig(t, 1400, marked[:1231])
	if b[len(b)-1]++; parse(b).Quote(b) != nil {
		t.Error("a damaged error would get a good checksum")
	}
}

func capture(t *testing.T, path string) (ipv6 [][]byte) {
	f, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	r, err := pcapgo.NewReader(f)
	if err != nil {
		t.Fatal(err)
	}
	r.SetSnaplen(1 << 20)
	for {
		data, _, err := r.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return ipv6
		} else if err != nil {
			t.Fatal(err)
		}
		if r.LinkType() != layers.LinkTypeEthernet {
			ipv6 = append(ipv6, data)
		} else if binary.BigEndian.Uint16(data[12:]) == 0x86DD {
			ipv6 = append(ipv6, data[14:])
		}
	}
}

func TestPublicCaptures(t *testing.T) {
	dir := packets.PublicCaptures(t)
	var words []uint32
	var scopes []Scope
	for _, b := range capture(t, dir+"/windump/altmark-5-packets.pcap") {
		m := read(b)
		words, scopes = append(words, m.firstWord()), append(scopes, parse(b).Scope)
	}
	if !slices.Equal(words, []uint32{0x12345000, 0x23456800, 0x34567400, 0x45678c00, 0x56789800}) ||
		!slices.Equal(scopes, []Scope{HopByHop, HopByHop, EndToEnd, EndToEnd, HopByHop}) {
		t.Errorf("words %x in %v", words, scopes)
	}

	leftAlone := map[string]Reason{"OSPFv3_with_AH.pcap": Authenticated, "ipv6_jumbogram_1.pcap": Jumbogram}
	files, _ := filepath.Glob(dir + "/[tz]*/*.pcap")
	for _, file := range files {
		all := capture(t, file)
		if len(all) == 0 {
			t.Errorf("%s has no IPv6", file)
		}
		for _, b := range all {
			for scope := range Scope(3) {
				for _, m := range []Mark{{FlowID: 7}, {FlowID: 7, Monitor: true, Origin: 1}} {
					if why := checkRoundTrip(t, b, scope, m); why != leftAlone[filepath.Base(file)] {
						t.Errorf("%s: left alone as %s", file, why)
					}
				}
			}
		}
	}
	if len(files) < 10 {
		t.Errorf("only %d captures", len(files))
	}
}

// exercise does to any bytes all that a node can do to a packet.
func exercise(t *testing.T, b []byte, scope Scope, m Mark) {
	b = slices.Clone(b)
	p := parse(b)
	p.LastSegment(b)
	if s := p.TCPSegment(b, &Packet{}, TypeMonitor); s.Connection != 0 && p.Proto != protoTCP && p.Proto != ProtoIPv6 {
		t.Fatalf("%x was taken for TCP", b)
	}
	checkRoundTrip(t, b, scope, m)
	if quote := p.Quote(b); parse(quote).Marked() {
		c := slices.Clone(b)
		c = c[p.Correct(c, parse(quote), true):]
		if q := parse(c); q.Len >= p.Upper+icmpHeaderLen+HeaderLen && q.Quote(c) == nil {
			t.Fatalf("correcting %x broke it: %x", b, c)
		}
	}
	if p.Wrapped(b) {
		p.Unwrap(slices.Clone(b))
	}
	for steps := 0; p.Marked(); steps++ {
		read(b)
		next := remove(b)
		q := parse(next)
		if steps > MaxHeaders*maxTLVs || (len(b)-len(next))%8 != 0 || q.Len != p.Len-len(b)+len(next) {
			t.Fatalf("unmarking %x gave %x", b, next)
		}
		// With nothing after the option, the length that remains is a jumbogram's.
		if p.Problem == None && q.Len > HeaderLen && (q.Problem != None || q.Proto != p.Proto || !bytes.Equal(next[q.Upper:], b[p.Upper:])) {
			t.Fatalf("unmarking %x changed its payload: %x", b, next)
		}
		b, p = next, q
	}
}

func TestDamagedPackets(t *testing.T) {
	r := rand.New(rand.NewPCG(8200, 0))
	for range 10000 {
		b, _ := insert(packets.Random(r), Scope(r.IntN(3)), randomMark(r))
		b = packets.Damage(r, b)
		exercise(t, b[:len(b)-r.IntN(2)*r.IntN(len(b))], Scope(r.IntN(3)), randomMark(r))
	}
}

func FuzzParse(f *testing.F) {
	for _, c := range packets.Table() {
		f.Add(c.Packet, uint64(len(c.Name)))
		f.Add(packets.Build(packets.Header{Proto: packets.ICMP, Bytes: append([]byte{2, 0, 0, 0, 0, 0, 5, 0x78}, c.Packet...)}), uint64(0))
	}
	f.Fuzz(func(t *testing.T, b []byte, seed uint64) {
		// A fuzzer cannot guess a checksum.
		if b = slices.Clone(b); len(b) >= 44 && b[6] == ProtoICMP && parse(b).Len == len(b) {
			b[42], b[43] = 0, 0
			binary.BigEndian.PutUint16(b[42:], icmpChecksum(b, 40))
		}
		exercise(t, b, Scope(seed%3), randomMark(rand.New(rand.NewPCG(seed, 0))))
	})
}
