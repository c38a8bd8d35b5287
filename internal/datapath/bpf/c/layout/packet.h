// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// Reading a packet: the header walk, and what the programs ask of its result.
#pragma once

#include "options.h"

#define MAX_HEADERS 8
#define MAX_CHAIN 1024
#define MAX_TLVS 16
#define JUMBO_LEN 8

// Offsets count from the start of the frame.
struct packet {
	struct ip6 ip;
	__u32 start;  // the fixed header
	__u32 upper;  // the upper layer
	__u16 option; // the first marking option, or 0
	__u16 holder; // the header that holds it
	__u8 problem; // 1 + an enum stat, or 0
	__u8 proto;
	__u8 holder_proto, holder_next, holder_words, option_len;
	__u8 has_auth, fragment, later_fragment, segments_left;
	__u8 disarm;   // set by the caller: the walk gives each marking option another type
	__u16 routing; // the Routing header, or 0
	__u16 inner;   // the packet within, if the option is Geneve's; holder_proto and holder_next then stand for its scope and payload
};

// The walk's functions are global so that the verifier checks each one once.

#ifdef COPIED_FRAMES
#define ignore_option(skb, at) // nothing changes a copy
#else
__noinline int ignore_option(struct __sk_buff *skb, __u32 at)
{
	__u8 word[2] = {}; // the checksum helpers work on whole words
	bpf_skb_load_bytes(skb, at & ~1, word, 2);
	__u8 changed[2] = {at & 1 ? word[0] : TYPE_IGNORED, at & 1 ? TYPE_IGNORED : word[1]};
	return bpf_skb_store_bytes(skb, at & ~1, changed, 2, BPF_F_RECOMPUTE_CSUM);
}
#endif

// scan reads the options of the header from p->upper to end.
__noinline int scan(frame *skb, struct packet *p, __u32 end)
{
	if (!p || is_missing(skb))
		return 0;
	__u32 at = p->upper + 2;
	for (int i = 0; i < MAX_TLVS && at < end; i++) {
		__u8 tlv[2] = {};
		if (at + 1 < end ? fetch(skb, at, tlv, 2) : fetch(skb, at, tlv, 1))
			return 1 + STAT_MALFORMED;
		__u32 size = tlv[0] ? 2 + tlv[1] : 1;
		if (at + size > end)
			return 1 + STAT_MALFORMED;
		if (tlv[0] == TYPE_JUMBO)
			return 1 + STAT_JUMBOGRAM;
		__u8 hti = 0;
		if (tlv[0] && has_marking_type(tlv[0], tlv[1]) && !fetch(skb, at + 5, &hti, 1) && is_well_formed(tlv[0], tlv[1], hti)) {
			if (p->disarm) {
				ignore_option(skb, at);
			} else if (!p->option) {
				p->option = at;
				p->option_len = tlv[1];
			}
		}
		at += size;
	}
	return at < end ? 1 + STAT_LONG_CHAIN : 0;
}

// is_jumbo_header is true of the first bytes of a header with only the Jumbo Payload option.
static __always_inline int is_jumbo_header(const __u8 h[4])
{
	return !h[1] && h[2] == TYPE_JUMBO && h[3] == 4;
}

