// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// Marking and unmarking a packet in the kernel.
#pragma once

#include "tunnel.h"

// longest_to_routers is the length of an unmarked, simple packet's longest segment, as a Linux
// router will reckon it once it has the carrier. In an aggregate that reaches it whole, that takes
// a Destination Options header for the start of TCP's, and so reads TCP's length from the wrong
// place. It drops the aggregate if that length is too short, so this then returns more than any MTU.
static __always_inline __u32 longest_to_routers(struct __sk_buff *skb, const struct packet *p, const struct wire *w, const struct carrier *c, int whole)
{
	if (!skb->gso_size)
		return w->longest;
	if (p->proto == UDP)
		return fixed_len(&p->ip) + 8 + skb->gso_size;
	if (!whole || c->proto != DEST || c->wraps)
		return w->longest;
	__u8 misread = 0; // as in the Flow Monitor option
	if (c->size == 8)
		fetch(skb, p->upper + 12 - 8, &misread, 1);
	if (misread >> 4 < 5)
		return 1 << 16;
	__u32 reckoned = IP6_LEN + (misread >> 4) * 4 + skb->gso_size - 8;
	return reckoned > w->longest ? reckoned : w->longest;
}

// add_mark does what option.Carrier.Add does to a simple packet that is leaving, and reports whether it could.
static __always_inline int add_mark(struct __sk_buff *skb, struct packet *p, struct carrier *c, struct mark *m)
{
	if (skb->len != p->start + ip_len(&p->ip)) // what follows it may be its sender's own FCS
		return 0;
	if (c->wraps)
		return wrap(skb, p, c, m);
	__u32 size = c->size == 8 ? 8 : 16;
	if (bpf_skb_adjust_room(skb, size, BPF_ADJ_ROOM_NET, KEEP_OFFLOADS))
		return 0;
	write_mark((void *)(long)skb->data + ETHERNET, (void *)(long)skb->data_end, &p->ip, c, m);
	return 1;
}

// disarm leaves no marking option in the packet. It overwrites p.
__noinline int disarm(struct __sk_buff *skb, struct packet *p)
{
	if (p) {
		__u32 start = p->start;
		*p = (struct packet){.disarm = 1};
		parse_six(skb, p, start);
	}
	return 0;
}

// unmark_here removes an option that has the first header to itself. It reports whether it did.
static __always_inline int unmark_here(struct __sk_buff *skb, struct packet *p)
{
	__u32 size = (p->holder_words + 1) * 8;
	if (!is_alone(skb, p))
		return 0;
	if (!p->ip.payload_len)
		return unmark_big(skb, p);
	if (bpf_skb_adjust_room(skb, -(int)size, BPF_ADJ_ROOM_NET, KEEP_OFFLOADS))
		return 0;
	struct {
		__be16 payload_len;
		__u8 next, hop_limit;
	} h = {bpf_htons(bpf_ntohs(p->ip.payload_len) - size), p->holder_next, p->ip.hop_limit};
	bpf_skb_store_bytes(skb, p->start + offsetof(struct ip6, payload_len), &h, sizeof(h), BPF_F_RECOMPUTE_CSUM);
	return 1;
}

// unmark_beside removes an option that a source has put beside other headers or options, as option.Packet.Remove
// does. It copes with one header of up to 64 bytes before the option's, and reports whether it could.
__noinline int unmark_beside(struct __sk_buff *skb, struct packet *p)
{
	__u8 first[64] = {}, padding[3] = {};
	if (!p || p->has_auth || p->problem || !p->ip.payload_len || in_geneve(p))
		return 0;
	__u32 payload = p->start + IP6_LEN, before = p->holder - payload, size = 4 + p->option_len, whole = (p->holder_words + 1) * 8;
	__u32 len = 1 + bounded(before - 1, sizeof(first));
	if (before > sizeof(first) || (before && (fetch(skb, payload, first, len) || (first[1] + 1) * 8 != before)))
		return 0;
	// Two bytes of padding lie before the option or after it, unless it fills its header.
	if (size % 8 || size > whole || (p->option != p->holder + 2 && p->option != p->holder + 4))
		return 0;
	int leads = p->option == p->holder + 2;
	if (size == whole ? !before : fetch(skb, p->holder + (leads ? size : 2), padding, 3) || padding[0] != 1 || padding[1])
		return 0;
	if (size != whole && leads && padding[2] <= 1) // the rest may be only padding, which would have to go too
		return 0;
	if (bpf_skb_adjust_room(skb, -(int)size, BPF_ADJ_ROOM_NET, KEEP_OFFLOADS))
		return 0;
	__be16 payload_len = bpf_htons(bpf_ntohs(p->ip.payload_len) - size);
	bpf_skb_store_bytes(skb, p->start + offsetof(struct ip6, payload_len), &payload_len, 2, BPF_F_RECOMPUTE_CSUM);
	__u8 head[2] = {p->holder_next, p->holder_words - size / 8};
	if (size == whole)
		first[0] = p->holder_next;
	else
		bpf_skb_store_bytes(skb, p->holder, head, 2, BPF_F_RECOMPUTE_CSUM);
	if (before)
		bpf_skb_store_bytes(skb, payload, first, len, BPF_F_RECOMPUTE_CSUM);
	return 1;
}
