package option

import (
	"encoding/binary"
	"time"
)

// Sizes, with the type and length bytes.
const (
	altMarkLen = 6
	monitorLen = 14
	// MaxLen is the longest option that Encode writes.
	MaxLen = monitorLen + previousLen + timestampLen + 4 + MaxNotification
	// MaxNotification is the most that one packet carries of a notification.
	MaxNotification = 208

	previousLen  = 8
	timestampLen = 20
	htiMonitor   = 16
)

// Ext is the Ext FM Type bitmap. The drafts' bit 0 is the most significant.
type Ext uint16

// The extensions.
const (
	ExtSequence     Ext = 0x8000 // bit 0
	ExtPrevious     Ext = 0x4000 // bit 1
	ExtTimestamp    Ext = 0x2000 // bit 2
	ExtBurst        Ext = 0x0004 // bit 13, private, in place of bit 0: a burst of TCP shares the sequence number
	ExtNotification Ext = 0x0002 // bit 14, private: length(16) reserved(16) and a notification
	extUnknown      Ext = 0x1FF8 // bits 3 to 12; bit 15's bitmap follows all else, and names nothing known
)

// ExtNumbered has the extensions that give a sequence number.
const ExtNumbered = ExtSequence | ExtBurst

// The values of TF.
const (
	FormatPTP   = 1
	FormatNTP   = 2
	FormatPOSIX = 3
)

// Periods holds the period for each value of P.
var Periods = [...]time.Duration{time.Second, 10 * time.Second, 30 * time.Second, time.Minute, 5 * time.Minute}

// Mark is the content of either option.
type Mark struct {
	FlowID uint32
	L, D   bool

	// Monitor is set for the Flow Monitor layout, which has the fields below.
	Monitor bool
	F       bool
	P       uint8
	Origin  uint32

	// Ext names the extensions that are present and could be read.
	Ext      Ext
	Sequence uint16
	Previous uint64
	// Format is TF. Seconds and Nanos count from 1970 on that format's scale.
	Format         uint8
	Seconds, Nanos uint64
	// Notification is a multiple of 4 bytes. After Read it points into the packet.
	Notification []byte
}

// Period returns the period that the option names, or 0 if it names none.
func (m *Mark) Period() time.Duration {
	if !m.Monitor || int(m.P) >= len(Periods) {
		return 0
	}
	return Periods[m.P]
}

// Read decodes the option of a Marked packet; b is as it was given to Parse.
func (p *Packet) Read(b []byte, m *Mark) {
	o, end := int(p.option), int(p.geneve)
	if !p.InGeneve() {
		end = o + 2 + int(b[o+1])
	}
	data := b[o+2 : end]
	word := binary.BigEndian.Uint32(data)
	*m = Mark{FlowID: word >> 12, L: word&(1<<11) != 0, D: word&(1<<10) != 0}
	if uint8(word) != htiMonitor || len(data) < monitorLen-2 {
		return
	}
	word = binary.BigEndian.Uint32(data[4:])
	m.Monitor, m.Origin, m.F, m.P = true, word>>12, word&(1<<11) != 0, uint8(word>>8)&7
	m.readExtensions(Ext(binary.BigEndian.Uint16(data[8:])), data[10:])
}

// readExtensions stops at the first extension that is unknown or cut short.
func (m *Mark) readExtensions(bits Ext, data []byte) {
	if bits&ExtNumbered != 0 {
		m.Ext, m.Sequence = bits&ExtNumbered, binary.BigEndian.Uint16(data)
	}
	data = data[2:]
	if bits&ExtPrevious != 0 {
		if len(data) < previousLen {
			return
		}
		m.Ext |= ExtPrevious
		m.Previous, data = binary.BigEndian.Uint64(data), data[previousLen:]
	}
	if bits&ExtTimestamp != 0 {
		if len(data) < timestampLen {
			return
		}
		m.Ext |= ExtTimestamp
		m.Format, m.Seconds, m.Nanos = data[0]>>4, binary.BigEndian.Uint64(data[4:]), binary.BigEndian.Uint64(data[12:])
		data = data[timestampLen:]
	}
	if bits&ExtNotification != 0 && bits&extUnknown == 0 && len(data) >= 4 {
		if size := int(binary.BigEndian.Uint16(data)); 4+size <= len(data) {
			m.Ext |= ExtNotification
			m.Notification = data[4 : 4+size]
		}
	}
}

// Len returns the size of the encoded option.
func (m *Mark) Len() int {
	if !m.Monitor {
		return altMarkLen
	}
	size := monitorLen
	if m.Ext&ExtPrevious != 0 {
		size += previousLen
	}
	if m.Ext&ExtTimestamp != 0 {
		size += timestampLen
	}
	if m.Ext&ExtNotification != 0 {
		size += 4 + len(m.Notification)
	}
	return size
}

// Growth returns the number of bytes that Insert adds to a packet.
func (m *Mark) Growth() int { return growth(m.Len()) }

// growth is the same for a new header and for joining one, because every
// option here is 2 bytes more than a multiple of 4.
func growth(optionLen int) int { return (optionLen + 7) &^ 7 }

func bit(set bool, shift uint) uint32 {
	if set {
		return 1 << shift
	}
	return 0
}

func (m *Mark) firstWord() uint32 { return m.FlowID<<12 | bit(m.L, 11) | bit(m.D, 10) }

// Encode writes the option, Len bytes, at the start of b.
func (m *Mark) Encode(b []byte, monitorType uint8) {
	b[0], b[1] = TypeAltMark, uint8(m.Len()-2)
	if !m.Monitor {
		binary.BigEndian.PutUint32(b[2:], m.firstWord())
		return
	}
	b[0] = monitorType
	binary.BigEndian.PutUint32(b[2:], m.firstWord()|htiMonitor)
	binary.BigEndian.PutUint32(b[6:], m.Origin<<12|bit(m.F, 11)|uint32(m.P)<<8)
	binary.BigEndian.PutUint32(b[10:], uint32(m.Ext)<<16|uint32(m.Sequence))
	b = b[monitorLen:]
	if m.Ext&ExtPrevious != 0 {
		binary.BigEndian.PutUint64(b, m.Previous)
		b = b[previousLen:]
	}
	if m.Ext&ExtTimestamp != 0 {
		binary.BigEndian.PutUint32(b, uint32(m.Format)<<28)
		binary.BigEndian.PutUint64(b[4:], m.Seconds)
		binary.BigEndian.PutUint64(b[12:], m.Nanos)
		b = b[timestampLen:]
	}
	if m.Ext&ExtNotification != 0 {
		binary.BigEndian.PutUint32(b, uint32(len(m.Notification))<<16)
		copy(b[4:], m.Notification)
	}
}

// SetTime makes the option carry the instant utc. tai is TAI less UTC.
func (m *Mark) SetTime(utc int64, format uint8, tai time.Duration) {
	if format == FormatPTP {
		utc += int64(tai)
	}
	m.Ext |= ExtTimestamp
	m.Format, m.Seconds, m.Nanos = format, uint64(utc/1e9), uint64(utc%1e9)
}

// Time returns the carried instant in UTC, or 0 if there is no valid one.
func (m *Mark) Time(tai time.Duration) int64 {
	if m.Ext&ExtTimestamp == 0 || m.Format < FormatPTP || m.Format > FormatPOSIX || m.Seconds >= 1<<33 || m.Nanos >= 1e9 {
		return 0
	}
	t := int64(m.Seconds*1e9 + m.Nanos)
	if m.Format == FormatPTP {
		t -= int64(tai)
	}
	return t
}
