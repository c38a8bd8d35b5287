package config

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

var noBrackets = strings.NewReplacer("[", "", "]", "")

// parsePrefix reads a prefix of either family, or an address. It clears the host bits.
func parsePrefix(s string) (netip.Prefix, error) {
	address, length, hasLength := strings.Cut(s, "/")
	a, err := netip.ParseAddr(strings.Trim(address, "[] "))
	switch {
	case err != nil:
		return netip.Prefix{}, errors.New(`use a prefix such as "2001:db8:1::/64" or "192.0.2.0/24", or an address`)
	case a.Zone() != "":
		return netip.Prefix{}, errors.New("leave out the zone, from the % on")
	case !hasLength:
		return netip.PrefixFrom(a, a.BitLen()), nil
	}
	bits, ok := parseInt(strings.TrimSpace(length), 0, int64(a.BitLen()))
	if !ok {
		return netip.Prefix{}, fmt.Errorf("use a prefix length from 0 to %d", a.BitLen())
	}
	return netip.PrefixFrom(a, int(bits)).Masked(), nil
}

// parseUnmapped is parsePrefix, but takes an IPv4 prefix that is mapped into IPv6 for itself.
func parseUnmapped(s string) (netip.Prefix, error) {
	p, err := parsePrefix(s)
	if p.Addr().Is4In6() {
		p = netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-96)
	}
	return p, err
}

func prefixNode(p netip.Prefix) (node, bool) {
	return node{kind: textKind, text: p.String()}, p.IsValid()
}

var anyPrefix = scalar(parseUnmapped, prefixNode)

var unicast = scalar(func(s string) (netip.Addr, error) {
	p, err := parseUnmapped(s)
	if a := p.Addr(); err != nil || !p.IsSingleIP() || a.IsUnspecified() || a.IsMulticast() {
		return a, errors.New(`use one unicast address, such as "2001:db8:f::2" or "192.0.2.2", without a length or a zone`)
	}
	return p.Addr(), nil
}, func(a netip.Addr) (node, bool) { return node{kind: textKind, text: a.String()}, a.IsValid() })

var unicast6 = narrowed(unicast, func(a netip.Addr) error {
	if a.Is4() {
		return errors.New("this is IPv4; use an IPv6 address")
	}
	return nil
})

var ownLink = regexp.MustCompile(`^altmark\d+x?$`)

// IsOwnLink reports whether an interface's name is one that the agent gives its veth pairs.
func IsOwnLink(name string) bool { return ownLink.MatchString(name) }

var interfaceName = text(func(s string) error {
	switch {
	case s == "" || len(s) > 15 || s == "." || s == ".." ||
		strings.ContainsFunc(s, func(c rune) bool { return c == ' ' || !unicode.IsPrint(c) || strings.ContainsRune(`/:,"*`, c) }):
		return errors.New("use an interface's name as `ip link` shows it: 1 to 15 bytes, without spaces, wildcards, slashes or colons")
	case IsOwnLink(s):
		return errors.New("the agent keeps this name for a link of its own")
	}
	return nil
})

var (
	hostName  = regexp.MustCompile(`^([a-z0-9_][a-z0-9_-]*\.)*[a-z_][a-z0-9_-]*\.?$`)
	portAtEnd = regexp.MustCompile(`^(.+):(\d{3,5})$`)
)

// splitAddress reads host:port, or a host alone, for which the port is -1.
func splitAddress(s string) (host string, port int64, err error) {
	host, number, err := net.SplitHostPort(s)
	if err != nil {
		host, port = noBrackets.Replace(s), -1
		// 2001:db8::9:4739 is an address, but hardly the one that was meant.
		if parts := portAtEnd.FindStringSubmatch(s); parts != nil {
			if a, err := netip.ParseAddr(parts[1]); err == nil {
				return "", 0, fmt.Errorf("put an IPv6 address in brackets, so that it is told from the port: [%s]:%s", a, parts[2])
			}
		}
	} else if n, ok := parseInt(number, 0, math.MaxUint16); ok {
		port = n
	} else {
		return "", 0, errors.New("use a port from 1 to 65535")
	}
	if a, err := netip.ParseAddr(host); err == nil {
		return a.String(), port, nil
	}
	if host = strings.ToLower(host); host != "" && !hostName.MatchString(host) {
		return "", 0, errors.New("use a name or an address, then the port, as in [2001:db8::9]:4739")
	}
	return strings.Clone(host), port, nil
}

