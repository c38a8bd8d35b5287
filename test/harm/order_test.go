package harm_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

// tcp makes a segment of 100 bytes. It has no checksum, so the receiver does not answer.
func tcp(from uint16, index int, push bool) header {
	h := make([]byte, 20, 120)
	h[0], h[1], h[2], h[3] = byte(from>>8), byte(from), port>>8, port&0xFF
	h[5], h[6], h[7] = byte(index*100>>16), byte(index*100>>8), byte(index*100)
	if h[12], h[13] = 5<<4, 0x10; push {
		h[13] |= 0x08
	}
	return header{unix.IPPROTO_TCP, append(h, filler(100)...)}
}

// GRO lets a packet overtake the others of its burst if their options differ.
func TestABurstKeepsOneOption(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ keys, offload string }{
		"loop":             {"samples = 20\n", "false"},
		"kernel":           {"samples = 20\n", "true"},
		"sequence numbers": {"reorder = true\nperiod = '1s'\n" + viaTunnel, "auto"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, lab.ChainOptions{})
			r.Offload = c.offload
			r.measure("", wholeFlow+c.keys)
			lab.SleepUntil(t, time.Now().Truncate(time.Second).Add(time.Second))
			core := arrivals(r.First.In)
			const bursts, each = 300, 4
			for i := range bursts {
				var packets [][]byte
				for j := range each {
					packets = append(packets, envelope{}.around(tcp(40000, i*each+j, j == each-1)))
				}
				r.inject(packets...)
				time.Sleep(3 * time.Millisecond) // this paces the bursts across a period's end
			}
			seen, flagged := take(t, core, bursts*each), 0
			option := func(p lab.Packet) string { return fmt.Sprintf("%x", p.Data[ethLen+42:][:2+p.Data[ethLen+43]]) }
			for i := each; i < len(seen); i += each { // the first may span both paths
				// A burst that the machine has held up has left GRO too.
				first, last := seen[i], seen[i+each-1]
				if option(first) != option(last) && last.Time.Sub(seen[i].Time) < 500*time.Microsecond {
					t.Errorf("burst %d begins with the option %s, and ends with %s", i/each, option(first), option(last))
				}
				if last.Headers().D {
					flagged++
				}
			}
			results := r.collector.WaitSent(flowID, bursts*each)
			if total := r.SumOK(results...); total.Lost != 0 || flagged == 0 {
				t.Errorf("%d bursts had the D flag, and the results are:\n%s", flagged, lab.Format(results))
			}
			for _, x := range results {
				if lab.Value(x.Reordered)+lab.Value(x.Duplicates) != 0 || strings.Contains(c.keys, "reorder") && x.Reordered == nil {
					t.Errorf("the order is wrong in:\n%s", lab.Format([]record.Result{x}))
				}
			}
		})
	}
}

func TestAHashThatCoversTheNextHeaderIsNamed(t *testing.T) {
	t.Parallel()
	for policy, warns := range map[string]bool{"0": true, "1": false} {
		t.Run("policy "+policy, func(t *testing.T) {
			r := newRig(t, lab.ChainOptions{})
			r.Transit.Sysctl("net.ipv6.fib_multipath_hash_policy", policy)
			r.Transit.Route(lab.ReceiverPrefix, r.Second.B, r.Link(r.Transit, r.End, lab.LinkOptions{MTU: 1600}).B)
			r.measure("", udpFlow)
			r.deliver(r.Receiver.UDPSink(port))
			if out, _ := r.Transit.Exec(lab.Binary(t), "doctor", "--config", r.transit.ConfigFile); strings.Contains(out, "hash_policy") != warns {
				t.Errorf("doctor says:\n%s", out)
			}
			if warns {
				r.transit.WaitLog("hash_policy")
				if s := r.transit.Status(); s.Interfaces[0].Problem != "" || !strings.Contains(s.Interfaces[1].Problem, "hash_policy") {
					t.Errorf("the interfaces are %+v", s.Interfaces)
				}
			}
		})
	}
}
