package offload

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/flows"
	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
	"github.com/altmark/altmark/timesync"
)

// maxListed limits the flows that a status names, in each role.
const maxListed = 64

// Lack is a feature that only a loop has. It completes "the flow stays in the loop, because ...".
type Lack string

// The features.
const (
	Sequence   Lack = "it has sequence numbers"
	EndModel   Lack = "it carries counts for the end-node model"
	Replies    Lack = "its replies are to be measured"
	Notices    Lack = "it carries notifications"
	Multicast  Lack = "it is multicast"
	OtherProto Lack = "it is neither TCP nor UDP"
)

// Lacks says why a source's kernel can take none of a flow's packets, if so.
func Lacks(fl *flows.Flow) Lack {
	switch {
	case fl.Reorder:
		return Sequence
	case fl.Carries:
		return EndModel
	case fl.Notification != nil:
		return Notices
	}
	return ""
}

// lacksForMatch is for flows whose packets the gate never offers.
func lacksForMatch(m *acl.Match) Lack {
	switch {
	case !m.Proto.Covers(acl.Only(unix.IPPROTO_TCP)) && !m.Proto.Covers(acl.Only(unix.IPPROTO_UDP)):
		return OtherProto
	case m.Dst.Bits() >= 8 && m.Dst.Addr().IsMulticast():
		return Multicast
	}
	return ""
}

// LacksAtEnd says the same of a marked packet that ends here.
func LacksAtEnd(m *option.Mark, multicast bool) Lack {
	switch {
	case m.Ext&option.ExtNumbered != 0:
		return Sequence
	case m.Ext&option.ExtPrevious != 0:
		return EndModel
	case m.F:
		return Replies
	case multicast:
		return Multicast
	}
	return ""
}

// keptEnds remembers some of the flows that have lately ended in a loop, and had to.
type keptEnds struct {
	mu    sync.Mutex
	flows map[record.FlowKey]keptEnd
}

type keptEnd struct {
	why   Lack
	until int64 // monotonic
}

// KeepEnd notes, once a period, that a flow which ends here has a feature that the kernel lacks.
func (t *Table) KeepEnd(key record.FlowKey, why Lack, mono int64, length time.Duration) {
	k := &t.ends
	if !k.mu.TryLock() {
		return
	}
	defer k.mu.Unlock()
	if k.flows == nil {
		k.flows = map[record.FlowKey]keptEnd{}
	}
	if _, listed := k.flows[key]; listed || len(k.flows) < maxListed {
		k.flows[key] = keptEnd{why, mono + int64(2*length+10*time.Second)}
	}
}

// Describe fills in a status, but for its setting.
func (t *Table) Describe(s *health.Offload, set *flows.Set) {
	t.mu.Lock()
	s.Connections, s.Limit, s.Refused = t.connections, bpf.MaxHanded, t.refused
	t.mu.Unlock()

	listed := map[*flows.Flow]bool{} // a derived flow comes once for each of its 5-tuples
	for _, table := range []*flows.Table{set.Configured, set.Derived} {
		for _, fl := range table.Flows {
			info := fl.Info()
			if why := cmp.Or(Lacks(fl), lacksForMatch(&info.Match)); why != "" && len(listed) < maxListed && !listed[fl] {
				listed[fl] = true
				s.InLoop = append(s.InLoop, health.KeptFlow{Flow: info.Name, Role: record.Source.String(), Why: string(why)})
			}
		}
	}

	k, now := &t.ends, timesync.Monotonic()
	k.mu.Lock()
	defer k.mu.Unlock()
	maps.DeleteFunc(k.flows, func(_ record.FlowKey, e keptEnd) bool { return now > e.until })
	for _, key := range slices.SortedFunc(maps.Keys(k.flows), func(a, b record.FlowKey) int { return cmp.Compare(a.Uint64(), b.Uint64()) }) {
		s.InLoop = append(s.InLoop, health.KeptFlow{Flow: key.String(), Role: record.End.String(), Why: string(k.flows[key].why)})
	}
}
