package correlate

import (
	"slices"
	"time"

	"github.com/altmark/altmark/internal/measure/evidence"
	"github.com/altmark/altmark/internal/measure/record"
)

// An agent that restarts is heard under one instance and then under another.
// Two agents with one node ID are heard by turns.

// maxInstances limits the instances that are remembered for one node.
const maxInstances = 8

// handover is how long a stopping agent's backlog may take to read, once the next agent has been heard.
const handover = int64(time.Second)

// identity follows the agents that report with one node ID.
type identity struct {
	instances []instance // the one heard last is last
	lastClash
	// The last clash rests on one instance's reports alone, from the time witnessed on, unless witness is 0.
	witness   uint64
	witnessed int64
	earlier   lastClash // what stands if that one is withdrawn
}

type lastClash struct {
	clashed   int64 // when two were last found to run at once
	twinHeard int64 // when the earlier of those two was last heard
}

// instance is one run of an agent.
type instance struct {
	id    uint64
	heard int64
	// reach is how far its reports show that it ran, or 0. whole is set once one of them has not been partial.
	reach int64
	whole bool
	// interrupted is set when another instance has been heard since this one's last report.
	interrupted bool
}

// Hear takes the word of an agent that it runs. It belongs before the counts of each of its messages.
func (c *Correlator) Hear(now int64, node uint32, instance uint64) {
	c.tick(now)
	if a := c.hear(node, now); a != nil {
		a.identify(instance, c.now)
	}
}

// identify makes id the latest instance, and returns that. An older agent has none.
func (a *agent) identify(id uint64, now int64) *instance {
	if id == 0 {
		return nil
	}
	in := instance{id: id}
	if i := slices.IndexFunc(a.instances, func(o instance) bool { return o.id == id }); i >= 0 {
		in = a.instances[i]
		in.interrupted = in.interrupted || i < len(a.instances)-1
		a.instances = slices.Delete(a.instances, i, i+1)
	} else {
		a.punctuality = punctuality{} // it may have another clock
		a.instances = a.instances[max(0, len(a.instances)+1-maxInstances):]
	}
	in.heard = now
	a.instances = append(a.instances, in)
	return &a.instances[len(a.instances)-1]
}

// checkIdentity looks at who has sent a report. An agent's first and last reports
// are partial, so they prove no clash even if they cross on the way. Its backlog
// can cross too, and its last report then follows at once and withdraws the clash.
func (c *Correlator) checkIdentity(a *agent, p *record.Progress) {
	in := a.identify(p.Instance, c.now)
	if in == nil {
		return
	}
	s := slot{int64(p.Length), p.Period}
	// What is read late of an agent that stopped before this period began is no sign of a twin.
	rival := func(o instance) bool { return o.id != in.id && (o.reach == 0 || o.reach >= s.start()) }
	if in.whole = in.whole || !p.Partial; in.whole && p.Partial {
		in.reach = max(in.reach, s.start()) // a stopping agent reports periods that have not ended
	} else {
		in.reach = max(in.reach, s.end())
	}
	switch {
	case in.interrupted && !p.Partial && slices.ContainsFunc(a.instances, rival):
		if !a.clashes(c.now - c.wait) {
			a.witness, a.witnessed, a.earlier = in.id, c.now, a.lastClash
		} else if a.witness != in.id {
			a.witness = 0
		}
		c.clash(a)
	case p.Partial && a.witness == in.id && c.now-a.witnessed < handover:
		a.lastClash, a.witness = a.earlier, 0
		c.clashes = slices.DeleteFunc(c.clashes, func(node uint32) bool { return node == a.Node })
		c.wakeAll()
	}
	in.interrupted = false
}

// clash notes that two agents run as one node, and has the open periods judged again.
func (c *Correlator) clash(a *agent) {
	if !a.clashes(c.now - c.wait) {
		c.clashes = append(c.clashes[max(0, len(c.clashes)+1-c.options.MaxAgents):], a.Node)
		c.wakeAll()
	}
	a.clashed, a.twinHeard = c.now, c.now
	if n := len(a.instances); n > 1 {
		a.twinHeard = a.instances[n-2].heard
	}
}

// ClashMessage is the log's line for each of [Correlator.NewClashes].
const ClashMessage = "two agents report with one node.id, so their flows get no figures: give each its own"

// NewClashes returns the nodes that two agents have begun to report as since it was last called.
func (c *Correlator) NewClashes() (nodes []uint32) {
	nodes, c.clashes = c.clashes, nil
	return nodes
}

func (id *identity) clashes(since int64) bool { return id.clashed != 0 && id.clashed >= since }

// soleAgent examines the claim that one agent made a's reports of a period that
// began to arrive at t. A twin that is gone may still hold missing packets, for
// as long as doubt says, unless it can have come back under an ID of its own.
func (c *Correlator) soleAgent(a *agent, t, length, doubt int64) evidence.Finding {
	switch {
	case a == nil || a.clashed == 0:
		return evidence.Holds
	case a.hasTwin(t, length):
		return evidence.SharedNodeID.At(a.Node)
	case t-a.twinHeard < doubt && c.newcomer <= a.twinHeard:
		return evidence.SilentTwin.At(a.Node)
	}
	return evidence.Holds
}

// hasTwin reports whether two agents ran during a period that began to arrive at t.
func (id *identity) hasTwin(t, length int64) bool {
	return id.clashes(t - 2*length - int64(time.Second))
}

// fromAnother reports whether the counts that now come for r, which is settled, are another agent's.
func (r *report) fromAnother(now int64) bool {
	all := r.agent.instances
	return len(all) > 0 && all[len(all)-1].id != r.Instance || r.agent.hasTwin(now, int64(r.Length))
}

// anonymous reports whether r is the final report of a whole period, from an agent
// too old to name its instance. Only a second report that differs can show its twin.
func (r *report) anonymous() bool { return r.Instance == 0 && r.Final && !r.Partial }

// hasOtherTotals reports whether a node has already given other totals for a count.
func (c *Correlator) hasOtherTotals(node uint32, s slot, n *record.Count) bool {
	f := c.flows[n.Key]
	if f == nil {
		return false
	}
	i, ok := f.searchPoints(place{n.Role, node})
	return ok && f.points[i].last == s && f.points[i].totalPackets != n.TotalPackets
}
