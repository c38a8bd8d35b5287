package packets

import (
	"math/rand/v2"
	"net"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// RandomPlain returns TCP or UDP with right checksums, as gopacket writes it. One of IPv4 may have header options.
func RandomPlain(r *rand.Rand, four bool) []byte {
	class, proto := uint8(r.Uint32()), []layers.IPProtocol{layers.IPProtocolTCP, layers.IPProtocolUDP}[r.IntN(2)]
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv6{Version: 6, TrafficClass: class, FlowLabel: r.Uint32N(2) * r.Uint32N(1<<20), NextHeader: proto, HopLimit: 63, SrcIP: Src.AsSlice(), DstIP: Dst.AsSlice()}
	if four {
		h := &layers.IPv4{
			Version: 4, TOS: class, Id: uint16(r.Uint32()), Flags: layers.IPv4DontFragment, TTL: 63, Protocol: proto,
			SrcIP: net.IP{198, 51, 100, 1}, DstIP: net.IP{203, 0, 113, 2},
		}
		if r.IntN(4) == 0 {
			h.Options = []layers.IPv4Option{{OptionType: 148, OptionLength: 4, OptionData: []byte{0, 0}}}
		}
		ip = h
	}
	from, payload := 40000+uint16(r.IntN(1000)), make([]byte, 16+r.IntN(200))
	for i := range payload {
		payload[i] = byte(r.Uint32())
	}
	var upper interface {
		gopacket.SerializableLayer
		SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
	} = &layers.UDP{SrcPort: layers.UDPPort(from), DstPort: 5004}
	if proto == layers.IPProtocolTCP {
		upper = &layers.TCP{SrcPort: layers.TCPPort(from), DstPort: 5004, Seq: r.Uint32(), ACK: true}
	}
	buf := gopacket.NewSerializeBuffer()
	_ = upper.SetNetworkLayerForChecksum(ip) // these fail only for other layers
	_ = gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, upper, gopacket.Payload(payload))
	return buf.Bytes()
}
