package option

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/altmark/altmark/internal/wire/option/packets"
)

var (
	tunnel6  = Tunnel{From: netip.MustParseAddr("2001:db8:a::1").As16(), To: netip.MustParseAddr("2001:db8:b::2").As16()}
	tunnel4  = Tunnel{From: netip.MustParseAddr("192.0.2.1").As16(), To: netip.MustParseAddr("192.0.2.2").As16()}
	carriers = []Carrier{
		{}, {Scope: EndToEnd}, {Outer: true}, {Scope: EndToEnd, Outer: true},
		{Outer: true, Port: GenevePort}, {Scope: EndToEnd, Outer: true, Port: GenevePort, Four: true}, {Outer: true, Port: GenevePort, Four: true},
	}
)

func tunnelFor(c Carrier) *Tunnel {
	if c.Four {
		return &tunnel4
	}
	return &tunnel6
}

// decoded has gopacket read a packet, and check all its checksums.
func decoded(t *testing.T, ip IP) gopacket.Packet {
	t.Helper()
	first := layers.LayerTypeIPv6
	if ip.Is4() {
		first = layers.LayerTypeIPv4
	}
	d := gopacket.NewPacket(ip, first, gopacket.Default)
	var network gopacket.NetworkLayer
	for _, l := range d.Layers() {
		switch l := l.(type) {
		case gopacket.NetworkLayer:
			network = l
		case interface {
			SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
		}:
			_ = l.SetNetworkLayerForChecksum(network)
		}
	}
	if err, wrong := d.VerifyChecksums(); err != nil || len(wrong) > 0 || d.ErrorLayer() != nil {
		t.Fatalf("%x: %v, %+v, %v", ip, err, wrong, d.ErrorLayer())
	}
	return d
}

func TestEachCarrierRemovesWhatItAdds(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 3000 {
		c, m := carriers[r.IntN(len(carriers))], randomMark(r)
		packet, growth := packets.RandomPlain(r, c.Outer && r.IntN(2) == 0), c.Growth(&m)
		p := parse(packet)
		if why := c.Refuses(p, packet, growth); why != None {
			if why != LongChain || m.Len()-2 <= maxGeneveData {
				t.Fatalf("%+v refuses %x: %v", c, packet, why)
			}
			continue
		}
		buf := slices.Concat(make([]byte, growth), packet)
		c.Add(p, buf, growth, tunnelFor(c), &m, TypeMonitor)
		if c.Port != 0 {
			g := decoded(t, buf).Layer(layers.LayerTypeGeneve).(*layers.Geneve)
			if len(g.Options) != 1 || g.Options[0].Class != GeneveClass || g.Options[0].Type >= 0x80 || g.CriticalOption || !bytes.Equal(g.Payload, packet) {
				t.Fatalf("gopacket reads %+v", g)
			}
			// A loop may have only the first frame of a long packet.
			start := slices.Concat(make([]byte, growth), packet[:p.Upper+20])
			if c.Add(parse(start[growth:]), start, growth, tunnelFor(c), &m, TypeMonitor); !bytes.HasPrefix(buf, start) {
				t.Fatalf("its start alone gives\n%x, not\n%x", start, buf)
			}
		}

		p = parse(buf)
		p.FindGeneve(buf, GenevePort)
		var got Mark
		if found := p.Carrier(buf, func(t Tunnel) bool { return t == tunnel6 }); !p.Marked() || found != c || p.Len != len(buf) || !c.Admits(p, buf) {
			t.Fatalf("%+v made %x, which reads as %+v", c, buf, found)
		}
		if p.Read(buf, &got); got.FlowID != m.FlowID || got.Ext != m.Ext || !bytes.Equal(got.Notification, m.Notification) || IP(buf).class() != IP(packet).class() {
			t.Fatalf("%+v made %+v of %+v", c, got, m)
		}
		if shrink, keep := c.Remove(p, buf); !keep || !bytes.Equal(buf[shrink:], packet) {
			t.Fatalf("%+v left %x", c, buf[shrink:])
		}
	}
}

func TestCongestionReachesAnIPv4Packet(t *testing.T) {
	r, c := rand.New(rand.NewPCG(1, 2)), carriers[len(carriers)-1]
	for range 200 {
		packet, growth := IP(packets.RandomPlain(r, true)), c.Growth(&Mark{})
		buf := slices.Concat(make([]byte, growth), packet)
		c.Add(parse(packet), buf, growth, &tunnel4, &Mark{}, 0)
		buf[1] |= ecnCE
		p := parse(buf)
		p.FindGeneve(buf, GenevePort)
		if _, keep := c.Remove(p, buf); keep != (packet[1]&ecnMask != 0) || keep && decoded(t, buf[growth:]).Layers()[0].(*layers.IPv4).TOS != packet[1]|ecnCE {
			t.Fatalf("%x became %x", packet, buf[growth:])
		}
	}
}

func TestChecksAreWellFormed(t *testing.T) {
	data := append([]byte(CheckMagic), make([]byte, CheckLen-len(CheckMagic))...)
	for _, c := range carriers[2:] {
		growth := c.Growth(&Mark{Monitor: true})
		all := []IP{c.Check(tunnelFor(c), growth, TypeMonitor, data)}
		if c.Port != 0 {
			all = append(all, c.Answer(tunnelFor(c), GenevePort, data))
		}
		for _, ip := range all {
			if decoded(t, ip); !bytes.Equal(parse(ip).CheckData(ip), data) {
				t.Errorf("%+v made %x", c, ip)
			}
		}
		if inner := all[0][growth:]; !parse(inner).IsControlMessage(inner) {
			t.Errorf("%+v has not grown by %d in %x", c, growth, all[0])
		}
	}
}

func checkGeneve(t *testing.T, b []byte) {
	b = slices.Clone(b)
	p := parse(b)
	if p.CheckData(b); p.Problem == None {
		p.IsControlMessage(b)
	}
	if p.FindGeneve(b, GenevePort); !p.InGeneve() {
		return
	}
	p.Read(b, &Mark{})
	p.TCPSegment(b, &Packet{}, TypeMonitor)
	if binary.BigEndian.Uint16(b[p.Upper+2:]) != GenevePort || b[p.Upper+udpLen+1] != 0 {
		t.Fatalf("%x was taken for ours", b)
	}
	if c := p.Carrier(b, nil); c.Admits(p, b) {
		if shrink, _ := c.Remove(p, b); !IP(b[shrink:]).HasHeader() {
			t.Fatalf("%x was admitted", b)
		}
	}
}

func wrappedSamples(r *rand.Rand) (all [][]byte) {
	for _, c := range carriers[4:] {
		packet, m := packets.RandomPlain(r, r.IntN(2) == 0), Mark{Monitor: r.IntN(2) == 0}
		buf := slices.Concat(make([]byte, c.Growth(&m)), packet)
		c.Add(parse(packet), buf, c.Growth(&m), tunnelFor(c), &m, TypeMonitor)
		all = append(all, buf)
	}
	return all
}

func TestDamagedGeneve(t *testing.T) {
	r := rand.New(rand.NewPCG(5, 6))
	for range 5000 {
		for _, b := range wrappedSamples(r) {
			b[r.IntN(min(len(b), 100))] ^= 1 << r.IntN(8)
			checkGeneve(t, b[:len(b)-r.IntN(2)*r.IntN(len(b))])
		}
	}
}

func FuzzGeneve(f *testing.F) {
	for _, b := range wrappedSamples(rand.New(rand.NewPCG(1, 2))) {
		f.Add(b)
	}
	f.Fuzz(checkGeneve)
}
