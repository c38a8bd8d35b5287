package packaging

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/wire/option/packets"
)

// Wireshark 4.2 and later print booleans as words.
var booleans = strings.NewReplacer("True", "1", "False", "0")

// dissect returns a line for each packet that passes the filter, with a space between the fields.
func dissect(t *testing.T, pcap, filter string, fields ...string) []string {
	t.Helper()
	args := []string{"-n", "-X", "lua_script:contrib/wireshark/altmark.lua", "-r", pcap, "-Y", filter, "-T", "fields", "-E", "separator=/s"}
	for _, field := range fields {
		args = append(args, "-e", field)
	}
	var lines []string
	for line := range strings.Lines(booleans.Replace(output(t, "tshark", args...))) {
		lines = append(lines, strings.Join(strings.Fields(line), " "))
	}
	return lines
}

func expectLines(t *testing.T, got, want []string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("tshark shows\n%s\nand should show\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func TestDissectorOnAPublicCapture(t *testing.T) {
	t.Parallel()
	pcap := packets.PublicCaptures(t) + "/windump/altmark-5-packets.pcap"
	var want []string
	for _, word := range []uint32{0x12345000, 0x23456800, 0x34567400, 0x45678c00, 0x56789800} {
		want = append(want, fmt.Sprint(word>>12, word>>11&1, word>>10&1))
	}
	expectLines(t, dissect(t, pcap, "altmark", "altmark.flow_id", "altmark.l", "altmark.d"), want)
}

func TestDissectorOnALabCapture(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	link := l.Link(l.Host("source"), l.Host("end"), lab.LinkOptions{Wire: true})
	notify := fmt.Sprintf("[notify]\nkey_file = %q\n", l.WriteFile("key", strings.Repeat("k", 32)))
	link.B.Node.Agent(notify)
	source := link.A.Node.Agent(notify + flow(1) + flow(2) + "option = \"flow-monitor\"\nmodel = \"source\"\nreorder = true\n")
	l.WaitWhole()
	capture := link.In.Capture(lab.CaptureOptions{})
	for _, port := range []uint16{5001, 5002} {
		link.A.Node.SendUDP(lab.UDP{To: link.B.Node.UDPSink(port).Addr, Count: 150, Rate: 100})
	}
	source.WaitSent(2, 150)
	source.WaitCounted(1, record.Source, 150)
	var want []string
	var sequence int
	digit := map[bool]int{true: 1}
	for _, p := range capture.Stop() {
		h := p.Headers()
		switch h.OptionType {
		case 0x12:
			want = append(want, fmt.Sprint(1, digit[h.L], digit[h.D]))
		case 0x1E:
			want = append(want, fmt.Sprint(2, digit[h.L], digit[h.D], link.A.Node.ID, 0, sequence))
			sequence++
		}
	}
	if len(want) != 300 {
		t.Fatalf("the capture has %d marked packets of 300", len(want))
	}
	pcap := filepath.Join(l.Dir, "lab.pcap")
	capture.WritePcap(pcap)
	expectLines(t, dissect(t, pcap, "altmark || _ws.lua.error", "altmark.flow_id", "altmark.l", "altmark.d", "altmark.origin", "altmark.p", "altmark.sequence"), want)

	// The dissector must read in the notifications what the source read.
	shown := dissect(t, pcap, "altmark_notify.node == 2 && altmark_notify.flow_id == 2 && altmark_notify.mac", "altmark_notify.packets")
	counts := strings.Split(strings.Join(shown, ","), ",")
	for _, r := range source.Results(2) {
		if r.Received == nil || !slices.Contains(counts, fmt.Sprint(*r.Received)) {
			t.Errorf("the notifications count %v, and a result is %s", counts, lab.Format([]record.Result{r}))
		}
	}
}

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		panic(err)
	}
	return b
}

func ipv6(next byte, payload []byte) []byte {
	header := binary.BigEndian.AppendUint16(unhex("60000000"), uint16(len(payload)))
	return slices.Concat(header, []byte{next, 64}, unhex("20010db8 00000000 00000000 00000001 20010db8 00000000 00000000 00000002"), payload)
}

