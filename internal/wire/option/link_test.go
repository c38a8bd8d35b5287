package option

import (
	"bytes"
	"net"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/altmark/altmark/internal/wire/option/packets"
)

// The frames come from gopacket, so the offsets are checked against another's.
func TestLinksOpenToTheSamePacket(t *testing.T) {
	packet := packets.Build(packets.Datagram(16))
	ethernet := func(next layers.EthernetType) *layers.Ethernet {
		return &layers.Ethernet{DstMAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}, SrcMAC: net.HardwareAddr{2, 0, 0, 0, 0, 2}, EthernetType: next}
	}
	macs := Passage{To: Address{2, 0, 0, 0, 0, 1}, From: Address{2, 0, 0, 0, 0, 2}}
	tagged, addresses := macs, Passage{From: packets.Src.As16(), To: packets.Dst.As16()}
	tagged.VLAN = 20
	for name, c := range map[string]struct {
		link    Link
		headers []gopacket.SerializableLayer
		want    Passage
	}{
		"none":     {NoLink, nil, addresses},
		"loopback": {Loopback, []gopacket.SerializableLayer{&layers.Loopback{Family: layers.ProtocolFamilyIPv6Darwin}}, addresses},
		"Ethernet": {Ethernet, []gopacket.SerializableLayer{ethernet(layers.EthernetTypeIPv6)}, macs},
		"two tags": {Ethernet, []gopacket.SerializableLayer{
			ethernet(layers.EthernetTypeQinQ), &layers.Dot1Q{VLANIdentifier: 10, Type: layers.EthernetTypeDot1Q},
			&layers.Dot1Q{VLANIdentifier: 20, Priority: 5, Type: layers.EthernetTypeIPv6},
		}, tagged},
	} {
		buf := gopacket.NewSerializeBuffer()
		if err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{}, append(c.headers, gopacket.Payload(packet))...); err != nil {
			t.Fatal(err)
		}
		if way, ip := c.link.Open(buf.Bytes()); way != c.want || !bytes.Equal(ip, packet) {
			t.Errorf("%s: the way is %+v, and the packet %x", name, way, ip)
		}
	}
}

func FuzzLink(f *testing.F) {
	f.Add(uint8(Ethernet), append([]byte{12: 0x81, 16: 0x86, 17: 0xDD}, packets.Build(packets.Datagram(16))...))
	f.Fuzz(func(t *testing.T, link uint8, frame []byte) {
		if _, ip := Link(link).Open(frame); !bytes.HasSuffix(frame, ip) {
			t.Errorf("%x is not the end of the frame", ip)
		}
	})
}
