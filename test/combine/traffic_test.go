package combine_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
)

// Each stream has a port of its own.
const (
	secretPort = 5000 + iota
	plainPort
	segmentedPort
	fragmentedPort
	hopOptionPort
	destOptionPort
	// probePort takes datagrams that are in no comparison.
	probePort
	// tcpPort is the first of one for each connection.
	tcpPort = 6000

	connections = 4
	// fullPayload fills the edge's MTU.
	fullPayload = edgeMTU - 40 - 8
)

// stream is the calls of one UDP socket.
type stream struct {
	name    string
	port    uint16
	prepare func(fd int) error
	// calls has each call's length, and segment the length that the kernel cuts it into.
	calls   []int
	segment int
	// lost is set if the network is meant to deliver none of it.
	lost bool
}

func (p plan) streams() []stream {
	random := rand.New(rand.NewPCG(p.traffic, 0))
	// Half of the sizes are at the top or near it, where an option matters.
	sizes := func(count, most int) (all []int) {
		for range count {
			all = append(all, []int{most, most - random.IntN(70), 8 + random.IntN(most-8), 8 + random.IntN(100)}[random.IntN(4)])
		}
		return all
	}
	// Every experiment may use the option type 0x1E (RFC 4727).
	option := func(header int) func(int) error {
		return func(fd int) error {
			return unix.SetsockoptString(fd, unix.IPPROTO_IPV6, header, "\x00\x00\x1e\x04ours")
		}
	}
	segment := []int{fullPayload, 1200}[random.IntN(2)]
	fragmented := sizes(24, 4000)
	for k, size := range fragmented {
		// Fragments overtake the datagrams that GRO holds, so there the stream has no others.
		// A source's own datagram must be too long for the core, or it is not cut for the edge.
		if p.anyLink(mergesUDP) || size > fullPayload && size < 2000 {
			fragmented[k] += 2000
		}
	}
	all := []stream{
		{name: "under IPsec's policy", port: secretPort, calls: sizes(10, 1000), lost: p.IPsec != ""},
		{name: "plain", port: plainPort, calls: sizes(200, fullPayload), prepare: func(fd int) error {
			return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_TCLASS, 46<<2|2)
		}},
		{name: "UDP_SEGMENT", port: segmentedPort, calls: sizes(24, 20*segment), segment: segment, prepare: func(fd int) error {
			return unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_SEGMENT, segment)
		}},
		{name: "fragmented", port: fragmentedPort, calls: fragmented, prepare: func(fd int) error {
			return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MTU, edgeMTU)
		}},
		{name: "another Hop-by-Hop option", port: hopOptionPort, calls: sizes(24, fullPayload-8), prepare: option(unix.IPV6_HOPOPTS), lost: p.Dropper != ""},
		{name: "another destination option", port: destOptionPort, calls: sizes(24, fullPayload-8), prepare: option(unix.IPV6_DSTOPTS), lost: p.Dropper == "all"},
	}
	// A tunnel rightly carries another's option past a router that would drop it.
	noOthers := p.Dropper != "" && p.Encap != ""
	return slices.DeleteFunc(all, func(s stream) bool {
		return noOthers && s.port >= hopOptionPort
	})
}

// datagrams is how many should arrive.
func (s stream) datagrams() (n int) {
	if s.lost {
		return 0
	}
	for _, size := range s.calls {
		if n++; s.segment != 0 {
			n += (size - 1) / s.segment
		}
	}
	return n
}

// trace is what the two applications see of a stream, a line for each event.
type trace struct {
	// refused has the sender's errors.
	refused []string
	arrived []string
	fd      int
}

