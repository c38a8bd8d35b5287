package harm_test

import (
	"encoding/binary"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
)

// Every experiment may use the option type 0x1E (RFC 4727).
func TestAnotherExperimentsOptionIsLeftAlone(t *testing.T) {
	eachOffload(t, lab.ChainOptions{}, checkOtherExperiment)
}

func checkOtherExperiment(t *testing.T, r *rig) {
	r.measure("", udpFlow)
	far := arrivals(r.Exit.B)
	var sent uint64
	for _, size := range []int{4, 8, 12, 20} {
		theirs := append([]byte{0x1E, byte(size)}, filler(size)...)
		for _, h := range []header{hopByHop(theirs), destination(theirs)} {
			packet := envelope{}.around(h, datagram())
			r.inject(packet)
			wantBytes(t, "with another's option", far, packet)
			sent++
		}
	}
	r.wantExact(sent, 0)
	wantCount(t, r.source, foreign, 0)
}

func TestParameterProblemQuotesWhatWasSent(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.source = r.Source.Agent(wholeFlow) // so the packet reaches the receiver with its mark
	const parameterProblem, unassigned = 4, 200
	errors := icmpErrors(r.Entry.A, parameterProblem)
	packet := envelope{}.around(destination(skippable(4)), header{unassigned, filler(32)})
	r.inject(packet)
	problem := take(t, errors, 1)[0]
	wantQuote(t, problem, packet)
	if pointer := binary.BigEndian.Uint32(problem.Headers().Upper[4:]); packet[pointer] != unassigned {
		t.Errorf("it points at byte %d, which is not the unknown Next Header", pointer)
	}
}

func TestAFilterThatMissesMarkedPacketsIsNamed(t *testing.T) {
	t.Parallel()
	for match, blind := range map[string]bool{"ip6 dport 5004 0xffff": true, "ip6 protocol 17 0xff": true, "ip6 dst 2001:db8:2::/64": false} {
		t.Run(match, func(t *testing.T) {
			r := newRig(t, lab.ChainOptions{})
			run(t, r.Source, `
				tc qdisc add dev wan root handle 1: htb
				tc class add dev wan parent 1: classid 1:1 htb rate 100mbit
				tc filter add dev wan parent 1: protocol ipv6 u32 match `+match+` flowid 1:1`)
			a := r.Source.Agent(udpFlow)
			if problem := a.Status().Interfaces[0].Problem; strings.Contains(problem, "u32") != blind || strings.Contains(a.Log(), "u32") != blind {
				t.Errorf("the status says %q, and the log:\n%s", problem, a.Log())
			}
		})
	}
}

func TestACollectorsPortIsSparedForItAlone(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.End.Agent("")
	r.source = r.Source.Agent("[report]\ncollectors = ['udp://[" + endAddr + "]:5004', 'udp://[" + endAddr + "]']\n[[flow]]\nname = 'all'\nproto = 'udp'\n")
	core := arrivals(r.First.In)
	sent := r.deliver(r.Receiver.UDPSink(port)) + r.deliver(r.Receiver.UDPSink(4739))
	lab.Eventually(t, "a report", func() bool {
		for _, p := range core.Take() {
			if h := p.Headers(); h.Proto == unix.IPPROTO_UDP && h.Dst.String() == endAddr {
				return true
			}
		}
		return false
	})
	wantCount(t, r.source, marked, sent)
}

func TestAnInterfaceIsFoundByItsAlternativeName(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	run(t, r.End, "ip link property add dev wan altname enp3s0")
	r.collector = r.Collector("")
	const node = "[node]\ncore = ['enp3s0']\nedge = ['lan']\n"
	r.source, r.end = r.Source.Agent(node+udpFlow), r.End.Agent(node)
	run(t, r.Source, "ip link property add dev wan altname enp3s0")
	lab.Eventually(t, "the source to take the interface up", func() bool { return r.source.Status().Interfaces[0].Attached })
	r.stream(port)
	r.wantRecovery()

	r.source.Reload("[node]\ncore = ['enp3s0']\nedge = ['wan']\n" + udpFlow)
	r.source.WaitLog("are one interface")
}
