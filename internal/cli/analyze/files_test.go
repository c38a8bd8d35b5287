package analyze

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/altmark/altmark/internal/measure/record"
)

const (
	ms    = int64(time.Millisecond)
	first = int64(1_800_000_000) // the first period, of 1 s
)

// fataler is a testing.T or a rapid.T.
type fataler interface {
	Helper()
	Fatal(...any)
	Fatalf(string, ...any)
}

func must(t fataler, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wire is a UDP packet as one capture sees it. Its bytes are built here, not by the product's encoder.
type wire struct {
	at       int64
	id       uint32 // 0: unmarked
	l, d     bool
	origin   uint32 // not 0: Flow Monitor, with a sequence number and a long tail
	sequence uint16
	hop      uint8
	payload  int
	back     bool // from the far side of the link
	outgoing bool
	ifindex  uint32
	tunnel   func(w wire, data []byte) []byte // makes the packet, given the option's data
}

func (w wire) ip() []byte {
	be := binary.BigEndian
	b := make([]byte, 40)
	b[0], b[6], b[7] = 0x60, 17, cmp.Or(w.hop, 64)
	copy(b[8:], "\x20\x01\x0d\xb8")
	copy(b[24:], "\x20\x01\x0d\xb8")
	if b[23], b[39] = 1, 2; w.back {
		b[23], b[39] = 2, 1
	}
	word := w.id << 12
	if w.l {
		word |= 1 << 11
	}
	if w.d {
		word |= 1 << 10
	}
	if w.tunnel != nil {
		return w.tunnel(w, be.AppendUint32(nil, word))
	}
	if w.origin != 0 {
		b[6] = 0
		b = be.AppendUint32(be.AppendUint32(append(b, 17, 2, 0x1e, 20), word|16), w.origin<<12)
		b = be.AppendUint64(be.AppendUint16(append(b, 0xc0, 0), w.sequence), 0)
	} else if w.id != 0 {
		b[6] = 0
		b = be.AppendUint32(append(b, 17, 0, 0x12, 4), word)
	}
	b = append(b, make([]byte, 8+cmp.Or(w.payload, 100))...)
	be.PutUint16(b[4:], uint16(len(b)-40))
	return b
}

// format is one way to store a capture.
type format struct {
	link     layers.LinkType
	vlans    int
	ng, gzip bool
	snap     int
	dropped  uint64
}

func (f format) frame(w wire) []byte {
	var head []byte
	var packetType byte
	if w.outgoing {
		packetType = 4
	}
	switch f.link {
	case layers.LinkTypeEthernet:
		if head = []byte{2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1}; w.back {
			head[5], head[11] = 1, 2
		}
		head = append(append(head, bytes.Repeat([]byte{0x81, 0, 0, 5}, f.vlans)...), 0x86, 0xdd)
	case layers.LinkTypeLinuxSLL:
		head = []byte{1: packetType, 3: 1, 14: 0x86, 15: 0xdd}
	case layers.LinkTypeLinuxSLL2:
		head = []byte{0x86, 0xdd, 7: byte(w.ifindex), 10: packetType, 19: 0}
	case layers.LinkTypeNull:
		head = []byte{30, 0, 0, 0}
	}
	ip := w.ip()
	if ip[0]>>4 == 4 {
		head = bytes.Replace(head, []byte{0x86, 0xdd}, []byte{8, 0}, 1)
	}
	return append(head, ip...)
}

var ethernet = format{link: layers.LinkTypeEthernet}

func (f format) encode(t fataler, packets []wire) []byte {
	var b bytes.Buffer
	var write func(gopacket.CaptureInfo, []byte) error
	finish := func() {}
	if f.ng {
		w, err := pcapgo.NewNgWriter(&b, f.link)
		must(t, err)
		write, finish = w.WritePacket, func() {
			must(t, w.WriteInterfaceStats(0, pcapgo.NgInterfaceStatistics{PacketsDropped: f.dropped}))
			must(t, w.Flush())
		}
	} else {
		w := pcapgo.NewWriterNanos(&b)
		must(t, w.WriteFileHeader(65535, f.link))
		write = w.WritePacket
	}
	for _, p := range packets {
		data := f.frame(p)
		kept := data[:min(len(data), cmp.Or(f.snap, len(data)))]
		must(t, write(gopacket.CaptureInfo{Timestamp: time.Unix(0, p.at), CaptureLength: len(kept), Length: len(data)}, kept))
	}
	if finish(); !f.gzip {
		return b.Bytes()
	}
	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	_, err := w.Write(b.Bytes())
	must(t, cmp.Or(err, w.Close()))
	return zipped.Bytes()
}

func byTime(packets []wire) []wire {
	return slices.SortedStableFunc(slices.Values(packets), func(a, b wire) int { return cmp.Compare(a.at, b.at) })
}

func save(t fataler, dir string, files ...[]byte) (paths []string) {
	for i, data := range files {
		paths = append(paths, filepath.Join(dir, string(rune('a'+i))+".pcap"))
		must(t, os.WriteFile(paths[i], data, 0o600))
	}
	return paths
}

// results runs the analysis on files.
func results(t fataler, dir string, o Options, files ...[]byte) (all []record.Result) {
	must(t, Run(save(t, dir, files...), o, func(r *record.Result) error {
		all = append(all, *r)
		return nil
	}))
	return all
}

// steady is five periods of 100 packets, with a D packet in the middle of each.
func steady(template wire) (packets []wire) {
	for i := range int64(500) {
		w := template
		w.at, w.l, w.d, w.sequence = first*1000*ms+i*10*ms+ms, i/100%2 == 1, i%100 == 50, uint16(65400+i)
		packets = append(packets, w)
	}
	return packets
}

// carry delays packets, and loses the first few of every ten.
func carry(packets []wire, delay int64, lostInTen int, edit func(*wire)) (arrived []wire) {
	for i, w := range packets {
		if i%10 < 1 || i%10 > lostInTen {
			if w.at += delay; edit != nil {
				edit(&w)
			}
			arrived = append(arrived, w)
		}
	}
	return arrived
}
