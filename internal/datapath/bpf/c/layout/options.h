// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// The carrier: an AltMark (RFC 9343) or Flow Monitor option, in a Hop-by-Hop
// or a Destination Options header, or in Geneve.
#pragma once

#include "ipv6.h"

#define TYPE_ALTMARK 0x12
#define TYPE_EXPERIMENT 0x1E // any experiment may use it (RFC 4727)
#define TYPE_JUMBO 0xC2
#define TYPE_IGNORED 0x3E // experimental (RFC 4727): every node skips it
#define HTI_MONITOR 16
#define ALTMARK_LEN 4
#define MONITOR_LEN 12

#define GENEVE_CLASS 0xFFA1

enum { GENEVE_HOP_BY_HOP = 1, GENEVE_END_TO_END };

// geneve is the headers of UDP and of Geneve (RFC 8926), up to the option.
struct geneve {
	__be16 from, to, len, check;
	__u8 words, flags;
	__be16 ethertype;
	__be32 network;
};

// mark is what a marked packet says, whatever carries it.
struct mark {
	__u64 flow; // origin << 20 | FlowMonID
	__u32 id;   // FlowMonID
	__u8 colour, delay;
	__u8 period; // the Flow Monitor option's P, or NO_PERIOD
	__u8 extended; // it has fields that only a loop reads, such as a sequence number
	__u8 two_way;  // F: the end is to measure the replies
	__u8 check;    // the packet checks a tunnel, and is not counted
};

#define NO_PERIOD 7

static __always_inline int has_marking_type(__u8 type, __u8 len)
{
	return (type == TYPE_ALTMARK || type == shared.monitor_type) && len >= ALTMARK_LEN;
}

// is_well_formed is the further test for an option with such a type. hti is its fourth byte of data.
static __always_inline int is_well_formed(__u8 type, __u8 len, __u8 hti)
{
	return type != TYPE_EXPERIMENT || (hti == HTI_MONITOR && len >= MONITOR_LEN) || (!hti && len == ALTMARK_LEN);
}

// decode_option reads the first words of a marking option that has len bytes of data.
static __always_inline void decode_option(const __be32 words[3], __u8 len, struct mark *m)
{
	__u32 word = bpf_ntohl(words[0]);
	*m = (struct mark){.flow = word >> 12, .id = word >> 12, .colour = word >> 11 & 1, .delay = word >> 10 & 1, .period = NO_PERIOD};
	if (len >= MONITOR_LEN && (word & 0xFF) == HTI_MONITOR) {
		__u32 node_word = bpf_ntohl(words[1]);
		m->flow |= (__u64)(node_word >> 12) << 20;
		m->two_way = node_word >> 11 & 1;
		m->period = node_word >> 8 & 7;
		m->extended = bpf_ntohl(words[2]) >> 16 != 0;
	}
}

// read_option reads the marking option that starts at `at`, and has len bytes of data.
static __always_inline void read_option(frame *skb, __u32 at, __u8 len, struct mark *m)
{
	__be32 words[3] = {};
	if (len >= MONITOR_LEN)
		load(skb, at + 2, words, MONITOR_LEN);
	else
		load(skb, at + 2, words, ALTMARK_LEN);
	decode_option(words, len, m);
}

#define TUNNEL_HOP_LIMIT 64

// carrier is what a source adds to each packet of some flows.
struct carrier {
	struct endpoints outer;
	__be32 header[4]; // an options header with the option alone, and with no Next Header, FlowMonID, L or D yet
	__u8 size;        // of that: 8 or 16
	__u8 proto;       // of that
	__u8 wraps;       // it follows an outer header
	__u8 four;        // that is of IPv4
	__u16 port;       // unless this is 0, header is an option of Geneve
};

static __always_inline __u32 growth_of(const struct carrier *c)
{
	return c->size + (!c->wraps ? 0 : c->four ? IP4_LEN : IP6_LEN) + (c->port ? sizeof(struct geneve) : 0);
}

// fill_header completes a carrier's header for one packet.
static __always_inline void fill_header(__be32 header[4], const struct carrier *c, __u8 next, const struct mark *m)
{
	header[0] = c->header[0] | bpf_htonl(next << 24);
	header[1] = c->header[1] | bpf_htonl(m->id << 12 | m->colour << 11 | m->delay << 10);
	header[2] = c->header[2];
	header[3] = c->header[3];
}

// write_mark fills the room that has been made behind the fixed header at `to`. ip is that header as it was.
static __always_inline void write_mark(struct ip6 *to, void *end, const struct ip6 *ip, const struct carrier *c, const struct mark *m)
{
	__be32 header[4], *room = (void *)(to + 1);
	fill_header(header, c, ip->next, m);
	if ((void *)(room + 2) > end)
		return;
	to->payload_len = bpf_htons(bpf_ntohs(ip->payload_len) + c->size);
	to->next = c->proto;
	room[0] = header[0];
	room[1] = header[1];
	if (c->size > 8 && (void *)(room + 4) <= end) {
		room[2] = header[2];
		room[3] = header[3];
	}
}
