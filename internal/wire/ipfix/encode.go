package ipfix

import (
	"cmp"
	"time"

	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/measure/record"
)

// Sizes of a message.
const (
	// DatagramSize fits a 1280-byte path, with IPv6's and UDP's headers.
	DatagramSize = 1280 - 40 - 8
	// StreamSize fits one TLS record.
	StreamSize = 16384
	// MaxSize is the most that a message's header can declare.
	MaxSize = 65535
)

// maxText cuts a name so that any record fits a datagram.
const maxText = 512

// Encoder packs the records of one transport session into messages. After a
// failed write it discards everything, and [Encoder.Flush] returns the error.
type Encoder struct {
	node, enterprise uint32
	size             int
	write            func(message []byte) error
	now              func() time.Time

	sets     [numKinds][]byte // the records that wait, by template
	waiting  uint32
	sequence uint32 // data records in earlier messages
	row      row
	message  []byte
	err      error
}

// NewEncoder returns an encoder that hands write messages of up to size bytes,
// which is [DatagramSize] at least. The node's ID is also the observation domain.
func NewEncoder(node, enterprise uint32, size int, write func(message []byte) error) *Encoder {
	e := &Encoder{node: node, enterprise: cmp.Or(enterprise, DefaultEnterprise), size: size, write: write, now: time.Now}
	e.row.num[meteringProcessID], e.row.num[maIdentifier] = uint64(node), uint64(node)
	return e
}

// Types describes the enterprise elements (RFC 5610). It belongs before [Encoder.Templates].
func (e *Encoder) Types() {
	e.announce(func(k kind) bool { return k == typeKind })
	n := &e.row.num
	n[privateEnterpriseNumber] = uint64(e.enterprise)
	for _, d := range elements[maIdentifier:] {
		n[informationElementID], n[informationElementDataType] = uint64(d.number), uint64(d.typ)
		n[informationElementSemantics], n[informationElementUnits] = uint64(d.semantics), uint64(d.units)
		e.setText(informationElementName, d.name)
		e.setText(informationElementDescription, d.description)
		e.add(typeKind)
	}
}

// Templates sends the templates of all the other records.
func (e *Encoder) Templates() { e.announce(func(k kind) bool { return k != typeKind }) }

func (e *Encoder) announce(wanted func(kind) bool) {
	e.flush()
	e.begin()
	for k := range numKinds {
		if wanted(k) {
			e.message = k.appendSet(e.message, e.enterprise)
		}
	}
	e.send()
}

// Status adds an MA status record, of the agent with that instance.
func (e *Encoder) Status(instance uint64, c record.Clock) {
	e.setInstance(instance)
	e.setClock(c)
	e.add(statusKind)
}

// Flow adds a Flow record, of a flow that this node marks or has stopped marking.
func (e *Encoder) Flow(f *record.Flow, synchronised, removed bool) {
	n := &e.row.num
	n[maStatus] = statusUpstream | bit(synchronised, statusSynchronised)
	n[flowID], n[periodLength], n[flowModel] = f.Key.Uint64(), uint64(f.Length), uint64(f.Model)
	n[flowFlags] = bit(f.Generated, flowGenerated) | bit(f.Single, flowSingle) | bit(removed, flowRemoved)
	n[reverseFlowID] = 0
	if f.ReverseOf != nil {
		n[flowFlags] |= flowReverse
		n[reverseFlowID] = f.ReverseOf.Uint64()
	}
	m := f.Match
	for _, r := range rangesOf(&m) {
		n[flowFlags] |= bit(r.Set, r.flag)
		n[r.first], n[r.last] = uint64(r.Lo), uint64(r.Hi)
	}
	// The draft has no port element that is free of a protocol, so both pairs carry the ports.
	n[tcpSourcePort], n[tcpDestinationPort] = n[udpSourcePort], n[udpDestinationPort]
	e.setText(flowName, f.Name)
	e.add(e.row.setPrefixes(&m))
}

// rangeFields ties a range of a match to the elements and the flag that carry it.
type rangeFields struct {
	*acl.Range
	first, last element
	flag        uint64
}

func rangesOf(m *acl.Match) [4]rangeFields {
	return [...]rangeFields{
		{&m.Proto, protocolIdentifier, lastProtocol, flowProtocol},
		{&m.SrcPort, udpSourcePort, lastSourcePort, flowSourcePort},
		{&m.DstPort, udpDestinationPort, lastDestinationPort, flowDestinationPort},
		{&m.DSCP, ipDiffServCodePoint, lastCodePoint, flowCodePoint},
	}
}

