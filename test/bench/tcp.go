package main

import (
	"errors"
	"io"
	"net"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

const (
	tcpPort        = 5001
	connectionRate = 10_000 // a second
)

// connect opens one connection. Where the path takes marked packets, the sender adds the option itself.
func (r *rig) connect() (near, far net.Conn) {
	dialer := net.Dialer{Control: func(_, _ string, c syscall.RawConn) (err error) {
		if !r.path.marksIn() {
			return nil
		}
		return errors.Join(c.Control(func(fd uintptr) {
			err = unix.SetsockoptString(int(fd), unix.SOL_IPV6, unix.IPV6_HOPOPTS, "\x00\x00\x12\x04\x00\x00\x10\x00")
		}), err)
	}}
	r.sender.Do(func() (err error) {
		near, err = dialer.Dial("tcp", (&net.TCPAddr{IP: r.far.Addr().AsSlice(), Port: tcpPort}).String())
		return err
	})
	far, err := r.listener.Accept()
	must(r.t, err)
	return near, far
}

// converse calls ask on the generator's CPU again and again, and answer on the other until the connection ends.
func (r *rig) converse(length time.Duration, ask, answer func(net.Conn) error) {
	near, far := r.connect()
	answered := onCPU(workerCPU, func() {
		defer far.Close()
		for err := error(nil); err == nil; {
			err = answer(far)
		}
	})
	var err error
	must(r.t, <-onCPU(generatorCPU, func() {
		for stop := time.Now().Add(length); err == nil && time.Now().Before(stop); {
			err = ask(near)
		}
	}))
	// The socket stays open for the last ACK, which would otherwise go without the option.
	tcp, _ := near.(*net.TCPConn)
	must(r.t, errors.Join(err, tcp.CloseWrite(), <-answered))
	_, err = io.Copy(io.Discard, near)
	must(r.t, errors.Join(err, near.Close()))
}

// bulk sends one stream.
func (r *rig) bulk(length time.Duration) {
	out, in := make([]byte, 1<<18), make([]byte, 1<<18)
	r.converse(length, func(c net.Conn) error { _, err := c.Write(out); return err }, func(c net.Conn) error { _, err := c.Read(in); return err })
}

// exchange sends requests of one byte, each when the last has its answer.
func (r *rig) exchange(length time.Duration) {
	var request, response [1]byte
	r.converse(length, func(c net.Conn) error {
		if _, err := c.Write(request[:]); err != nil {
			return err
		}
		_, err := c.Read(request[:])
		return err
	}, func(c net.Conn) error {
		if _, err := c.Read(response[:]); err != nil {
			return err
		}
		_, err := c.Write(response[:])
		return err
	})
}

// churn opens connections at connectionRate, if it can, and resets each at once.
func (r *rig) churn(length time.Duration) {
	const callers = 8 // so that the path's delay does not set the rate
	listener, _ := r.listener.(*net.TCPListener)
	var serving, calling errgroup.Group
	serving.Go(func() error {
		for {
			c, err := listener.Accept()
			if err != nil {
				return listener.SetDeadline(time.Time{})
			}
			go func() { _, _ = io.Copy(io.Discard, c); _ = c.Close() }()
		}
	})
	start, to := time.Now(), &unix.SockaddrInet6{Addr: r.far.Addr().As16(), Port: tcpPort}
	for first := range callers {
		calling.Go(func() error {
			var err error
			r.sender.Do(func() error {
				for n := first; err == nil && time.Since(start) < length; n += callers {
					time.Sleep(time.Until(start.Add(time.Duration(n) * time.Second / connectionRate)))
					err = call(to)
				}
				return nil
			})
			return err
		})
	}
	err := calling.Wait()
	must(r.t, errors.Join(err, listener.SetDeadline(time.Now().Add(5*time.Millisecond)), serving.Wait()))
}

func call(to unix.Sockaddr) error {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		err = unix.Connect(fd, to)
	}
	return errors.Join(err, unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1}), unix.Close(fd))
}
