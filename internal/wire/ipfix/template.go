package ipfix

import "encoding/binary"

// kind is one of our templates. Its ID is 256 more, and a message holds its sets in this order.
type kind uint8

const (
	statusKind kind = iota
	flowKind
	lossKind
	delayKind
	repeatKind
	progressKind
	typeKind
	flow4Kind
	numKinds

	foreignKind = numKinds // any other template
)

type template struct {
	name   string
	scope  uint16 // leading fields; an options template has some
	fields []element
}

var lossFields = []element{
	maIdentifier, flowID, periodNumber, packetTotalCount, octetTotalCount, packetDeltaCount, octetDeltaCount,
	flowStartNanoseconds, flowEndNanoseconds, minimumTTL, maximumTTL,
	periodLength, maRole, countFlags, meanTime, latePackets, reorderedPackets, duplicatePackets,
	maInstance, exitCounts, flawKind, flawDetail, unmarkedPackets,
}

func flowFields(src, dst prefixFields) []element {
	return []element{
		meteringProcessID, maIdentifier, maStatus, flowID, protocolIdentifier,
		src.address, src.length, udpSourcePort, tcpSourcePort,
		dst.address, dst.length, udpDestinationPort, tcpDestinationPort, ipDiffServCodePoint,
		lastProtocol, lastSourcePort, lastDestinationPort, lastCodePoint,
		periodLength, flowFlags, flowModel, reverseFlowID, flowName,
	}
}

var templates = [numKinds]template{
	statusKind: {"MA status", 1, []element{meteringProcessID, maIdentifier, maStatus, clockErrorBound, clockSource, maInstance}},
	flowKind:   {"Flow", 1, flowFields(source6, destination6)},
	lossKind:   {"Packet loss", 0, lossFields},
	delayKind: {"Packet delay", 0, []element{
		maIdentifier, flowID, periodNumber, flowStartMicroseconds, flowStartNanoseconds, periodLength, maRole, furtherTimes,
	}},
	// Stock collectors add up flow records but not options, so they count a repeat's packets only once.
	repeatKind: {"Packet loss, repeated", 1, append([]element{meteringProcessID}, lossFields...)},
	progressKind: {"Period status", 1, []element{
		meteringProcessID, maIdentifier, maStatus, periodNumber, periodLength, periodFlags,
		countRecords, ownDrops, clockErrorBound, clockSource, maInstance, pendingFlows, flawKind, flawDetail,
	}},
	typeKind: {"Element type (RFC 5610)", 2, []element{
		privateEnterpriseNumber, informationElementID, informationElementDataType, informationElementSemantics,
		informationElementUnits, informationElementRangeBegin, informationElementRangeEnd,
		informationElementName, informationElementDescription,
	}},
	// A collector that knows only IPv6 takes this template for a foreign one, and so for no match at all.
	flow4Kind: {"Flow, IPv4", 1, flowFields(source4, destination4)},
}

func (k kind) id() uint16 { return firstTemplateID + uint16(k) }

var be = binary.BigEndian

// appendSet appends a set that holds k's template (RFC 7011, sections 3.4.1 and 3.4.2).
func (k kind) appendSet(b []byte, enterprise uint32) []byte {
	t, start := &templates[k], len(b)
	b = append(b, 0, templateSet, 0, 0)
	b = be.AppendUint16(be.AppendUint16(b, k.id()), uint16(len(t.fields)))
	if t.scope > 0 {
		b[start+1] = optionsSet
		b = be.AppendUint16(b, t.scope)
	}
	for _, e := range t.fields {
		b = be.AppendUint16(b, elements[e].number|uint16(bit(e.private(), enterpriseBit)))
		b = be.AppendUint16(b, dataTypes[elements[e].typ].size)
		if e.private() {
			b = be.AppendUint32(b, enterprise)
		}
	}
	be.PutUint16(b[start+2:], uint16(len(b)-start))
	return b
}

// appendRecord appends the data record that k's template makes of r.
func (k kind) appendRecord(b []byte, r *row) []byte {
	for _, e := range templates[k].fields {
		switch dataTypes[elements[e].typ].size {
		case 1:
			b = append(b, byte(r.num[e]))
		case 2:
			b = be.AppendUint16(b, uint16(r.num[e]))
		case 4:
			b = be.AppendUint32(b, uint32(r.num[e]))
		case 8:
			b = be.AppendUint64(b, r.num[e])
		case variable:
			if n := len(r.raw[e]); n < longLength {
				b = append(b, byte(n))
			} else {
				b = be.AppendUint16(append(b, longLength), uint16(n))
			}
			fallthrough
		default:
			b = append(b, r.raw[e]...)
		}
	}
	return b
}