// Count adds a Packet loss record and, if c has samples, a Packet delay record.
// Both go in one message, so that a count arrives whole or not at all. repeat
// says that the period has been reported before.
func (e *Encoder) Count(p *record.Progress, c *record.Count, repeat bool) {
	e.setInstance(p.Instance)
	e.row.setExits(c.Exits)
	e.row.setFlaw(c.Flaw)
	n := &e.row.num
	n[flowID], n[maRole] = c.Key.Uint64(), uint64(c.Role)
	n[periodNumber], n[periodLength] = uint64(p.Period), uint64(p.Length)
	n[packetTotalCount], n[octetTotalCount] = c.TotalPackets, c.TotalOctets
	n[packetDeltaCount], n[octetDeltaCount], n[latePackets] = c.Packets, c.Octets, c.Late
	n[minimumTTL], n[maximumTTL] = uint64(c.HopMin), uint64(c.HopMax)
	n[flowStartNanoseconds], n[flowEndNanoseconds], n[meanTime] = toNanoseconds(c.First), toNanoseconds(c.Last), toNanoseconds(c.Mean)
	n[countFlags] = bit(c.Multicast, countMulticast) | bit(c.Order != nil, countOrdered) | bit(p.Final, countFinal) | bit(repeat, countRepeat) |
		bit(c.Exits != nil, countExits) | bit(c.Role == record.Source && !c.UnmarkedUnknown, countUnmarked)
	n[unmarkedPackets] = c.Unmarked
	n[reorderedPackets], n[duplicatePackets] = 0, 0
	if c.Order != nil {
		n[reorderedPackets], n[duplicatePackets] = c.Order.Reordered, c.Order.Duplicates
	}
	loss := lossKind
	if repeat {
		loss = repeatKind
	}
	samples := c.Samples[:min(len(c.Samples), record.MaxSamples)]
	if len(samples) == 0 {
		e.add(loss)
		return
	}
	before := e.lengths()
	e.put(loss)
	n[flowStartMicroseconds], n[flowStartNanoseconds] = toMicroseconds(samples[0]), toNanoseconds(samples[0])
	further := e.row.raw[furtherTimes][:0]
	for _, t := range samples[1:] {
		further = be.AppendUint64(further, toNanoseconds(t))
	}
	e.row.raw[furtherTimes] = further
	e.put(delayKind)
	e.commit(before, 2)
}

// Progress adds a Period status record, which closes a report of that many counts.
func (e *Encoder) Progress(p *record.Progress, counts int) {
	e.setInstance(p.Instance)
	e.row.setPending(p.Pending)
	e.row.setFlaw(p.Flaw)
	n := &e.row.num
	e.setClock(p.Clock)
	n[periodNumber], n[periodLength] = uint64(p.Period), uint64(p.Length)
	n[countRecords], n[ownDrops] = uint64(counts), p.OwnDrops
	n[periodFlags] = bit(p.Final, periodFinal) | bit(p.Partial, periodPartial) | bit(p.Stepped, periodStepped) |
		bit(p.CanEnd, periodCanEnd)
	e.add(progressKind)
}

// Flush sends the records that wait, and returns the session's first error.
func (e *Encoder) Flush() error {
	e.flush()
	return e.err
}

// Err returns the session's first error.
func (e *Encoder) Err() error { return e.err }

// setInstance keeps the records of one message to one instance.
func (e *Encoder) setInstance(instance uint64) {
	if was := e.row.num[maInstance]; was != instance && was != 0 {
		e.flush()
	}
	e.row.num[maInstance] = instance
}

func (e *Encoder) setClock(c record.Clock) {
	e.row.num[maStatus] = bit(c.Synchronised, statusSynchronised)
	e.row.num[clockErrorBound] = uint64(max(c.ErrorBound, 0))
	e.setText(clockSource, c.Source)
}

func (e *Encoder) setText(to element, s string) {
	e.row.raw[to] = append(e.row.raw[to][:0], cut(s, maxText)...)
}

func (e *Encoder) put(k kind) { e.sets[k] = k.appendRecord(e.sets[k], &e.row) }

func (e *Encoder) add(k kind) {
	before := e.lengths()
	e.put(k)
	e.commit(before, 1)
}

func (e *Encoder) lengths() (n [numKinds]int) {
	for k := range e.sets {
		n[k] = len(e.sets[k])
	}
	return n
}

// commit accepts the records that were put since the sets had the lengths
// before. If they overfill the message, what came earlier leaves without them.
func (e *Encoder) commit(before [numKinds]int, records uint32) {
	size := headerSize
	for _, set := range &e.sets {
		if len(set) > 0 {
			size += setHeaderSize + len(set)
		}
	}
	if size > e.size {
		e.emit(before)
	}
	e.waiting += records
}

func (e *Encoder) flush() { e.emit(e.lengths()) }

// emit sends the first lengths[k] bytes of each set.
func (e *Encoder) emit(lengths [numKinds]int) {
	if e.waiting == 0 {
		return
	}
	e.begin()
	for k, n := range lengths {
		if n > 0 {
			e.message = be.AppendUint16(be.AppendUint16(e.message, kind(k).id()), uint16(setHeaderSize+n))
			e.message = append(e.message, e.sets[k][:n]...)
			e.sets[k] = append(e.sets[k][:0], e.sets[k][n:]...)
		}
	}
	e.send()
	e.sequence += e.waiting
	e.waiting = 0
}

func (e *Encoder) begin() {
	b := append(e.message[:0], 0, version, 0, 0)
	b = be.AppendUint32(b, uint32(e.now().Unix()))
	e.message = be.AppendUint32(be.AppendUint32(b, e.sequence), e.node)
}

func (e *Encoder) send() {
	if e.err == nil {
		be.PutUint16(e.message[2:], uint16(len(e.message)))
		e.err = e.write(e.message)
	}
}
