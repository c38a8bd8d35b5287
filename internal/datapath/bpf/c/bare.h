// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// Interfaces without Ethernet headers. A packet gets one for its way
// through the gate and the loops, and the kernel takes that off as it gives the packet back.
#pragma once

#include "layout/packet.h"
#include "links.h"

#define MAX_GAP 255

static __always_inline int is_bare(struct __sk_buff *skb)
{
	return shared.has_bare && flags_of(skb->ifindex) & LINK_BARE;
}

// gap_of returns the number of bytes before the IP packet. A tunnel that the kernel has just unwrapped leaves its outer headers there.
__noinline __u32 gap_of(struct __sk_buff *skb)
{
	union {
		__u64 word;
		__be16 fields[4];
	} head, found;
	if (bpf_skb_load_bytes_relative(skb, 0, &head, sizeof(head), BPF_HDR_START_NET))
		return 0;
	__u32 gap = skb->len - (skb->protocol == ETHERTYPE_IP4 ? bpf_ntohs(head.fields[1]) : IP6_LEN + bpf_ntohs(head.fields[2]));
	return gap && gap <= MAX_GAP && !fetch(skb, gap, &found, sizeof(found)) && found.word == head.word ? gap : 0;
}

// start_of returns where a frame's IP packet starts, on the interface that the program runs on.
static __always_inline __u32 start_of(struct __sk_buff *skb)
{
	return is_bare(skb) ? gap_of(skb) : ETHERNET;
}

// type_after is the EtherType of the header that a frame gets: the packet's own, or else the number of bytes that lie between the two.
static __always_inline __be16 type_after(struct __sk_buff *skb, __u32 gap)
{
	return gap ? bpf_htons(gap) : skb->protocol;
}

// add_ethernet puts a header with no addresses before a packet, and reports whether it could.
static __always_inline int add_ethernet(struct __sk_buff *skb)
{
	__be16 type = skb->protocol;
	return !bpf_skb_change_head(skb, ETHERNET, 0) && !bpf_skb_store_bytes(skb, offsetof(struct ethernet, ethertype), &type, sizeof(type), 0);
}