// step moves past one extension header. sealed is set once options count as payload.
__noinline int step(frame *skb, struct packet *p, __u32 limit, __u32 sealed)
{
	__u8 h[4] __attribute__((aligned(4)));
	if (!p || is_missing(skb))
		return 0;
	// GRO may put its jumbo header before those that the segments had; see big.h.
	__u32 at = p->upper, first = p->start + IP6_LEN, is_big = !p->ip.payload_len;
	if (at + 8 > limit || (p->proto == HOP_BY_HOP && at > first + is_big * JUMBO_LEN) || load(skb, at, h, 4))
		return 1 + STAT_MALFORMED;
	if (is_big && at == first && p->proto == HOP_BY_HOP && is_jumbo_header(h) && is_extension(h[0])) {
		p->upper = at + JUMBO_LEN;
		p->proto = h[0];
		return 0;
	}
	__u32 size = (h[1] + 1) * 8;
	if (p->proto == FRAGMENT) {
		size = 8;
		p->fragment = 1;
		p->later_fragment = h[2] || h[3] >> 3;
	} else if (p->proto == AH) {
		size = (h[1] + 2) * 4;
		p->has_auth = 1;
	}
	if (at + size - p->start > MAX_CHAIN)
		return 1 + STAT_LONG_CHAIN;
	if (at + size > limit)
		return 1 + STAT_MALFORMED;
	if (p->proto == ROUTING) {
		p->segments_left = h[3];
		p->routing = at;
	} else if (!sealed) {
		// Nearly every header that the agent sees is one that a source has made.
		int problem = 0;
		if (h[2] == TYPE_ALTMARK && h[3] == ALTMARK_LEN && size == 8 && !p->option && !p->disarm) {
			p->option = at + 2;
			p->option_len = ALTMARK_LEN;
		} else {
			problem = scan(skb, p, at + size);
		}
		if (p->option > at) {
			p->holder = at;
			p->holder_proto = p->proto;
			p->holder_next = h[0];
			p->holder_words = h[1];
		}
		if (problem)
			return problem;
	}
	p->upper = at + size;
	p->proto = h[0];
	return 0;
}

__noinline int parse_six(frame *skb, struct packet *p, __u32 start)
{
	if (!p || is_missing(skb))
		return 0;
	if (load(skb, start, &p->ip, IP6_LEN) || !is_ip6(&p->ip)) {
		p->problem = 1 + STAT_MALFORMED;
		return 0;
	}
	p->start = start;
	p->upper = start + IP6_LEN;
	p->proto = p->ip.next;
	// An aggregate over 64 KB has no length. It may be marked, if GRO has made it of marked packets.
	int is_big = !p->ip.payload_len && skb->gso_size;
	if (!p->ip.payload_len && ((p->proto == HOP_BY_HOP && !is_big) || p->proto == TCP || p->proto == UDP)) {
		p->problem = 1 + STAT_JUMBOGRAM;
		return 0;
	}
	__u32 limit = p->upper + bpf_ntohs(p->ip.payload_len), sealed = 0;
	if (limit > skb->len || is_big)
		limit = skb->len;
	// Linux 6.1 refuses the loop that the compiler would make of this.
#pragma unroll
	for (int i = 0; i <= MAX_HEADERS; i++) {
		if (!is_extension(p->proto) || p->later_fragment)
			return 0;
		if (i == MAX_HEADERS) {
			p->problem = 1 + STAT_LONG_CHAIN;
			return 0;
		}
		if (p->proto == FRAGMENT || p->proto == AH)
			sealed = 1;
		if ((p->problem = step(skb, p, limit, sealed)))
			return 0;
	}
	return 0;
}

static __always_inline int is_marked(const struct packet *p)
{
	return p->option != 0;
}

#ifdef COPIED_FRAMES
#define parse parse_six // a Geneve tunnel ends only where it is addressed to, so nothing need watch it
#else

__noinline int parse_four(struct __sk_buff *skb, struct packet *p, __u32 start)
{
	struct ip4 h;
	if (!p)
		return 0;
	if (load(skb, start, &h, IP4_LEN) || h.version_and_words < 0x45 || h.version_and_words > 0x4F)
		return p->problem = 1 + STAT_MALFORMED;
	view_of(&p->ip, &h);
	__u32 size = (h.version_and_words & 0x0F) * 4;
	p->start = start;
	p->upper = start + size;
	p->proto = h.proto;
	p->fragment = (h.fragment & bpf_htons(MORE_FRAGMENTS | FRAGMENT_OFFSET)) != 0;
	p->later_fragment = (h.fragment & bpf_htons(FRAGMENT_OFFSET)) != 0;
	if (bpf_ntohs(h.len) < size || p->upper > skb->len)
		p->problem = 1 + (h.len ? STAT_MALFORMED : STAT_JUMBOGRAM);
	return 0;
}

