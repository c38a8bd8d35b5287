package demo

import (
	"context"
	"fmt"
	"time"

	"github.com/altmark/altmark/internal/lab"
)

const (
	voiceID, voicePort, voiceRate    = 7, 5004, 2000   // packets a second
	backupID, backupPort, backupRate = 8, 873, 400_000 // bytes a second

	lossRate      = 0.02
	addedDelay    = 20 * time.Millisecond
	periodsAPhase = 3
)

var flowsTOML = fmt.Sprintf(`
[[flow]]
name = "voice"
id = %d
proto = "udp"
dport = %d

[[flow]]
name = "backup"
id = %d
proto = "tcp"
dport = %d
`, voiceID, voicePort, backupID, backupPort)

// phase is a stretch of periods with the same faults.
type phase struct {
	title string
	loss  float64       // between the source and the transit node
	delay time.Duration // between the transit node and the end
}

var phases = []phase{
	{"A healthy network", 0, 0},
	{"Dropping 2% between source and transit", lossRate, 0},
	{"Adding 20 ms between transit and end", 0, addedDelay},
	{"Both faults at once", lossRate, addedDelay},
}

const introduction = `altmark measures live traffic in five network namespaces:

  host ─── source ═══ transit ═══ end ─── host
           marks      counts      unmarks

voice is UDP and backup is TCP. Three agents report to a collector every second.
"Injected" is what captures on the links show; "measured" is the collector's.`

// network is the default scenario's lab.
type network struct {
	*lab.Chain
	t         lab.T
	collector *lab.Collector
	sink      *lab.Sink
	dropper   *lab.Dropper
	phase     phase
}

// locate is the default scenario: it finds loss on one link and delay on another.
func locate(ctx context.Context, o Options) error {
	staying := false
	err := lab.Run(ctx, o.Log, func(t lab.T) {
		n := newNetwork(t, o.Binary)
		o.say(t, "%s", introduction)
		n.measure(o)
		if o.Stay > 0 {
			n.stay(o, func() { staying = true })
		}
	})
	if staying && ctx.Err() != nil {
		return nil // Ctrl-C is how a stay is meant to end.
	}
	return err
}

func newNetwork(t lab.T, binary string) *network {
	n := &network{Chain: lab.NewChain(t, lab.ChainOptions{}), t: t}
	n.Binary, n.PathCheck = binary, true
	n.collector = n.Collector("")
	n.StartAgents(flowsTOML)
	n.sink = n.Receiver.UDPSink(voicePort)
	n.dropper = n.First.Drop(lab.Loss{})
	return n
}

// send starts both flows, for so long at most.
func (n *network) send(limit time.Duration) (*lab.Sender, *lab.Transfer) {
	seconds := int(limit/time.Second) + 1
	return n.Sender.SendUDP(lab.UDP{To: n.sink.Addr, Rate: voiceRate, Count: seconds * voiceRate, Size: 160}),
		n.Sender.SendTCP(lab.TCP{To: n.Receiver, Port: backupPort, Rate: backupRate, Bytes: int64(seconds) * backupRate})
}

func (n *network) inject(p phase) {
	if p.delay != n.phase.delay {
		n.Second.Delay(lab.Delay{Delay: p.delay})
	}
	if p.loss != n.phase.loss {
		n.dropper.Set(lab.Loss{Rate: p.loss})
	}
	n.phase = p
}

// measure plays the phases, prints each period as it closes, and gives the verdict.
func (n *network) measure(o Options) {
	periods := int64(len(phases) * periodsAPhase)
	seen := newWitness(n.Chain)
	voice, backup := n.send(time.Duration(periods)*n.Period + time.Minute)
	first := n.WaitWhole() + 1
	phaseOf := func(period int64) phase {
		if period < first || period >= first+periods {
			return phases[0]
		}
		return phases[(period-first)/periodsAPhase]
	}

	o.say(n.t, "\n%s", tableHead)
	var rows []row
	for period := first; period < first+periods; period++ {
		var closed []row
		// Results lag the traffic, so the faults move on during the wait for them.
		lab.Eventually(n.t, fmt.Sprint("the results of period ", period-first+1), func() bool {
			now := n.PeriodAt(time.Now())
			n.inject(phaseOf(now))
			if closed = n.rows(period, seen); closed != nil {
				return true
			}
			if next := n.PeriodStart(now + 1); time.Until(next) < 100*time.Millisecond {
				lab.SleepUntil(n.t, next)
				n.inject(phaseOf(now + 1))
			}
			return false
		})
		if (period-first)%periodsAPhase == 0 {
			o.say(n.t, "%s", phaseOf(period).title)
		}
		for _, r := range closed {
			o.say(n.t, "%s", r.format(period-first+1))
		}
		rows = append(rows, closed...)
	}

	voice.Stop()
	carried := backup.Stop()
	// The connection's last packets may still be on their way.
	lab.Eventually(n.t, "the captures to agree with the dropping rule's counter", func() bool {
		return seen.missing() == n.dropper.Packets()
	})
	seen.stop()
	if got := n.sink.Stats(); got.Corrupt+got.WithOptions+got.Duplicates > 0 {
		n.t.Fatalf("the receiver's packets are not as they were sent: %+v", got)
	}
	summary, err := verdict(rows)
	if err != nil {
		n.t.Fatalf("%v", err)
	}
	o.say(n.t, "\n%s\nHarm   none: %.1f MB of TCP arrived intact, and the receiver saw no option.", summary, float64(carried)/1e6)
}

// rows returns both flows' rows for a period, or nil until the collector has them.
func (n *network) rows(period int64, seen *witness) (rows []row) {
	for _, id := range []uint32{voiceID, backupID} {
		for _, r := range n.collector.Results(id) {
			if r.Period == period {
				rows = append(rows, row{r, seen.truth(id, period)})
			}
		}
		// TCP may send nothing for a whole period, and then has no result.
		if len(rows) == 0 || rows[len(rows)-1].ID != id && seen.truth(id, period).sent > 0 {
			return nil
		}
	}
	return rows
}
