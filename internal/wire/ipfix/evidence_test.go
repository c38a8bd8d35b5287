package ipfix

import (
	"slices"
	"strings"
	"testing"

	"github.com/altmark/altmark/internal/measure/record"
)

// olderSample is like sample, from an agent that knows no optional element.
func olderSample() [][]byte {
	defer func(saved [numKinds]template) { templates = saved }(templates)
	for k := range templates {
		templates[k].fields = slices.DeleteFunc(slices.Clone(templates[k].fields), element.optional)
	}
	return sample(func(_ *record.Progress, c *record.Count) { c.Exits, c.UnmarkedUnknown = nil, true })
}

func TestOlderAgentInheritsNothing(t *testing.T) {
	// One message serves both sessions, as it does in a collector.
	m, err := decodeAll(NewDecoder(0), append(sample(nil), olderSample()...)...)
	if err != nil || m.Foreign != 0 || len(m.Clocks) != 1 || len(m.Counts) != 1 || len(m.Progress) != 1 {
		t.Fatalf("%+v, %v", m, err)
	}
	c, p := m.Counts[0], m.Progress[0]
	if m.Instance != 0 || c.Packets != 1000 || c.Exits != nil || !c.UnmarkedUnknown || c.Flaw != nil || p.Instance != 0 || p.Flaw != nil || p.Pending != nil {
		t.Errorf("instance %d, %+v, %+v", m.Instance, c, p)
	}
}

func TestNoExitsDifferFromUnknownExits(t *testing.T) {
	for _, exits := range [][]record.Exit{nil, {}} {
		m, err := decodeAll(NewDecoder(0), sample(func(_ *record.Progress, c *record.Count) { c.Exits = exits })...)
		if err != nil {
			t.Fatal(err)
		}
		if got := m.Counts[0].Exits; len(got) != 0 || (got == nil) != (exits == nil) {
			t.Errorf("sent %#v, got %#v", exits, got)
		}
	}
}

func TestLargestRecordsFitADatagram(t *testing.T) {
	flaw := &record.Flaw{Kind: record.Misrouted, Detail: "a" + strings.Repeat("é", 500)}
	session := sample(func(p *record.Progress, c *record.Count) {
		p.Flaw, p.Clock.Source, p.Pending = flaw, strings.Repeat("s", 2000), slices.Repeat([]uint32{9}, 1000)
		c.Flaw, c.Samples, c.Exits = flaw, slices.Repeat(c.Samples, 100), nil
		for id := range uint32(100) {
			c.Exits = append(c.Exits, record.Exit{ID: id + 1, Packets: 10})
		}
	})
	var counts []Count
	var progress []Progress
	d := NewDecoder(0)
	for _, b := range session {
		m, err := decodeAll(d, b)
		if err != nil || len(b) > DatagramSize {
			t.Fatalf("a message of %d bytes: %v", len(b), err)
		}
		counts, progress = append(counts, m.Counts...), append(progress, m.Progress...)
	}
	c, p := counts[0], progress[0]
	if len(c.Exits) != 16 || c.Exits[0] != (record.Exit{ID: 0, Packets: 850}) || c.Exits[15] != (record.Exit{ID: 100, Packets: 10}) {
		t.Errorf("exits %v", c.Exits)
	}
	if !slices.Equal(p.Pending, append(slices.Repeat([]uint32{9}, 127), 0)) {
		t.Errorf("pending %v", p.Pending)
	}
	// The 120th byte is half a character.
	if want := "a" + strings.Repeat("é", 59); c.Flaw.Detail != want || p.Flaw.Detail != want || p.Partial {
		t.Errorf("flaws %+v and %+v, partial %v", c.Flaw, p.Flaw, p.Partial)
	}
}

func TestListsOfTheWrongSize(t *testing.T) {
	for _, size := range []int{1, 13, 12 * 129} {
		var r row
		r.raw[exitCounts], r.raw[pendingFlows] = make([]byte, size), make([]byte, size)
		if _, err := r.exits(); err == nil || !strings.Contains(err.Error(), "up to 16 exits") {
			t.Errorf("exitCounts of %d bytes: %v", size, err)
		}
		if _, err := r.pending(); err == nil || !strings.Contains(err.Error(), "up to 128 IDs") {
			t.Errorf("pendingFlows of %d bytes: %v", size, err)
		}
	}
}
