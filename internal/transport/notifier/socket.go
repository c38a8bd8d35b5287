package notifier

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/wire/notify"
)

const (
	socketBuffer = 8 << 20
	// writeTimeout bounds the wait for room in the socket's buffer, which
	// datagrams to a neighbour that does not answer can fill.
	writeTimeout = 200 * time.Millisecond
)

// Socket is the UDP channel. One goroutine may read it while another writes.
type Socket struct {
	conn     *net.UDPConn
	timedOut time.Time
}

// Listen listens by both IP versions. It asks for large buffers, since a period's notifications all come at once.
func Listen(port uint16) (*Socket, error) {
	c, err := new(net.ListenConfig).ListenPacket(context.Background(), "udp", fmt.Sprintf(":%d", port))
	if err != nil {
		return nil, err
	}
	conn := c.(*net.UDPConn)
	_, _ = conn.SetReadBuffer(socketBuffer), conn.SetWriteBuffer(socketBuffer)
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // these pass the system's limit, given CAP_NET_ADMIN
			_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer)
			_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer)
		})
	}
	return &Socket{conn: conn}, nil
}

// Port returns the port that the socket listens on.
func (s *Socket) Port() uint16 { return s.conn.LocalAddr().(*net.UDPAddr).AddrPort().Port() }

// Read passes on datagrams until the socket or stop is closed.
func (s *Socket) Read(to chan<- Datagram, stop <-chan struct{}) {
	buffer := make([]byte, notify.MaxDatagram+1) // the spare byte shows an oversized one
	for {
		size, from, err := s.conn.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			continue
		}
		select {
		case to <- Datagram{from.Addr().Unmap(), bytes.Clone(buffer[:size])}:
		case <-stop:
			return
		}
	}
}

// Write gives up at once for a time after a timeout, so that a full buffer
// costs a burst one wait and not one for each datagram.
func (s *Socket) Write(to netip.AddrPort, payload []byte) error {
	now := time.Now()
	if now.Sub(s.timedOut) < writeTimeout {
		return os.ErrDeadlineExceeded
	}
	_ = s.conn.SetWriteDeadline(now.Add(writeTimeout))
	_, err := s.conn.WriteToUDPAddrPort(payload, to)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		s.timedOut = time.Now()
	}
	return err
}

// Close closes the socket.
func (s *Socket) Close() error { return s.conn.Close() }
