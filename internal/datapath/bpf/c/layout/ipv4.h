// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// The IPv4 header (RFC 791). The programs hold one as a struct ip6 with the version 4, and mapped addresses.
#pragma once

#include "link.h"

#define IP4_LEN 20
#define MIN_MTU4 576
#define DONT_FRAGMENT 0x4000
#define MORE_FRAGMENTS 0x2000
#define FRAGMENT_OFFSET 0x1FFF
#define VERSION4 256 // acl.Version4

struct ip4 {
	__u8 version_and_words, class;
	__be16 len, id, fragment;
	__u8 ttl, proto;
	__be16 check;
	__be32 src, dst;
} __attribute__((aligned(4)));

// is_plain4 is true of a header with no options, on a packet that is no fragment.
static __always_inline int is_plain4(const struct ip4 *h)
{
	return h->version_and_words == 0x45 && !(h->fragment & bpf_htons(MORE_FRAGMENTS | FRAGMENT_OFFSET));
}

static __always_inline void map_address(void *to, __be32 address)
{
	__be32 *words = to;
	words[0] = words[1] = 0;
	words[2] = bpf_htonl(0xFFFF);
	words[3] = address;
}

// on_link4 is option.IP.OnLink.
static __always_inline int on_link4(__be32 from, __be32 to)
{
	__u32 src = bpf_ntohl(from), dst = bpf_ntohl(to), first = src >> 24;
	return !first || first == 127 || first >= 0xE0 || src >> 16 == 0xA9FE || dst >> 16 == 0xA9FE || dst >> 24 == 127 || dst >> 8 == 0xE00000 || dst == ~0U;
}

// These are the twins of option's controlProtos4 and controlPorts4.
static __always_inline int is_control_proto4(__u8 proto)
{
	return proto == 2 || proto == 88 || proto == 89 || proto == 103 || proto == 112;
}

__noinline int is_control_port4(__u32 port)
{
	return port == 67 || port == 68 || port == 179 || port == 520 || port == 646 || port == 3784 || port == 3785 || port == 4784 || port == 6696;
}

// sum_of adds up size bytes, a constant multiple of 4.
static __always_inline __u64 sum_of(const void *bytes, const __u32 size)
{
	__u64 sum = 0;
#pragma unroll
	for (__u32 i = 0; i < size; i += 4) {
		__u32 word;
		__builtin_memcpy(&word, __builtin_assume_aligned(bytes + i, 4), 4);
		sum += word;
	}
	return sum;
}

// checksum_of turns a sum of words, as they lie in memory, into a checksum that is never 0.
static __always_inline __u16 checksum_of(__u64 sum)
{
	return 0xFFFF - sum % 0xFFFF;
}
