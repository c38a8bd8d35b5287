package analyze

import (
	"encoding/binary"
	"fmt"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
)

func ipv4(from, to byte, payload []byte) []byte {
	header := binary.BigEndian.AppendUint16([]byte{0x45, 0}, uint16(20+len(payload)))
	return slices.Concat(header, []byte{0, 0, 0x40, 0, 64, 17, 0, 0, 192, 0, 2, from, 192, 0, 2, to}, payload)
}

func ipv6(next byte, payload []byte) []byte {
	header := wire{}.ip()[:40]
	header[6] = next
	binary.BigEndian.PutUint16(header[4:], uint16(len(payload)))
	return append(header, payload...)
}

// geneve is a datagram with one option of a class, and IPv4 within.
func geneve(port, class uint16, data []byte) []byte {
	be, inner := binary.BigEndian, ipv4(11, 12, make([]byte, 100))
	udp := be.AppendUint16(be.AppendUint16([]byte{0xc0, 0}, port), uint16(24+len(inner)))
	return slices.Concat(udp, []byte{0, 0, 2, 0, 8, 0, 0, 0, 0, 0}, be.AppendUint16(nil, class), []byte{1, 1}, data, inner)
}

func geneveOver4(_ wire, data []byte) []byte { return ipv4(1, 2, geneve(6081, 0xffa1, data)) }

func TestTunnels(t *testing.T) {
	for name, c := range map[string]struct {
		tunnel func(wire, []byte) []byte
		port   uint16
		reach  int // the bytes up to the option's end
	}{
		"Geneve over IPv4": {geneveOver4, 0, 44},
		"Geneve over IPv6": {func(_ wire, data []byte) []byte { return ipv6(17, geneve(7000, 0xffa1, data)) }, 7000, 64},
		"IPv4 within IPv6": {func(_ wire, data []byte) []byte {
			return ipv6(0, slices.Concat([]byte{4, 0, 0x12, 4}, data, ipv4(11, 12, make([]byte, 100))))
		}, 0, 48},
	} {
		t.Run(name, func(t *testing.T) {
			o, up := Options{TunnelPort: c.port}, steady(wire{id: 7, tunnel: c.tunnel})
			through := func(f format) record.Result {
				return middle(t, results(t, t.TempDir(), o, ethernet.encode(t, up), f.encode(t, carry(up, 5*ms, 1, nil))), 7)
			}
			for _, f := range []format{ethernet, {link: layers.LinkTypeLinuxSLL2}, {link: layers.LinkTypeRaw}, {link: layers.LinkTypeRaw, snap: c.reach}} {
				wantFigures(t, through(f), 10, 5*ms)
			}
			for snap := 1; snap < c.reach-1; snap++ {
				if r := through(format{link: layers.LinkTypeRaw, snap: snap}); r.Status != record.Incomplete {
					t.Errorf("a snap length of %d gives %+v", snap, r)
				}
			}
			flows, err := List(save(t, t.TempDir(), ethernet.encode(t, up))[0], o)
			if err != nil || len(flows) != 1 || fmt.Sprint(flows[0].Src, flows[0].Dst) != "192.0.2.11 192.0.2.12" {
				t.Errorf("the list is %+v, %v", flows, err)
			}
		})
	}
}

func TestChecksAndOtherGeneveAreSkipped(t *testing.T) {
	ends := option.Tunnel{From: [16]byte{0x20, 1, 0xd, 0xb8, 15: 1}, To: [16]byte{0x20, 1, 0xd, 0xb8, 15: 2}}
	data := append([]byte(option.CheckMagic), make([]byte, option.CheckLen-len(option.CheckMagic))...)
	up := steady(wire{id: 7, tunnel: geneveOver4})
	for _, other := range [][]byte{
		option.Carrier{Outer: true, Port: 6081}.Check(&ends, 0, option.TypeMonitor, data),
		option.Carrier{Outer: true}.Check(&ends, 0, option.TypeMonitor, data),
		ipv4(1, 2, geneve(6081, 0x0102, []byte{0, 0, 0x80, 0})),
		ipv4(1, 2, geneve(7000, 0xffa1, []byte{0, 0, 0x80, 0})),
	} {
		up = append(up, steady(wire{tunnel: func(wire, []byte) []byte { return other }})...)
	}
	for _, snap := range []int{0, 80} {
		f := format{link: layers.LinkTypeRaw, snap: snap}
		all := results(t, t.TempDir(), Options{}, f.encode(t, byTime(up)), f.encode(t, carry(byTime(up), 5*ms, 0, nil)))
		wantFigures(t, middle(t, all, 7), 0, 5*ms)
		if i := slices.IndexFunc(all, func(r record.Result) bool { return r.ID != 7 }); i >= 0 {
			t.Errorf("a snap length of %d gives %+v", snap, all[i])
		}
	}
}