func (n *network) socket(node *lab.Node, port uint16) (fd int) {
	n.t.Helper()
	node.Do(func() (err error) {
		if fd, err = unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		n.t.Cleanup(func() { unix.Close(fd) })
		const flowInfo = 11 // IPV6_FLOWINFO
		for _, option := range []int{unix.IPV6_RECVHOPOPTS, unix.IPV6_RECVDSTOPTS, unix.IPV6_RECVRTHDR, unix.IPV6_RECVHOPLIMIT, unix.IPV6_RECVORIGDSTADDR, flowInfo} {
			// A tunnel hides its hops, and Linux counts a hop in only the first datagram of a fraglist aggregate.
			if option == unix.IPV6_RECVHOPLIMIT && (n.Encap != "" || n.anyLink(func(link string) bool { return link == "fraglist" })) {
				continue
			}
			err = errors.Join(err, unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, option, 1))
		}
		return errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20), unix.Bind(fd, &unix.SockaddrInet6{Port: int(port)}))
	})
	return fd
}

// sendUDP sends a stream in bursts, and waits until it has arrived, or for as long as the lab would.
func (n *network) sendUDP(s stream) *trace {
	n.t.Helper()
	tr := &trace{fd: n.socket(n.receiver, s.port)}
	fd := n.socket(n.sender, s.port+1000)
	if s.prepare != nil {
		n.sender.Do(func() error { return s.prepare(fd) })
	}
	random := rand.NewChaCha8([32]byte{byte(s.port)})
	for k, size := range s.calls {
		payload := make([]byte, size)
		_, _ = random.Read(payload) // It never fails.
		binary.BigEndian.PutUint16(payload, uint16(k))
		for {
			err := unix.Sendto(fd, payload, 0, &unix.SockaddrInet6{Addr: n.to.As16(), Port: int(s.port)})
			if errors.Is(err, unix.EINTR) {
				continue
			} else if err != nil {
				tr.refused = append(tr.refused, fmt.Sprintf("call %d: %v", k, err))
			}
			break
		}
		// The gaps let a connection move from the loop to the kernel. No check depends on their length.
		if k%8 == 0 {
			time.Sleep(time.Millisecond)
		}
	}
	for end := time.Now().Add(*patience); len(n.read(tr)) < s.datagrams() && time.Now().Before(end); {
		time.Sleep(time.Millisecond)
	}
	return tr
}

// read adds what has arrived to a trace, with all that the kernel tells of each datagram's headers.
func (n *network) read(tr *trace) []string {
	n.t.Helper()
	data, control := make([]byte, 1<<16), make([]byte, 1<<10)
	for {
		size, controlSize, _, from, err := unix.Recvmsg(tr.fd, data, control, unix.MSG_DONTWAIT)
		if errors.Is(err, unix.EAGAIN) {
			return tr.arrived
		}
		headers, bad := unix.ParseSocketControlMessage(control[:controlSize])
		if err := errors.Join(err, bad); err != nil {
			n.t.Fatal(err)
		}
		peer := from.(*unix.SockaddrInet6)
		line := fmt.Sprintf("%d bytes, starting %x, CRC %08x, from %x port %d", size, data[:min(size, 2)], crc32.ChecksumIEEE(data[:size]), peer.Addr, peer.Port)
		for _, h := range headers {
			line += fmt.Sprintf(", option %d: %x", h.Header.Type, h.Data)
		}
		tr.arrived = append(tr.arrived, line)
	}
}

// sendTCP makes some transfers, each of which fails the test unless its checksum holds.
// A Linux router can misread the top of a sequence number, so the seed chooses those.
func (n *network) sendTCP() {
	n.t.Helper()
	random := rand.New(rand.NewPCG(n.traffic, 1))
	for k := range uint16(connections) {
		first := uint32(k)<<30 | random.Uint32()>>2 | 1
		prepare := func(fd int) error {
			// A source's own segments would otherwise fill the core's MTU, whatever that is.
			return errors.Join(lab.FirstSequence(first)(fd), unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_MAXSEG, edgeMTU-60))
		}
		n.sender.SendTCP(lab.TCP{To: n.receiver, Addr: netip.IPv6Unspecified(), Dial: n.to, Port: tcpPort + k, Bytes: 256 << 10, Prepare: prepare}).Wait()
	}
}
