package ipfix

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/timesync"
)

// Message is what one IPFIX message says. The next [Decoder.Decode] into it
// overwrites its slices, but not what their elements point to.
type Message struct {
	// Node made all the records below. It is 0 if there is none.
	Node uint32
	// Instance tells agents with one node ID apart. Every message with a clock,
	// a count or a Period status has it, unless it comes from an older agent.
	Instance uint64

	Clocks   []record.Clock
	Flows    []*record.Flow // without the removed ones
	Counts   []Count
	Progress []Progress

	Records   int // data records of any template
	Foreign   int // of those, the ones whose template is not ours
	Undecoded int // data sets whose template is not known
	Missed    int // data records that the sequence number has skipped

	exported int64 // Unix seconds; period numbers and times are near it
	delays   []Count
	row      row
}

// Count is a Packet loss record, with the samples of its Packet delay record.
type Count struct {
	Length time.Duration
	Period int64
	Final  bool // as its Period status record will say
	Repeat bool // the period has been reported before
	record.Count
}

// Progress is a Period status record.
type Progress struct {
	record.Progress
	Counts int // in the report that it closes
}

// The periods that a message may name.
const (
	minLength = time.Millisecond
	maxLength = 24 * time.Hour
)

// maxBound keeps a sum of error bounds from overflowing.
const maxBound = math.MaxInt64 / 4

func (m *Message) reset(exported int64) {
	m.Node, m.Instance, m.Records, m.Foreign, m.Undecoded, m.Missed, m.exported = 0, 0, 0, 0, 0, 0, exported
	m.Clocks, m.Flows, m.Counts, m.Progress, m.delays = m.Clocks[:0], m.Flows[:0], m.Counts[:0], m.Progress[:0], m.delays[:0]
}

// add takes the record in m.row.
func (m *Message) add(k kind) error {
	m.Records++
	switch k {
	case foreignKind:
		m.Foreign++
		return nil
	case typeKind:
		return nil
	}
	if err := m.identify(); err != nil {
		return err
	}
	if k == statusKind {
		m.Clocks = append(m.Clocks, m.clock())
		return nil
	}
	length, isFlow := time.Duration(m.row.num[periodLength]), k == flowKind || k == flow4Kind
	if (length < minLength || length > maxLength) && (!isFlow || length != 0) {
		return fmt.Errorf("periodLength %v is not %v to %v", length, minLength, maxLength)
	}
	if k == progressKind {
		return m.addProgress(length)
	}
	if id := m.row.num[flowID]; record.KeyOf(id).Uint64() != id {
		return fmt.Errorf("flowId %#x has more than 40 bits", id)
	}
	if isFlow {
		return m.addFlow(k, length)
	}
	c := Count{Length: length, Period: m.period(length)}
	c.Key, c.Role = record.KeyOf(m.row.num[flowID]), record.Role(m.row.num[maRole])
	if !c.Role.Valid() {
		return fmt.Errorf("maRole %d is not 1 to 4", c.Role)
	}
	if k == delayKind {
		return m.addDelay(&c)
	}
	return m.addLoss(&c)
}

// identify notes which agent made the record in m.row.
func (m *Message) identify() error {
	node, instance := m.row.num[maIdentifier], m.row.num[maInstance]
	switch {
	case node == 0 || node > record.MaxID:
		return fmt.Errorf("maIdentifier %d is not 1 to %d", node, record.MaxID)
	case m.Node != 0 && m.Node != uint32(node):
		return fmt.Errorf("nodes %d and %d report in one message", m.Node, node)
	case m.Instance != 0 && instance != 0 && m.Instance != instance:
		return fmt.Errorf("instances %#x and %#x report in one message", m.Instance, instance)
	}
	m.Node, m.Instance = uint32(node), cmp.Or(m.Instance, instance)
	return nil
}

func (m *Message) period(length time.Duration) int64 {
	return timesync.Unwrap(uint32(m.row.num[periodNumber]), timesync.Period(m.exported*1e9, length))
}

func (m *Message) time(e element) int64 { return fromNanoseconds(m.row.num[e], m.exported) }

func (m *Message) text(e element) string {
	b := m.row.raw[e]
	return cut(string(b[:min(len(b), maxText)]), maxText)
}

