package packaging

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

const (
	bothUnits = "altmark-agent altmark-collector"
	agentFile = "/etc/altmark/agent.toml"

	agentConfig = `
[node]
id = 1
core = ["eth0"]
period = "500ms"
[time]
source = "trusted"
[report]
collectors = ["tcp://[::1]:4739"]
file = "/var/log/altmark/records.jsonl"
[metrics]
listen = "[::1]:9342"
`
	collectorConfig = `
[collector]
listen = ["tcp://[::]:4739"]
allow = ["2001:db8::/32", "::1"]
`
)

// site is a machine with the packaged agent and collector, and an end node that the lab runs.
//
//	machine (agent 1, collector) ══ link ══ far (agent 2)
type site struct {
	*machine
	lab  *lab.Lab
	link *lab.Link
}

func newSite(t *testing.T) *site {
	t.Helper()
	packages(t)
	t.Parallel()
	l := lab.New(t)
	l.Period = 500 * time.Millisecond
	link := l.Link(l.Host("machine"), l.Host("far"), lab.LinkOptions{NameA: "eth0", Wire: true})
	return &site{boot(t, link.A.Node), l, link}
}

// flow has the port 5000 + id.
func flow(id int) string {
	return fmt.Sprintf("[[flow]]\nname = \"f%d\"\nid = %[1]d\nproto = \"udp\"\ndport = %d\n", id, 5000+id)
}

func (s *site) start() {
	s.t.Helper()
	s.write(agentFile, agentConfig+flow(1))
	s.write("/etc/altmark/collector.toml", collectorConfig)
	s.run("systemctl enable --now altmark-collector; systemctl enable --now altmark-agent")
	s.link.B.Node.Agent(fmt.Sprintf("[report]\ncollectors = [\"tcp://[%v]:4739\"]", s.link.A.Addr))
}

// results asks the collector in a node.
func results(t *testing.T, n *lab.Node, query string) []record.Result {
	t.Helper()
	var answer struct{ Results []record.Result }
	must(t, json.Unmarshal(n.Get("http://[::1]:9343/api/v1/results?"+query), &answer))
	return answer.Results
}

// measure sends to a port over a lossy link. The collector must tell the loss that the kernel counted.
func measure(t *testing.T, l *lab.Lab, link *lab.Link, port uint16, collector *lab.Node, query string) {
	t.Helper()
	sink := link.B.Node.UDPSink(port)
	// A flow's first packets go unmarked while the agent checks their path.
	var early uint64
	lab.Eventually(t, "the first marked packet", func() bool {
		early += link.A.Node.SendUDP(lab.UDP{To: sink.Addr, Count: 1}).Wait().Packets
		return lab.Sum(results(t, collector, query)).Sent > 0
	})
	// An agent's first two periods may be partial.
	whole := l.PeriodStart(l.PeriodAt(time.Now()) + 2)
	lab.SleepUntil(t, whole)
	loss := link.Drop(lab.Loss{Every: 20, Proto: 17, Port: port})
	sent := link.A.Node.SendUDP(lab.UDP{To: sink.Addr, Count: 400}).Wait()
	var all []record.Result
	lab.Eventually(t, "the results", func() bool {
		all = results(t, collector, query+"&from="+whole.UTC().Format(time.RFC3339Nano))
		return l.SumOK(all...).Sent >= sent.Packets
	})
	total := lab.Sum(all)
	if dropped := loss.Packets(); total.Sent != sent.Packets || total.Lost != dropped || dropped == 0 {
		t.Errorf("%d were sent and %d dropped, but the results are:\n%s", sent.Packets, dropped, lab.Format(all))
	}
	if got := sink.Stats(); got.Packets != early+total.Received || got.WithOptions > 0 {
		t.Errorf("the receiver has %+v, and the results say %d", got, total.Received)
	}
}

func (s *site) measure(id int) {
	s.t.Helper()
	measure(s.t, s.lab, s.link, uint16(5000+id), s.node, fmt.Sprint("flow_id=", id))
}

// expectIdle checks that nothing runs, and that nothing is left in the packets' path.
func (s *site) expectIdle() {
	s.t.Helper()
	if out := s.run("ip -o link | grep altmark || true; nft list ruleset; tc filter show dev eth0 ingress;" +
		"grep -lx altmark /proc/[0-9]*/comm 2>/dev/null || true"); out != "" {
		s.t.Errorf("altmark should be idle, but there is:\n%s", out)
	}
}

