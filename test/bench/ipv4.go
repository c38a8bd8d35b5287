package main

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"github.com/altmark/altmark/internal/lab"
)

// The generator and the sink of the IPv4 paths, and the two ends of a pair's tunnel.
const (
	senderAddr4, sinkAddr4 = "198.51.100.1", "203.0.113.2"
	tunnelFrom, tunnelTo   = "192.0.2.1", "192.0.2.2"
)

// forward4 has the router between two links forward IPv4 from the generator to the sink.
func forward4(in, out *lab.Link) {
	in.B.AddAddr("198.51.100.254/24")
	out.A.AddAddr("203.0.113.254/24")
	out.B.AddAddr(sinkAddr4 + "/24")
}

// header4 returns the EtherType and the IPv4 header of the generator's datagrams.
func header4(size int) []byte {
	h := slices.Concat([]byte{0x45, 0, byte(size >> 8), byte(size), 0, 0, 0x40, 0, 64, 17, 0, 0},
		netip.MustParseAddr(senderAddr4).AsSlice(), netip.MustParseAddr(sinkAddr4).AsSlice())
	var sum uint32
	for word := range slices.Chunk(h, 2) {
		sum += uint32(binary.BigEndian.Uint16(word))
	}
	binary.BigEndian.PutUint16(h[10:], ^uint16(sum+sum>>16))
	return append([]byte{0x08, 0x00}, h...)
}

// routeByVXLAN sends what goes to a prefix through the kernel's VXLAN. Like the UDP tunnel, it has no checksum, and the way back is plain.
func routeByVXLAN(core *lab.Link, prefix netip.Prefix) {
	ends := [...]string{tunnelFrom, tunnelTo}
	for side, n := range []*lab.Node{core.A.Node, core.B.Node} {
		n.Run("ip", "link", "add", "vxlan", "up", "mtu", "1550", "type", "vxlan", "id", "1", "dstport", "4789", "local", ends[side], "remote", ends[1-side], "noudpcsum")
		n.Iface("vxlan").AddAddr(fmt.Sprintf("2001:db8:f::%d/64", side+1))
	}
	core.A.Node.Run("ip", "route", "replace", prefix.String(), "via", "2001:db8:f::2")
}
