package lab

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"
)

// dialTCP connects a transfer's sender to its listener.
func (n *Node) dialTCP(ctx context.Context, ln net.Listener, o TCP) (conn net.Conn, err error) {
	to := netip.AddrPortFrom(cmp.Or(o.Dial, o.Addr), ln.Addr().(*net.TCPAddr).AddrPort().Port())
	dialer := net.Dialer{Control: func(_, _ string, c syscall.RawConn) (err error) {
		if o.Prepare == nil {
			return nil
		}
		unusable := c.Control(func(fd uintptr) { err = o.Prepare(int(fd)) })
		return errors.Join(unusable, err)
	}}
	err = n.Try(func() error {
		conn, err = dialer.DialContext(ctx, "tcp", to.String())
		return err
	})
	return conn, err
}

// FirstSequence returns a [TCP.Prepare] that chooses the connection's first sequence number, which must not be 0.
func FirstSequence(number uint32) func(fd int) error {
	const sendQueue = 2
	return func(fd int) error {
		set := func(option, value int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, option, value) }
		return errors.Join(set(unix.TCP_REPAIR, unix.TCP_REPAIR_ON), set(unix.TCP_REPAIR_QUEUE, sendQueue),
			set(unix.TCP_QUEUE_SEQ, int(int32(number))), set(unix.TCP_REPAIR, unix.TCP_REPAIR_OFF))
	}
}
