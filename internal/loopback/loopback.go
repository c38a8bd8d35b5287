// Package loopback keeps the default addresses, which are on ::1, working on a machine without IPv6.
package loopback

import (
	"errors"
	"net"
	"strings"
	"syscall"
)

// Usable returns hostPort, with 127.0.0.1 in place of ::1 if this machine lacks that address.
func Usable(hostPort string) string {
	port, found := strings.CutPrefix(hostPort, "[::1]:")
	if !found {
		return hostPort
	}
	conn, err := net.ListenUDP("udp6", &net.UDPAddr{IP: net.IPv6loopback})
	if err == nil {
		conn.Close()
	} else if errors.Is(err, syscall.EADDRNOTAVAIL) || errors.Is(err, syscall.EAFNOSUPPORT) {
		return "127.0.0.1:" + port
	}
	return hostPort
}
