// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// Marked aggregates over 64 KB, which GRO makes with BIG TCP. Their payload length is 0.
//
// Some kernels also give such an aggregate a Hop-by-Hop header with the Jumbo Payload
// option (RFC 2675), and take that out again as they cut it. They do so only if TCP
// comes next, so before a marked header it would spoil every segment.
#pragma once

#include "state.h"

// An aggregate keeps the size of its segments, and a checksum that has been checked stays so.
#define KEEP_OFFLOADS (BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_NO_CSUM_RESET)

// drop_jumbo takes the kernel's jumbo header out of a marked packet, if it has one, and keeps p right.
__noinline int drop_jumbo(struct __sk_buff *skb, struct packet *p)
{
	__u8 next;
	if (!p || !jumbo_len(skb, p) || fetch(skb, p->start + IP6_LEN, &next, 1) || bpf_skb_adjust_room(skb, -JUMBO_LEN, BPF_ADJ_ROOM_NET, KEEP_OFFLOADS))
		return 0;
	bpf_skb_store_bytes(skb, p->start + offsetof(struct ip6, next), &next, 1, 0);
	p->ip.next = next;
	p->holder -= JUMBO_LEN;
	p->option -= JUMBO_LEN;
	p->upper -= JUMBO_LEN;
	return 0;
}

// unmark_big removes the header that holds the option, and leaves the aggregate
// as this kernel would have made it without that. It reports whether it could.
__noinline int unmark_big(struct __sk_buff *skb, struct packet *p)
{
	if (!p)
		return 0;
	__u32 payload = p->start + IP6_LEN, end = p->holder + (p->holder_words + 1) * 8, rest = skb->len - end;
	__u32 kept = rest > 0xFFFF && skb_layout.has_jumbo_header ? JUMBO_LEN : 0, shrink = end - payload - kept;
	if (shrink && bpf_skb_adjust_room(skb, -(int)shrink, BPF_ADJ_ROOM_NET, KEEP_OFFLOADS))
		return 0;
	struct {
		__be16 payload_len;
		__u8 next;
	} h = {rest > 0xFFFF ? 0 : bpf_htons(rest), kept ? HOP_BY_HOP : p->holder_next};
	bpf_skb_store_bytes(skb, p->start + offsetof(struct ip6, payload_len), &h, 3, 0);
	if (kept) {
		struct {
			__u8 next, words, type, len;
			__be32 payload_len;
		} jumbo = {p->holder_next, 0, TYPE_JUMBO, 4, bpf_htonl(JUMBO_LEN + rest)};
		bpf_skb_store_bytes(skb, payload, &jumbo, sizeof(jumbo), 0);
	}
	return 1;
}
