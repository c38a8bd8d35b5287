// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// The IPv6 header (RFC 8200).
#pragma once

#include "ipv4.h"

#define IP6_LEN 40
#define MIN_MTU 1280

enum {
	HOP_BY_HOP = 0,
	ICMP4 = 1,
	IPV4 = 4,
	TCP = 6,
	UDP = 17,
	DCCP = 33,
	IPV6 = 41,
	ROUTING = 43,
	FRAGMENT = 44,
	ESP = 50,
	AH = 51,
	ICMP = 58,
	NO_NEXT_HEADER = 59,
	DEST = 60,
	SCTP = 132,
	UDP_LITE = 136,
	ETHERNET_FRAME = 143,
	NOT_SIMPLE = 255, // as the next header of IPv4 that is not plain TCP or UDP
};

struct address {
	__u8 bytes[16];
};

struct endpoints {
	struct address from, to;
};

struct ip6 {
	__be32 flow;
	__be16 payload_len;
	__u8 next;
	__u8 hop_limit;
	__u8 src[16], dst[16];
};

// fields are what a rule matches: the addresses, and then the protocol, the two ports and DSCP.
struct fields {
	__u64 addr[4];
	__u16 value[4];
};

static __always_inline int is_extension(__u8 proto)
{
	return proto == HOP_BY_HOP || proto == DEST || proto == ROUTING || proto == FRAGMENT || proto == AH;
}

// tcp_closes is true of a segment that makes GRO let go of those before it: see option.TCPSegment.
// control is its header's bytes 12 and 13, and len is its length from that header on.
static __always_inline int tcp_closes(const __u8 control[2], __u32 len)
{
	return control[1] & 0x2F || len <= (control[0] >> 4) * 4;
}

static __always_inline int is_ip6(const struct ip6 *ip)
{
	return bpf_ntohl(ip->flow) >> 28 == 6;
}

static __always_inline int is_four(const struct ip6 *ip)
{
	return (ip->flow & bpf_htonl(0xF0000000)) == bpf_htonl(0x40000000);
}

// view_of fills in the struct ip6 that stands for an IPv4 header.
static __always_inline void view_of(struct ip6 *ip, const struct ip4 *h)
{
	ip->flow = bpf_htonl(4 << 28 | h->class << 20);
	ip->payload_len = bpf_htons(bpf_ntohs(h->len) - IP4_LEN);
	ip->next = is_plain4(h) && (h->proto == TCP || h->proto == UDP) ? h->proto : NOT_SIMPLE;
	ip->hop_limit = h->ttl;
	map_address(ip->src, h->src);
	map_address(ip->dst, h->dst);
}

static __always_inline __u32 fixed_len(const struct ip6 *ip)
{
	return is_four(ip) ? IP4_LEN : IP6_LEN;
}

static __always_inline __u32 ip_len(const struct ip6 *ip)
{
	return fixed_len(ip) + bpf_ntohs(ip->payload_len);
}

static __always_inline __u8 class_of(const struct ip6 *ip)
{
	return bpf_ntohl(ip->flow) >> 20;
}

static __always_inline __u8 dscp_of(const struct ip6 *ip)
{
	return class_of(ip) >> 2;
}

static __always_inline int is_multicast(const struct ip6 *ip)
{
	return is_four(ip) ? ip->dst[12] >> 4 == 0xE : ip->dst[0] == 0xFF;
}

static __always_inline __u32 label_of(const struct ip6 *ip)
{
	return bpf_ntohl(ip->flow) & 0xFFFFF;
}

static __always_inline __u64 hash_address(__u64 hash, const __u8 *address)
{
	const __u32 *words = (const __u32 *)address;
	return mix(mix(hash, (__u64)words[0] << 32 | words[1]), (__u64)words[2] << 32 | words[3]);
}

// hash_as_loop is option.HashAddress.
static __always_inline __u64 hash_as_loop(const __u8 *address)
{
	const __u32 *words = (const __u32 *)address;
	__u64 high = (__u64)bpf_ntohl(words[0]) << 32 | bpf_ntohl(words[1]), low = (__u64)bpf_ntohl(words[2]) << 32 | bpf_ntohl(words[3]);
	return (high * MULTIPLIER >> 7 ^ low) * MULTIPLIER;
}

// hash_connection stands for a 5-tuple, and is never 0. It is the hash NH of RFC 4418
// under random keys, so nobody can choose two connections that are taken for one.
static __always_inline __u64 hash_connection(const struct ip6 *ip, __u8 proto, __u32 ports)
{
	const __u32 *words = (const __u32 *)ip->src, *keys = shared.hash_keys;
	__u64 sum = (__u64)(ports + keys[8]) * (proto + keys[9]);
#pragma unroll
	for (int i = 0; i < 8; i += 2)
		sum += (__u64)(words[i] + keys[i]) * (words[i + 1] + keys[i + 1]);
	return mix(sum >> 32, sum) | 1ULL << 63;
}

static __always_inline int on_link6(const __u8 *src, const __u8 *dst)
{
	return (src[0] == 0xFE && (src[1] & 0xC0) == 0x80) || (dst[0] == 0xFE && (dst[1] & 0xC0) == 0x80) || (dst[0] == 0xFF && (dst[1] & 0x0F) <= 2);
}

// is_on_link is true of packets that never cross a router.
static __always_inline int is_on_link(const struct ip6 *ip)
{
	return is_four(ip) ? on_link4(*(const __be32 *)(ip->src + 12), *(const __be32 *)(ip->dst + 12)) : on_link6(ip->src, ip->dst);
}

static __always_inline void aim_lookup(struct bpf_fib_lookup *fib, const struct ip6 *ip, __u32 ifindex)
{
	fib->family = 10; // AF_INET6
	fib->ifindex = ifindex;
	fib->flowinfo = ip->flow & bpf_htonl(0x0FFFFFFF);
	__builtin_memcpy(fib->ipv6_src, ip->src, 16);
	__builtin_memcpy(fib->ipv6_dst, ip->dst, 16);
}

// has_gateway is true when a lookup for the address `to` has found a router as its next hop.
static __always_inline int has_gateway(const struct bpf_fib_lookup *fib, const __u8 *to)
{
	return hash_address(0, (const __u8 *)fib->ipv6_dst) != hash_address(0, to);
}

// No network has this address, so only a default route leads to it.
static const struct address nowhere __attribute__((aligned(4))) = {{0x30}};
