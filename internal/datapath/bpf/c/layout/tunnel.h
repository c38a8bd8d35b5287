// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// Putting a packet into a tunnel, and taking it out: an outer IPv6 header, or Geneve over either version.
#pragma once

#include "big.h"

// With one of the first two and one of the others, a kernel that knows them forgets that an aggregate was in a tunnel.
enum { DECAP_TO_IP4 = 1 << 7, DECAP_TO_IP6 = 1 << 8, DECAP_UDP = 1 << 10, DECAP_IN_IP6 = 1 << 12 };

// entropy_of is option.Packet.entropy, for a simple packet.
__noinline __u32 entropy_of(struct __sk_buff *skb, struct packet *p)
{
	__be32 ports = 0;
	if (!p)
		return 1;
	if (label_of(&p->ip))
		return label_of(&p->ip);
	load(skb, p->upper, &ports, 4);
	return mix(mix(hash_as_loop(p->ip.src), hash_as_loop(p->ip.dst)), (__u64)p->proto << 32 | bpf_ntohl(ports)) >> 44 ?: 1;
}

// can_wrap is false of a simple packet that only a loop can put into the carrier.
static __always_inline int can_wrap(struct __sk_buff *skb, const struct packet *p, const struct carrier *c)
{
	__u32 length_and_check = 0;
	if (!c->port)
		return 1;
	// Over IPv6 each segment needs a checksum of its own, which is worked out from the inner one.
	return p->ip.hop_limit != 255 &&
	       (c->four || (!skb->gso_size && (p->proto == TCP || (!load(skb, p->upper + 4, &length_and_check, 4) && bpf_ntohl(length_and_check) & 0xFFFF))));
}

// write_outer fills the start of the room that wrap has made.
__noinline int write_outer(struct __sk_buff *skb, struct packet *p, struct carrier *c, __u32 entropy)
{
	if (!p || !c)
		return 0;
	__u32 len = ip_len(&p->ip) + growth_of(c);
	if (c->four) {
		const __be32 *ends = (const __be32 *)&c->outer;
		struct ip4 h = {0x45, class_of(&p->ip), bpf_htons(len), 0, bpf_htons(DONT_FRAGMENT), TUNNEL_HOP_LIMIT, UDP, 0, ends[3], ends[7]};
		h.check = checksum_of(sum_of(&h, IP4_LEN)) % 0xFFFF;
		return bpf_skb_store_bytes(skb, p->start, &h, IP4_LEN, 0);
	}
	struct {
		__be32 flow;
		__be16 payload_len;
		__u8 next, hop_limit;
	} h = {bpf_htonl(6 << 28 | class_of(&p->ip) << 20 | entropy), bpf_htons(len - IP6_LEN), c->proto, TUNNEL_HOP_LIMIT};
	bpf_skb_store_bytes(skb, p->start, &h, sizeof(h), 0);
	return bpf_skb_store_bytes(skb, p->start + sizeof(h), &c->outer, sizeof(c->outer), 0);
}

// sum_of_packet is the sum of a simple packet's words, once its checksum is finished.
static __always_inline __u64 sum_of_packet(const struct ip6 *ip)
{
	// Its upper layer adds up to the opposite of its pseudo-header, and a header of IPv4 to nothing.
	__u64 pseudo = (__u64)ip->payload_len + bpf_htons(ip->next);
	if (is_four(ip))
		return checksum_of(pseudo + sum_of(ip->src + 12, 4) + sum_of(ip->dst + 12, 4));
	return sum_of(ip, 8) + checksum_of(pseudo);
}

// write_carrier fills the rest of that room.
__noinline int write_carrier(struct __sk_buff *skb, struct packet *p, struct carrier *c, struct mark *m, __u32 entropy)
{
	if (!p || !c || !m)
		return 0;
	struct {
		struct geneve geneve;
		__be32 header[4];
	} h = {};
	__u32 size = c->size == 8 ? 8 : 16, at = p->start + (c->four ? IP4_LEN : IP6_LEN);
	fill_header(h.header, c, c->port ? 0 : is_four(&p->ip) ? IPV4 : IPV6, m);
	if (!c->port)
		return bpf_skb_store_bytes(skb, at, h.header, size, 0);

	__u16 from = 0xC000 | (entropy & 0x3FFF);
	__be16 len = bpf_htons(ip_len(&p->ip) + sizeof(h.geneve) + size);
	h.geneve = (struct geneve){bpf_htons(from ^ (from == c->port)), bpf_htons(c->port), len, 0, size / 4, 0, is_four(&p->ip) ? ETHERTYPE_IP4 : ETHERTYPE_IP6};
	if (!c->four) // an option of 8 bytes leaves the rest of h.header as zeros
		h.geneve.check = checksum_of(sum_of(&c->outer, sizeof(c->outer)) + len + bpf_htons(UDP) + sum_of(&h, sizeof(h)) + sum_of_packet(&p->ip));
	return bpf_skb_store_bytes(skb, at, &h, sizeof(h.geneve) + size, 0);
}

