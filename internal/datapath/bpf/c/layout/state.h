// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// What the kernel keeps beside a packet, and does not show a tc program.
#pragma once

#include "packet.h"

#define EINVAL 22

// The agent takes these offsets from the running kernel's BTF. They are 0 where it has none.
struct skb_layout {
	__u32 head, end, extensions; // in struct sk_buff
	__u32 gso_type;              // in struct skb_shared_info
	// The extensions that a packet can do without, as it arrives and as it leaves.
	__u32 spare_in, spare_out;
	// The way from an XDP program's context to its namespace's IPsec policies.
	__u32 rxq, net, policy_count, policy_default;
};

const volatile struct skb_layout skb_layout;

enum {
	GSO_DODGY = 1 << 1,
	GSO_TCP_ECN = 1 << 2,
	GSO_TCP = 1 << 4,
	GSO_IN_IP6 = 1 << 9,
	GSO_UDP = 1 << 17,
	GSO_FRAGLIST = 1 << 18,
	GSO_TCP_ACCECN = 1 << 19,
	// An aggregate of no other type has one set of headers, which all its segments get.
	GSO_PLAIN = GSO_DODGY | GSO_TCP_ECN | GSO_TCP | GSO_UDP | GSO_TCP_ACCECN,
	GSO_UNKNOWN = 1 << 30,
};

// gso_type_of returns 0 for a single packet.
__noinline __u32 gso_type_of(struct __sk_buff *skb)
{
	__u64 head = 0;
	__u32 end = 0, type = 0;
	if (!skb->gso_size)
		return 0;
	if (!skb_layout.gso_type || bpf_probe_read_kernel(&head, sizeof(head), (void *)skb + skb_layout.head) ||
	    bpf_probe_read_kernel(&end, sizeof(end), (void *)skb + skb_layout.end) ||
	    bpf_probe_read_kernel(&type, sizeof(type), (void *)(head + end + skb_layout.gso_type)))
		return GSO_UNKNOWN;
	return type;
}

// has_tunnel_key is true of a packet whose route, or whose tunnel device, has given it metadata.
__noinline int has_tunnel_key(struct __sk_buff *skb)
{
	struct bpf_tunnel_key key;
	return bpf_skb_get_tunnel_key(skb, &key, sizeof(key), 0) != -EINVAL;
}

// is_fragile is true of a packet that would be lost or misdirected without what a socket strips from it.
__noinline int is_fragile(struct __sk_buff *skb, __u32 leaving)
{
	__u8 extensions = 0;
	if (skb_layout.extensions)
		bpf_probe_read_kernel(&extensions, sizeof(extensions), (void *)skb + skb_layout.extensions);
	return extensions & ~(leaving ? skb_layout.spare_out : skb_layout.spare_in) || has_tunnel_key(skb);
}