// find_geneve is option.Packet.FindGeneve, for a datagram to the tunnel's port.
__noinline int find_geneve(struct __sk_buff *skb, struct packet *p)
{
	struct {
		struct geneve g;
		__be16 class;
		__u8 type, words;
	} h;
	if (!p || load(skb, p->upper, &h, sizeof(h)))
		return 0;
	__u32 inner = p->upper + sizeof(h) + 4 * h.words;
	if (h.g.words != 1 + h.words || h.g.flags || h.g.network || (h.g.ethertype != ETHERTYPE_IP4 && h.g.ethertype != ETHERTYPE_IP6) ||
	    h.class != bpf_htons(GENEVE_CLASS) || (h.type != GENEVE_HOP_BY_HOP && h.type != GENEVE_END_TO_END) || !h.words || h.words > 31 ||
	    inner > skb->len || inner > p->start + ip_len(&p->ip))
		return 0;
	p->option = p->upper + sizeof(h) - 2;
	p->option_len = 4 * h.words;
	p->holder_proto = h.type == GENEVE_HOP_BY_HOP ? HOP_BY_HOP : DEST;
	p->holder_next = h.g.ethertype == ETHERTYPE_IP4 ? IPV4 : IPV6;
	p->inner = inner;
	return 0;
}

// is_to_tunnel is true of a whole datagram to the tunnel's port, with no extension header.
static __always_inline int is_to_tunnel(struct __sk_buff *skb, const struct packet *p)
{
	__u32 ports;
	return p->proto == UDP && (p->ip.next == UDP || (is_four(&p->ip) && !p->fragment)) && !p->problem && !load(skb, p->upper, &ports, 4) &&
	       (bpf_ntohl(ports) & 0xFFFF) == shared.tunnel_port;
}

// parse fills p, which starts as zeros, from the IP packet at start: after a link's header, or quoted in an error.
static __always_inline void parse(struct __sk_buff *skb, struct packet *p, __u32 start)
{
	if (skb->protocol == ETHERTYPE_IP4)
		parse_four(skb, p, start);
	else
		parse_six(skb, p, start);
	if (is_to_tunnel(skb, p))
		find_geneve(skb, p);
}

#endif

static __always_inline int in_geneve(const struct packet *p)
{
	return p->inner != 0;
}

// inner_of returns where a packet within this one would start.
static __always_inline __u32 inner_of(const struct packet *p)
{
	return p->inner ?: p->upper;
}

// holds_packet is true when an IP packet follows the option's header.
static __always_inline int holds_packet(const struct packet *p)
{
	return p->holder_next == IPV6 || p->holder_next == IPV4;
}

// ends_as_check is true of an echo by which an agent checks a path, and of its answer: see option.CheckMagic.
__noinline int ends_as_check(frame *skb, struct packet *p)
{
	enum { CHECK_LEN = 24 };
	__be32 magic[2];
	if (!p || is_missing(skb) || p->problem || p->fragment)
		return 0;
	__u32 end = p->start + ip_len(&p->ip);
	return end >= p->upper + 8 + CHECK_LEN && !fetch(skb, end - CHECK_LEN, magic, sizeof(magic)) && magic[0] == bpf_htonl(0x616C746D) && magic[1] == bpf_htonl(0x61726B3F);
}

static __always_inline void read_mark(frame *skb, const struct packet *p, struct mark *m)
{
	read_option(skb, p->option, p->option_len, m);
	if (!m->id)
		m->check = ends_as_check(skb, (struct packet *)p);
}

// is_simple is true of TCP or UDP with no extension header.
static __always_inline int is_simple(const struct packet *p)
{
	return p->ip.next == TCP || p->ip.next == UDP;
}

// is_for_every_hop is true when the mark is meant for every node on the way.
static __always_inline int is_for_every_hop(const struct packet *p)
{
	return p->holder_proto == HOP_BY_HOP;
}

// is_for_segments is true when the mark is meant for each segment's endpoint.
static __always_inline int is_for_segments(const struct packet *p)
{
	return p->holder_next == ROUTING;
}

// is_encapsulation is true of a packet whose payload is another packet.
static __always_inline int is_encapsulation(const struct packet *p)
{
	return p->proto == IPV6 || p->proto == IPV4 || p->proto == ETHERNET_FRAME;
}

// read_ports gives the source and the destination port, or zeros. Routing does not see those of a fragment.
static __always_inline void read_ports(frame *skb, const struct packet *p, __be16 ports[2])
{
	__u32 both = 0;
	if (!p->fragment && !p->problem && (p->proto == TCP || p->proto == UDP || p->proto == SCTP || p->proto == DCCP || p->proto == UDP_LITE))
		load(skb, p->upper, &both, 4);
	__builtin_memcpy(ports, &both, 4);
}

