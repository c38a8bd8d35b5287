package unsent

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -go-package unsent -target bpfel -type kind -type event trace c/unsent.c -- -mcpu=v3 -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/acl"
)

// repeat is how long the programs keep quiet about a connection, after showing one of its packets.
const repeat = 10 * time.Millisecond

// event is what the programs show; see c/unsent.c.
type event = traceEvent

// trace is the programs of c/unsent.c, and the ring that they write to.
type trace struct {
	objects traceObjects
	links   []link.Link
	ring    *ringbuf.Reader
	record  ringbuf.Record
	// wakeup is the ring once more, for Go's poller. The Reader holds a lock while it waits, so it is never let wait.
	wakeup *os.File
	missed uint64
}

func openTrace() (_ *trace, err error) {
	cookie, err := namespaceCookie()
	if err != nil {
		return nil, err
	}
	spec, err := loadTrace()
	if err != nil {
		return nil, err
	}
	t := &trace{}
	err = errors.Join(spec.Variables[traceVarNamespace].Set(cookie), spec.Variables[traceVarRepeat].Set(uint64(repeat)))
	var o ebpf.CollectionOptions
	if err == nil {
		// Left to itself, the loader reads the types of every kernel module too.
		o.Programs.KernelTypes, err = btf.LoadKernelSpec()
	}
	if err == nil {
		err = spec.LoadAndAssign(&t.objects, &o)
	}
	if err != nil {
		return nil, fmt.Errorf("load the tracing programs (they need CONFIG_DEBUG_INFO_BTF and CONFIG_BPF_EVENTS): %w", err)
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, t.close())
		}
	}()
	if t.ring, err = ringbuf.NewReader(t.objects.Events); err != nil {
		return nil, err
	}
	t.ring.SetDeadline(time.Unix(1, 0))
	fd, err := unix.FcntlInt(uintptr(t.objects.Events.FD()), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	if err := unix.SetNonblock(fd, true); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	t.wakeup = os.NewFile(uintptr(fd), "ring")
	for name, program := range map[string]*ebpf.Program{
		"kfree_skb": t.objects.Dropped, "neigh_event_send_done": t.objects.Queued, "neigh_update_done": t.objects.Resolved,
	} {
		l, err := link.AttachRawTracepoint(link.RawTracepointOptions{Name: name, Program: program})
		if err != nil {
			return nil, fmt.Errorf("attach to the tracepoint %s: %w", name, err)
		}
		t.links = append(t.links, l)
	}
	return t, nil
}

// Probe returns why a Monitor could not use the tracepoints here, or nil.
func Probe() error {
	t, err := openTrace()
	if err != nil {
		return err
	}
	return t.close()
}

// namespaceCookie returns the number by which the kernel knows this network namespace.
func namespaceCookie() (uint64, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd)
	return unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
}

// setRules has the programs show only packets that one of the matches may select.
func (t *trace) setRules(cover []acl.Match) error {
	for i := range t.objects.Rules.MaxEntries() {
		var r traceRule
		if int(i) < len(cover) {
			r = ruleOf(&cover[i])
		}
		if err := t.objects.Rules.Put(i, &r); err != nil {
			return fmt.Errorf("give the tracing programs the flows: %w", err)
		}
	}
	return nil
}

func ruleOf(m *acl.Match) traceRule {
	r := traceRule{InUse: 1}
	for side, prefix := range [...]netip.Prefix{acl.Wide(m.Src), acl.Wide(m.Dst)} {
		addr := prefix.Addr().As16()
		_, _ = binary.Decode(addr[:], binary.NativeEndian, r.Addr[2*side:][:2]) // the sizes agree
		_, _ = binary.Decode(net.CIDRMask(max(prefix.Bits(), 0), 128), binary.NativeEndian, r.Mask[2*side:][:2])
	}
	for i, span := range [...]acl.Range{m.Protocols(), m.SrcPort, m.DstPort} {
		if r.Hi[i] = 0xFFFF; span.Set {
			r.Lo[i], r.Hi[i] = span.Lo, span.Hi
		}
	}
	return r
}

// wait returns once the ring has an event, or with an error once stopWaiting has been called.
func (t *trace) wait() error {
	conn, err := t.wakeup.SyscallConn()
	if err != nil {
		return err
	}
	return conn.Read(func(uintptr) bool { return t.ring.AvailableBytes() > 0 })
}

func (t *trace) stopWaiting() error { return t.wakeup.SetReadDeadline(time.Unix(1, 0)) }

// drain passes on the events that are in the ring now, and reports whether they are all that there were since the last call.
func (t *trace) drain(handle func(*event)) (whole bool) {
	const recordLen = int(unsafe.Sizeof(event{})) + unix.BPF_RINGBUF_HDR_SZ
	for left := t.ring.AvailableBytes(); left >= recordLen; left -= recordLen {
		err := t.ring.ReadInto(&t.record)
		if errors.Is(err, os.ErrDeadlineExceeded) { // that ends the events that the Reader knew of
			err = t.ring.ReadInto(&t.record)
		}
		if err != nil {
			return false
		}
		handle((*event)(unsafe.Pointer(unsafe.SliceData(t.record.RawSample[:unsafe.Sizeof(event{})]))))
	}
	before := t.missed
	return t.objects.Missed.Get(&t.missed) == nil && t.missed == before
}

func (t *trace) close() (err error) {
	for _, l := range t.links {
		err = errors.Join(err, l.Close())
	}
	if t.wakeup != nil {
		err = errors.Join(err, t.wakeup.Close())
	}
	if t.ring != nil {
		err = errors.Join(err, t.ring.Close())
	}
	return errors.Join(err, t.objects.Close())
}
