package analyze

import (
	"fmt"
	"math/bits"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/datapath/meter"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
	"github.com/altmark/altmark/timesync"
)

// slot names a period.
type slot struct {
	length time.Duration
	period int64
}

func (s slot) start() int64 { return s.period * int64(s.length) }

// window holds the instants at which a packet of the period's colour belongs to it.
func (s slot) window() span {
	return span{s.start() - int64(s.length/2), timesync.ReadAt(s.period, s.length, 0)}
}

// tally is what one file holds of one flow, at one tap and in one period.
type tally struct {
	tap              tap
	packets, octets  uint64
	seen             span
	sumHi, sumLo     uint64 // of the times, in 128 bits
	samples          []int64
	lastDelay        int64 // the time of the last D packet
	lastConversation uint32
	order            record.Order
	longest          int32 // packet
	longestPayload   int32 // upper layer, of those whose headers are all in the file
	file             uint8
	sequenced        bool
	snapped          bool // the order of some packets cannot be told from what was captured
}

func (t *tally) add(p *packet, length time.Duration) {
	t.packets++
	t.octets += uint64(p.Len)
	t.seen.extend(p.time)
	var carry uint64
	t.sumLo, carry = bits.Add64(t.sumLo, uint64(p.time), 0)
	t.sumHi += carry
	if p.mark.D {
		if len(t.samples) <= record.MaxSamples && (p.ip.Conversation() != t.lastConversation || time.Duration(p.time-t.lastDelay).Abs() >= record.BurstGap(length)) {
			t.samples = append(t.samples, p.time)
		}
		t.lastDelay, t.lastConversation = p.time, p.ip.Conversation()
	}
	t.longest = max(t.longest, int32(p.Len))
	if p.HasPorts {
		t.longestPayload = max(t.longestPayload, int32(p.Len-p.Upper))
	}
}

func (t *tally) mean() int64 {
	mean, _ := bits.Div64(t.sumHi, t.sumLo, t.packets)
	return int64(mean)
}

func (t *tally) count(f *flow, role record.Role, hop uint8) record.Count {
	c := record.Count{
		Key: f.Key, Role: role, Packets: t.packets, Octets: t.octets, HopMin: hop, HopMax: hop,
		Multicast: f.multicast, First: t.seen.from, Last: t.seen.to, Mean: t.mean(),
	}
	if len(t.samples) <= record.MaxSamples {
		c.Samples = slices.Sorted(slices.Values(t.samples))
	}
	if role == record.Source {
		c.Flow = &f.Flow
	}
	if role == record.End && t.sequenced && !t.snapped {
		c.Order = &t.order
	}
	return c
}

// flow is what all the files say of one flow.
type flow struct {
	record.Flow
	scope     option.Scope
	inGeneve  bool
	multicast bool
	sightings []sighting // in the files' order
	direction direction
	// The periods in the flow's first file, and those whose colours do not fit.
	periods, misfits int
}

// sighting is a flow in one file.
type sighting struct {
	file   uint8
	way    way
	hopMax uint8
	orders map[tap]*meter.Sequence
}

// tallies holds the counts of all the files.
type tallies struct {
	*Options
	flows map[record.FlowKey]*flow
	slots map[slot]map[record.FlowKey][]tally
	size  int
}

func (ts *tallies) add(file uint8, p *packet) error {
	f := ts.flows[p.key()]
	if f == nil {
		if len(ts.flows) == maxFlows {
			return errManyFlows
		}
		f = &flow{Flow: ts.Flows[p.key()], scope: p.Scope, inGeneve: p.InGeneve(), multicast: p.ip.Multicast()}
		f.Key, f.Model, f.Generated = p.key(), record.ModelCollector, false
		// Without a description, a flow is single-marked until it shows a D packet,
		// and its first packet serves to pair it with the opposite flow.
		if f.Name == "" {
			f.Single, f.Match = true, p.match()
		}
		ts.flows[f.Key] = f
	}
	f.Single = f.Single && !p.mark.D
	length := ts.lengthOf(&p.mark, f.Key)
	f.Length = length
	if n := len(f.sightings); n == 0 || f.sightings[n-1].file != file {
		f.sightings = append(f.sightings, sighting{file: file, way: p.way})
	}
	seen := &f.sightings[len(f.sightings)-1]
	seen.hopMax = max(seen.hopMax, p.ip.HopLimit())

	s := slot{length, timesync.Nearest(p.time, length, p.mark.L != ts.InvertColour)}
	if ts.slots[s] == nil {
		ts.slots[s] = map[record.FlowKey][]tally{}
	}
	list := ts.slots[s][f.Key]
	i := slices.IndexFunc(list, func(t tally) bool { return t.file == file && t.tap == p.tap })
	if i < 0 {
		if ts.size++; ts.size > maxTallies {
			return fmt.Errorf("the files hold more than %d counts (flows × periods × files): split them by time, with editcap -i", maxTallies)
		}
		i, list = len(list), append(list, tally{file: file, tap: p.tap})
		ts.slots[s][f.Key] = list
	}
	list[i].add(p, length)
	if p.mark.Ext&option.ExtNumbered != 0 {
		list[i].sequenced = true
		tcp := p.TCPSegment(p.ip, &option.Packet{}, ts.MonitorType)
		list[i].snapped = !seen.sequence(p.tap).AddMarked(&p.mark, tcp, s.period, &list[i].order) || list[i].snapped
	}
	return nil
}

func (s *sighting) sequence(t tap) *meter.Sequence {
	if s.orders == nil {
		s.orders = map[tap]*meter.Sequence{}
	}
	if s.orders[t] == nil {
		s.orders[t] = &meter.Sequence{}
	}
	return s.orders[t]
}
