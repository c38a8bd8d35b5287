// Package ipfix encodes an agent's reports as IPFIX (RFC 7011), with the
// templates of draft-chen-ippm-ipfpm-report, and decodes them again.
package ipfix

// DefaultEnterprise is the enterprise number for documentation (RFC 5612).
const DefaultEnterprise = 32473

// The sizes and numbers of RFC 7011, section 3.
const (
	version         = 10
	headerSize      = 16
	setHeaderSize   = 4
	templateSet     = 2
	optionsSet      = 3
	firstTemplateID = 256
	enterpriseBit   = 0x8000
	variable        = 0xFFFF // as a field's length
	longLength      = 255    // a variable length in two more bytes
)

// dataType is a value of informationElementDataType (RFC 5610, section 3.1).
type dataType uint8

const (
	octetArray   dataType = 0
	unsigned8    dataType = 1
	unsigned16   dataType = 2
	unsigned32   dataType = 3
	unsigned64   dataType = 4
	text         dataType = 13
	microseconds dataType = 16
	nanoseconds  dataType = 17
	ipv4Address  dataType = 18
	ipv6Address  dataType = 19
)

var dataTypes = [...]struct {
	name string
	size uint16
}{
	octetArray:   {"octetArray", variable},
	unsigned8:    {"unsigned8", 1},
	unsigned16:   {"unsigned16", 2},
	unsigned32:   {"unsigned32", 4},
	unsigned64:   {"unsigned64", 8},
	text:         {"string", variable},
	microseconds: {"dateTimeMicroseconds", 8},
	nanoseconds:  {"dateTimeNanoseconds", 8},
	ipv4Address:  {"ipv4Address", 4},
	ipv6Address:  {"ipv6Address", 16},
}

// fits reports whether a value of type t can have that length. Only integers
// can be shortened (RFC 7011, section 6.2).
func (t dataType) fits(length uint16) bool {
	size := dataTypes[t].size
	return size == variable || length == size || t <= unsigned64 && length < size
}

// semantics is a value of informationElementSemantics (RFC 5610, section 3.6).
type semantics uint8

const (
	plain        semantics = 0
	quantity     semantics = 1
	deltaCounter semantics = 3
	identifier   semantics = 4
	flags        semantics = 5
)

// units is a value of informationElementUnits (RFC 5610, section 3.7).
type units uint16

const (
	noUnits       units = 0
	inPackets     units = 3
	inNanoseconds units = 8
)

// element is an index into [elements].
type element uint8

const (
	unknown element = iota

	octetDeltaCount
	packetDeltaCount
	protocolIdentifier
	sourceIPv4PrefixLength
	destinationIPv4PrefixLength
	sourceIPv6PrefixLength
	destinationIPv6PrefixLength
	sourceIPv4Prefix
	destinationIPv4Prefix
	minimumTTL
	maximumTTL
	octetTotalCount
	packetTotalCount
	meteringProcessID
	flowID
	flowStartMicroseconds
	flowStartNanoseconds
	flowEndNanoseconds
	destinationIPv6Prefix
	sourceIPv6Prefix
	udpSourcePort
	udpDestinationPort
	tcpSourcePort
	tcpDestinationPort
	ipDiffServCodePoint
	informationElementID
	informationElementDataType
	informationElementDescription
	informationElementName
	informationElementRangeBegin
	informationElementRangeEnd
	informationElementSemantics
	informationElementUnits
	privateEnterpriseNumber

	maIdentifier // the first enterprise element
	periodNumber
	maStatus
	periodLength
	maRole
	countFlags
	meanTime
	latePackets
	reorderedPackets
	duplicatePackets
	furtherTimes
	clockErrorBound
	clockSource
	periodFlags
	ownDrops
	countRecords
	flowName
	flowFlags
	flowModel
	reverseFlowID
	lastProtocol
	lastSourcePort
	lastDestinationPort
	lastCodePoint

	maInstance // the first optional element
	flawKind
	flawDetail
	exitCounts
	pendingFlows
	unmarkedPackets

	numElements
)

func (e element) private() bool { return e >= maIdentifier }

// optional reports whether an older agent's templates lack the element.
func (e element) optional() bool { return e >= maInstance }

type definition struct {
	number      uint16
	name        string
	typ         dataType
	semantics   semantics
	units       units
	description string
}

func iana(number uint16, name string, typ dataType) definition {
	return definition{number: number, name: name, typ: typ}
}

