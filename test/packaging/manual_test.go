package packaging

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/altmark/altmark/internal/lab"
)

// startChrony runs a chronyd that leaves the clock alone.
func startChrony(t *testing.T, l *lab.Lab, n *lab.Node, config string) *lab.Process {
	t.Helper()
	dir, err := os.MkdirTemp(l.Dir, "chrony")
	must(t, err)
	config += fmt.Sprintf("\nbindcmdaddress %s/socket\npidfile %[1]s/pid\n", dir)
	return n.Start("chronyd", "-x", "-d", "-u", "root", "-f", l.WriteFile(n.Name+".chrony", config))
}

// reader follows a page of the manual on its hosts, A and B.
type reader struct {
	t     *testing.T
	hosts []*machine
}

// newReader gives a link's nodes only what the pages ask for: systemd, sudo, chrony, and the package.
func newReader(t *testing.T, l *lab.Lab, link *lab.Link) reader {
	t.Helper()
	r := reader{t: t}
	startChrony(t, l, l.Hub(), "local stratum 1\nallow 2001:db8::/32")
	for _, n := range []*lab.Node{link.A.Node, link.B.Node} {
		n.Mgmt()
		startChrony(t, l, n, "port 0\nserver "+lab.HubAddr+" minpoll -4 maxpoll -4").WaitLog("Selected source")
		m := boot(t, n)
		m.runAs("newcomer", "cp /packages/new/*.deb .")
		r.hosts = append(r.hosts, m)
	}
	return r
}

// follow runs the commands in a part of a page.
func (r reader) follow(part string) (transcript string) {
	r.t.Helper()
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(part, -1) {
		where, _, _ := strings.Cut(block[1], "\n")
		on := map[string][]*machine{"# on A": r.hosts[:1], "# on B": r.hosts[1:], "# on A and B": r.hosts}[where]
		if on == nil {
			r.t.Fatalf("this block does not say where it runs:\n%s", block[1])
		}
		for _, m := range on {
			transcript += block[1] + m.runAs("newcomer", block[1]) + "\n"
		}
	}
	return transcript
}

// expectResults follows a page up to its last section, and returns that.
func (r reader) expectResults(page string, destinations ...string) (stop string) {
	r.t.Helper()
	setUp, stop, _ := strings.Cut(read(r.t, lab.Root(r.t)+"/docs/"+page), "\n## Stop\n")
	transcript := r.follow(setUp)
	r.t.Log(transcript)
	for _, to := range destinations {
		if !regexp.MustCompile(`(?m)^to ` + regexp.QuoteMeta(to) + `\S* +\d+ +ok +[1-9]\d* +0 `).MatchString(transcript) {
			r.t.Errorf("altmark top does not show the flow to %s as ok, with packets and no loss", to)
		}
	}
	return stop
}

func (r reader) expectStop(part string) {
	r.t.Helper()
	r.follow(part)
	for _, m := range r.hosts {
		(&site{machine: m}).expectIdle()
	}
}

func TestPackageGettingStarted(t *testing.T) {
	packages(t)
	t.Parallel()
	l := lab.New(t)
	link := l.Link(l.Host("A"), l.Host("B"), lab.LinkOptions{NameA: "eth0", NameB: "eth0", Prefix: "2001:db8:1::/64", Wire: true})
	r := newReader(t, l, link)
	stop := r.expectResults("getting-started.md", "2001:db8:1::2")
	r.hosts[0].expect("altmark status", "chrony")
	measure(t, l, link, 5004, link.B.Node, "limit=100")
	r.expectStop(stop)
}

func TestPackageVPNGuide(t *testing.T) {
	packages(t)
	t.Parallel()
	l := lab.New(t)
	a, b := l.Router("A"), l.Router("B")
	underlay := l.Link(a, b, lab.LinkOptions{NameA: "eth0", NameB: "eth0"})
	l.Link(l.Host("near"), a, lab.LinkOptions{NameB: "lan", Prefix: lab.SenderPrefix})
	site := l.Link(b, l.Host("far"), lab.LinkOptions{NameA: "lan", Prefix: lab.ReceiverPrefix})
	l.AutoRoute()
	site.A.AddAddr("203.0.113.1/24")
	site.B.AddAddr("203.0.113.2/24")
	site.B.Node.Route4("0.0.0.0/0", "203.0.113.1")
	underlay.WireGuard(lab.WireGuardOptions{}).A.Route(lab.ReceiverPrefix, "203.0.113.0/24")
	r := newReader(t, l, underlay)
	r.expectStop(r.expectResults("vpn.md", lab.ReceiverPrefix, "203.0.113.0/24"))
}
