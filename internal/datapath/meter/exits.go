package meter

import (
	"cmp"
	"slices"

	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option"
)

// The values of Cell.Exit that stand for no one next hop.
const (
	// NoExit is for packets that did not leave the node. A count with no other packets lists no exits.
	NoExit = 0
	// OtherExits is for packets that left by any of the next hops that have no cell of their own.
	OtherExits = 1<<32 - 1
	// UnknownExit is for packets that may have left by any next hop. A count with such packets lists no exits.
	UnknownExit = 1<<32 - 2
	// EndedExit is for transit packets that then ended at the node. It is not listed.
	EndedExit = 1<<32 - 3
	// UnmarkedExit is for a source's cell that an unmarked packet has opened. No marked packet finds it.
	UnmarkedExit = 1<<32 - 4
)

// ExitID returns the ID of a next hop, given as any number that tells it from the others on its interface.
func ExitID(ifindex uint32, nextHop uint64) uint32 {
	const bit = 1 << 23 // the kernel programs have 24 bits for the same ID
	return uint32(option.Mix(option.Mix(0, uint64(ifindex)), nextHop))%bit | bit
}

// ByExit returns the cell for one exit among those that follow a flow's first cell c, or nil. c may be nil.
func (c *Cell) ByExit(exit uint32) *Cell {
	for c != nil && c.Exit != exit && c.Exit != UnknownExit {
		c = c.next
	}
	return c
}

// OpenExit gives a flow a cell in period n for an exit that ByExit did not
// find. Past MaxExits it stops telling the exits apart, and returns the first cell.
func (m *Meter) OpenExit(s *Slot, n int64, exit uint32) *Cell {
	first := m.Find(s, n)
	if first == nil {
		first = m.Open(s, n)
		first.Exit = exit
		return first
	}
	last, cells := first, 1
	for ; last.next != nil; last = last.next {
		cells++
	}
	if cells == record.MaxExits || exit == UnknownExit {
		first.Exit = UnknownExit
		return first
	}
	last.next = m.periods[n&3].Append()
	last.next.Exit = exit
	return last.next
}

// addExit adds a cell's packets to a list that is in order of ID.
func addExit(exits []record.Exit, c *Cell) []record.Exit {
	left := c.Left
	if c.Role == record.Source {
		left = c.Packets
	}
	if c.Exit == NoExit || left == 0 {
		return exits
	}
	i, listed := slices.BinarySearchFunc(exits, c.Exit, func(e record.Exit, id uint32) int { return cmp.Compare(e.ID, id) })
	if !listed {
		exits = slices.Insert(exits, i, record.Exit{ID: c.Exit})
	}
	exits[i].Packets += left
	return exits
}

// finishExits turns what addExit has listed into the Exits of a count of so many packets.
// More can leave than came, as when the node copies or fragments them, and the exits then prove nothing.
func finishExits(exits []record.Exit, packets uint64) []record.Exit {
	exits = slices.DeleteFunc(exits, func(e record.Exit) bool { return e.ID == EndedExit })
	var left uint64
	for _, e := range exits {
		left += e.Packets
	}
	if len(exits) == 0 || left > packets || slices.ContainsFunc(exits, func(e record.Exit) bool { return e.ID == UnknownExit }) {
		return nil
	}
	if len(exits) <= record.MaxExits && exits[len(exits)-1].ID != OtherExits {
		return exits
	}
	kept := min(len(exits), record.MaxExits) - 1
	var others record.Exit
	for _, e := range exits[kept:] {
		others.Packets += e.Packets
	}
	return slices.Insert(exits[:kept], 0, others)
}
