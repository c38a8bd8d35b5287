package lab

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"path/filepath"

	"github.com/altmark/altmark/internal/measure/record"
)

// Collector is `altmark collector` in a node. Its results are those of /api/v1/results.
type Collector struct {
	*Daemon
	resultSource
}

// Collector starts a collector on the hub. See [Node.Collector].
func (l *Lab) Collector(toml string) *Collector {
	l.t.Helper()
	return l.Hub().Collector(toml)
}

// Collector starts a collector, and waits until it is ready. The TOML may be
// empty. Keys that it leaves out are set so:
//
//	collector.listen    UDP and TCP, port 4739
//	collector.allow     2001:db8::/32 and loopback
//	collector.http      [::1]:9343
//	collector.data_dir  $DIR/data
func (n *Node) Collector(toml string) *Collector {
	n.t.Helper()
	n.Mgmt()
	c := &Collector{Daemon: n.newDaemon("collector")}
	c.resultSource = resultSource{n.lab, c.fetch}
	c.defaults = func() []setting {
		return []setting{
			{"collector", "listen", []string{"udp://[::]:4739", "tcp://[::]:4739"}},
			{"collector", "allow", []string{"2001:db8::/32", "::1/128"}},
			{"collector", "http", "[::1]:9343"},
			{"collector", "data_dir", filepath.Join(c.Dir, "data")},
		}
	}
	c.Configure(toml)
	c.Start()
	if n.lab.collector == nil {
		n.lab.collector = c
	}
	return c
}

// URL returns the default port of a scheme (udp, tcp or tls) at the
// collector's management address. A node reaches it after [Node.Mgmt].
func (c *Collector) URL(scheme string) string {
	port := uint16(4739)
	if scheme == "tls" {
		port = 4740
	}
	return scheme + "://" + netip.AddrPortFrom(c.Node.Mgmt().Addr, port).String()
}

// HTTPAddr returns its collector.http, an address in its own namespace.
func (c *Collector) HTTPAddr() string { return c.setting("collector", "http") }

// Get fetches a path such as /metrics.
func (c *Collector) Get(path string) []byte {
	c.Node.t.Helper()
	return c.Node.Get("http://" + c.HTTPAddr() + path)
}

func (c *Collector) fetch(flowID uint32) []record.Result {
	c.Node.t.Helper()
	path := "/api/v1/results"
	if flowID != 0 {
		path += fmt.Sprint("?flow_id=", flowID)
	}
	var page struct{ Results []record.Result }
	check(c.Node.t, json.Unmarshal(c.Get(path), &page), "decode "+path)
	return page.Results
}

// Dial connects from inside the node to an address, which must not be a name.
func (n *Node) Dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	err = n.Try(func() error {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// Listen opens a TCP listener inside the node, until the test ends.
func (n *Node) Listen(address string) net.Listener {
	n.t.Helper()
	var ln net.Listener
	n.Do(func() (err error) { ln, err = net.Listen("tcp", address); return err })
	n.t.Cleanup(func() { ln.Close() })
	return ln
}

// HTTPClient returns a client that connects from inside the node.
func (n *Node) HTTPClient() *http.Client {
	return &http.Client{Timeout: Patience(), Transport: &http.Transport{DialContext: n.Dial, DisableKeepAlives: true}}
}

// Get fetches a URL from inside the node, and expects the status 200.
func (n *Node) Get(url string) []byte {
	n.t.Helper()
	resp, err := n.HTTPClient().Get(url)
	check(n.t, err, "in "+n.Name)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	check(n.t, err, "read "+url)
	if resp.StatusCode != http.StatusOK {
		n.t.Fatalf("GET %s: %s: %s", url, resp.Status, body)
	}
	return body
}
