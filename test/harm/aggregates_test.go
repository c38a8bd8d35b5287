package harm_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

const (
	tcpLen      = 20
	segmentSize = 1300
	// silent is an address in beyond.
	silent = "2001:db8:d::1"
)

func onesSum(sum int, b []byte) int {
	for i, x := range b {
		sum += int(x) << (8 - i%2*8)
	}
	return sum % 0xFFFF
}

// tcpPacket carries data to silent. Its checksum is finished, or else left to offload.
func tcpPacket(seq int, data []byte, finished bool, extensions ...header) []byte {
	// With this sequence number, a router that misreads the header's length reads the right one.
	const start, ack = 0x50 << 24, 0x10
	tcp := binary.BigEndian.AppendUint64(nil, 40000<<48|port<<32|start+uint64(seq))
	tcp = append(append(tcp, 0, 0, 0, 1, tcpLen/4<<4, ack, 0xFF, 0xFF, 0, 0, 0, 0), data...)
	packet := envelope{dst: silent}.around(append(extensions, header{unix.IPPROTO_TCP, tcp})...)
	if len(packet) > ipLen+0xFFFF {
		binary.BigEndian.PutUint16(packet[4:], 0)
	}
	sum := onesSum(len(tcp)+unix.IPPROTO_TCP, packet[8:ipLen])
	if finished {
		sum = (0xFFFF - onesSum(sum, tcp)) % 0xFFFF
	}
	binary.BigEndian.PutUint16(packet[len(packet)-len(tcp)+16:], uint16(sum))
	return packet
}

// sendAggregate gives an interface so many bytes of TCP in one piece. It returns the segments that those make without the extensions.
func sendAggregate(from, to *lab.Iface, size int, extensions ...header) (segments [][]byte) {
	data := filler(size)
	for at := 0; at < size; at += segmentSize {
		segments = append(segments, tcpPacket(at, data[at:min(at+segmentSize, size)], true))
	}
	packet := tcpPacket(0, data, false, extensions...)
	offloads := []byte{unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, unix.VIRTIO_NET_HDR_GSO_TCPV6}
	// An old kernel has room for only 64 KB beyond the linear part.
	linear, checksumStart, checksumOffset := size/2, ethLen+len(packet)-size-tcpLen, 16
	for _, word := range []int{linear, segmentSize, checksumStart, checksumOffset} {
		offloads = binary.NativeEndian.AppendUint16(offloads, uint16(word))
	}
	from.Node.Do(func() error {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		if err := unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1); err != nil {
			return err
		}
		ipv6 := []byte{0x86, 0xDD}
		return unix.Sendto(fd, slices.Concat(offloads, to.MAC, from.MAC, ipv6, packet), 0,
			&unix.SockaddrLinklayer{Ifindex: from.Index, Protocol: binary.NativeEndian.Uint16(ipv6)})
	})
	return segments
}

// aggregatesOver captures the start of each incoming frame that is longer.
func aggregatesOver(i *lab.Iface, length int) *lab.Capture {
	return i.Capture(lab.CaptureOptions{Snap: 96, Keep: func(p lab.Packet) bool { return !p.Outgoing && p.Length > length }})
}

func turnOnBigTCP(i *lab.Iface) {
	i.SetFeatures(true, "rx-gro")
	i.Node.Do(func() error { return netlink.LinkSetGROMaxSize(&netlink.Device{LinkAttrs: *i.Attrs()}, 185000) })
}

// bigSizes are over 64 KB with the option. The second is short enough for a length without it.
var bigSizes = []int{60 * segmentSize, 0xFFFF - tcpLen - 4}

// checkBigTCP expects that a transit node and an end count what send gives them as its segments, and that those arrive unmarked.
// send returns the segments, and whether they pass the transit node.
func (r *rig) checkBigTCP(sends ...func(size int, mark header) (segments [][]byte, transits bool)) {
	t := r.t
	r.routeBeyond()
	run(t, r.End, "ethtool -K lan tx off")
	r.transit, r.end = r.Transit.NewAgent(""), r.End.NewAgent("")
	lab.StartAll(r.end, r.transit)
	far := arrivals(r.Exit.B)
	type total struct{ packets, octets uint64 }
	want := map[record.Role]total{}
	for _, send := range sends {
		for _, mark := range []header{hopByHop(altMark(flowID)), destination(altMark(flowID))} {
			for _, size := range bigSizes {
				segments, transits := send(size, mark)
				wantBytes(t, fmt.Sprint(size, " bytes behind header ", mark.proto), far, segments...)
				add := func(role record.Role) {
					octets := size + len(segments)*(ipLen+len(mark.bytes)+tcpLen)
					want[role] = total{want[role].packets + uint64(len(segments)), want[role].octets + uint64(octets)}
				}
				if add(record.End); transits && mark.proto == unix.IPPROTO_HOPOPTS {
					add(record.Transit)
				}
			}
		}
	}
	for a, role := range map[*lab.Agent]record.Role{r.transit: record.Transit, r.end: record.End} {
		a.WaitCounted(flowID, role, want[role].packets)
		if packets, octets := a.Counted(flowID, role); (total{packets, octets}) != want[role] {
			t.Errorf("the %v counts %d packets and %d octets, want %+v", role, packets, octets, want[role])
		}
	}
}

