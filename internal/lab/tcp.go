package lab

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// TCP describes a transfer of pseudo-random bytes.
type TCP struct {
	To *Node
	// Addr is To's first address by default. Port 0 takes any.
	Addr  netip.Addr
	Port  uint16
	Bytes int64
	Rate  int64 // bytes a second; 0 for as fast as it goes
	// Dial is the address that the sender uses, where NAT makes it another than Addr.
	Dial netip.Addr
	// Prepare may set options on the sender's socket, before it connects.
	Prepare func(fd int) error
}

// Transfer is a TCP transfer in progress.
type Transfer struct {
	task
	received atomic.Int64
	stop     atomic.Bool
}

// SendTCP listens in the far node, starts a transfer, and returns at once.
func (n *Node) SendTCP(o TCP) *Transfer {
	n.t.Helper()
	if !o.Addr.IsValid() {
		o.Addr = o.To.Addr()
	}
	ln := o.To.Listen(netip.AddrPortFrom(o.Addr, o.Port).String())
	x := &Transfer{}
	x.start(n.t, fmt.Sprintf("a TCP transfer from %s to %v", n.Name, ln.Addr()), func(ctx context.Context) error {
		defer ln.Close()
		dialing, cancel := context.WithTimeout(ctx, Patience())
		defer cancel()
		out, err := n.dialTCP(dialing, ln, o)
		if err != nil {
			return err
		}
		defer out.Close()
		var sent, received digest
		g, ctx := errgroup.WithContext(ctx)
		context.AfterFunc(ctx, func() { out.Close(); ln.Close() })
		g.Go(func() error { return x.send(out, o, &sent) })
		g.Go(func() error { return x.receive(ctx, ln, &received) })
		if err := g.Wait(); err != nil {
			return fmt.Errorf("after %d bytes: %w", received.bytes, err)
		}
		if sent != received {
			return fmt.Errorf("sent %+v, but received %+v", sent, received)
		}
		return nil
	})
	return x
}

type digest struct {
	bytes int64
	crc   uint32
}

func (d *digest) add(p []byte) {
	d.bytes += int64(len(p))
	d.crc = crc32.Update(d.crc, crc32.IEEETable, p)
}

func (x *Transfer) send(conn net.Conn, o TCP, sent *digest) error {
	defer conn.Close()
	chunk := int64(256 << 10)
	if o.Rate > 0 {
		chunk = min(chunk, o.Rate/200+1)
	}
	buf, random, start := make([]byte, chunk), rand.NewChaCha8([32]byte{}), time.Now()
	for sent.bytes < o.Bytes && !x.stop.Load() {
		p := buf[:min(chunk, o.Bytes-sent.bytes)]
		_, _ = random.Read(p) // It never fails.
		if _, err := conn.Write(p); err != nil {
			return err
		}
		sent.add(p)
		if o.Rate > 0 {
			time.Sleep(time.Until(start.Add(time.Duration(float64(sent.bytes) / float64(o.Rate) * float64(time.Second)))))
		}
	}
	return nil
}

func (x *Transfer) receive(ctx context.Context, ln net.Listener, received *digest) error {
	if err := ln.(*net.TCPListener).SetDeadline(time.Now().Add(Patience())); err != nil {
		return err
	}
	conn, err := ln.Accept()
	if err != nil {
		return err
	}
	defer conn.Close()
	context.AfterFunc(ctx, func() { conn.Close() })
	buf := make([]byte, 256<<10)
	for {
		if err := conn.SetReadDeadline(time.Now().Add(Patience())); err != nil {
			return err
		}
		n, err := conn.Read(buf)
		received.add(buf[:n])
		x.received.Store(received.bytes)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}

// Received returns how many bytes have arrived so far.
func (x *Transfer) Received() int64 { return x.received.Load() }

// Wait waits for the end, and returns the bytes that arrived. A transfer that
// stalls, or whose length or checksum differs, ends the test.
func (x *Transfer) Wait() int64 {
	x.t.Helper()
	x.wait()
	return x.Received()
}

// Stop sends no more, and is then like [Transfer.Wait].
func (x *Transfer) Stop() int64 {
	x.t.Helper()
	x.stop.Store(true)
	return x.Wait()
}
