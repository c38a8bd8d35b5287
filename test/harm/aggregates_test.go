package harm_test

import (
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

// checkBigTCP has GRO join marked segments to more than 64 KB, at a transit node and again at the end.
func (r *rig) checkBigTCP() {
	t := r.t
	r.routeBeyond()
	run(t, r.End, "ethtool -K lan tx off")
	var big []*lab.Capture
	for _, link := range []*lab.Link{r.First, r.Second} {
		link.Out.SetFeatures(false, "tx-tcp-segmentation", "tx-tcp6-segmentation", "tx-tcp-ecn-segmentation", "tx-tcp-mangleid-segmentation")
		turnOnBigTCP(link.B)
		big = append(big, aggregatesOver(link.B, ethLen+ipLen+0xFFFF))
	}
	r.transit, r.end = r.Transit.NewAgent(""), r.End.NewAgent("")
	lab.StartAll(r.end, r.transit)
	far := arrivals(r.Exit.B)
	var packets, octets [2]uint64
	for scope, mark := range []header{hopByHop(altMark(flowID)), destination(altMark(flowID))} {
		// The second is short enough for a length once it has lost the option.
		for _, size := range []int{60 * segmentSize, 0xFFFF - tcpLen - 4} {
			segments := sendAggregate(r.First.A, r.First.B, size, mark)
			wantBytes(t, fmt.Sprint(size, " bytes in header ", mark.proto), far, segments...)
			packets[scope] += uint64(len(segments))
			octets[scope] += uint64(size + len(segments)*(ipLen+len(mark.bytes)+tcpLen))
		}
	}
	wantCounted := func(a *lab.Agent, role record.Role, packets, octets uint64) {
		a.WaitCounted(flowID, role, packets)
		if n, o := a.Counted(flowID, role); n != packets || o != octets {
			t.Errorf("the %v counts %d packets and %d octets, want %d and %d", role, n, o, packets, octets)
		}
	}
	wantCounted(r.transit, record.Transit, packets[0], octets[0])
	wantCounted(r.end, record.End, packets[0]+packets[1], octets[0]+octets[1])
	var major, minor int
	if _, err := fmt.Sscanf(r.End.Run("uname", "-r"), "%d.%d", &major, &minor); err != nil {
		t.Fatal(err)
	}
	for _, c := range big {
		// Before Linux 6.3, GRO stops at 64 KB behind an extension header.
		if len(c.Packets()) == 0 && (major > 6 || minor >= 3) {
			t.Error("GRO made no aggregate over 64 KB")
		}
	}
}

func TestBigTCPIsCountedAndUnmarked(t *testing.T) {
	eachOffload(t, lab.ChainOptions{}, func(_ *testing.T, r *rig) { r.checkBigTCP() })
}

// checkUnwrappedAggregate has a hung end take an aggregate out of the agent's tunnel, and put it into another.
// If the kernel still took it for the first tunnel's, it could not cut it.
func (r *rig) checkUnwrappedAggregate() {
	t := r.t
	r.routeBeyond()
	for _, way := range []*lab.Link{r.Exit, r.Exit.Reverse()} {
		run(t, way.A.Node, fmt.Sprintf("ip link add vx address 02:00:00:00:00:0%d type vxlan id 5 dstport 4789 local %v remote %v dev %s\nip link set vx up\nethtool -K vx gro off",
			way.A.Node.ID, way.A.Addr, way.B.Addr, way.A.Name))
	}
	run(t, r.End, fmt.Sprintf("ip neigh add fe80::5 lladdr %v dev vx\nip route replace %s via fe80::5 dev vx metric 1", r.Receiver.Iface("vx").MAC, beyond))
	run(t, r.End, "ethtool -K lan tx off tx-udp_tnl-segmentation off tx-udp_tnl-csum-segmentation off")
	r.start(inKernel.toml, "[[flow]]\nname = 'bulk'\nid = 7\nproto = 'tcp'\n"+viaTunnel)
	far, whole := arrivals(r.Receiver.Iface("vx")), aggregatesOver(r.Second.B, 2*segmentSize)

	// The source's loop cuts the connection's first aggregate.
	const segments = 10
	wantBytes(t, "through the loop", far, sendAggregate(r.Entry.A, r.Entry.B, segments*segmentSize)...)
	hang(t, r.end)
	for range 3 {
		wantBytes(t, "past a hung end", far, sendAggregate(r.Entry.A, r.Entry.B, segments*segmentSize)...)
	}
	r.end.Signal(syscall.SIGCONT)
	if wantCount(t, r.end, ended, 4*segments); len(whole.Packets()) == 0 {
		t.Error("no aggregate reached the end whole")
	}
}

func TestAnUnwrappedAggregateCanEnterAnotherTunnel(t *testing.T) {
	newRig(t, lab.ChainOptions{Aggregates: true}).checkUnwrappedAggregate()
}

// Older kernels cannot unwrap an aggregate in place, and give one over 64 KB a jumbo header.
func TestVMAggregatesAtAnEnd(t *testing.T) {
	lab.NeedVM(t)
	t.Run("tunnel", func(t *testing.T) { newRig(t, lab.ChainOptions{Aggregates: true}).checkUnwrappedAggregate() })
	t.Run("BIG TCP", func(t *testing.T) {
		newRig(t, lab.ChainOptions{}).checkBigTCP()
	})
}
