package bpf

import (
	"errors"
	"fmt"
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
	if l.Head == 0 || l.End == 0 || l.GsoType == 0 {
		return altmarkSkbLayout{}, fmt.Errorf("the kernel's struct sk_buff is not as expected: %+v", l)
	}
	if err := findPolicies(kernel, &l); err != nil {
		return altmarkSkbLayout{}, err
	}
	var ids *btf.Enum
	if kernel.TypeByName("skb_ext_id", &ids) != nil {
		return l, nil // it has no extensions
	}
	l.Extensions = offsetOf(skb.Members, "active_extensions")
	for _, id := range ids.Values {
		// MPTCP's options are in the packet by now, and a leaving packet has passed the bridge's netfilter hooks.
		if slices.Contains([]string{"SKB_EXT_MPTCP", "SKB_EXT_BRIDGE_NF"}, id.Name) {
			l.SpareOut |= 1 << id.Value
		}
		if id.Name == "SKB_EXT_MPTCP" {
			l.SpareIn |= 1 << id.Value
		}
	}
	return l, nil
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

// offsetOf finds a member, which may lie in nameless structs and unions. It returns 0 for none.
func offsetOf(members []btf.Member, name string) uint32 {
	for _, m := range members {
		var inner []btf.Member
		switch t := m.Type.(type) {
		case *btf.Struct:
			inner = t.Members
		case *btf.Union:
			inner = t.Members
		}
		if m.Name == name {
			return m.Offset.Bytes()
		} else if at := offsetOf(inner, name); m.Name == "" && at != 0 {
			return m.Offset.Bytes() + at
		}
	}
	return 0
}
