package meter

import (
	"fmt"
	"strings"
	"testing"

	"github.com/altmark/altmark/internal/measure/record"
)

func TestSegmentsThatShareANumber(t *testing.T) {
	// Each word is a connection, the option's number, and TCP's. A packet with "=" has its number to itself.
	for arrivals, want := range map[string]record.Order{
		"a1:1 a1:2 a1:3 a2=4 a3:5 a3:6":      {},
		"a1:1 b2:7 a1:2 b2:8 b3=9 a1:3":      {}, // two connections' bursts interleave at the source
		"a1:2 a1:3":                          {},
		"a1:1 a1:3 a1:2":                     {Reordered: 1},
		"a1:1 a2=4 a1:2 a1:3":                {Reordered: 2},
		"a2:4 a1:1 a1:2 a2:5":                {Reordered: 2},
		"a1:1 a1:1 a1:2 a1:3 a1:2 a2=4 a2=4": {Duplicates: 3},
		"a1:1 b100:1 b101:2 a1:2 b65:9 a1:2": {Reordered: 1, Duplicates: 1},
	} {
		var s Sequence
		var got record.Order
		for word := range strings.FieldsSeq(arrivals) {
			var connection, kind rune
			var number uint16
			var sequence uint32
			if _, err := fmt.Sscanf(word, "%c%d%c%d", &connection, &number, &kind, &sequence); err != nil {
				t.Fatal(err)
			}
			s.addSegment(number, kind == ':', uint64(connection), sequence, 1, &got)
		}
		if got != want {
			t.Errorf("%s gives %+v, want %+v", arrivals, got, want)
		}
	}
}
