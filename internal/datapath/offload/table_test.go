package offload

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

type rig struct {
	*Table
	registry *flows.Registry
	random   *rand.Rand
}

func newRig(t *testing.T) rig {
	lab.New(t) // the programs need root
	kernel, err := bpf.Load(bpf.Options{MaxFlows: 16, Offload: bpf.OffloadAuto})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { kernel.Close() })
	return rig{New(kernel.Handed()), flows.NewRegistry(1, 1), rand.New(rand.NewPCG(1, 2))}
}

// reload leaves one flow, with the ID 7.
func (r rig) reload(name string, period time.Duration) *flows.Flow {
	r.registry.Commit(r.registry.Prepare(&config.Agent{Flows: []config.Flow{{Name: name, ID: 7, Period: period}}}))
	r.Recall()
	return r.registry.Current().Configured.Flows[0]
}

// offer hands over new connections, and returns how many were taken.
func (r rig) offer(fl *flows.Flow, epoch bpf.Epoch, connections int) (taken int) {
	for range connections {
		if r.Hand(&Request{Epoch: epoch, Connection: bpf.Connection{Hash: r.random.Uint64()}, Flow: fl, MTU: 1500}) {
			taken++
		}
	}
	return taken
}

func (r rig) status() (s health.Offload) {
	r.Describe(&s, r.registry.Current())
	return s
}

func TestTheTableHasALimitAndAges(t *testing.T) {
	r := newRig(t)
	fl := r.reload("a", time.Second)
	const flood = 2 * bpf.MaxHanded
	taken := r.offer(fl, r.Epoch(), flood)
	r.Age(1, nil)
	if s := r.status(); taken > bpf.MaxHanded || taken < bpf.MaxHanded*9/10 || s.Connections != taken || s.Refused != uint64(flood-taken) {
		t.Fatalf("it took %d of %d connections, and says %+v", taken, flood, s)
	}
	if again := r.offer(fl, r.Epoch(), 1000); again > 200 {
		t.Errorf("%d of 1000 connections displaced others that may be busy", again)
	}
	r.Age(2, nil)
	if again := r.offer(fl, r.Epoch(), 1000); again < 990 {
		t.Errorf("only %d of 1000 connections displaced idle ones", again)
	}
	for n := range maxIdle + 1 {
		if r.status().Connections == 0 {
			t.Fatalf("the table is empty after %d s", n)
		}
		r.Age(3, nil)
	}
	if s := r.status(); s.Connections != 0 {
		t.Errorf("%d idle connections remain", s.Connections)
	}
}

func TestAReloadVoidsConnectionsAndKeepsTheirCountsNamed(t *testing.T) {
	r := newRig(t)
	old, epoch := r.reload("old", time.Second), r.Epoch()
	r.offer(old, epoch, 10)
	fl := r.reload("new", time.Minute)
	if taken := r.offer(fl, epoch, 1) + r.offer(old, r.Epoch(), 1); taken != 0 {
		t.Errorf("it took %d connections that were classified before the reload", taken)
	}
	r.offer(fl, r.Epoch(), 3)
	if r.Age(1, nil); r.status().Connections != 3 {
		t.Errorf("it holds %d connections, want 3", r.status().Connections)
	}
	for length, want := range map[time.Duration]string{time.Second: "old", time.Minute: "new"} {
		var cells meter.Cells
		c := cells.Append()
		c.Key.ID, c.Role = 7, record.Source
		if r.Label(&cells, length, 0); c.Flow == nil || c.Flow.Name != want {
			t.Errorf("a count of %s belongs to %+v, want %s", length, c.Flow, want)
		}
	}
}