var elements = [numElements]definition{
	octetDeltaCount:               iana(1, "octetDeltaCount", unsigned64),
	packetDeltaCount:              iana(2, "packetDeltaCount", unsigned64),
	protocolIdentifier:            iana(4, "protocolIdentifier", unsigned8),
	sourceIPv4PrefixLength:        iana(9, "sourceIPv4PrefixLength", unsigned8),
	destinationIPv4PrefixLength:   iana(13, "destinationIPv4PrefixLength", unsigned8),
	sourceIPv6PrefixLength:        iana(29, "sourceIPv6PrefixLength", unsigned8),
	destinationIPv6PrefixLength:   iana(30, "destinationIPv6PrefixLength", unsigned8),
	sourceIPv4Prefix:              iana(44, "sourceIPv4Prefix", ipv4Address),
	destinationIPv4Prefix:         iana(45, "destinationIPv4Prefix", ipv4Address),
	minimumTTL:                    iana(52, "minimumTTL", unsigned8),
	maximumTTL:                    iana(53, "maximumTTL", unsigned8),
	octetTotalCount:               iana(85, "octetTotalCount", unsigned64),
	packetTotalCount:              iana(86, "packetTotalCount", unsigned64),
	meteringProcessID:             iana(143, "meteringProcessId", unsigned32),
	flowID:                        iana(148, "flowId", unsigned64),
	flowStartMicroseconds:         iana(154, "flowStartMicroseconds", microseconds),
	flowStartNanoseconds:          iana(156, "flowStartNanoseconds", nanoseconds),
	flowEndNanoseconds:            iana(157, "flowEndNanoseconds", nanoseconds),
	destinationIPv6Prefix:         iana(169, "destinationIPv6Prefix", ipv6Address),
	sourceIPv6Prefix:              iana(170, "sourceIPv6Prefix", ipv6Address),
	udpSourcePort:                 iana(180, "udpSourcePort", unsigned16),
	udpDestinationPort:            iana(181, "udpDestinationPort", unsigned16),
	tcpSourcePort:                 iana(182, "tcpSourcePort", unsigned16),
	tcpDestinationPort:            iana(183, "tcpDestinationPort", unsigned16),
	ipDiffServCodePoint:           iana(195, "ipDiffServCodePoint", unsigned8),
	informationElementID:          iana(303, "informationElementId", unsigned16),
	informationElementDataType:    iana(339, "informationElementDataType", unsigned8),
	informationElementDescription: iana(340, "informationElementDescription", text),
	informationElementName:        iana(341, "informationElementName", text),
	informationElementRangeBegin:  iana(342, "informationElementRangeBegin", unsigned64),
	informationElementRangeEnd:    iana(343, "informationElementRangeEnd", unsigned64),
	informationElementSemantics:   iana(344, "informationElementSemantics", unsigned8),
	informationElementUnits:       iana(345, "informationElementUnits", unsigned16),
	privateEnterpriseNumber:       iana(346, "privateEnterpriseNumber", unsigned32),

	maIdentifier:        {1, "maIdentifier", unsigned32, identifier, noUnits, "The reporting node's ID."},
	periodNumber:        {2, "periodNumber", unsigned32, identifier, noUnits, "The low 32 bits of floor(UTC / periodLength)."},
	maStatus:            {3, "maStatus", unsigned16, flags, noUnits, "0x1 (T): the clock is synchronised. 0x2 (U): the node is the flow's source."},
	periodLength:        {4, "periodLength", unsigned64, quantity, inNanoseconds, "The length of a period."},
	maRole:              {5, "maRole", unsigned8, identifier, noUnits, "1 source, 2 transit, 3 end, 4 transit on egress."},
	countFlags:          {6, "countFlags", unsigned8, flags, noUnits, "0x1 multicast, 0x2 reordering is measured, 0x4 the report is final, 0x8 the period has been reported before, 0x10 exitCounts is known, 0x20 unmarkedPackets is known."},
	meanTime:            {7, "meanTime", nanoseconds, plain, noUnits, "The mean of the packets' times."},
	latePackets:         {8, "latePackets", unsigned64, deltaCounter, inPackets, "Packets that came after their period was read."},
	reorderedPackets:    {9, "reorderedPackets", unsigned64, deltaCounter, inPackets, "Packets out of order, as RFC 4737 defines it."},
	duplicatePackets:    {10, "duplicatePackets", unsigned64, deltaCounter, inPackets, "Packets whose sequence number had been seen."},
	furtherTimes:        {11, "furtherTimes", octetArray, plain, noUnits, "The times of the D packets after the first, each a dateTimeNanoseconds."},
	clockErrorBound:     {12, "clockErrorBound", unsigned64, quantity, inNanoseconds, "The clock's greatest distance from UTC, while T is set."},
	clockSource:         {13, "clockSource", text, plain, noUnits, "ptp4l, chrony, kernel or trusted; empty when none answers."},
	periodFlags:         {14, "periodFlags", unsigned8, flags, noUnits, "0x1 final, 0x2 partial, 0x4 the clock stepped, 0x8 the node can end flows."},
	ownDrops:            {15, "ownDrops", unsigned64, quantity, inPackets, "Packets that the agent itself lost around the period."},
	countRecords:        {16, "countRecords", unsigned32, quantity, noUnits, "The number of Packet loss records sent to this collector for the period."},
	flowName:            {17, "flowName", text, plain, noUnits, "The flow's name at its source."},
	flowFlags:           {18, "flowFlags", unsigned16, flags, noUnits, "0x1 generated ID, 0x2 single marking, 0x4 has reverseFlowId, 0x8 removed. The flow matches on: 0x10 protocol, 0x20 source port, 0x40 destination port, 0x80 DSCP."},
	flowModel:           {19, "flowModel", unsigned8, identifier, noUnits, "Who computes results: 0 the collector, 1 the source, 2 the end node."},
	reverseFlowID:       {20, "reverseFlowId", unsigned64, identifier, noUnits, "The flowId of the flow that this one answers."},
	lastProtocol:        {21, "lastProtocol", unsigned8, identifier, noUnits, "The end of the range that starts at protocolIdentifier."},
	lastSourcePort:      {22, "lastSourcePort", unsigned16, identifier, noUnits, "The end of the range of source ports."},
	lastDestinationPort: {23, "lastDestinationPort", unsigned16, identifier, noUnits, "The end of the range of destination ports."},
	lastCodePoint:       {24, "lastCodePoint", unsigned8, identifier, noUnits, "The end of the range that starts at ipDiffServCodePoint."},
	maInstance:          {25, "maInstance", unsigned64, identifier, noUnits, "A random number that the agent draws when it starts. It tells two agents with one ID apart."},
	flawKind:            {26, "flawKind", unsigned8, identifier, noUnits, "What the node knows against the count, or against all counts of the period: 0 nothing, 1 packets may have passed unseen, 2 packets were misrouted, 3 a link is down, 4 the path drops the header."},
	flawDetail:          {27, "flawDetail", text, plain, noUnits, "The flaw's cause, in up to 120 bytes."},
	exitCounts:          {28, "exitCounts", octetArray, plain, noUnits, "Up to 16 next hops that the packets were sent to, each an unsigned32 ID and an unsigned64 number of packets. The ID 0 stands for all others."},
	pendingFlows:        {29, "pendingFlows", octetArray, plain, noUnits, "Up to 128 AltMark flows that end at the node in periods of another length, not yet reported, each an unsigned32 FlowMonID. The ID 0 stands for any number more."},
	unmarkedPackets:     {30, "unmarkedPackets", unsigned64, deltaCounter, inPackets, "Packets of the flow that its source let go without a mark."},
}

// The bits of maStatus.
const (
	statusSynchronised = 1 << iota
	statusUpstream
)

// The bits of countFlags.
const (
	countMulticast = 1 << iota
	countOrdered
	countFinal
	countRepeat
	countExits
	countUnmarked
)

// The bits of periodFlags.
const (
	periodFinal = 1 << iota
	periodPartial
	periodStepped
	periodCanEnd
)

// The bits of flowFlags.
const (
	flowGenerated = 1 << iota
	flowSingle
	flowReverse
	flowRemoved
	flowProtocol
	flowSourcePort
	flowDestinationPort
	flowCodePoint
)

// row holds one record's values by element: numbers and times in num, the rest in raw.
type row struct {
	num [numElements]uint64
	raw [numElements][]byte
}

// clearOptional empties the elements that a template may lack.
func (r *row) clearOptional() {
	clear(r.num[maInstance:])
	clear(r.raw[maInstance:])
}

func bit(set bool, value uint64) uint64 {
	if set {
		return value
	}
	return 0
}
