package meter

import (
	"slices"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
)

func TestUnmarkedPacketsOfSeveralCells(t *testing.T) {
	cell := func(packets uint64, more More) *Cell {
		return &Cell{Role: record.Source, Packets: packets, More: &more}
	}
	blocked := cell(0, More{Flaw: &record.Flaw{Kind: record.Blocked}})
	for name, test := range map[string]struct {
		third *Cell
		want  uint64
	}{
		"with marked packets":      {cell(9, More{Unmarked: 4}), 7},
		"without":                  {cell(0, More{Unmarked: 4}), 7},
		"on a blocked path":        {blocked, 0},
		"with one path of several": {cell(9, More{Unmarked: 4, Uncounted: true}), 0},
	} {
		cells := []*Cell{cell(0, More{Unmarked: 1}), cell(5, More{Unmarked: 2}), test.third}
		for range 2 {
			l := Ledger{Length: time.Second}
			if c := l.Counts(1, slices.Values(cells), true)[0]; c.Unmarked != test.want || c.UnmarkedUnknown != (test.want == 0) {
				t.Errorf("%s: %+v", name, c)
			}
			slices.Reverse(cells)
		}
	}
}
