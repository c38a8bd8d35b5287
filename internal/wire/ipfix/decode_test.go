package ipfix

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"
	"unicode/utf8"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option/packets"
)

var sampleTime = time.Unix(1797746400, 0)

// sample returns a session: type records, templates, and last a message with one record of each other kind.
func sample(change func(*record.Progress, *record.Count)) [][]byte {
	e, messages := capture(sampleTime)
	p := record.Progress{Length: time.Second, Period: sampleTime.Unix() - 2, Final: true}
	c := record.Count{Key: record.FlowKey{ID: 7}, Role: record.Source, Packets: 1000, Samples: []int64{sampleTime.UnixNano(), sampleTime.UnixNano() + 1}}
	p.Instance, p.Pending, p.Flaw = 0xabcdef, []uint32{0xbeef}, &record.Flaw{Kind: record.Unseen, Detail: "another program runs first"}
	c.Exits, c.Flaw = []record.Exit{{ID: 3, Packets: 1000}}, &record.Flaw{Kind: record.LinkDown, Detail: "no carrier"}
	if change != nil {
		change(&p, &c)
	}
	e.Types()
	e.Templates()
	e.Status(p.Instance, p.Clock)
	e.Flow(&record.Flow{Key: c.Key, Name: "voice"}, true, false)
	e.Count(&p, &c, false)
	e.Progress(&p, 1)
	e.flush()
	return *messages
}