// withOption is a packet with one option, in a Destination Options header.
func withOption(kind byte, data []byte) []byte {
	header := slices.Concat([]byte{59, 0, kind, byte(len(data))}, data)
	header = append(header, make([]byte, -len(header)&7)...)
	header[1] = byte(len(header)/8 - 1)
	return ipv6(60, header)
}

func datagram(payload []byte) []byte {
	return ipv6(17, slices.Concat(binary.BigEndian.AppendUint16(unhex("247d 247d"), uint16(8+len(payload))), []byte{0, 1}, payload))
}

// inGeneve is a packet with Geneve options, and an empty IPv6 packet within.
func inGeneve(options string) []byte {
	payload := slices.Concat([]byte{byte(len(unhex(options)) / 4)}, unhex("00 86dd 00000000"+options), ipv6(59, nil))
	return ipv6(17, slices.Concat(binary.BigEndian.AppendUint16(unhex("c000 17c1"), uint16(8+len(payload))), []byte{0, 1}, payload))
}

func notification(tlvs string) []byte {
	b := unhex(tlvs)
	return append(binary.BigEndian.AppendUint32(nil, 0x12345<<12|uint32(len(b)/4)), b...)
}

func writePcap(t *testing.T, packets [][]byte) string {
	t.Helper()
	var file bytes.Buffer
	w := pcapgo.NewWriter(&file)
	must(t, w.WriteFileHeader(1<<16, layers.LinkTypeRaw))
	for _, p := range packets {
		must(t, w.WritePacket(gopacket.CaptureInfo{Timestamp: time.Unix(1, 0), CaptureLength: len(p), Length: len(p)}, p))
	}
	path := filepath.Join(t.TempDir(), "vectors.pcap")
	must(t, os.WriteFile(path, file.Bytes(), 0o600))
	return path
}

// vectors are written from the layouts in the manual. Each packet must pass its display filter, in which
// "o." and "n." stand for the two protocols.
var vectors = []struct {
	packet []byte
	filter string
}{
	{withOption(0x12, unhex("00007c00")), "o.flow_id == 7 && o.l == 1 && o.d == 1 && !o.origin"},
	{withOption(0x12, unhex("00007410 00009b00 80000102")), "o.l == 0 && o.origin == 9 && o.f == 1 && o.p == 3 && o.sequence == 258"},
	{withOption(0x1E, unhex("00007011 00009b00 80000102")), "o.flow_id == 7 && !o.origin"},
	{
		withOption(0x1E, append(unhex("00007410 00009000 60020000 0000000100000002 30000000 000000006b277ae0 00000000075bcd15 00180000"),
			notification("01000010 abcde000 6b277ae0 0000000000000005")...)),
		"!o.sequence && o.previous == 4294967298 && o.tf == 3 && o.seconds == 0x6b277ae0 && o.nanoseconds == 123456789 && n.packets == 5",
	},
	{withOption(0x1E, unhex("00007010 00009000 10020000 00040000 12345000")), "o.ext.unknown && !n.origin"},
	{withOption(0x1E, unhex("00007010 00009000 40000000 0000")), "o.malformed && o.flow_id == 7 && !o.previous"},
	{withOption(0x12, unhex("0000")), "o.malformed && !o.flow_id"},
	{ipv6(41, withOption(0x12, unhex("00008000"))), "o.flow_id == 8"},
	{inGeneve("ffa10101 00007c00"), "o.flow_id == 7 && o.l == 1 && o.d == 1 && !o.origin"},
	{inGeneve("01020101 00005000 ffa10203 00007410 00009b00 80000102"), "o.flow_id == 7 && count(o.flow_id) == 1 && o.origin == 9 && o.sequence == 258"},
	{inGeneve("ffa10100"), "o.malformed && !o.flow_id"},
	{inGeneve("ffa10301 00007c00"), "geneve && !altmark"},
	{withOption(0x05, unhex("0000")), "!altmark"},
	{
		datagram(notification("01000010 abcde000 6b277ae0 00000001000003e8 8500001c 97fccedb 18f2e39eb9108d15 9823e85324f469fe14ecdd0b43b55e4f")),
		`n.origin == 0x12345 && n.flow_id == 0xabcde && n.period == 0x6b277ae0 && n.packets == 4294968296 && n.key_id == 97:fc:ce:db &&
		n.sent == "2026-12-20 06:51:12.123456789 UTC" && n.mac[15] == 4f`,
	},
	{datagram(notification("02000018 abcde100 00000001 0000000000000002 0000000000000003")), "n.tf == 1 && n.seconds == 2 && n.nanoseconds == 3"},
	{
		datagram(notification("03000010 abcde000 00000001 fffffffffffffffe 0300000c abcde10a 0000000000000003")),
		"n.lost == -2 && n.periods == 266 && n.average_lost == 3",
	},
	{
		datagram(notification("04000010 abcde000 00000001 00000000004c4b40 0500000c abcde00a 0000000000000009")),
		"n.delay_ns == 5000000 && n.average_delay_ns == 9",
	},
	{
		datagram(notification("80b0001c 54321002 000f4240 00001388 00000009 0000000000000064 ffffffff")),
		`n.node == 0x54321 && n.clock_source == "chrony" && n.synchronised == 1 && n.partial == 0 && n.stepped == 1 && n.can_end == 1 &&
		n.period_us == 1000000 && n.interval_ms == 5000 && n.own_drops == 9 && n.error_bound_ns == 100`,
	},
	{
		datagram(notification("81400028 030c3d3e 00000004 0000000000026160 0000000000000011 0000000000000033 0000000000000022")),
		`n.role == "end" && n.roles == 12 && n.end_model == 1 && n.multicast == 0 && n.hop_min == 61 && n.hop_max == 62 && n.late == 4 &&
		n.octets == 156000 && n.first < n.mean && n.mean < n.last`,
	},
	{
		datagram(notification("c8000005 0102030405000000 82000010 0000000100000000 0000000200000000 83000010 0000000000000007 0000000000000002")),
		"n.tlv.value == 01:02:03:04:05 && count(n.sample) == 2 && n.reordered == 7 && n.duplicates == 2 && !n.malformed",
	},
	{datagram(notification("84800008 00001000 00007000")), "n.single == 1 && n.forward_origin == 1 && n.forward_flow_id == 7"},
	{datagram(notification("01000004 abcde000")), "n.malformed && !n.packets"},
	{datagram(notification("01000010 abcde000")), "n.malformed && !n.packets"},
}