// Address gives host:port, for dialling or listening.
func (e Endpoint) Address() string { return net.JoinHostPort(e.Host, strconv.Itoa(int(e.Port))) }

func (e Endpoint) String() string { return e.Scheme + "://" + e.Address() }

func parseEndpoint(s string) (Endpoint, error) {
	scheme, address, ok := strings.Cut(s, "://")
	if !ok {
		scheme, address = "udp", s
	}
	e := Endpoint{Port: 4739}
	switch strings.ToLower(scheme) {
	case "udp":
		e.Scheme = "udp"
	case "tcp":
		e.Scheme = "tcp"
	case "tls":
		e.Scheme, e.Port = "tls", 4740
	}
	if e.Scheme == "" || s == "" {
		return e, errors.New(`use udp://, tcp:// or tls://, as in "udp://[2001:db8::9]:4739"`)
	}
	host, port, err := splitAddress(strings.TrimSuffix(address, "/"))
	if e.Host = host; port >= 0 {
		e.Port = uint16(port)
	}
	return e, err
}

var (
	listenEndpoint = scalar(parseEndpoint, func(e Endpoint) (node, bool) { return textNode(e.String()) })
	remoteEndpoint = narrowed(listenEndpoint, func(e Endpoint) error {
		if a, _ := netip.ParseAddr(e.Host); e.Host == "" || a.IsUnspecified() || e.Port == 0 {
			return errors.New(`use the collector's own address and a port from 1 to 65535, as in "udp://[2001:db8::9]:4739"`)
		}
		return nil
	})
)

// httpAddress is host:port. A port alone is on loopback, and "off" is none.
var httpAddress = scalar(func(s string) (string, error) {
	s = strings.TrimSuffix(strings.TrimPrefix(strings.ToLower(s), "http://"), "/")
	switch {
	case s == "" || s == "off" || s == "false":
		return "", nil
	case decimal.MatchString(s):
		s = "[::1]:" + s
	case strings.HasPrefix(s, "https://"):
		return "", errors.New("leave out https://, and set http_cert and http_key")
	}
	host, port, err := splitAddress(s)
	if err == nil && port < 0 {
		err = errors.New(`use an address and a port, as in "[::1]:9343", or "off"`)
	}
	return net.JoinHostPort(host, strconv.FormatInt(port, 10)), err
}, func(s string) (node, bool) {
	if s == "" {
		return textNode("off")
	}
	return textNode(s)
})

func isLoopback(hostPort string) bool {
	host, _, _ := net.SplitHostPort(hostPort)
	a, _ := netip.ParseAddr(host)
	return host == "localhost" || a.IsLoopback()
}

var httpURL = text(func(s string) error {
	u, err := url.Parse(s)
	if s != "" && (err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "") {
		return errors.New("use a URL that starts with http:// or https://")
	}
	return nil
})

// chronyAddress is a socket's path, or address:port.
var chronyAddress = scalar(func(s string) (string, error) {
	if s == "" || s[0] == '/' {
		return strings.Clone(s), nil
	}
	host, port, err := splitAddress(s)
	if err != nil || host == "" || port == 0 {
		return "", errors.New(`use a socket's full path, or an address and a port, as in "[::1]:323"`)
	}
	if port < 0 {
		port = 323
	}
	return net.JoinHostPort(host, strconv.FormatInt(port, 10)), nil
}, textNode)