// Each link cuts the aggregate, and GRO joins it again.
func TestBigTCPIsCountedAndUnmarked(t *testing.T) {
	eachOffload(t, lab.ChainOptions{}, func(t *testing.T, r *rig) {
		var big []*lab.Capture
		for _, link := range []*lab.Link{r.First, r.Second} {
			link.Out.SetFeatures(false, "tx-tcp-segmentation", "tx-tcp6-segmentation", "tx-tcp-ecn-segmentation", "tx-tcp-mangleid-segmentation")
			turnOnBigTCP(link.B)
			big = append(big, aggregatesOver(link.B, ethLen+ipLen+0xFFFF))
		}
		r.checkBigTCP(func(size int, mark header) ([][]byte, bool) {
			return sendAggregate(r.First.A, r.First.B, size, mark), true
		})
		for _, c := range big {
			if len(c.Packets()) == 0 {
				t.Error("GRO made no aggregate over 64 KB")
			}
		}
	})
}

// checkJumboHeader sends whole what some kernels' GRO makes: a jumbo header, and then the marked one.
func checkJumboHeader(t *testing.T) {
	r := newRig(t, lab.ChainOptions{Aggregates: true})
	var sends []func(int, header) ([][]byte, bool)
	for _, link := range []*lab.Link{r.First, r.Second} {
		for _, i := range []*lab.Iface{link.A, link.Out} {
			i.Node.Do(func() error { return netlink.LinkSetGSOMaxSize(&netlink.Device{LinkAttrs: *i.Attrs()}, 185000) })
		}
		sends = append(sends, func(size int, mark header) ([][]byte, bool) {
			jumbo := hopByHop(binary.BigEndian.AppendUint32([]byte{0xC2, 4}, uint32(8+len(mark.bytes)+tcpLen+size)))
			return sendAggregate(link.A, link.B, size, jumbo, mark), link == r.First
		})
	}
	r.checkBigTCP(sends...)
}

func TestAJumboHeaderBeforeTheMarkSpoilsNoSegment(t *testing.T) { checkJumboHeader(t) }

// checkUnwrappedAggregate has a hung end take aggregates out of a tunnel. Its edge has offloads
// for TCP and not for tunnels, so the kernel cuts an aggregate there only if it still takes that for a tunnel's.
func checkUnwrappedAggregate(t *testing.T) {
	r := newRig(t, lab.ChainOptions{Aggregates: true})
	r.routeBeyond()
	r.Exit.A.SetFeatures(false, "tx-ipxip6-segmentation")
	r.End.Run("nft", "table ip6 operator { counter whole {}; chain c { type filter hook forward priority filter; meta length > 1500 counter name whole; }; }")
	r.start(inKernel.toml, "[[flow]]\nname = 'bulk'\nid = 7\nproto = 'tcp'\n"+viaTunnel)
	far, wrapped, unwrapped := arrivals(r.Exit.B), aggregatesOver(r.Second.B, 2*segmentSize), aggregatesOver(r.Exit.B, 2*segmentSize)
	const segments, aggregates = 10, 4
	for n := range aggregates {
		if n == 1 { // the source's loop has cut the first, and its kernel wraps the others
			hang(t, r.end)
		}
		sendAggregate(r.Entry.A, r.Entry.B, segments*segmentSize)
		var data []byte
		lab.Eventually(t, "the aggregate's data", func() bool {
			for _, p := range far.Take() {
				data = append(data, p.Data[ethLen+ipLen+tcpLen:]...)
			}
			return len(data) >= segments*segmentSize
		})
		if !bytes.Equal(data, filler(segments*segmentSize)) {
			t.Errorf("aggregate %d arrived changed", n)
		}
	}
	r.end.Signal(syscall.SIGCONT)
	wantCount(t, r.end, ended, aggregates*segments)
	if in, forwarded, out := len(wrapped.Packets()), nftCounter(t, r.End, "whole"), len(unwrapped.Packets()); in == 0 || uint64(out) != forwarded {
		t.Errorf("the end got %d aggregates, and forwarded %d, of which %d left whole", in, forwarded, out)
	}
}

func TestAnUnwrappedAggregateIsNoLongerATunnels(t *testing.T) { checkUnwrappedAggregate(t) }

// Linux 6.1 cannot unwrap an aggregate in place, and needs a jumbo header in one over 64 KB.
func TestVMAggregatesAtAnEnd(t *testing.T) {
	lab.NeedVM(t)
	t.Run("tunnel", checkUnwrappedAggregate)
	t.Run("jumbo header", checkJumboHeader)
}
