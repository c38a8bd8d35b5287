package packaging

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"github.com/altmark/altmark/internal/wire/option"
	"github.com/altmark/altmark/internal/wire/option/packets"
)

// wrapped returns packets of both versions in Geneve over both, with each kind of mark. The FlowMonIDs count from 1.
func wrapped(port uint16) (all [][]byte) {
	random := rand.New(rand.NewPCG(1, 1))
	for _, ends := range [][2]string{{"192.0.2.1", "192.0.2.2"}, {"2001:db8:f::1", "2001:db8:f::2"}} {
		from, to := netip.MustParseAddr(ends[0]), netip.MustParseAddr(ends[1])
		for _, m := range []option.Mark{{}, {Monitor: true, Ext: option.ExtSequence}, {Monitor: true, Ext: option.ExtPrevious | option.ExtTimestamp, Format: option.FormatPOSIX}} {
			for i := range 8 {
				c := option.Carrier{Outer: true, Port: port, Four: to.Is4(), Scope: option.Scope(i / 2 % 2)}
				m.FlowID = uint32(len(all) + 1)
				room := c.Growth(&m)
				buf := append(make([]byte, room), packets.RandomPlain(random, i%2 == 0)...)
				var p option.Packet
				p.Parse(buf[room:], option.TypeMonitor)
				c.Add(&p, buf, room, &option.Tunnel{From: from.As16(), To: to.As16()}, &m, option.TypeMonitor)
				all = append(all, buf)
			}
		}
	}
	return all
}

func TestWiresharkFindsNoFaultInGeneve(t *testing.T) {
	t.Parallel()
	const (
		// The inner packet has a checksum too, and so has the datagram if IPv6 carries it.
		good = `(tcp.checksum.status == "Good" || udp.checksum.status#2 == "Good") && (udp.checksum.status#1 == "Good" || frame.protocols contains "ip:udp:geneve")`
		bad  = `_ws.expert.severity >= "Warning" || _ws.malformed || _ws.lua.error || ip.checksum.status == "Bad"`
	)
	dissector := []string{"-X", "lua_script:contrib/wireshark/altmark.lua"}
	for _, c := range []struct {
		port  uint16
		field string
		args  []string
	}{
		{6081, "frame.number", nil},
		{6081, "altmark.flow_id", dissector},
		{7000, "altmark.flow_id", append(dissector, "-o", "altmark.tunnel_port:7000")},
	} {
		all := wrapped(c.port)
		var want []string
		for i := range all {
			want = append(want, fmt.Sprint(i+1))
		}
		// The packets are random, so they make no stream.
		args := append(c.args, "-n", "-o", "tcp.analyze_sequence_numbers:false", "-r", writePcap(t, all), "-T", "fields", "-e", c.field,
			"-Y", fmt.Sprintf("geneve.option.class == 0xffa1 && %s && !(%s)", good, bad))
		for _, protocol := range []string{"ip", "udp", "tcp"} {
			args = append(args, "-o", protocol+".check_checksum:true")
		}
		expectLines(t, strings.Fields(output(t, "tshark", args...)), want)
	}
}