func (m *Message) clock() record.Clock {
	return record.Clock{
		Synchronised: m.row.num[maStatus]&statusSynchronised != 0,
		ErrorBound:   time.Duration(min(m.row.num[clockErrorBound], maxBound)),
		Source:       m.text(clockSource),
	}
}

func (m *Message) addProgress(length time.Duration) error {
	pending, err := m.row.pending()
	if err != nil {
		return err
	}
	n := &m.row.num
	is := func(flag uint64) bool { return n[periodFlags]&flag != 0 }
	m.Progress = append(m.Progress, Progress{
		Progress: record.Progress{
			Node: m.Node, Length: length, Period: m.period(length),
			Final: is(periodFinal), Partial: is(periodPartial), Stepped: is(periodStepped), CanEnd: is(periodCanEnd),
			OwnDrops: n[ownDrops], Clock: m.clock(), Instance: n[maInstance], Flaw: m.row.flaw(), Pending: pending,
		},
		Counts: int(n[countRecords]),
	})
	return nil
}

func (m *Message) addFlow(k kind, length time.Duration) error {
	n := &m.row.num
	is := func(flag uint64) bool { return n[flowFlags]&flag != 0 }
	if is(flowRemoved) {
		return nil
	}
	match, err := m.row.prefixes(k)
	f := &record.Flow{
		Key: record.KeyOf(n[flowID]), Name: m.text(flowName), Match: match, Length: length, Model: record.Model(n[flowModel]),
		Generated: is(flowGenerated), Single: is(flowSingle),
	}
	if is(flowReverse) {
		f.ReverseOf = new(record.KeyOf(n[reverseFlowID]))
	}
	for _, r := range rangesOf(&f.Match) {
		if is(r.flag) {
			r.Lo, r.Hi, r.Set = uint16(n[r.first]), uint16(n[r.last]), true
		}
	}
	m.Flows = append(m.Flows, f)
	return err
}

func (m *Message) addLoss(c *Count) (err error) {
	n := &m.row.num
	is := func(flag uint64) bool { return n[countFlags]&flag != 0 }
	c.Final, c.Repeat, c.Multicast = is(countFinal), is(countRepeat), is(countMulticast)
	c.TotalPackets, c.TotalOctets = n[packetTotalCount], n[octetTotalCount]
	c.Packets, c.Octets, c.Late = n[packetDeltaCount], n[octetDeltaCount], n[latePackets]
	c.HopMin, c.HopMax = uint8(n[minimumTTL]), uint8(n[maximumTTL])
	c.First, c.Last, c.Mean = m.time(flowStartNanoseconds), m.time(flowEndNanoseconds), m.time(meanTime)
	if is(countOrdered) {
		c.Order = &record.Order{Reordered: n[reorderedPackets], Duplicates: n[duplicatePackets]}
	}
	if is(countUnmarked) {
		c.Unmarked = n[unmarkedPackets]
	} else {
		c.UnmarkedUnknown = c.Role == record.Source
	}
	c.Flaw = m.row.flaw()
	if is(countExits) {
		c.Exits, err = m.row.exits()
	}
	m.Counts = append(m.Counts, *c)
	return err
}

func (m *Message) addDelay(c *Count) error {
	further := m.row.raw[furtherTimes]
	if len(further)%8 != 0 || len(further)/8 >= record.MaxSamples {
		return fmt.Errorf("furtherTimes has %d bytes: it holds up to %d times of 8", len(further), record.MaxSamples-1)
	}
	c.Samples = append(make([]int64, 0, 1+len(further)/8), m.time(flowStartNanoseconds))
	for t := range slices.Chunk(further, 8) {
		c.Samples = append(c.Samples, fromNanoseconds(be.Uint64(t), m.exported))
	}
	m.delays = append(m.delays, *c)
	return nil
}

// joinSamples gives each count the samples of its Packet delay record.
func (m *Message) joinSamples() error {
	at := 0
next:
	for i := range m.delays {
		d := &m.delays[i]
		// An agent sends both kinds in the same order, so the search goes on from the last match.
		for range m.Counts {
			c := &m.Counts[at]
			at = (at + 1) % len(m.Counts)
			if c.Key == d.Key && c.Role == d.Role && c.Period == d.Period && c.Length == d.Length {
				c.Samples = d.Samples
				continue next
			}
		}
		return fmt.Errorf("flow %v has a Packet delay record, but no Packet loss record in the same message", d.Key)
	}
	return nil
}
