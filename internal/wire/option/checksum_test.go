package option

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// gopacket's checksums are the truth.
func TestOnlyAnUnfinishedChecksumIsFinished(t *testing.T) {
	r := rand.New(rand.NewPCG(1071, 0))
	random := func(n int) []byte {
		b := make([]byte, n)
		for i := range b {
			b[i] = byte(r.Uint32())
		}
		return b
	}
	for range 2000 {
		ip := &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolUDP, SrcIP: net.IP(random(16)), DstIP: net.IP(random(16))}
		udp, tcp := &layers.UDP{SrcPort: 1, DstPort: 2}, &layers.TCP{SrcPort: 1, DstPort: 2, Seq: r.Uint32()}
		if err := errors.Join(udp.SetNetworkLayerForChecksum(ip), tcp.SetNetworkLayerForChecksum(ip)); err != nil {
			t.Fatal(err)
		}
		upper, at := gopacket.SerializableLayer(udp), HeaderLen+6
		if r.IntN(2) == 0 {
			upper, at, ip.NextHeader = tcp, HeaderLen+16, layers.IPProtocolTCP
		}
		buffer := gopacket.NewSerializeBuffer()
		if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, upper, gopacket.Payload(random(r.IntN(1500)))); err != nil {
			t.Fatal(err)
		}
		right := buffer.Bytes()
		pseudo := len(right) - HeaderLen + int(ip.NextHeader)
		for word := range slices.Chunk(right[offSrc:HeaderLen], 2) {
			pseudo += int(binary.BigEndian.Uint16(word))
		}
		unfinished, damaged := slices.Clone(right), slices.Clone(right)
		binary.BigEndian.PutUint16(unfinished[at:], uint16(pseudo%0xFFFF))
		damaged[at]++
		for _, c := range [][2][]byte{{slices.Clone(right), right}, {unfinished, right}, {slices.Clone(damaged), damaged}} {
			var p Packet
			p.Parse(c[0], TypeMonitor)
			if p.FinishChecksum(c[0]); !bytes.Equal(c[0], c[1]) {
				t.Fatalf("the checksum is %x, want %x", c[0][at:at+2], c[1][at:at+2])
			}
		}
	}
}
