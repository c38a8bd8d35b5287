package lab

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Lab is a set of nodes, and all that runs in them. Build it from the test's
// own goroutine.
type Lab struct {
	// Dir is a directory for the lab's files. It goes when the lab does.
	Dir string
	// Period is the agents' default node.period: 1 s unless it is changed.
	Period time.Duration
	// Offload is the agents' default datapath.offload: $ALTMARK_OFFLOAD unless it is changed.
	Offload string
	// PathCheck leaves node.path_check at its default for the agents that are made from now on. Otherwise
	// it is false, since a check leaves a flow's first packets unmarked.
	PathCheck bool
	// Binary is the altmark to run. When empty, it is that of [Binary].
	Binary string
	// Slack is the shortest pause of the machine that can spoil a period. It is a
	// fifth of the period, unless a test that leaves less room sets it.
	Slack time.Duration

	t         T
	nodes     []*Node
	subnets   [][]*Iface // AutoRoute's view: the interfaces of each link and bridge
	links     int
	hub       *Node
	agents    []*Agent
	collector *Collector
	watcher   *watcher // nil where a test is never repeated
	paused    bool     // the test is to run again
}

// New returns an empty lab.
func New(t T) *Lab {
	t.Helper()
	// The path is short, since a Unix socket's has to fit in 108 bytes.
	dir, err := os.MkdirTemp("", "altmark-lab-")
	check(t, err, "make the lab's directory")
	l := &Lab{Dir: dir, Period: time.Second, Offload: os.Getenv("ALTMARK_OFFLOAD"), t: t}
	t.Cleanup(func() { os.RemoveAll(dir) })
	l.watchMachine()
	return l
}

// UseRace makes the lab run $ALTMARK_RACE_BIN, where `make test` has set it.
// A report from the race detector fails the test.
func (l *Lab) UseRace() { l.Binary = os.Getenv("ALTMARK_RACE_BIN") }

// WriteFile writes a file that only its owner can read into Dir, and returns its path.
func (l *Lab) WriteFile(name, text string) string {
	l.t.Helper()
	path := filepath.Join(l.Dir, name)
	check(l.t, os.WriteFile(path, []byte(text), 0o600), "write a file")
	return path
}

// Node is a network namespace.
type Node struct {
	Name string
	// ID is the default node.id of its agent. Nodes count from 1, as they are made.
	ID uint32
	// Netlink acts inside the namespace.
	Netlink *netlink.Handle

	lab    *Lab
	t      T
	ns     netns.NsHandle
	router bool
	probe  bool
	ifaces []*Iface // on links and bridges
	mgmt   *Iface
	routes []*netlink.Route
}

// Host adds a node that does not forward.
func (l *Lab) Host(name string) *Node {
	l.t.Helper()
	n := l.namespace(name)
	l.nodes = append(l.nodes, n)
	n.ID = uint32(len(l.nodes))
	return n
}

// Probe adds a host that is inside the measured domain: routers take their
// links to it for core.
func (l *Lab) Probe(name string) *Node {
	l.t.Helper()
	n := l.Host(name)
	n.probe = true
	return n
}

// Router adds a node that forwards. Its ECMP hashes addresses and ports.
func (l *Lab) Router(name string) *Node {
	l.t.Helper()
	n := l.Host(name)
	n.router = true
	n.Sysctl("net/ipv6/conf/all/forwarding", "1")
	n.Sysctl("net/ipv4/ip_forward", "1")
	n.Sysctl("net/ipv6/fib_multipath_hash_policy", "1")
	return n
}

func (l *Lab) namespace(name string) *Node {
	l.t.Helper()
	n := &Node{Name: name, lab: l, t: l.t}
	err := visit(func() (err error) { n.ns, err = netns.New(); return err }, func() (err error) {
		n.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		return err
	})
	if errors.Is(err, unix.EPERM) {
		Unavailable(l.t, "making a network namespace needs root (CAP_SYS_ADMIN): %v", err)
	}
	check(l.t, err, "make a network namespace")
	l.t.Cleanup(func() {
		n.Netlink.Close()
		n.ns.Close()
	})
	for _, scope := range []string{"all", "default"} {
		n.Sysctl("net/ipv6/conf/"+scope+"/accept_dad", "0")
		n.Sysctl("net/ipv6/conf/"+scope+"/router_solicitations", "0")
		n.Sysctl("net/ipv6/conf/"+scope+"/keep_addr_on_down", "1")
	}
	check(l.t, n.Netlink.LinkSetUp(n.Iface("lo").link()), "bring up lo")
	return n
}

// visit calls f on this thread once enter has moved it, and then moves it back.
func visit(enter, f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := netns.GetFromPath("/proc/thread-self/ns/net")
	if err != nil {
		return err
	}
	defer home.Close()
	if err := enter(); err != nil {
		return err
	}
	defer func() {
		if err := netns.Set(home); err != nil {
			// Any goroutine could run on this thread next.
			panic("lab: cannot leave a namespace: " + err.Error())
		}
	}()
	return f()
}

// Try calls f inside the namespace, from any goroutine, and returns its error.
// Sockets that f opens stay there; goroutines that it starts are outside.
func (n *Node) Try(f func() error) error {
	return visit(func() error { return netns.Set(n.ns) }, f)
}

// Do is [Node.Try], and an error ends the test.
func (n *Node) Do(f func() error) {
	n.t.Helper()
	check(n.t, n.Try(f), "in "+n.Name)
}

// Fd is the namespace's descriptor, for libraries that take one.
func (n *Node) Fd() int { return int(n.ns) }

// Lab returns the lab that the node is in.
func (n *Node) Lab() *Lab { return n.lab }

// Sysctl sets a key such as net.ipv6.conf.all.seg6_enabled. Write it with
// slashes if an interface's name has a dot.
func (n *Node) Sysctl(key, value string) {
	n.t.Helper()
	if !strings.Contains(key, "/") {
		key = strings.ReplaceAll(key, ".", "/")
	}
	if !strings.HasPrefix(key, "net/") {
		n.t.Fatalf("sysctl %s belongs to the machine, not to a namespace", key)
	}
	n.Do(func() error { return os.WriteFile("/proc/sys/"+key, []byte(value), 0) })
}
