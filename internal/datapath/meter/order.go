package meter

import "github.com/altmark/altmark/internal/measure/record"

// orderWindow is how many sequence numbers behind the newest a packet can be
// and still count as reordered or as a duplicate. One further behind is taken
// for the far side of a long outage, since the numbers have only 16 bits.
const orderWindow = 4096

// Sequence follows a flow's sequence numbers, by RFC 4737 section 3: a packet
// is reordered if its number is below the next expected one.
type Sequence struct {
	next   uint16
	period int64 // the newest seen
	seen   [orderWindow / 64]uint64
	bursts *bursts // nil until a number is shared
}

// isBehind reports whether a packet of period n has a number that the window has passed.
func (s *Sequence) isBehind(number uint16, n int64) bool {
	// A newer period never has older numbers, unless the source has restarted.
	behind := s.next - number
	return behind >= 1 && behind <= orderWindow && n <= s.period
}

func (s *Sequence) hasSeen(number uint16, n int64) bool {
	return s.isBehind(number, n) && s.seen[number%orderWindow/64]&(1<<(number%64)) != 0
}

// Add notes a packet of period n, and counts it in o if it is out of order.
func (s *Sequence) Add(number uint16, n int64, o *record.Order) {
	word, bit := &s.seen[number%orderWindow/64], uint64(1)<<(number%64)
	if s.isBehind(number, n) {
		if *word&bit != 0 {
			o.Duplicates++
		} else {
			o.Reordered++
		}
		*word |= bit
		return
	}
	if number-s.next >= orderWindow {
		clear(s.seen[:])
	} else {
		for ; s.next != number; s.next++ {
			s.seen[s.next%orderWindow/64] &^= 1 << (s.next % 64)
		}
	}
	*word |= bit
	s.next, s.period = number+1, n
}
