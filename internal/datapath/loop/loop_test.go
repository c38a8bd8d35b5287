package loop

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/wire/option"
	"github.com/altmark/altmark/internal/wire/option/packets"
	"github.com/altmark/altmark/xsk"
)

const testPeriod = 1797746400

// rig is a loop without a kernel, and a batch of frames for it.
type rig struct {
	*loop
	frame frame
	in    []byte
}

func newRig(configured []config.Flow, kind uint8, packet []byte) *rig {
	r := &rig{loop: &loop{shared: &shared{origin: 1, maxFlows: 1 << 20, paths: new(pathMTUs)}}}
	r.registry = flows.NewRegistry(1, 1)
	r.registry.Commit(r.registry.Prepare(&config.Agent{Flows: configured}))
	r.flows, r.machine = r.registry.Current(), &Machine{}
	r.settings = &Settings{Period: time.Second, MonitorType: option.TypeMonitor}
	r.link = &Link{MTU: 1500}
	r.mem, r.ports = make([]byte, bpf.Batch*xsk.FrameSize), make([]port, 1)
	r.setTime(500 * time.Millisecond)
	r.in = append(make([]byte, Overhead), packet...)
	*bpf.MetaAt(r.in) = bpf.Meta{Kind: kind, Time: uint64(r.mono)}
	return r
}

func (r *rig) setTime(since time.Duration) {
	r.base, r.mono = testPeriod*1e9, int64(since)
	r.now = r.base + r.mono
}

// receive copies the packet in, as the kernel would.
func (r *rig) receive(i int) xsk.Desc {
	d := xsk.Desc{Addr: uint64(i%bpf.Batch*xsk.FrameSize + xsk.Headroom), Len: uint32(len(r.in))}
	copy(r.mem[d.Addr:], r.in)
	return d
}

// pass returns the packet as it goes out.
func (r *rig) pass(i int) []byte {
	d := r.receive(i)
	r.rewrite(&r.ports[0], &r.frame, &d)
	r.stamps = r.stamps[:0]
	return r.mem[d.Addr+uint64(Overhead) : d.Addr+uint64(d.Len)]
}

// rewriteAll is batch without the sockets.
func (r *rig) rewriteAll() {
	r.lookAhead(r.descs[:])
	for i := range r.descs {
		r.frame.flow = r.ahead.flows[i]
		r.rewrite(&r.ports[0], &r.frame, &r.descs[i])
	}
	r.frame.flow = nil
}

func testFlows(n int) []config.Flow {
	flows := make([]config.Flow, n)
	for i := range flows {
		dst := packets.Dst.As16()
		binary.BigEndian.PutUint32(dst[8:], uint32(i))
		flows[i] = config.Flow{Name: fmt.Sprint(i), ID: uint32(i + 1), Period: time.Second, Samples: 1, Match: acl.Match{
			Dst: netip.PrefixFrom(netip.AddrFrom16(dst), 128), Proto: acl.Only(packets.UDP), DstPort: acl.Only(5004),
		}}
	}
	return flows
}

var (
	plainPacket  = packets.Build(packets.Datagram(16))
	markedPacket = packets.Build(packets.Options(packets.HopByHop, 0x12, 4, 0, 0, 0x10, 0), packets.Datagram(16))
)

func TestNoAllocationForEachPacket(t *testing.T) {
	source, end := newRig(testFlows(100), bpf.KindSource, plainPacket), newRig(nil, bpf.KindEnd, markedPacket)
	source.pass(0) // the D packet
	if got := source.pass(0); !bytes.Equal(got, markedPacket) {
		t.Errorf("marked as %x", got)
	}
	if got := end.pass(0); !bytes.Equal(got, plainPacket) {
		t.Errorf("unmarked as %x", got)
	}
	if n := testing.AllocsPerRun(1, func() {
		for i := range 10000 {
			source.pass(i)
			end.pass(i)
		}
	}); n != 0 {
		t.Errorf("%v allocations for 10,000 packets", n)
	}
}

func TestSamplesKeepToTheirWindow(t *testing.T) {
	for samples, want := range map[int]string{0: "[]", 1: "[100ms 1.1s]", 4: "[100ms 300ms 500ms 700ms 1.1s 1.3s 1.5s 1.7s]"} {
		flows := testFlows(1)
		flows[0].Samples = samples
		r := newRig(flows, bpf.KindSource, plainPacket)
		var got []time.Duration
		for at := time.Duration(0); at < 2*time.Second; at += 10 * time.Millisecond {
			r.setTime(at)
			word := binary.BigEndian.Uint32(r.pass(0)[44:])
			if colour := word>>11&1 == 1; colour != (at >= time.Second) {
				t.Fatalf("L is %v at %s", colour, at)
			}
			if word>>10&1 == 1 {
				got = append(got, at)
			}
		}
		if fmt.Sprint(got) != want {
			t.Errorf("%d samples came at %v, not %s", samples, got, want)
		}
	}
}

// BenchmarkLoop times batches at a busy loop. Copying them into place is the kernel's work, and only ns/packet leaves it out.
func BenchmarkLoop(b *testing.B) {
	for _, flows := range []int{1, 1000, 100000} {
		run := func(name string, r *rig, patch func(flow uint32)) {
			r.rate.busy = true
			b.Run(fmt.Sprintf("%s/flows=%d", name, flows), func(b *testing.B) {
				b.ReportAllocs()
				var spent time.Duration
				for flow := 0; b.Loop(); {
					for i := range r.descs {
						flow = (flow + 7919) % flows // out of order
						patch(uint32(flow))
						r.descs[i] = r.receive(i)
					}
					start := time.Now()
					r.rewriteAll()
					spent, r.stamps = spent+time.Since(start), r.stamps[:0]
				}
				b.ReportMetric(float64(spent)/float64(b.N*bpf.Batch), "ns/packet")
			})
		}
		source, end := newRig(testFlows(flows), bpf.KindSource, plainPacket), newRig(nil, bpf.KindEnd, markedPacket)
		run("source", source, func(n uint32) { binary.BigEndian.PutUint32(source.in[Overhead+32:], n) })
		run("end", end, func(n uint32) { binary.BigEndian.PutUint32(end.in[Overhead+44:], (n+1)<<12) })
	}
}
