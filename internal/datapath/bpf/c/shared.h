// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// What the programs share with each other and with the agent.
#pragma once

#include <linux/bpf.h>
#include <linux/if_packet.h>
#include <linux/pkt_cls.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define NEXT TC_ACT_UNSPEC // on to the operator's own filters
#define TO_LOOP -2         // not a verdict yet

#define MAX_QUEUES 16 // the first sockets: one for each pipe
#define MAX_SOCKETS 256
#define LINK_SLOTS 2048
#define MAX_RULES 64
#define BATCH 64
#define FRAME_ROOM 1792 // the bytes of a packet that one UMEM frame holds
#define PATH_SLOTS 4096
#define SECOND 1000000000ULL

// A loop sends no KIND_COPY on: its original has gone ahead, unmarked. A KIND_CUT passes the loop by.
// A KIND_CHECK asks whether a tunnel ends here, and gets an answer instead.
enum kind { KIND_SOURCE = 1, KIND_END, KIND_STRIP, KIND_ERROR, KIND_COPY, KIND_CUT, KIND_CHECK };

enum offload { OFFLOAD_NEVER, OFFLOAD_AUTO, OFFLOAD_ALWAYS };

enum flag {
	FLAG_EGRESS = 1,  // it goes back to the interface's egress, not its ingress
	FLAG_LOCAL = 2,   // it is addressed to this node
	FLAG_CLEAN = 4,   // the loop took the option out: no program will steer it again
	FLAG_REROUTE = 8, // it has an outer header, and needs a next hop of its own
	FLAG_DIRECT = 16, // XDP has routed it, and lowered its hop limit
	FLAG_PASSING = 32, // an error that goes on through the core: the loop only reads it
	FLAG_VOUCHED = 32, // on any other kind: its checksum may be unfinished, and the pipe will not finish it
	FLAG_CHECK = 64,   // it ends here by a prediction, which is checked when it returns
	FLAG_NEW = 128,    // its connection has not been handed to the kernel
};

// Values of skb->tc_index, which carries a word from one program to the next.
// An operator's tc filter can erase it in between, so no count depends on it.
enum tag {
	TAG_STEERED = 0xA170, // on its way into a pipe
	TAG_RETURNED,         // back from a loop, which left an option or a quote in it
	TAG_UNMARKED,         // back from a loop, with FLAG_CHECK
	TAG_COPIED,           // a copy for a loop to look at
	TAG_MARKED,           // marked in the kernel, and on its way back from the gate
	TAG_PASSED,           // back from the gate as it was, or from a source's loop
	TAG_DIVERTED,         // on its way to the gate, from the interface in cb[0]
	TAG_ENDED,            // counted as ending here, and now on its way through the node
};

enum stat {
	STAT_JUMBO,
	STAT_JUMBOGRAM,
	STAT_MALFORMED,
	STAT_LONG_CHAIN,
	STAT_ALREADY_MARKED,
	STAT_OVERLOAD,
	STAT_STALLED,
	STAT_FRAGILE,
	STAT_BLOCKED,
	STAT_MARKED,
	STAT_UNMATCHED,
	STAT_TRANSIT,
	STAT_ENDED,
	STAT_LEFT_ON,
	STAT_FOREIGN,
	STAT_UNTRACKED,
	STAT_DROPPED,
	STAT_COUNT,
};

// meta goes before each frame that crosses a socket. It poses as an Ethernet
// header and the start of an IP one, because the helper that removes it accepts
// nothing else. Its ethertype is the packet's, which the kernel keeps from there on.
struct meta {
	__u64 time;  // CLOCK_MONOTONIC; downstream only
	__u32 claim; // socket.claimed before this packet
	__be16 ethertype;
	__u8 kind;
	__u8 flags;
	__u32 ifindex;
	__u8 next_header; // 59, so that GRO leaves it alone
	__u8 queue;
	__u8 stamp; // 1 + the entry of socket.stamps that takes the time of its return; 0 for none
	__u8 segments; // the packets that have this claim, or 0 if they are too many
	__u32 mark;
	__u32 priority;
	__u64 connection; // a hash, or 0 if the kernel takes no packets of its kind
};

// socket tells the programs whether a socket can take a packet. Each writer
// has a cache line of its own.
struct socket {
	// The loop writes these.
	__u64 lease;  // the loop counts as hung after this instant
	__u32 credit; // claimed may rise to this
	__u32 ifindex;
	__u8 pad0[48];
	// The programs write these.
	__u32 claimed; // frames, ever
	__u32 arrived; // the newest claim that has left the pipe
	__u32 newest;  // the newest claim
	__u8 pad1[52];
	// The programs write these on the loop's CPU.
	__u64 stamps[BATCH];
	__u32 returned; // the claim of the last packet that came back
	__u8 pad2[60];
};

