package bpf

import (
	"testing"

	"github.com/cilium/ebpf/btf"
)

func TestNeededBitsFollowTheKernelsTypes(t *testing.T) {
	const start = 8 * 127
	skb := &btf.Struct{Members: []btf.Member{
		{Name: "active_extensions", Offset: start},
		{Offset: start + 8, Type: &btf.Struct{Members: []btf.Member{
			{Name: "pkt_type"}, {Name: "offload_fwd_mark", Offset: 12}, {Name: "nf_trace", Offset: 13}, {Name: "decrypted", Offset: 57},
		}}},
	}}
	extensions := &btf.Enum{Values: []btf.EnumValue{
		{Name: "SKB_EXT_BRIDGE_NF"}, {Name: "SKB_EXT_SEC_PATH", Value: 1}, {Name: "SKB_EXT_MPTCP", Value: 2}, {Name: "SKB_EXT_NUM", Value: 3},
	}}
	var l altmarkSkbLayout
	if err := findNeeded(skb, extensions, &l); err != nil || l.Flags != 127 || l.NeededIn != [2]uint64{0b011 | 1<<20, 1 << 1} || l.NeededOut != [2]uint64{0b010, 1 << 1} {
		t.Errorf("got %+v and %v", l, err)
	}
}
