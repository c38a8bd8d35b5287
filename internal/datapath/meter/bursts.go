package meter

import (
	"slices"

	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
)

// RecentBursts is how many sequence numbers back a burst's segments are still told apart.
const RecentBursts = 64

// bursts follows the segments of TCP that share a sequence number, by TCP's own.
type bursts struct {
	recent   [RecentBursts]burst // by number
	segments [128]uint64         // the last ones, to know a duplicate
	count    uint8
}

type burst struct {
	connection uint64
	highest    uint32
	number     uint16
	overtaken  bool // by a later burst of its connection
}

// AddMarked is Add for a packet with a numbered mark. It returns false if that shares its number, and tcp is no segment.
func (s *Sequence) AddMarked(m *option.Mark, tcp option.TCPSegment, n int64, o *record.Order) bool {
	switch shared := m.Ext&option.ExtBurst != 0; {
	case tcp.Connection != 0 && (shared || s.bursts != nil):
		s.addSegment(m.Sequence, shared, tcp.Connection, tcp.Sequence, n, o)
	case shared:
		return false
	default:
		s.Add(m.Sequence, n, o)
	}
	return true
}

func (s *Sequence) addSegment(number uint16, shared bool, connection uint64, sequence uint32, n int64, o *record.Order) {
	if s.bursts == nil {
		s.bursts = new(bursts)
	}
	all, segment := s.bursts, uint64(number)<<32|uint64(sequence)
	switch b := &all.recent[number%RecentBursts]; {
	case !shared || !s.hasSeen(number, n):
		s.Add(number, n, o)
		all.begin(burst{connection: connection, highest: sequence, number: number})
	case b.number == number && int32(sequence-b.highest) > 0:
		if b.highest = sequence; b.overtaken {
			o.Reordered++
		}
	case slices.Contains(all.segments[:], segment):
		o.Duplicates++
	default:
		o.Reordered++
	}
	all.count++
	all.segments[int(all.count)%len(all.segments)] = segment
}

func (all *bursts) begin(b burst) {
	for i := range all.recent {
		if other := &all.recent[i]; other.connection == b.connection && other.number != b.number {
			later := int16(other.number-b.number) > 0
			b.overtaken, other.overtaken = b.overtaken || later, other.overtaken || !later
		}
	}
	// A burst that comes very late must not take the place of a recent one.
	if place := &all.recent[b.number%RecentBursts]; place.connection == 0 || place.number-b.number >= orderWindow {
		*place = b
	}
}