// upgrade runs the command, and checks that both services go on, with the new program and the old files.
func (s *site) upgrade(command string) {
	s.t.Helper()
	s.run("echo '# edited' >>/etc/logrotate.d/altmark")
	const files = "cat /etc/altmark/*.toml /etc/logrotate.d/altmark"
	before, history := s.run(files), lab.Format(results(s.t, s.node, "flow_id=1"))
	s.expect("altmark version", "altmark 0.0.0 ")
	s.run(command)
	for _, unit := range []string{"altmark-agent", "altmark-collector"} {
		s.run("cmp /usr/bin/altmark /proc/" + s.property(unit, "MainPID") + "/exe; systemctl is-enabled " + unit)
	}
	s.run("altmark version | grep -vF 'altmark 0.0.0 '")
	if after := s.run(files); after != before {
		s.t.Errorf("the upgrade changed the configuration to:\n%s", after)
	}
	if after := lab.Format(results(s.t, s.node, "flow_id=1")); after != history {
		s.t.Errorf("the upgrade changed the history from\n%s\nto\n%s", history, after)
	}
}

const dataIsKept = `test -n "$(find /var/lib/altmark -type f -size +0)"; test -n "$(find /var/log/altmark -type f -size +0)"`

func TestPackageDebFromInstallToPurge(t *testing.T) {
	s := newSite(t)
	s.run("dpkg -i /packages/old/*.deb")
	s.expectIdle()
	s.expect("systemctl is-enabled "+bothUnits+" || true", "disabled\ndisabled")
	if _, status := s.try("systemctl start altmark-agent"); status == 0 {
		t.Error("the agent started without a configuration")
	}
	s.start()
	s.measure(1)

	pid := s.property("altmark-agent", "MainPID")
	s.write(agentFile, agentConfig+"peroid = 1\n")
	if _, status := s.try("systemctl reload altmark-agent"); status == 0 {
		t.Error("a reload of a file with a mistake succeeded")
	}
	s.write(agentFile, agentConfig+flow(1)+flow(2)+flow(3))
	s.run("systemctl reload " + bothUnits)
	s.waitFor("altmark flows | grep f3 && journalctl -u altmark-collector | grep reloaded")
	s.measure(2)
	if now := s.property("altmark-agent", "MainPID"); now != pid {
		t.Errorf("the reloads changed the process from %s to %s", pid, now)
	}

	s.upgrade("dpkg -i /packages/new/*.deb")
	s.measure(3)

	s.run("dpkg -r altmark; test ! -e /usr/bin/altmark; test -s " + agentFile + "; " + dataIsKept)
	s.expectIdle()
	s.run("dpkg -P altmark; " + dataIsKept)
	if left := s.run("find /etc /run /usr/lib/systemd /usr/share/doc -maxdepth 4 -iname '*altmark*' -not -path '/run/systemd/*'"); left != "" {
		t.Errorf("the purge left:\n%s", left)
	}
}

func TestPackageRPMFromInstallToErase(t *testing.T) {
	s := newSite(t)
	s.run("rpm -i /packages/old/*.rpm")
	s.expectIdle()
	s.start()
	s.measure(1)
	s.upgrade("rpm -U /packages/new/*.rpm")
	s.run("rpm -e altmark; test ! -e /usr/bin/altmark; test -s " + agentFile + "; " + dataIsKept)
	s.run("test ! -L /etc/systemd/system/multi-user.target.wants/altmark-agent.service")
	s.expectIdle()
}