func TestDissectorOnEveryField(t *testing.T) {
	t.Parallel()
	var packets [][]byte
	var filters, want []string
	for i, v := range vectors {
		packets, want = append(packets, v.packet), append(want, fmt.Sprint(i+1))
		filters = append(filters, fmt.Sprintf("(frame.number == %d && %s)", i+1, v.filter))
	}
	filter := regexp.MustCompile(`\bo\.`).ReplaceAllString(strings.Join(filters, " || "), "altmark.")
	filter = regexp.MustCompile(`\bn\.`).ReplaceAllString(filter, "altmark_notify.")
	expectLines(t, dissect(t, writePcap(t, packets), filter, "frame.number"), want)
}

// tshark is slow to start, so each input stands for many damaged packets.
func FuzzDissector(f *testing.F) {
	f.Add(uint64(1), []byte{0xFF, 0xFF, 0xFF})
	f.Fuzz(func(t *testing.T, seed uint64, data []byte) {
		data = data[:min(len(data), 250)]
		packets := [][]byte{datagram(data), withOption(0x12, data), withOption(0x1E, data)}
		random := rand.New(rand.NewPCG(seed, 0))
		for _, v := range vectors {
			for i := 40; i < len(v.packet); i++ {
				damaged := slices.Clone(v.packet)
				damaged[i] = byte(random.UintN(256) >> random.UintN(8))
				packets = append(packets, damaged, v.packet[:i])
			}
		}
		// A sound packet at the end shows that the dissector has run.
		packets = append(packets, withOption(0x12, unhex("fedcb000")))
		filter := fmt.Sprintf("_ws.lua.error || (frame.number == %d && altmark.flow_id == 0xfedcb)", len(packets))
		expectLines(t, dissect(t, writePcap(t, packets), filter, "frame.number", "_ws.lua.error"), []string{fmt.Sprint(len(packets))})
	})
}