// jumbo_len is the length of an aggregate's jumbo header, which no segment has, or 0.
static __always_inline __u32 jumbo_len(frame *skb, const struct packet *p)
{
	__u8 h[4];
	return !p->ip.payload_len && p->ip.next == HOP_BY_HOP && !fetch(skb, p->start + IP6_LEN, h, sizeof(h)) && is_jumbo_header(h) ? JUMBO_LEN : 0;
}

// wire is a packet's size as the link carries it: an aggregate counts as its segments.
struct wire {
	__u32 packets, octets;
	__u32 longest; // no segment is longer
};

static __always_inline void measure(frame *skb, const struct packet *p, struct wire *w)
{
	w->packets = 1;
	w->octets = w->longest = ip_len(&p->ip);
	if (!skb->gso_size)
		return;
	__u32 start = p->start + jumbo_len(skb, p);
	if (!p->ip.payload_len)
		w->octets = skb->len - start;
	__u32 at = inner_of(p);
	__u8 proto = in_geneve(p) ? p->holder_next : p->proto, words = 0;
	if (proto == IPV6 && !fetch(skb, at + offsetof(struct ip6, next), &proto, 1))
		at += IP6_LEN;
	else if (proto == IPV4 && !fetch(skb, at + offsetof(struct ip4, proto), &proto, 1))
		at += IP4_LEN; // no aggregate has options
	if (proto == TCP)
		fetch(skb, at + 12, &words, 1);
	__u32 headers = at - start + (proto == TCP ? (words >> 4) * 4 : 8);
	w->packets = skb->gso_segs ?: (w->octets - headers + skb->gso_size - 1) / skb->gso_size;
	w->octets += (w->packets - 1) * headers;
	// A tunnel over UDP has up to this many more bytes of headers in each segment.
	w->longest = headers + skb->gso_size + (proto == TCP ? 0 : 128);
}

#ifndef COPIED_FRAMES

// is_plain lets nearly all traffic go by after one look: it cannot be marked, nor quote a marked packet.
static __always_inline int is_plain(struct __sk_buff *skb, __u32 start)
{
	void *at = (void *)(long)skb->data + bounded(start, 256), *end = (void *)(long)skb->data_end;
	if (skb->protocol == ETHERTYPE_IP6) {
		struct ip6 *ip = at;
		if (at + IP6_LEN > end)
			return 0;
		return ip->next == TCP || (ip->next == UDP && at + IP6_LEN + 4 <= end && *(__be16 *)(at + IP6_LEN + 2) != bpf_htons(shared.tunnel_port));
	}
	if (skb->protocol != ETHERTYPE_IP4)
		return 1;
	struct ip4 *ip = at;
	return at + IP4_LEN + 4 <= end && is_plain4(ip) && (ip->proto == TCP || (ip->proto == UDP && *(__be16 *)(at + IP4_LEN + 2) != bpf_htons(shared.tunnel_port)));
}

// is_alone is true when the option has the first extension header to itself.
static __always_inline int is_alone(struct __sk_buff *skb, const struct packet *p)
{
	__u32 rest = (p->holder_words + 1) * 8 - 4 - p->option_len;
	__u8 after[2] = {1, rest - 2};
	return p->option == p->start + IP6_LEN + jumbo_len(skb, p) + 2 && !p->has_auth && !p->problem && !in_geneve(p) &&
	       !(rest && bpf_skb_load_bytes(skb, p->option + 2 + p->option_len, after, 2)) &&
	       after[0] == 1 && after[1] == (__u8)(rest - 2);
}

// closes_burst is for a simple packet.
static __always_inline int closes_burst(struct __sk_buff *skb, const struct packet *p)
{
	__u8 control[4] __attribute__((aligned(4)));
	return p->proto != TCP || load(skb, p->upper + 12, control, 4) || tcp_closes(control, bpf_ntohs(p->ip.payload_len));
}

