// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// A frame's bytes, and its link header.
#pragma once

#include "../shared.h"

// Each kind of link header is named by its length, which is where the IP packet starts.
enum link_header { NO_HEADER = 0, ETHERNET = 14 };

#define ETHERTYPE_IP4 bpf_htons(0x0800)
#define ETHERTYPE_IP6 bpf_htons(0x86DD)

struct ethernet {
	__u8 to[6], from[6];
	__be16 ethertype;
};

#ifdef COPIED_FRAMES

// The programs on netfilter's hooks cannot read a packet in place, so they read a copy of its headers.
#define COPY_LEN 1152

typedef struct copy {
	__u32 len, gso_size, gso_segs; // of the whole packet
	__u32 copied;
	__u8 bytes[2048 + 64];
} frame;

static __always_inline long fetch(frame *f, __u32 at, void *to, const __u32 size)
{
	if (at >= COPY_LEN || at + size > f->copied)
		return -1;
	__builtin_memcpy(to, f->bytes + bounded(at, 2048), size);
	return 0;
}

#define load fetch

// A global function must check a pointer to memory, but not one to its context.
#define is_missing(f) (!(f))

#else

typedef struct __sk_buff frame;

#define fetch bpf_skb_load_bytes
#define is_missing(f) 0

// load is fetch without the call, where the bytes are in the
// linear part. size is a constant, and to is aligned for it.
static __always_inline long load(struct __sk_buff *skb, __u32 at, void *to, const __u32 size)
{
	void *from = (void *)(long)skb->data + bounded(at, 2048);
	if (at >= 2048 || from + size > (void *)(long)skb->data_end)
		return fetch(skb, at, to, size);
#pragma unroll
	for (__u32 i = 0; i < size / 4; i++)
		((__u32 *)to)[i] = ((__u32 *)from)[i];
	return 0;
}

// is_tagged is true of a frame that belongs to a VLAN interface. A tag with
// VLAN 0 holds only a priority, and the frame is this interface's.
static __always_inline int is_tagged(struct __sk_buff *skb)
{
	return skb->vlan_present && skb->vlan_tci & 0xFFF;
}

// station says whom a frame is for: a VLAN, or else a MAC address.
struct station {
	__u16 vlan;
	__u8 mac[6];
};

static __always_inline void read_station(struct __sk_buff *skb, struct station *s)
{
	if (is_tagged(skb))
		s->vlan = skb->vlan_tci & 0xFFF;
	else
		fetch(skb, offsetof(struct ethernet, to), s->mac, sizeof(s->mac));
}

static __always_inline __u64 number_of_mac(const __u8 *mac)
{
	const __u16 *words = (const __u16 *)mac;
	return (__u64)bpf_ntohs(words[0]) << 32 | (__u64)bpf_ntohs(words[1]) << 16 | bpf_ntohs(words[2]);
}

#define BROADCAST 0xFFFFFFFFFFFF

// next_hop_of returns a number for the neighbour that an Ethernet frame is sent to.
static __always_inline __u64 next_hop_of(struct __sk_buff *skb)
{
	__u32 words[2] = {};
	load(skb, offsetof(struct ethernet, to), words, 8);
	return number_of_mac((__u8 *)words);
}

#endif
