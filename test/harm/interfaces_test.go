package harm_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/altmark/altmark/internal/lab"
)

// stack moves an interface's address and routes to a new one on top of it,
// which add makes under the name upper. Neighbour discovery then has to work.
func (r *rig) stack(i, peer *lab.Iface, add string, routes ...string) {
	r.t.Helper()
	upper := i.Name + "2"
	run(r.t, i.Node, "ip -6 addr flush dev "+i.Name+"\n"+strings.NewReplacer("LOWER", i.Name, "UPPER", upper).Replace(add)+"\nip link set "+upper+" up")
	i.Node.Iface(upper).AddAddr(i.Addr.String() + "/64")
	for _, prefix := range routes {
		run(r.t, i.Node, fmt.Sprintf("ip -6 route replace %s via %v dev %s", prefix, peer.Addr, upper))
	}
	peer.ForgetNeighbours()
}

const stackedRoles = "[node]\ncore = ['wan2']\nedge = ['lan2']\n"

// stackBorders stacks every interface of the source and the end.
func (r *rig) stackBorders(add string) {
	r.t.Helper()
	r.stack(r.Entry.B, r.Entry.A, add)
	r.stack(r.First.A, r.First.B, add, lab.ReceiverPrefix, "2001:db8:b::/64")
	r.stack(r.Second.B, r.Second.A, add, lab.SenderPrefix, "2001:db8:a::/64")
	r.stack(r.Exit.A, r.Exit.B, add)
}

// checkStacked expects exact loss, intact TCP and a closed boundary.
func (r *rig) checkStacked() {
	r.t.Helper()
	r.collector = r.Collector("")
	r.start(stackedRoles, udpFlow+"[[flow]]\nname = 'tunnel'\nproto = 'tcp'\ndport = 6000\n"+viaTunnel+"[[flow]]\nname = 'bulk'\nproto = 'tcp'\n")
	for _, port := range []uint16{6000, 6001} {
		r.Sender.SendTCP(lab.TCP{To: r.Receiver, Port: port, Bytes: 256 << 10}).Wait()
	}
	if marked(r.source.Status()) == 0 {
		r.t.Error("no TCP was marked")
	}
	r.WaitWhole()
	sink := r.Receiver.UDPSink(port)
	r.Second.Drop(lab.Loss{Every: 10})
	r.Sender.SendUDP(lab.UDP{To: sink.Addr, Count: 200, Burst: 16}).Wait()
	r.wantExact(200, 20)
	wantIntact(r.t, sink, 180)
}

func TestStackedInterfaces(t *testing.T) {
	t.Parallel()
	for name, add := range map[string]string{
		"bridge":  "ip link add UPPER type bridge mcast_snooping 0\nip link set LOWER master UPPER",
		"macvlan": "ip link add UPPER link LOWER type macvlan mode bridge",
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, lab.ChainOptions{})
			r.stackBorders(add)
			r.checkStacked()
		})
	}
}

func TestLoopbackIsRefusedByName(t *testing.T) {
	t.Parallel()
	n := lab.New(t).Host("host")
	before := footprint(t, n)
	a := n.NewAgent("[node]\ncore = ['lo']\n" + udpFlow)
	a.Launch()
	if status := a.Wait(); status <= 0 || !strings.Contains(a.Log(), "interface lo") || !strings.Contains(a.Log(), "Ethernet") {
		t.Errorf("status %d, and the log is:\n%s", status, a.Log())
	}
	wantFootprint(t, n, before)
}