// wrap is add_mark for a carrier with an outer header.
static __always_inline int wrap(struct __sk_buff *skb, struct packet *p, struct carrier *c, struct mark *m)
{
	__u32 entropy = entropy_of(skb, p);
	__u64 kind = (c->four ? BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 : BPF_F_ADJ_ROOM_ENCAP_L3_IPV6) | (c->port ? BPF_F_ADJ_ROOM_ENCAP_L4_UDP : 0);
	if (bpf_skb_adjust_room(skb, growth_of(c), BPF_ADJ_ROOM_MAC, KEEP_OFFLOADS | kind))
		return 0;
	// As the helper has just made room, no store can fail.
	write_outer(skb, p, c, entropy);
	write_carrier(skb, p, c, m, entropy);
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

__noinline int kernel_unwraps(struct ip6 *ip)
{
	if (!ip)
		return 0;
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

enum { ECT1 = 1, ECT0 = 2, CE = 3, HAS_HEADERS = 4 };

// look_inside returns the inner packet's ECN, with HAS_HEADERS if it may have a mark of
// its own. It returns -1 if there is no such packet, or one that option.Carrier.Admits would not.
__noinline int look_inside(struct __sk_buff *skb, struct packet *p)
{
	union {
		struct ip4 four;
		struct {
			__be32 flow;
			__be16 payload_len;
			__u8 next, hop_limit;
			__u8 src[16], dst[4];
		} six;
	} h;
	if (!p)
		return -1;
	__u32 at = inner_of(p);
	if (p->holder_next == IPV4) {
		if (load(skb, at, &h.four, IP4_LEN) || h.four.version_and_words < 0x45 || h.four.version_and_words > 0x4F)
			return -1;
		return in_geneve(p) && (h.four.ttl == 255 || on_link4(h.four.src, h.four.dst)) ? -1 : h.four.class & CE;
	}
	if (at + IP6_LEN > skb->len || load(skb, at, &h.six, sizeof(h.six)) || bpf_ntohl(h.six.flow) >> 28 != 6 ||
	    (in_geneve(p) && (h.six.hop_limit == 255 || on_link6(h.six.src, h.six.dst))))
		return -1;
	return (bpf_ntohl(h.six.flow) >> 20 & CE) | (is_extension(h.six.next) ? HAS_HEADERS : 0);
}

// set_ecn is for the packet that has just been unwrapped.
static __always_inline void set_ecn(struct __sk_buff *skb, __u32 at, int four, __u8 ecn)
{
	__u16 was = 0;
	fetch(skb, at, &was, 2);
	__u16 now = four ? (was & ~bpf_htons(CE)) | bpf_htons(ecn) : (was & ~bpf_htons(CE << 4)) | bpf_htons(ecn << 4);
	bpf_skb_store_bytes(skb, at, &now, 2, four ? 0 : BPF_F_RECOMPUTE_CSUM);
	if (four)
		bpf_l3_csum_replace(skb, at + offsetof(struct ip4, check), was, now, 2);
}

// unwrap_here does what option.Packet.Unwrap does. It leaves to a loop a packet that may have a mark
// inside, and to either fallback an aggregate that the kernel would still take for a tunnel's.
__noinline int unwrap_here(struct __sk_buff *skb, struct packet *p, __u32 fallback)
{
	if (!p || !holds_packet(p) || (!in_geneve(p) && (!is_alone(skb, p) || kernel_unwraps(&p->ip))))
		return NOT_WRAPPED;
	int inner = look_inside(skb, p), outer = class_of(&p->ip) & CE, four = p->holder_next == IPV4;
	if (inner < 0 || (inner & HAS_HEADERS && fallback == CAN_LOOP))
		return NOT_WRAPPED;
	// GRO may have joined whole datagrams, which each have headers of their own.
	if (skb->gso_size && in_geneve(p) && !(gso_type_of(skb) & GSO_IN_UDP))
		return fallback == CAN_CUT ? NEEDS_CUT : NOT_WRAPPED;
	if (outer == CE && !(inner & CE))
		return CONGESTED;

	int shrink = (int)p->start - (int)inner_of(p), changes = four != is_four(&p->ip);
	__be16 ethertype = four ? ETHERTYPE_IP4 : ETHERTYPE_IP6;
	long err = -EINVAL;
	if (!shared.no_decap)
		err = bpf_skb_adjust_room(skb, shrink, BPF_ADJ_ROOM_MAC,
					  BPF_F_ADJ_ROOM_FIXED_GSO | (four ? DECAP_TO_IP4 : DECAP_TO_IP6) | (in_geneve(p) ? DECAP_UDP : DECAP_IN_IP6));
	if (err == -EINVAL) {
		if (skb->gso_size && !shared.no_decap)
			shared.no_decap = 1;
		if (skb->gso_size && fallback != NO_FALLBACK)
			return fallback == CAN_CUT ? NEEDS_CUT : NOT_WRAPPED;
		// That helper also makes the outer header as long as the other version's.
		if (changes && !bpf_skb_change_proto(skb, ethertype, 0))
			shrink += four ? IP6_LEN - IP4_LEN : IP4_LEN - IP6_LEN;
		if (skb->protocol == ethertype)
			err = bpf_skb_adjust_room(skb, shrink, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO);
	}
	if (err) {
		if (fallback != CAN_LOOP)
			add_stat(STAT_DROPPED, skb->gso_segs ?: 1);
		return NOT_WRAPPED;
	}
	if (changes && p->start == ETHERNET)
		bpf_skb_store_bytes(skb, offsetof(struct ethernet, ethertype), &ethertype, sizeof(ethertype), 0);
	if (outer == CE || (outer == ECT1 && (inner & CE) == ECT0))
		set_ecn(skb, p->start, four, outer);
	return UNWRAPPED;
}