// message wraps sets, given in hexadecimal, in a header for a domain.
func message(t testing.TB, domain uint32, sets string) []byte {
	body, err := hex.DecodeString(strings.ReplaceAll(sets, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	b := be.AppendUint16([]byte{0, version}, uint16(headerSize+len(body)))
	return append(be.AppendUint32(append(b, make([]byte, 8)...), domain), body...)
}

// decodeAll returns the last message, or the first error.
func decodeAll(d *Decoder, messages ...[]byte) (*Message, error) {
	m := new(Message)
	for _, b := range messages {
		if err := d.Decode(b, m); err != nil {
			return nil, err
		}
	}
	return m, nil
}

func TestMalformed(t *testing.T) {
	one := func(sets string) [][]byte { return [][]byte{message(t, 1, sets)} }
	patched := func(old, with []byte) [][]byte {
		s := sample(nil)
		s[len(s)-1] = bytes.Replace(s[len(s)-1], old, with, 1)
		return s
	}
	for want, messages := range map[string][][]byte{
		"too few for a header":      {{0, 10, 0, 4}},
		"version 9":                 {append([]byte{0, 9, 0, 16}, make([]byte, 12)...)},
		"less than the header's":    {append([]byte{0, 10, 0, 15}, make([]byte, 12)...)},
		"says 16 bytes":             {append(message(t, 1, ""), 0)},
		"stray bytes":               one("0002"),
		"set 2 has length 0":        one("0002 0000"),
		"set 2 has length 9":        one("0002 0009 0000"),
		"ID 5 is reserved":          one("0002 000c 0005 0001 0001 0008"),
		"field 1 has length 0":      one("0002 000c 0100 0001 0001 0000"),
		"template 256: a record is": one("0002 000c 0100 0001 8001 0004"),
		"2 scope fields among 1":    one("0003 000e 0100 0001 0002 0001 0008"),
		"2048 fields in all":        one("0002 0008 0100 ffff"),
		"set 256: a record is cut":  one("0002 000c 0100 0001 0052 ffff  0100 0006 05aa"),
		"maRole 9":                  sample(func(_ *record.Progress, c *record.Count) { c.Role = 9 }),
		"periodLength 0s":           sample(func(p *record.Progress, _ *record.Count) { p.Length = 0 }),
		"more than 40 bits":         sample(func(_ *record.Progress, c *record.Count) { c.Key.Origin = 1 << 20 }),
		"maIdentifier 0":            patched([]byte{0, 0, 0, 5, 0, 0, 0, 5}, make([]byte, 8)),
		"nodes 6 and 5":             patched([]byte{0, 0, 0, 5, 0, 0, 0, 5}, []byte{0, 0, 0, 5, 0, 0, 0, 6}),
		"exit 3 twice":              sample(func(_ *record.Progress, c *record.Count) { c.Exits = append(c.Exits, c.Exits...) }),
		"the ID 1048576":            sample(func(p *record.Progress, _ *record.Count) { p.Pending[0] = 1 << 20 }),
		"0xabcdee and 0xabcdef":     patched([]byte{0xab, 0xcd, 0xef}, []byte{0xab, 0xcd, 0xee}),
		"no Packet loss record":     patched([]byte{0, 0, 0, 5, 0, 0, 0, 0, 0, 0, 0, 7}, []byte{0, 0, 0, 5, 0, 0, 0, 0, 0, 0, 0, 8}),
	} {
		if _, err := decodeAll(NewDecoder(0), messages...); !errors.Is(err, ErrMalformed) || !strings.Contains(err.Error(), want) {
			t.Errorf("want an error with %q, got %v", want, err)
		}
	}
}

func TestTemplatesBelongToTheirDomain(t *testing.T) {
	const define, data = "0002 000c 0100 0001 0001 0004", "0100 000e 00000001 00000002 0000"
	d := NewDecoder(0)
	for i, step := range []struct {
		domain             uint32
		sets               string
		foreign, undecoded int
	}{
		{1, data, 0, 1},
		{1, define + data, 2, 0},
		{2, data, 0, 1},
		{1, "0002 000c 0100 0001 0001 0008" + data, 1, 0}, // redefined
		{1, "0002 0008 0100 0000" + data, 0, 1},           // withdrawn
		{1, define + "0003 0008 0003 0000" + data, 2, 0},  // all options templates withdrawn
		{1, "0002 0008 0002 0000" + data, 0, 1},           // all templates withdrawn
	} {
		m, err := decodeAll(d, message(t, step.domain, step.sets))
		if err != nil || m.Foreign != step.foreign || m.Undecoded != step.undecoded {
			t.Fatalf("step %d: %+v, %v", i, m, err)
		}
	}
	for domain := range uint32(maxTemplates + 1) {
		if _, err := decodeAll(d, message(t, domain, define)); (err != nil) != (domain == maxTemplates) {
			t.Fatalf("template %d: %v", domain+1, err)
		}
	}
}

func TestAnotherEnterpriseIsForeign(t *testing.T) {
	m, err := decodeAll(NewDecoder(99), sample(nil)...)
	if err != nil || m.Node != 0 || m.Foreign != 5 {
		t.Fatalf("%+v, %v", m, err)
	}
}

func TestSequenceNumbers(t *testing.T) {
	e, messages := capture(sampleTime)
	e.Templates()
	for records := 1; records <= 4; records++ {
		for range records {
			e.Status(0, record.Clock{})
		}
		e.flush()
	}
	d := NewDecoder(0)
	// Message n has n records. The last steps are an agent that starts again on the same port.
	for i, step := range [][2]int{{0, 0}, {1, 0}, {3, 2}, {2, 0}, {3, 0}, {4, 0}, {0, 0}, {1, 0}, {4, 5}} {
		if m, err := decodeAll(d, (*messages)[step[0]]); err != nil || m.Missed != step[1] {
			t.Fatalf("step %d: missed %d, want %d (%v)", i, m.Missed, step[1], err)
		}
	}
}

func TestSplit(t *testing.T) {
	want := sample(nil)
	s := bufio.NewScanner(iotest.OneByteReader(bytes.NewReader(append(bytes.Join(want, nil), "GET / HTTP/1.1\r\n\r\n"...))))
	s.Split(Split)
	var got [][]byte
	for s.Scan() {
		got = append(got, slices.Clone(s.Bytes()))
	}
	if !slices.EqualFunc(got, want, bytes.Equal) || !errors.Is(s.Err(), ErrMalformed) {
		t.Fatalf("%d of %d messages, then %v", len(got), len(want), s.Err())
	}
}

func TestRouterCapture(t *testing.T) {
	file, err := os.Open(packets.PublicCaptures(t) + "/netgauze/ipfix-cisco.pcap")
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	r, err := pcapgo.NewReader(file)
	if err != nil {
		t.Fatal(err)
	}
	d, foreign := NewDecoder(0), 0
	for source := gopacket.NewPacketSource(r, r.LinkType()); ; {
		p, err := source.NextPacket()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			t.Fatal(err)
		}
		m, err := decodeAll(d, p.TransportLayer().LayerPayload())
		if err != nil || m.Node != 0 || m.Foreign != m.Records {
			t.Fatalf("%+v, %v", m, err)
		}
		foreign += m.Foreign
	}
	// tshark finds as many.
	if foreign != 12 {
		t.Errorf("%d foreign records, want 12", foreign)
	}
}

func validFlaw(f *record.Flaw) bool {
	return f == nil || f.Kind != 0 && len(f.Detail) <= record.MaxFlawDetail && utf8.ValidString(f.Detail)
}

func FuzzDecode(f *testing.F) {
	session := sample(nil)
	for _, b := range session {
		f.Add(b[headerSize:])
	}
	f.Add(message(f, 5, "0002 000c 0100 0001 0052 ffff  0100 0009 ff0002aabb")[headerSize:])
	e, flows := capture(sampleTime)
	e.Flow(&record.Flow{Match: acl.Match{Dst: netip.MustParsePrefix("192.0.2.0/24")}}, true, false)
	e.flush()
	f.Add((*flows)[0][headerSize:])
	f.Fuzz(func(t *testing.T, sets []byte) {
		d := NewDecoder(0)
		if _, err := decodeAll(d, session[len(session)-2]); err != nil { // the templates
			t.Fatal(err)
		}
		_ = d.Decode(sets, new(Message))
		b := append(slices.Clone(session[0][:headerSize]), sets...)
		be.PutUint16(b[2:], uint16(len(b)))
		// The second message meets whatever the first has made of the templates.
		for _, b := range [][]byte{b, session[len(session)-1]} {
			m, err := decodeAll(d, b)
			if d.fields > maxFields || len(d.layouts) > maxTemplates {
				t.Fatalf("%d templates with %d fields", len(d.layouts), d.fields)
			}
			if err != nil {
				continue
			}
			for _, c := range m.Counts {
				if m.Node == 0 || !c.Role.Valid() || c.Length <= 0 || len(c.Samples) > record.MaxSamples {
					t.Fatalf("node %d: %+v", m.Node, c)
				}
				if len(c.Exits) > record.MaxExits || !validFlaw(c.Flaw) {
					t.Fatalf("exits %v, flaw %+v", c.Exits, c.Flaw)
				}
			}
			for _, p := range m.Progress {
				if len(p.Pending) > record.MaxPending || !validFlaw(p.Flaw) || p.Instance != 0 && p.Instance != m.Instance {
					t.Fatalf("instance %d: %+v", m.Instance, p)
				}
			}
		}
	})
}

func BenchmarkCount(b *testing.B) {
	p := record.Progress{Length: time.Second, Period: time.Now().Unix()}
	c := record.Count{Role: record.End, Packets: 1, First: 1e18, Last: 1e18, Mean: 1e18, Samples: []int64{1e18}}
	d, m := NewDecoder(0), new(Message)
	for name, write := range map[string]func([]byte) error{
		"encode":            func([]byte) error { return nil },
		"encode-and-decode": func(message []byte) error { return d.Decode(message, m) },
	} {
		b.Run(name, func(b *testing.B) {
			e := NewEncoder(1, 0, DatagramSize, write)
			e.Templates()
			b.ReportAllocs()
			for b.Loop() {
				c.Key.ID = (c.Key.ID + 1) & record.MaxID
				e.Count(&p, &c, false)
			}
			if err := e.Flush(); err != nil {
				b.Fatal(err)
			}
		})
	}
}
