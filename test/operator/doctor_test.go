package operator

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/altmark/altmark/internal/cli/doctor"
	"github.com/altmark/altmark/internal/lab"
)

// diagnose runs doctor. Each of want is "level check: words", and matches one
// finding; no other finding may be a warning or a failure.
func diagnose(t *testing.T, n *lab.Node, path string, want ...string) {
	t.Helper()
	out, status := n.Exec(lab.Binary(t), "doctor", "--json", "--config", path)
	findings := decode[doctor.Report](t, out).Findings
	if failed := slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.Level == doctor.Fail }); failed != (status == 1) {
		t.Errorf("status %d for %s", status, out)
	}
	for _, f := range findings {
		i := slices.IndexFunc(want, func(w string) bool {
			head, words, _ := strings.Cut(w, ": ")
			return head == string(f.Level)+" "+f.Check && strings.Contains(f.Detail+" "+f.Remedy, words)
		})
		if i >= 0 {
			want = slices.Delete(want, i, i+1)
		} else if f.Level == doctor.Warn || f.Level == doctor.Fail {
			t.Errorf("unexpected: %+v", f)
		}
		if (f.Remedy == "") != (f.Level == doctor.OK) {
			t.Errorf("a remedy belongs to every finding but ok: %+v", f)
		}
	}
	if len(want) > 0 {
		t.Errorf("no %q in %s", want, out)
	}
}

func TestDoctorOnTheNode(t *testing.T) {
	t.Parallel()
	c := lab.NewChain(t, lab.ChainOptions{})
	const flow = "[[flow]]\nname = 'v'\ndst = '" + lab.ReceiverPrefix + "'\n"
	agent := c.Source.NewAgent(flow)
	try := func(toml string, want ...string) {
		t.Helper()
		agent.Configure(toml)
		diagnose(t, c.Source, agent.ConfigFile, want...)
	}
	try(flow, "ok BPF: ", "ok tracepoints: ", "ok core wan: 1600", "ok edge lan: ", "ok MTU of wan: 8 bytes", "ok routes: ", "note agent: not running", "note clock: trusted")
	shows(t, altmark(t, c.Source, "doctor", "--config", agent.ConfigFile), `^ok +core wan +up, MTU 1600$[\s\S]*^0 failures, 0 warnings$`)

	try("[node]\ncore = ['wan', 'wna', 'lo']", "fail core wna: no such interface", "fail core lo: a loopback link")
	try("[node]\ncore = 'lan'\n"+flow, "warn flow v: routed by wan, which is not a core interface", "note MTU of lan: ")
	try("[[flow]]\nname = 'v'\ndst = '2001:db8:dead::/48'", "warn flow v: no route")
	try("[datapath]\nmode = 'direct'\ncpus = 1023", "warn direct mode: bypasses netfilter and qdiscs", "warn cpus: 1023")
	try("[time]\ntrusted_error = '130ms'", "warn clock: 260ms of the 500ms")
	try("[time]\ntrusted_error = '25ms'\n[[expect]]\nid = 1\nperiod = '100ms'", "fail clock: longer period")
	try("[time]\nsource = 'chrony'\nchrony = '$DIR/absent.sock'", "fail clock: not synchronised")
	try("[node]\nperoid = 1", "fail configuration: did you mean period?")

	key := c.WriteFile("key", strings.Repeat("k", 32))
	must(t, os.Chmod(key, 0o644))
	try(fmt.Sprintf("[notify]\nkey_file = %q\naccept_key_files = %q", key, c.WriteFile("short", "k")),
		"warn notify key: every user", "ok notify key: the ID", "fail notify key: this has 1")

	c.First.SetMTU(1500)
	try(flow, "warn MTU of wan: ip link set wan mtu 1508")
	try(flow+"encap = 'tunnel'\ntunnel_to = '"+lab.ReceiverAddr+"'\nreorder = true", "warn MTU of wan: mtu 1556")

	c.Source.Sysctl("net.ipv6.conf.all.forwarding", "0")
	must(t, c.Source.Netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "spare"}, PeerName: "peer"}))
	try("[node]\ncore = 'wan'\nedge = 'spare'", "warn forwarding: sysctl", "warn edge spare: down")

	agent.Configure("[node]\ncore = 'wan'")
	agent.Start()
	diagnose(t, c.Source, agent.ConfigFile, "ok agent: running")
}

// selfSigned writes a certificate that is its own authority, and returns its keys in TOML and its PEM.
func selfSigned(t *testing.T, l *lab.Lab, name string) (toml, certificate string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, IPAddresses: []net.IP{net.ParseIP(lab.HubAddr)}, IsCA: true, BasicConstraintsValid: true,
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(1, 0, 0),
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	secret, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	certificate = string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	path := l.WriteFile(name+".pem", certificate+string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret})))
	return fmt.Sprintf("tls_cert = %q\ntls_key = %[1]q\n", path), certificate
}

func TestDoctorOnCollectors(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	a, b := l.Probe("a"), l.Probe("b")
	l.Link(a, b, lab.LinkOptions{})
	hubKeys, hubCert := selfSigned(t, l, "hub")
	nodeKeys, nodeCert := selfSigned(t, l, "altmark-node-1")
	strangerKeys, _ := selfSigned(t, l, "altmark-node-2")
	authority := fmt.Sprintf("tls_ca = %q\n", l.WriteFile("ca.pem", hubCert+nodeCert))
	collector := l.Collector("[collector]\nlisten = ['udp://[::]', 'tcp://[::]', 'tls://[::]']\nallow = '2001:db8:ffff::1'\n" + hubKeys + authority)
	diagnose(t, l.Hub(), collector.ConfigFile, "ok data_dir: ", "ok tls_cert: hub")

	const hub = "://[" + lab.HubAddr + "]"
	report := func(n *lab.Node, keys string, collectors ...string) string {
		return n.NewAgent(fmt.Sprintf("[report]\ncollectors = ['%s']\n%s", strings.Join(collectors, "', '"), keys)).ConfigFile
	}
	diagnose(t, a, report(a, nodeKeys+authority, "udp"+hub, "tcp"+hub, "tls"+hub, "udp"+hub+":9", "tcp"+hub+":9", "udp://[2001:db8:dead::1]"),
		"note collector: covers 2001:db8:ffff::1,", "ok collector: tcp", "ok collector: tls",
		"fail collector: udp"+hub+":9: connection refused", "fail collector: tcp"+hub+":9: connection refused", "fail collector: unreachable")
	diagnose(t, b, report(b, strangerKeys+authority, "tcp"+hub, "tls"+hub),
		"fail collector: add 2001:db8:ffff::2 to the collector's allow", "fail collector: it refuses this node: ")
	diagnose(t, b, report(b, nodeKeys+authority, "tls"+hub), "fail collector: the common name altmark-node-2")

	if agents := string(collector.Get("/api/v1/agents")); !strings.Contains(agents, `"agents":[]`) {
		t.Errorf("doctor has passed for an agent: %s", agents)
	}
}
