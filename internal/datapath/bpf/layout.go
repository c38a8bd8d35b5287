package bpf

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cilium/ebpf/btf"
)

// findLayout finds the parts of a packet's state that c/layout/state.h reads.
func findLayout(kernel *btf.Spec) (l altmarkSkbLayout, err error) {
	var skb, info *btf.Struct
	if err := errors.Join(kernel.TypeByName("sk_buff", &skb), kernel.TypeByName("skb_shared_info", &info)); err != nil {
		return l, err
	}
	l.Head, l.End, l.GsoType = offsetOf(skb.Members, "head"), offsetOf(skb.Members, "end"), offsetOf(info.Members, "gso_type")
	l.TxFlags = offsetOf(info.Members, "tx_flags")
	if l.Head == 0 || l.End == 0 || l.GsoType == 0 || l.TxFlags == 0 {
		return altmarkSkbLayout{}, fmt.Errorf("the kernel's struct sk_buff is not as expected: %+v", l)
	}
	summed := bitOffsetOf(skb.Members, "ip_summed")
	l.Summed, l.SummedBits = summed.Bytes(), 3<<(summed%8)
	var jumbo *btf.Struct
	l.HasJumboHeader = number(!errors.Is(kernel.TypeByName("hop_jumbo_hdr", &jumbo), btf.ErrNotFound))
	extensions := &btf.Enum{}
	_ = kernel.TypeByName("skb_ext_id", &extensions) // a kernel may have none
	if err := errors.Join(findNeeded(skb, extensions, &l), findPolicies(kernel, &l)); err != nil {
		return altmarkSkbLayout{}, err
	}
	return l, nil
}

// need says when a packet cannot do without a flag or an extension.
type need struct{ arriving, leaving bool }

// neededFlags are one-bit members of struct sk_buff. Each depends on the kernel's configuration.
var neededFlags = map[string]need{
	"decrypted":           {true, true},     // the card has done, or is to do, the payload's cryptography
	"unreadable":          {true, true},     // the payload is in a device's memory
	"offload_fwd_mark":    {arriving: true}, // a switch has forwarded it already
	"offload_l3_fwd_mark": {arriving: true},
}

func needOfExtension(name string) need {
	switch name {
	case "SKB_EXT_MPTCP": // its options are in the packet by now
		return need{}
	case "SKB_EXT_BRIDGE_NF": // a leaving packet has passed the bridge's netfilter hooks
		return need{arriving: true}
	}
	return need{true, true}
}

// findNeeded finds the bits that keep a packet out of the loop.
func findNeeded(skb *btf.Struct, extensions *btf.Enum, l *altmarkSkbLayout) error {
	bits := map[btf.Bits]need{}
	for name, n := range neededFlags {
		if at := bitOffsetOf(skb.Members, name); at != 0 {
			bits[at] = n
		}
	}
	if at := bitOffsetOf(skb.Members, "active_extensions"); at != 0 {
		for _, id := range extensions.Values {
			if id.Name != "SKB_EXT_NUM" {
				bits[at+btf.Bits(id.Value)] = needOfExtension(id.Name)
			}
		}
	}
	if len(bits) == 0 {
		return nil
	}
	l.Flags = slices.Min(slices.Collect(maps.Keys(bits))).Bytes()
	for at, n := range bits {
		bit := uint32(at) - 8*l.Flags
		if int(bit/64) >= len(l.NeededIn) {
			return errors.New("the flags of the kernel's struct sk_buff are too far apart")
		}
		l.NeededIn[bit/64] |= uint64(number(n.arriving)) << (bit % 64)
		l.NeededOut[bit/64] |= uint64(number(n.leaving)) << (bit % 64)
	}
	return nil
}

// findPolicies finds the way to a namespace's IPsec policies, if the kernel has any.
func findPolicies(kernel *btf.Spec, l *altmarkSkbLayout) error {
	var buff, device, net, xfrm *btf.Struct
	if err := errors.Join(kernel.TypeByName("xdp_buff", &buff), kernel.TypeByName("net_device", &device), kernel.TypeByName("net", &net)); err != nil {
		return err
	}
	at := offsetOf(net.Members, "xfrm")
	if at == 0 {
		return nil
	}
	if err := kernel.TypeByName("netns_xfrm", &xfrm); err != nil {
		return err
	}
	l.Rxq, l.Net = offsetOf(buff.Members, "rxq"), offsetOf(device.Members, "nd_net")
	l.PolicyCount, l.PolicyDefault = at+offsetOf(xfrm.Members, "policy_count"), at+offsetOf(xfrm.Members, "policy_default")
	if l.Rxq == 0 || l.Net == 0 || l.PolicyCount == at || l.PolicyDefault == at {
		return fmt.Errorf("the kernel's struct net is not as expected: %+v", *l)
	}
	return nil
}

func offsetOf(members []btf.Member, name string) uint32 { return bitOffsetOf(members, name).Bytes() }

// bitOffsetOf finds a member, which may lie in nameless structs and unions. It returns 0 for none.
func bitOffsetOf(members []btf.Member, name string) btf.Bits {
	for _, m := range members {
		var inner []btf.Member
		switch t := m.Type.(type) {
		case *btf.Struct:
			inner = t.Members
		case *btf.Union:
			inner = t.Members
		}
		if m.Name == name {
			return m.Offset
		} else if at := bitOffsetOf(inner, name); m.Name == "" && at != 0 {
			return m.Offset + at
		}
	}
	return 0
}
