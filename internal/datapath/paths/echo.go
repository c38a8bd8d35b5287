package paths

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/wire/option"
)

// echo is what one probe says of itself, after the ICMPv6 header and option.CheckMagic.
type echo struct {
	token uint64
	round uint32
	probe probe
}

const (
	echoRequest, echoReply = 128, 129
	echoAt                 = 8 + len(option.CheckMagic)
	echoLen                = echoAt + 8 + 4 + 4
)

func (e echo) encode(kind uint8) []byte {
	// A firewall tracks one connection for each identifier. The kernel adds the checksum.
	b := binary.BigEndian.AppendUint16([]byte{kind, 0, 0, 0, 0xA1, 0x7A}, uint16(e.round)<<2|uint16(e.probe))
	b = binary.BigEndian.AppendUint64(append(b, option.CheckMagic...), e.token)
	return append(binary.BigEndian.AppendUint32(b, e.round), byte(e.probe), 0, 0, 0)
}

func decodeAnswer(b []byte) (e echo, ok bool) {
	if len(b) != echoLen || b[0] != echoReply || string(b[8:echoAt]) != option.CheckMagic {
		return e, false
	}
	b = b[echoAt:]
	e = echo{binary.BigEndian.Uint64(b), binary.BigEndian.Uint32(b[8:]), probe(b[12])}
	return e, e.probe < probes
}

// echoes sends the probes, and takes their answers.
type echoes struct {
	file    *os.File
	raw     syscall.RawConn
	answers chan echo
}

func openEchoes() (*echoes, error) {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_ICMPV6)
	if err != nil {
		return nil, fmt.Errorf("open an ICMPv6 socket (this needs IPv6 and CAP_NET_RAW): %w", err)
	}
	// A flood of other pings must not fill the socket.
	word := func(at int) uint32 { return binary.BigEndian.Uint32([]byte(option.CheckMagic[at:])) }
	onlyAnswers := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_ABS},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: echoReply, Jf: 3},
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: 8},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: word(0), Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: 1 << 16},
		{Code: unix.BPF_RET | unix.BPF_K},
	}
	err = unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(onlyAnswers)), Filter: &onlyAnswers[0]})
	e := &echoes{file: os.NewFile(uintptr(fd), "ICMPv6"), answers: make(chan echo, 4*Rate)}
	if err == nil {
		e.raw, err = e.file.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("filter an ICMPv6 socket: %w", err), e.file.Close())
	}
	return e, nil
}

// receive yields the answers until the file is closed.
func (e *echoes) receive() {
	for b := make([]byte, echoLen+1); ; {
		n, err := e.file.Read(b)
		if errors.Is(err, os.ErrClosed) {
			return
		}
		if a, ok := decodeAnswer(b[:n]); ok && len(e.answers) < cap(e.answers) {
			e.answers <- a
		}
	}
}

// send sends one echo the way that a packet went.
func (e *echoes) send(w *Way, about echo) (err error) {
	control := unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: w.Ifindex})
	if w.Mark != 0 {
		control = append(control, controlMessage(unix.SOL_SOCKET, unix.SO_MARK, binary.NativeEndian.AppendUint32(nil, w.Mark))...)
	}
	if kind := int32(unix.IPV6_DSTOPTS); w.Size != 0 {
		if w.HopByHop {
			kind = unix.IPV6_HOPOPTS
		}
		control = append(control, controlMessage(unix.SOL_IPV6, kind, option.CheckHeader(int(w.Size)))...)
	}
	closed := e.raw.Control(func(fd uintptr) {
		err = unix.Sendmsg(int(fd), about.encode(echoRequest), control, &unix.SockaddrInet6{Addr: w.To}, 0)
	})
	return errors.Join(err, closed)
}

func controlMessage(level, kind int32, data []byte) []byte {
	b := make([]byte, unix.CmsgSpace(len(data)))
	h := (*unix.Cmsghdr)(unsafe.Pointer(&b[0]))
	h.Level, h.Type = level, kind
	h.SetLen(unix.CmsgLen(len(data)))
	copy(b[unix.CmsgLen(0):], data)
	return b
}