func TestPackageServices(t *testing.T) {
	s := newSite(t)
	// networkd is told to take every link but the lab's.
	s.write("/etc/systemd/network/10-all.network", "[Match]\nName=!eth0 lo\n[Link]\nMTUBytes=1400\n[Network]\nAddress=2001:db8:bad::1/64\n")
	s.run("systemctl start systemd-networkd; dpkg -i /packages/new/*.deb")
	s.start()

	for unit, privileges := range map[string][]string{
		// CAP_NET_ADMIN, NET_RAW, IPC_LOCK, SYS_NICE, PERFMON and BPF are bits 12, 13, 14, 23, 38 and 39.
		"altmark-agent":     {"user altmark\n", "CapEff:\t000000c000807000", "CapBnd:\t000000c000807000"},
		"altmark-collector": {"user altmark-collector\n", "CapEff:\t0000000000000000", "CapBnd:\t0000000000000000"},
	} {
		s.expect(fmt.Sprintf("cd /proc/%s; stat -c 'user %%U' .; cat status", s.property(unit, "MainPID")),
			append(privileges, "NoNewPrivs:\t1", "Seccomp:\t2")...)
		t.Log(s.run("systemd-analyze security --threshold=30 " + unit + " | tail -n1"))
	}
	s.run("cat /proc/" + s.property("altmark-agent", "MainPID") + "/task/*/stat | cut -d' ' -f19 | grep -e -")
	s.expect("curl -sSfg http://[::1]:9342/metrics http://[::1]:9343/metrics", "altmark_collector_messages_total")
	if _, status := s.shell("newcomer", "altmark status"); status == 0 {
		t.Error("a user outside the group can use the control socket")
	}
	s.run("usermod -aG altmark newcomer")
	s.runAs("newcomer", "altmark status")

	s.run("ip link add other0 type veth peer other1")
	s.waitFor("ip address show other0 | grep 'mtu 1400'")
	if links := s.run("ip address show altmark0; ip address show altmark0x"); contains(links, "inet6", "mtu 1400") {
		t.Errorf("networkd has configured the agent's links:\n%s", links)
	}

	s.measure(1)
	// The agent runs without netfilter's hooks and the tracepoints, but the unit's sandbox must allow both.
	if log := s.run("journalctl -u altmark-agent"); !contains(log, "ready") || contains(log, "cannot see") {
		t.Errorf("the agent lacks some of its programs:\n%s", log)
	}
	s.run("/unpacked/usr/sbin/logrotate -f -s /tmp/state /etc/logrotate.d/altmark; grep count /var/log/altmark/records.jsonl.1")
	s.waitFor("test -e /var/log/altmark/records.jsonl")

	// The unit's sandbox must let the agent read the kernel's clock state and a packaged ptp4l's.
	s.write("/etc/altmark/conf.d/time.toml", "[time]\nsource = \"kernel\"\n")
	s.run("systemctl restart altmark-agent")
	if status := s.run("altmark status"); contains(status, "not permitted") || !contains(status, "kernel") {
		t.Errorf("the agent cannot read adjtimex:\n%s", status)
	}
	s.write("/etc/linuxptp/ptp4l.conf", "[global]\nfree_running 1\ntime_stamping software\nnetwork_transport L2\n"+
		"clockClass 6\nlogAnnounceInterval -2\ntx_timestamp_timeout 1000\n")
	s.write("/etc/altmark/conf.d/time.toml", "[time]\nsource = \"ptp4l\"\n")
	s.run("cp /unpacked/usr/sbin/ptp4l /usr/sbin; sed /^After=/d /unpacked/lib/systemd/system/ptp4l@.service >/etc/systemd/system/ptp4l@.service\n" +
		"systemctl daemon-reload; systemctl start ptp4l@eth0; systemctl reload altmark-agent")
	s.waitFor("altmark status | grep 'class 6'")

	// A running agent feeds the watchdog, and one that hangs is replaced.
	s.write("/etc/systemd/system/altmark-agent.service.d/test.conf", "[Service]\nWatchdogSec=4s\nRestartSec=0\n")
	s.run("systemctl daemon-reload; systemctl restart altmark-agent")
	fed := s.property("altmark-agent", "WatchdogTimestampMonotonic")
	s.waitFor("test $(systemctl show --value -p WatchdogTimestampMonotonic altmark-agent) -gt " + fed)
	s.run("test $(systemctl show --value -p NRestarts altmark-agent) = 0; kill -STOP " + s.property("altmark-agent", "MainPID"))
	s.waitFor("test $(systemctl show --value -p NRestarts altmark-agent) = 1 && systemctl is-active altmark-agent")
	s.run("systemctl stop " + bothUnits)
	s.expectIdle()
}

func TestPackageDemoFromAClone(t *testing.T) {
	s := newSite(t)
	s.run("dpkg -i /packages/old/*.deb; test ! -e " + lab.Root(t) + "/go.mod")
	t.Log(s.runAs("newcomer", "sudo altmark demo"))
}
