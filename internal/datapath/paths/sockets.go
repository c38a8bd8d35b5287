package paths

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/wire/option"
)

// socketKey names a socket. Only one of UDP is bound to a VRF, since it would hear nothing from there otherwise.
type socketKey struct {
	four  bool
	proto int
	vrf   uint32
}

// sockets sends probes and answers, and takes the answers to its probes. One goroutine at a time may use it.
type sockets struct {
	open    map[socketKey]*os.File
	answers chan echo
	reading sync.WaitGroup
}

func (s *sockets) close() (err error) {
	for _, f := range s.open {
		err = errors.Join(err, f.Close())
	}
	s.reading.Wait()
	return err
}

// openAll opens all but those of VRFs, so that a lack of privilege shows at the start.
func (s *sockets) openAll() error {
	for _, key := range []socketKey{
		{proto: unix.IPPROTO_ICMPV6}, {proto: unix.IPPROTO_UDP}, {proto: unix.IPPROTO_RAW},
		{four: true, proto: unix.IPPROTO_ICMP}, {four: true, proto: unix.IPPROTO_UDP}, {four: true, proto: unix.IPPROTO_RAW},
	} {
		if _, err := s.socket(key); err != nil {
			return err
		}
	}
	return nil
}

// socket returns the socket with a key, which it opens at the first call.
func (s *sockets) socket(key socketKey) (*os.File, error) {
	if f := s.open[key]; f != nil {
		return f, nil
	}
	family, kind := unix.AF_INET6, unix.SOCK_RAW
	if key.four {
		family = unix.AF_INET
	}
	if key.proto == unix.IPPROTO_UDP {
		kind = unix.SOCK_DGRAM
	}
	fd, err := unix.Socket(family, kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, key.proto)
	if err != nil {
		return nil, fmt.Errorf("open a socket to check paths (this needs IPv6 and CAP_NET_RAW): %w", err)
	}
	// A flood of other pings must not fill it.
	onlyChecks := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_LEN}, {Code: unix.BPF_ALU | unix.BPF_SUB, K: option.CheckLen}, {Code: unix.BPF_MISC | unix.BPF_TAX},
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_IND},
		{Code: unix.BPF_JMP | unix.BPF_JEQ, K: binary.BigEndian.Uint32([]byte(option.CheckMagic)), Jf: 1},
		{Code: unix.BPF_RET, K: 1 << 16}, {Code: unix.BPF_RET},
	}
	err = unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(onlyChecks)), Filter: &onlyChecks[0]})
	if key.vrf != 0 {
		err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, int(key.vrf)))
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("set up a socket to check paths: %w", err), unix.Close(fd))
	}
	f := os.NewFile(uintptr(fd), "checks")
	s.open[key] = f
	s.reading.Go(func() { s.receive(f, key) })
	return f, nil
}

// receive yields a socket's answers until it is closed.
func (s *sockets) receive(f *os.File, key socketKey) {
	for b := make([]byte, 256); ; {
		n, err := f.Read(b)
		if errors.Is(err, os.ErrClosed) {
			return
		}
		// An error that quotes a probe ends as the answer would.
		if a, ok := decodeEcho(b[:n]); ok && (key.proto == unix.IPPROTO_UDP || option.IsEchoAnswer(b[:n], key.four)) {
			select {
			case s.answers <- a:
			default:
			}
		}
	}
}

// send sends a message the way that a packet goes.
func (s *sockets) send(w *Way, proto int, port uint16, message []byte, more ...byte) error {
	key := socketKey{four: option.Is4(&w.To), proto: proto}
	if proto == unix.IPPROTO_UDP {
		key.vrf = w.VRF
	}
	f, err := s.socket(key)
	if err != nil {
		return err
	}
	var to unix.Sockaddr = &unix.SockaddrInet6{Addr: w.To, Port: int(port)}
	control := unix.PktInfo6(&unix.Inet6Pktinfo{Addr: w.From, Ifindex: cmp.Or(w.Ifindex, w.VRF)})
	if key.four {
		to = &unix.SockaddrInet4{Addr: [4]byte(w.To[12:]), Port: int(port)}
		control = unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: [4]byte(w.From[12:]), Ifindex: int32(cmp.Or(w.Ifindex, w.VRF))})
	}
	if w.Mark != 0 {
		control = append(control, controlMessage(unix.SOL_SOCKET, unix.SO_MARK, binary.NativeEndian.AppendUint32(nil, w.Mark))...)
	}
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = unix.Sendmsg(int(fd), message, append(control, more...), to, 0) })
	return errors.Join(err, closed)
}

func icmpOf(a *option.Address) int {
	if option.Is4(a) {
		return unix.IPPROTO_ICMP
	}
	return unix.IPPROTO_ICMPV6
}

// ping sends an echo, or an answer to one, behind a header unless that is none.
func (s *sockets) ping(w *Way, h Header, answer bool, e echo) error {
	var header []byte
	if kind := int32(unix.IPV6_DSTOPTS); h.Size != 0 {
		if h.HopByHop {
			kind = unix.IPV6_HOPOPTS
		}
		header = controlMessage(unix.SOL_IPV6, kind, option.CheckHeader(int(h.Size)))
	}
	return s.send(w, icmpOf(&w.To), 0, option.Echo(option.Is4(&w.To), answer, e.encode()), header...)
}

// pingThrough sends an echo through a tunnel.
func (s *sockets) pingThrough(w *Way, e echo) error {
	packet := w.Carrier.Check(&option.Tunnel{From: w.From, To: w.To}, int(w.Growth), w.MonitorType, e.encode())
	if w.Carrier.Port != 0 {
		return s.send(w, unix.IPPROTO_UDP, w.Carrier.Port, w.Carrier.Datagram(packet))
	}
	return s.send(w, unix.IPPROTO_RAW, 0, packet)
}

// answer answers a check that came through a tunnel, from a port if that is Geneve. w is the way back.
func (s *sockets) answer(w *Way, port uint16, e echo) error {
	if w.Carrier.Port == 0 {
		return s.ping(w, Header{}, true, e)
	}
	return s.send(w, unix.IPPROTO_RAW, 0, w.Carrier.Answer(&option.Tunnel{From: w.From, To: w.To}, port, e.encode()))
}

func controlMessage(level, kind int32, data []byte) []byte {
	b := make([]byte, unix.CmsgSpace(len(data)))
	h := (*unix.Cmsghdr)(unsafe.Pointer(&b[0]))
	h.Level, h.Type = level, kind
	h.SetLen(unix.CmsgLen(len(data)))
	copy(b[unix.CmsgLen(0):], data)
	return b
}
