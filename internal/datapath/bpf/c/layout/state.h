// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// What the kernel keeps beside a packet, and does not show a tc program.
#pragma once

#include "packet.h"

#define EINVAL 22

// The agent takes these offsets from the running kernel's BTF. They are 0 where it has none.
struct skb_layout {
	// The bits that a packet cannot do without, as it arrives and as it leaves, in the 16 bytes at `flags`.
	__u64 needed_in[2], needed_out[2];
	__u32 head, end, flags;   // in struct sk_buff
	__u32 gso_type, tx_flags; // in struct skb_shared_info
	__u32 summed, summed_bits; // ip_summed
	__u32 has_jumbo_header;   // the kernel expects one in an aggregate over 64 KB
	// The way from an XDP program's context to its namespace's IPsec policies.
	__u32 rxq, net, policy_count, policy_default;
};

const volatile struct skb_layout skb_layout;

enum {
	GSO_TCP4 = 1 << 0,
	GSO_DODGY = 1 << 1,
	GSO_TCP_ECN = 1 << 2,
	GSO_TCP = 1 << 4,
	GSO_IN_IP6 = 1 << 9,
	GSO_IN_UDP = 1 << 10,
	GSO_UDP = 1 << 17,
	GSO_FRAGLIST = 1 << 18,
	GSO_TCP_ACCECN = 1 << 19,
	// An aggregate of no other type has one set of headers, which all its segments get.
	GSO_PLAIN = GSO_TCP4 | GSO_DODGY | GSO_TCP_ECN | GSO_TCP | GSO_UDP | GSO_TCP_ACCECN,
	GSO_UNKNOWN = 1 << 30,
};

// read_shared_info reads a member of the packet's struct skb_shared_info. It returns 0 if it could.
static __always_inline int read_shared_info(struct __sk_buff *skb, __u32 member, void *to, const __u32 size)
{
	__u64 head = 0;
	__u32 end = 0;
	return !member || bpf_probe_read_kernel(&head, sizeof(head), (void *)skb + skb_layout.head) ||
	       bpf_probe_read_kernel(&end, sizeof(end), (void *)skb + skb_layout.end) || bpf_probe_read_kernel(to, size, (void *)(head + end + member));
}

// gso_type_of returns 0 for a single packet.
__noinline __u32 gso_type_of(struct __sk_buff *skb)
{
	__u32 type = 0;
	if (!skb->gso_size)
		return 0;
	return read_shared_info(skb, skb_layout.gso_type, &type, sizeof(type)) ? GSO_UNKNOWN : type;
}

// has_tunnel_key is true of a packet whose route, or whose tunnel device, has given it metadata.
__noinline int has_tunnel_key(struct __sk_buff *skb)
{
	struct bpf_tunnel_key key;
	return bpf_skb_get_tunnel_key(skb, &key, sizeof(key), 0) != -EINVAL;
}

// is_timed is true of a leaving packet that has been given a time to leave, or whose sender waits to learn that time.
static __always_inline int is_timed(struct __sk_buff *skb)
{
	struct bpf_sock *sk = skb->sk;
	// TCP gives each packet a time, which only paces it. In one that is forwarded, that has passed.
	if (!sk)
		return skb->tstamp && skb->tstamp > bpf_ktime_get_ns();
	if (skb->tstamp && (sk = bpf_sk_fullsock(sk)) && sk->protocol != TCP)
		return 1;
	__u8 wanted = 0;
	read_shared_info(skb, skb_layout.tx_flags, &wanted, sizeof(wanted));
	return wanted != 0;
}

// is_unsummed is true of a local sender's aggregate whose checksums are left to the cutting. When the
// kernel makes room before such a packet, it loses the place of the checksum, and then drops the packet.
__noinline int is_unsummed(struct __sk_buff *skb)
{
	__u8 bits;
	return skb->gso_size && skb->sk && skb_layout.summed && !bpf_probe_read_kernel(&bits, 1, (void *)skb + skb_layout.summed) && !(bits & skb_layout.summed_bits);
}

// is_fragile is true of a packet that would be harmed by the loss of what a socket strips from it.
__noinline int is_fragile(struct __sk_buff *skb, __u32 leaving)
{
	__u64 flags[2] = {};
	if (skb_layout.flags)
		bpf_probe_read_kernel(flags, sizeof(flags), (void *)skb + skb_layout.flags);
	if (leaving ? flags[0] & skb_layout.needed_out[0] || flags[1] & skb_layout.needed_out[1] || is_timed(skb) :
		      flags[0] & skb_layout.needed_in[0] || flags[1] & skb_layout.needed_in[1])
		return 1;
	return has_tunnel_key(skb);
}
