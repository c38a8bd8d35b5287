// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// What each interface is to the programs, and what they tell the agent about one.
#pragma once

#include "shared.h"

// An interface is in one of the first LINK_PROBES slots from its index on.
enum link_table { LINK_PROBES = 16, LINK_TABLE_SHIFT = 20, LINK_TABLE_FOUR = 1 << 30 };

// The bits of a link's flags from LINK_TABLE_SHIFT up number its table of local routes. That number has LINK_TABLE_FOUR for IPv4's.
enum link_flag {
	LINK_CORE = 1,         // a packet that leaves by it stays in the domain
	LINK_EDGE = 2,
	LINK_STACKED = 4,      // it is not configured, but lies on a core interface
	LINK_INWARD = 8,       // a packet that comes from it has passed core_ingress
	LINK_ENDS = 16,        // a program on its egress counts and unmarks
	LINK_FORWARDS = 32,    // the sysctls let its packets be forwarded
	LINK_DISABLED = 64,    // the sysctls have IPv6 drop its packets
	LINK_PORT = 128,       // its unicast frames pass core_ingress again, on its bridge or bond
	LINK_ENCLOSED = 256,   // whatever it bridges leaves by a configured interface
	LINK_ECHOES = 512,     // its frames pass a core interface untagged too, so multicast and exits are counted there
	LINK_REQUEUES = 1024,  // a packet that comes from it to a core interface has been there before
	LINK_BARE = 2048,      // it has no Ethernet headers
};

__noinline __u32 flags_of(__u32 ifindex)
{
	for (__u32 i = 0; i < LINK_PROBES; i++) {
		__u64 slot = *(volatile __u64 *)&shared.links[bounded(ifindex + i, LINK_SLOTS)];
		if ((__u32)slot == ifindex)
			return slot >> 32;
	}
	return 0;
}

// stays_inside is true when a packet that comes by one interface and leaves by the other is in transit.
static __always_inline int stays_inside(__u32 in, __u32 out)
{
	return out & LINK_CORE || in & out & LINK_STACKED;
}

// An event is something that the agent must know of, and that belongs to no one flow.
enum event_kind {
	EVENT_STRANGER = 1,  // a marked packet came by this interface, which is neither core nor edge
	EVENT_PASSED_OVER,   // a marked frame on this interface was for a station that the agent does not watch
	EVENT_WRONGLY_ENDED, // a packet that was counted as ending here went on by this core interface
	EVENT_VANISHED,      // packets from this interface were counted as ending here, and went nowhere
	EVENT_NEEDS_HOOK,    // marked packets may leave by this interface, which has no program
};

struct event {
	__u32 kind, ifindex;
};

// The agent takes each event out as it reads it.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 1024);
	__type(key, struct event);
	__type(value, __u8);
} events SEC(".maps");

__noinline int report(__u32 kind, __u32 ifindex)
{
	struct event e = {kind, ifindex};
	__u8 seen = 1;
	if (!bpf_map_lookup_elem(&events, &e)) // a lookup takes no lock
		bpf_map_update_elem(&events, &e, &seen, BPF_ANY);
	return 0;
}
