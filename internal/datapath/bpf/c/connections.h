// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// What became of each connection's last packets. The programs keep this only
// while the route lookup is in doubt: see route.h.
#pragma once

#include "layout/packet.h"
#include "links.h"

#define MEMORY (60 * SECOND) // how long the node stays wary after a surprise
#define SENDER_SLOTS 4096

enum fate {
	FATE_UNKNOWN,
	FATE_ONWARD,    // a marked packet went on through the core
	FATE_DELIVERED, // a marked packet was delivered here
	FATE_LEFT,      // a marked packet left the domain
	FATE_ENDING,    // its packets are unmarked as they arrive
	FATE_ERRATIC,   // one of those went on through the core, so none is unmarked early again
};

struct connection {
	__u64 awaited;    // since when unmarked packets have not been seen again, or 0
	__u32 generation; // of the rules, when it was first seen
	__u32 predicted;  // the lookup's interface, then
	__u32 left_by;    // the interface of FATE_LEFT
	__u8 fate;
	__u8 predicted_end;
};

// By a hash of the addresses, the protocol and the ports, as a packet arrives.
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 32768);
	__type(key, __u64);
	__type(value, struct connection);
} connections SEC(".maps");

// The key of each sender's last connection, by which a packet is known after destination NAT.
struct sender {
	__u64 hash, connection;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, SENDER_SLOTS);
	__type(key, __u32);
	__type(value, struct sender);
} senders SEC(".maps");

// 1 + the flow of the last fragment that kept its mark on this CPU.
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} fragments SEC(".maps");

static __always_inline __u64 *last_fragment(void)
{
	__u32 zero = 0;
	return bpf_map_lookup_elem(&fragments, &zero);
}

static __always_inline struct sender identify(frame *skb, const struct packet *p)
{
	__be16 ports[2];
	read_ports(skb, p, ports);
	__u64 from = hash_address((__u64)p->proto << 16 | ports[0], p->ip.src);
	return (struct sender){mix(from, label_of(&p->ip)), mix(hash_address(from, p->ip.dst), ports[1])};
}

static __always_inline struct sender *slot_of(const struct sender *s)
{
	__u32 slot = s->hash % SENDER_SLOTS;
	return bpf_map_lookup_elem(&senders, &slot);
}

// extend makes one of shared's deadlines MEMORY from now. Every CPU reads them, so small gains are not written.
static __always_inline void extend(__u64 *until, __u64 now)
{
	if (*until < now + MEMORY - SECOND)
		*until = now + MEMORY;
}

// holds reports whether one of shared's deadlines is still ahead, and clears it otherwise.
static __always_inline int holds(__u64 *until, __u64 now)
{
	if (*until && *until < now)
		*until = 0;
	return *until != 0;
}

// note_wrong_end deals with a packet that has lost its mark, and leaves by a core interface.
static __always_inline void note_wrong_end(__u32 ifindex, __u64 now)
{
	report(EVENT_WRONGLY_ENDED, ifindex);
	extend(&shared.doubt_until, now);
}
