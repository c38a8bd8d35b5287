package harm_test

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/lab"
)

// sweepFlows grow a packet by 8, 16 and 48 bytes. Flow n takes 2001:db8:2::n:0/112.
var sweepFlows = []string{"", monitored + "scope = 'end-to-end'\n", viaTunnel}

func TestSizeSweep(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		o       lab.ChainOptions
		further int
	}{
		{o: lab.ChainOptions{EdgeMTU: 1500, CoreMTU: 1280}},
		{o: lab.ChainOptions{EdgeMTU: 1500, CoreMTU: 1500}},
		{o: lab.ChainOptions{EdgeMTU: 1600, CoreMTU: 1600}},
		{o: lab.ChainOptions{EdgeMTU: 9000, CoreMTU: 9000}},
		{o: lab.ChainOptions{EdgeMTU: 1500, CoreMTU: 1600}, further: 1400},
		{o: lab.ChainOptions{EdgeMTU: 1500, CoreMTU: 1600}, further: 1280},
		{o: lab.ChainOptions{EdgeMTU: 9000, CoreMTU: 9000}, further: 1500},
		{o: lab.ChainOptions{Probe: true, CoreMTU: 1500}},
		{o: lab.ChainOptions{Probe: true, CoreMTU: 1500}, further: 1280},
	} {
		narrowest := cmp.Or(c.further, c.o.CoreMTU)
		t.Run(fmt.Sprintf("edge=%d,core=%d,then=%d", c.o.EdgeMTU, c.o.CoreMTU, narrowest), func(t *testing.T) {
			r := newRig(t, c.o)
			r.Second.SetMTU(narrowest)
			r.sweep(sweepSizes(cmp.Or(c.o.EdgeMTU, c.o.CoreMTU), narrowest), narrowest)
		})
	}
}

// sweepSizes has every size near a limit, and some of those between.
func sweepSizes(top, narrowest int) (sizes []int) {
	const oneFrame, twoFrames = 1738, 3530 // what AF_XDP's buffers hold
	for size := 1200; size <= top; size++ {
		near := func(limit int) bool { return size > limit-56 && size < limit+8 }
		if size%25 == 0 || slices.ContainsFunc([]int{1280, narrowest, top, oneFrame, twoFrames}, near) {
			sizes = append(sizes, size)
		}
	}
	return sizes
}

func (r *rig) sweep(sizes []int, narrowest int) {
	r.t.Helper()
	var flows string
	for n, keys := range sweepFlows {
		if keys == viaTunnel && r.Exit == nil {
			keys = "encap = 'tunnel'\ntunnel_to = '" + lab.ReceiverAddr + "'\n"
		}
		flows += fmt.Sprintf("[[flow]]\nname = 'f%d'\ndst = '2001:db8:2::%[1]d:0/112'\n%s", n+1, keys)
	}
	r.start("", flows)
	far := cmp.Or(r.Exit, r.Second).B
	for n := range sweepFlows {
		// Each pass has a new address, so that nobody knows its path's MTU yet.
		to := func(pass int) netip.Addr { return far.AddAddr(fmt.Sprintf("2001:db8:2::%d:%d/64", n+1, pass)) }
		before := marked(r.source.Status())
		r.sweepUDP(to(1), sizes, narrowest)
		r.sweepTCP(to(2), sizes)
		r.Sender.SendTCP(lab.TCP{To: r.Receiver, Addr: to(3), Bytes: 256 << 10}).Wait()
		if marked(r.source.Status()) == before {
			r.t.Errorf("flow %d was never marked", n+1)
		}
	}
}

// sweepUDP repeats a datagram only where Packet Too Big may have taken its place.
func (r *rig) sweepUDP(to netip.Addr, sizes []int, narrowest int) {
	r.t.Helper()
	var in, out *net.UDPConn
	addr := net.UDPAddrFromAddrPort(netip.AddrPortFrom(to, port))
	r.Receiver.Do(func() (err error) { in, err = net.ListenUDP("udp6", addr); return err })
	defer in.Close()
	r.Sender.Do(func() (err error) { out, err = net.ListenUDP("udp6", nil); return err })
	defer out.Close()
	tooBig := icmpErrors(cmp.Or(r.Entry, r.First).A, icmpTooBig)
	defer tooBig.Stop()
	fromTransit := icmpErrors(r.First.Out, icmpTooBig)
	defer fromTransit.Stop()

	buf, lost := make([]byte, 1<<16), 0
	for i := 0; i < len(sizes); {
		payload := filler(sizes[i] - ipLen - 8)
		if _, err := out.WriteToUDP(payload, addr); err != nil {
			r.t.Fatalf("send %d bytes to %v: %v", sizes[i], to, err)
		}
		lab.Eventually(r.t, fmt.Sprintf("%d bytes to reach %v", sizes[i], to), func() bool {
			_ = in.SetReadDeadline(time.Now().Add(20 * time.Millisecond))
			n, err := in.Read(buf)
			switch {
			case errors.Is(err, os.ErrDeadlineExceeded):
				refused := len(tooBig.Packets()) > 0 && (sizes[i] > narrowest || len(fromTransit.Packets()) > 0)
				if refused {
					lost++
					tooBig.Take()
					fromTransit.Take()
				}
				return refused
			case err != nil:
				r.t.Fatal(err)
			case !bytes.Equal(buf[:n], payload):
				r.t.Fatalf("%d bytes to %v arrived as %d, or changed", len(payload), to, n)
			}
			tooBig.Take()
			i++
			return true
		})
		if lost > 2 {
			r.t.Fatalf("%d bytes to %v are refused again and again", sizes[i], to)
		}
	}
}

// sweepTCP writes one segment of each size, and waits for it.
func (r *rig) sweepTCP(to netip.Addr, sizes []int) {
	r.t.Helper()
	const headers = ipLen + 32 // with timestamps
	ln := r.Receiver.Listen(netip.AddrPortFrom(to, port).String())
	out, err := r.Sender.Dial(r.t.Context(), "tcp6", ln.Addr().String())
	if err != nil {
		r.t.Fatal(err)
	}
	defer out.Close()
	in, err := ln.Accept()
	if err != nil {
		r.t.Fatal(err)
	}
	defer in.Close()
	for _, size := range sizes {
		payload, got := filler(size-headers), make([]byte, size-headers)
		_ = in.SetReadDeadline(time.Now().Add(lab.Patience()))
		if _, err = out.Write(payload); err == nil {
			_, err = io.ReadFull(in, got)
		}
		if err != nil || !bytes.Equal(got, payload) {
			r.t.Fatalf("a segment of %d bytes to %v did not arrive intact: %v", size, to, err)
		}
	}
}
