package links

import (
	"errors"
	"fmt"
	"sync"
	"syscall"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// watcher says when links, addresses or routes have changed.
type watcher struct {
	conn   *netlink.Conn
	raw    syscall.RawConn
	rung   chan struct{} // it is worth asking changed
	routes bool

	mu      sync.Mutex // a message is always either in the socket, or in heard or passed
	heard   bool
	passed  bool     // a message was of no concern
	concern *concern // with nil, every message is
	buffer  [8192]byte
}

func newWatcher() (*watcher, error) { return watchGroups(unix.RTMGRP_LINK) }

func watchGroups(groups uint32) (*watcher, error) { return watchFamily(unix.NETLINK_ROUTE, groups) }

func watchFamily(family int, groups uint32) (*watcher, error) {
	conn, err := netlink.Dial(family, &netlink.Config{Groups: groups})
	if err != nil {
		return nil, fmt.Errorf("watch the interfaces: %w", err)
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, errors.Join(fmt.Errorf("watch the interfaces: %w", err), conn.Close())
	}
	return &watcher{conn: conn, raw: raw, rung: make(chan struct{}, 1)}, nil
}

// followRoutes follows routes and addresses. That is only for tunnels, since they can change all the time.
func (w *watcher) followRoutes(on bool) {
	change := w.conn.LeaveGroup
	if on {
		change = w.conn.JoinGroup
	}
	if on != w.routes && errors.Join(
		change(unix.RTNLGRP_IPV6_ROUTE), change(unix.RTNLGRP_IPV6_IFADDR), change(unix.RTNLGRP_IPV4_ROUTE), change(unix.RTNLGRP_IPV4_IFADDR)) == nil {
		w.routes = on
	}
}

// setConcern narrows what counts as a change. A new concern counts as one
// itself, since the old one may have passed over something that matters now.
func (w *watcher) setConcern(c *concern) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.concern != nil && !w.concern.equal(c) {
		w.heard = true
		ring(w.rung)
	}
	w.concern = c
}

func ring(bell chan<- struct{}) {
	select {
	case bell <- struct{}{}:
	default:
	}
}

// run ends when the connection is closed.
func (w *watcher) run() {
	for w.raw.Read(w.listen) == nil {
		ring(w.rung)
	}
}

// listen takes messages from the socket until one is of concern, or none is
// left. One that was lost or cut short is of concern, and so is a flood.
func (w *watcher) listen(fd uintptr) (heard bool) {
	const flood = 1024
	w.mu.Lock()
	defer w.mu.Unlock()
	for range flood {
		n, _, err := unix.Recvfrom(int(fd), w.buffer[:], unix.MSG_DONTWAIT)
		if errors.Is(err, unix.EAGAIN) {
			return false
		}
		if err != nil || w.concern == nil || w.concern.includes(w.buffer[:n]) {
			break
		}
		w.passed = true
	}
	w.heard = true
	return true
}

// changed reports whether the kernel has announced a change since the last
// call, even if run has had no time to see it.
func (w *watcher) changed() (changed bool) {
	_ = w.raw.Control(func(fd uintptr) { w.listen(fd) }) // it fails only once closed
	w.mu.Lock()
	defer w.mu.Unlock()
	changed, w.heard = w.heard, false
	return changed
}

// passedOver reports whether the kernel has announced a change of no concern since the last call.
func (w *watcher) passedOver() (passed bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	passed, w.passed = w.passed, false
	return passed
}