// rule is one match of the programs' prefilter. The ranges are in host order.
struct rule {
	__u64 addr[4], mask[4]; // source, then destination, as on the wire
	__u16 lo[4], hi[4];     // protocol, source port, destination port, DSCP
};

// link is a slot of the table of interfaces. The agent writes it in one step.
struct link {
	__u32 ifindex;
	__u32 flags;
};

struct shared {
	struct socket sockets[MAX_SOCKETS];
	__s64 base; // UTC less CLOCK_MONOTONIC
	__u64 read_delay;
	__u32 period_ms;
	__u32 queues;
	__u32 max_len;   // the longest IPv6 packet that a socket takes
	__u32 pipe_room; // frames that may wait in a pipe
	__u32 monitor_type;
	__u32 invert;
	__u32 drop_foreign;
	__u32 has_expected;
	__u32 has_ordered; // a source flow needs all its packets on one queue
	__u32 max_growth;
	__u32 entries; // in the flows map
	__u32 seen[5]; // by P: a packet had this period
	__u32 rule_count;
	__u32 tunnel_port;
	__u32 has_allowed; // tunnel.allow is not empty
	__u32 has_bare;    // some interface has no Ethernet headers
	__u32 divert_to; // the first pipe, while there are flows to steer

	// The kernel's own path.
	__u32 offload;         // an enum offload
	__u32 offload_room;    // it adds flows while there are fewer entries than this
	__u32 flow_generation; // of the connections that belong to a flow
	__u32 rest_generation; // of those that belong to none
	__u32 bucket_mask;
	__u32 no_decap;        // the kernel cannot take an outer header off an aggregate
	__u64 clock_error;
	__u64 fragments_until; // monotonic: a loop may have fragments
	__u32 hash_keys[10];   // random

	// What the agent knows of the node's routing.
	__u32 core_count;
	__u32 edge_count;
	__u32 count_egress;
	__u32 marks_to_core; // a rule on the firewall mark, which the route lookup cannot follow, may lead to the core
	__u32 marks_to_edge; // such a rule leads to an edge
	__u32 generation;    // of the rules
	__u32 tight_mtu;     // the least MTU by which a packet can leave the domain
	__u32 shortcut_len;  // a transit packet up to this long may skip the route lookup
	__u32 has_other_exits; // an interface that is neither core nor edge is up
	// What the programs have learned of it. Each holds until a monotonic instant, or is 0.
	__u64 doubt_until;    // packets have gone on through the core against the lookup
	__u64 learning_until; // connections are being followed
	// Direct mode's.
	__u64 net;       // the kernel's address of this namespace
	__u64 has_ipsec; // when it last had a packet

	struct link links[LINK_SLOTS];
	struct rule rules[MAX_RULES];
	struct rule hull; // it covers them all
	__u64 path_mtus[PATH_SLOTS];
	__u8 exempt_ports[8192]; // a bit for each port that has exemptions
};

struct shared shared;

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, STAT_COUNT);
	__type(key, __u32);
	__type(value, __u64);
} stats SEC(".maps");

// bounded shows the verifier that i is under size, a power of two, where the
// compiler would think the mask needless.
static __always_inline __u64 bounded(__u64 i, __u64 size)
{
	asm volatile("" : "+r"(i));
	return i & (size - 1);
}

#define MULTIPLIER 0x9E3779B97F4A7C15ULL

// mix adds a word to a hash.
static __always_inline __u64 mix(__u64 hash, __u64 word)
{
	hash = (hash ^ word) * MULTIPLIER;
	return hash ^ hash >> 32;
}

static __always_inline void add_stat(__u32 stat, __u64 n)
{
	__u64 *v = bpf_map_lookup_elem(&stats, &stat);
	if (v)
		*v += n;
}

// An endpoint whose traffic is never steered. An address of zeros stands for any.
struct exemption {
	__u32 address[4];
	__u32 port;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1024);
	__type(key, struct exemption);
	__type(value, __u8);
} exemptions SEC(".maps");

__noinline int is_listed(struct exemption *e)
{
	struct exemption key = e ? *e : (struct exemption){};
	if (bpf_map_lookup_elem(&exemptions, &key))
		return 1;
	key = (struct exemption){.port = key.port};
	return bpf_map_lookup_elem(&exemptions, &key) != 0;
}

static __always_inline int is_exempt(const __u8 *address, __u16 port)
{
	if (!(shared.exempt_ports[bounded(port >> 3, sizeof(shared.exempt_ports))] >> (port & 7) & 1))
		return 0;
	struct exemption e = {.port = port};
	__builtin_memcpy(e.address, __builtin_assume_aligned(address, 4), sizeof(e.address));
	return is_listed(&e);
}

static __always_inline int is_hung(struct socket *s)
{
	return bpf_ktime_get_coarse_ns() > s->lease;
}
