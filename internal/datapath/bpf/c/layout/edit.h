// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// Marking and unmarking a packet in the kernel.
#pragma once

#include "big.h"

// With these, a kernel that knows them both forgets that an aggregate was in a tunnel.
#define DECAP_IP6_IN_IP6 (1 << 8 | 1 << 12)

// longest_to_routers is the length of an unmarked, simple packet's longest segment, as a Linux
// router will reckon it once it has the carrier. In an aggregate that reaches it whole, that takes
// a Destination Options header for the start of TCP's, and so reads TCP's length from the wrong
// place. It drops the aggregate if that length is too short, so this then returns more than any MTU.
static __always_inline __u32 longest_to_routers(struct __sk_buff *skb, const struct packet *p, const struct wire *w, const struct carrier *c, int whole)
{
	if (!skb->gso_size)
		return w->longest;
	if (p->proto == UDP)
		return IP6_LEN + 8 + skb->gso_size;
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

// outer_label is the flow label that option.Packet.Wrap gives a simple packet that has none.
static __always_inline __u32 outer_label(struct __sk_buff *skb, const struct packet *p)
{
	__be32 ports = 0;
	load(skb, p->upper, &ports, 4);
	return mix(mix(hash_as_loop(p->ip.src), hash_as_loop(p->ip.dst)), (__u64)p->proto << 32 | bpf_ntohl(ports)) >> 44 ?: 1;
}

// wrap is add_mark for a carrier with an outer header.
__noinline int wrap(struct __sk_buff *skb, struct packet *p, struct carrier *c, struct mark *m)
{
	if (!p || !c || !m)
		return 0;
	struct {
		struct ip6 ip;
		__be32 header[4];
	} h = {{p->ip.flow, bpf_htons(ip_len(&p->ip) + c->size), c->proto, TUNNEL_HOP_LIMIT}};
	if (!label_of(&p->ip))
		h.ip.flow |= bpf_htonl(outer_label(skb, p));
	__builtin_memcpy(h.ip.src, &c->outer, sizeof(c->outer));
	fill_header(h.header, c, IPV6, m);
	__u32 size = IP6_LEN + (c->size == 8 ? 8 : 16);
	if (bpf_skb_adjust_room(skb, size, BPF_ADJ_ROOM_MAC, KEEP_OFFLOADS | BPF_F_ADJ_ROOM_ENCAP_L3_IPV6))
		return 0;
	bpf_skb_store_bytes(skb, p->start, &h, size, 0); // as the helper has just made room, it cannot fail
	return 1;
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

// The operator's own ip6tnl devices. An address of zeros stands for any.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 16384);
	__type(key, struct endpoints);
	__type(value, __u8);
} kernel_tunnels SEC(".maps");

// is_alone is true when the option has the first header to itself.
static __always_inline int is_alone(struct __sk_buff *skb, const struct packet *p)
{
	__u32 rest = (p->holder_words + 1) * 8 - 4 - p->option_len;
	__u8 after[2] = {1, rest - 2};
	return p->option == p->start + IP6_LEN + jumbo_len(skb, p) + 2 && !p->has_auth && !p->problem &&
	       !(rest && bpf_skb_load_bytes(skb, p->option + 2 + p->option_len, after, 2)) &&
	       after[0] == 1 && after[1] == (__u8)(rest - 2);
}

static __always_inline int kernel_unwraps(const struct ip6 *ip)
{
#pragma unroll
	for (int any = 0; any < 4; any++) {
		struct endpoints e = {};
		if (!(any & 1))
			__builtin_memcpy(&e.from, ip->src, 16);
		if (!(any & 2))
			__builtin_memcpy(&e.to, ip->dst, 16);
		if (bpf_map_lookup_elem(&kernel_tunnels, &e))
			return 1;
	}
	return 0;
}

enum { NOT_WRAPPED, UNWRAPPED, CONGESTED, NEEDS_CUT };

// What the caller of unwrap_here can do with a packet that is left alone.
enum fallback { CAN_LOOP, CAN_CUT, NO_FALLBACK };

// unwrap_here does what option.Packet.Unwrap does. It leaves to a loop a packet that may have a mark
// inside, and to either fallback an aggregate that the kernel would still take for a tunnel's.
__noinline int unwrap_here(struct __sk_buff *skb, struct packet *p, __u32 fallback)
{
	enum { ECN = 0x30, ECT1 = 0x10, ECT0 = 0x20, CE = 0x30 };
	__u8 head[8];
	if (!p || p->holder_next != IPV6 || !is_alone(skb, p) || p->upper + IP6_LEN > skb->len ||
	    bpf_skb_load_bytes(skb, p->upper, head, sizeof(head)) || head[0] >> 4 != 6 || kernel_unwraps(&p->ip) ||
	    (fallback == CAN_LOOP && is_extension(head[offsetof(struct ip6, next)])))
		return NOT_WRAPPED;
	__u8 outer = bpf_ntohl(p->ip.flow) >> 16 & ECN, inner = head[1] & ECN;
	if (outer == CE && !inner)
		return CONGESTED;
	int shrink = (int)p->start - (int)p->upper;
	long err = -EINVAL;
	if (!shared.no_decap)
		err = bpf_skb_adjust_room(skb, shrink, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO | DECAP_IP6_IN_IP6);
	if (err == -EINVAL) {
		if (skb->gso_size && !shared.no_decap)
			shared.no_decap = 1;
		if (skb->gso_size && fallback != NO_FALLBACK)
			return fallback == CAN_CUT ? NEEDS_CUT : NOT_WRAPPED;
		err = bpf_skb_adjust_room(skb, shrink, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO);
	}
	if (err) {
		if (fallback != CAN_LOOP)
			add_stat(STAT_DROPPED, skb->gso_segs ?: 1);
		return NOT_WRAPPED;
	}
	if (outer == CE || (outer == ECT1 && inner == ECT0)) {
		head[1] = (head[1] & ~ECN) | outer;
		bpf_skb_store_bytes(skb, p->start, head, 2, BPF_F_RECOMPUTE_CSUM);
	}
	return UNWRAPPED;
}

// disarm leaves no marking option in the packet. It overwrites p.
__noinline int disarm(struct __sk_buff *skb, struct packet *p)
{
	if (p) {
		__u32 start = p->start;
		*p = (struct packet){.disarm = 1};
		parse(skb, p, start);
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