static __always_inline void set_fields(struct fields *f, const struct ip6 *ip, __u8 proto, const __be16 ports[2])
{
	__builtin_memcpy(f->addr, __builtin_assume_aligned(ip->src, 4), sizeof(f->addr));
	f->value[0] = proto + (is_four(ip) ? VERSION4 : 0);
	f->value[1] = bpf_ntohs(ports[0]);
	f->value[2] = bpf_ntohs(ports[1]);
	f->value[3] = dscp_of(ip);
}

static __always_inline void read_fields(struct __sk_buff *skb, const struct packet *p, struct fields *f)
{
	__be16 ports[2];
	read_ports(skb, p, ports);
	set_fields(f, &p->ip, p->proto, ports);
}

// read_plain_fields is read_fields for a packet that is_plain. It returns whether that is IP.
static __always_inline int read_plain_fields(struct __sk_buff *skb, __u32 start, struct fields *f)
{
	if (skb->protocol == ETHERTYPE_IP4) {
		struct {
			struct ip4 ip;
			__be16 ports[2];
		} h;
		if (load(skb, start, &h, sizeof(h)))
			return 0;
		*f = (struct fields){.value = {VERSION4 + h.ip.proto, bpf_ntohs(h.ports[0]), bpf_ntohs(h.ports[1]), h.ip.class >> 2}};
		map_address(&f->addr[0], h.ip.src);
		map_address(&f->addr[2], h.ip.dst);
		return 1;
	}
	struct {
		struct ip6 ip;
		__be16 ports[2];
	} h;
	if (skb->protocol != ETHERTYPE_IP6 || load(skb, start, &h, sizeof(h)))
		return 0;
	set_fields(f, &h.ip, h.ip.next, h.ports);
	return 1;
}

// read_carried_addresses gives f the addresses that SRv6 hides: an inner packet's, or else the last segment. It returns whether there are any.
static __always_inline int read_carried_addresses(struct __sk_buff *skb, const struct packet *p, struct fields *f)
{
	enum { LAST_SEGMENT = 8 };
	if (!p->routing)
		return 0;
	if (p->proto == IPV6)
		return !fetch(skb, p->upper + offsetof(struct ip6, src), f->addr, sizeof(f->addr));
	return !fetch(skb, p->routing + LAST_SEGMENT, &f->addr[2], sizeof(struct address));
}

static __always_inline int is_icmp(const struct packet *p)
{
	return p->proto == (is_four(&p->ip) ? ICMP4 : ICMP);
}

// quotes_marked is true of an ICMP error about a marked packet. One of IPv4 may quote no more than the ports.
__noinline int quotes_marked(struct __sk_buff *skb, struct packet *p)
{
	struct packet quote = {};
	__u8 type;
	if (!p || !is_icmp(p) || p->problem || p->later_fragment || bpf_skb_load_bytes(skb, p->upper, &type, 1) ||
	    (is_four(&p->ip) ? type != 3 && type != 11 && type != 12 : type < 1 || type > 4))
		return 0;
	parse(skb, &quote, p->upper + 8);
	return is_four(&p->ip) ? is_to_tunnel(skb, &quote) : is_marked(&quote);
}

// is_control is true of the traffic that keeps links, routing, clocks, reports and checks working.
__noinline int is_control(struct __sk_buff *skb, struct packet *p)
{
	__u8 b[4] __attribute__((aligned(4)));
	if (!p || is_on_link(&p->ip))
		return 1;
	int four = is_four(&p->ip);
	if (four && is_control_proto4(p->proto))
		return 1;
	if (p->problem || p->later_fragment || load(skb, p->upper, b, 4))
		return 0;
	if (is_icmp(p))
		return (four ? b[0] != 8 && b[0] != 0 : b[0] != 128 && b[0] != 129) || ends_as_check(skb, p);
	__u16 from = b[0] << 8 | b[1], to = b[2] << 8 | b[3];
	if ((is_marked(p) || (p->proto == UDP && from == shared.tunnel_port)) && ends_as_check(skb, p))
		return 1;
	return (p->proto == TCP || p->proto == UDP) &&
	       (is_exempt(p->ip.src, from) || is_exempt(p->ip.dst, to) || (four && (is_control_port4(from) || is_control_port4(to))));
}

#endif
