// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// Counting in the kernel. It gives the same answers as the meter package.
#pragma once

#include "layout/packet.h"

// The first four are a record's roles. The others are further entries of a flow.
enum role {
	ROLE_SOURCE = 1, // the detail is the exit
	ROLE_TRANSIT,
	ROLE_END,
	ROLE_TRANSIT_EGRESS, // the detail is the exit
	ROLE_EXIT,        // transit packets that left by another exit than their cell's; the detail is that exit
	ROLE_STRAYED,     // packets that ended by falling out of the domain; the detail is the interface
	ROLE_REASSEMBLED, // packets that ended here after netfilter had joined their fragments
};

enum detail {
	DETAIL_SHIFT = 40,
	DETAIL_MASK = 0xFFFFFF,
	EXIT_ENDED = 1, // the exit of a packet that was counted as transit, and then as ending here
	EXIT_UNKNOWN,
};

// The CPU is part of the key. That needs no lock, like a per-CPU map, but
// takes memory only for the CPUs that see a flow.
struct flow_key {
	__u64 flow; // detail << DETAIL_SHIFT | origin << 20 | FlowMonID
	__u32 period_ms;
	__u16 cpu;
	__u16 role;
};

// Times count from the start of the period before, so they are never negative.
struct cell {
	__u32 period;
	__u32 late;
	__u64 packets, octets;
	__u64 first, last, sample;
	__u64 sum_lo;
	__u32 sum_hi;
	__u16 samples;
	__u8 hop_min, hop_max;
	__u32 exit, left; // the first exit that its transit packets took, and how many took it
};

struct flow {
	struct cell cells[4]; // by period; the agent has two periods to read one
	__u64 last_delay[2];  // by colour: the time of the last D packet
	__u32 last_conversation[2];
	__u64 next_sample;    // at a source, monotonic: no D packet before this
	__u8 sender[16];
	__u32 onward_to; // a hash of the last destination that the route lookup sent on through the core
	__u16 multicast;
	__u16 also_ends; // some of the flow's packets have ended here
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1); // the agent sets it
	__type(key, struct flow_key);
	__type(value, struct flow);
} flows SEC(".maps");

// A cell's D packets after its first.
struct sample {
	struct flow_key key;
	__u64 time;
	__u64 period;
};

struct {
	__uint(type, BPF_MAP_TYPE_QUEUE);
	__uint(max_entries, 32768);
	__type(value, struct sample);
} samples SEC(".maps");

// The periods of AltMark flows that differ from the node's, in milliseconds.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1); // the agent sets it
	__type(key, __u32);
	__type(value, __u32);
} expected SEC(".maps");

static const struct flow no_flow;

static __always_inline __u32 period_of(const struct mark *m)
{
	static const __u32 periods[] = {1000, 10000, 30000, 60000, 300000};
	__u32 id = m->id;
	__u64 p = bounded(m->period, 8);
	if (p < 5) {
		if (!shared.seen[p])
			shared.seen[p] = 1;
		return periods[p];
	}
	__u32 *ms = shared.has_expected ? bpf_map_lookup_elem(&expected, &id) : 0;
	return ms ? *ms : shared.period_ms;
}

// exit_of is meter.ExitID.
static __always_inline __u32 exit_of(__u32 ifindex, __u64 next_hop)
{
	return (mix(mix(0, ifindex), next_hop) & DETAIL_MASK) | (DETAIL_MASK + 1) / 2;
}

// burst_gap is record.BurstGap.
static __always_inline __u64 burst_gap(__u32 period_ms)
{
	return period_ms * 1000000ULL / 256;
}

static __always_inline int has_cell(const struct flow *f, __u64 n)
{
	return f->cells[bounded(n, 4)].period == (__u32)n;
}

static __always_inline void open_cell(struct flow *f, const struct ip6 *ip, __u64 n)
{
	if (has_cell(f, n))
		return;
	f->cells[bounded(n, 4)] = (struct cell){.period = n, .hop_min = 255};
	__builtin_memcpy(f->sender, ip->src, 16);
	f->multicast = is_multicast(ip);
	f->onward_to = 0;
}

// open_flow gives a flow its cell for period n. f is its entry, if it has one. It
// returns that, or else a new one if the map has fewer than room entries, or else 0.
static __always_inline struct flow *open_flow(const struct ip6 *ip, const struct flow_key *key, __u64 n, struct flow *f, __u32 room)
{
	if (f)
		open_cell(f, ip, n);
	else if (shared.entries >= room)
		return 0;
	// The agent may be deleting this flow as idle. The update takes the same lock,
	// so either the agent sees the cell that was just opened, or the flow is made anew.
	if (!(int)bpf_map_update_elem(&flows, key, &no_flow, BPF_NOEXIST))
		__sync_fetch_and_add(&shared.entries, 1);
	if ((f = bpf_map_lookup_elem(&flows, key)))
		open_cell(f, ip, n);
	return f;
}

// tally is a marked packet, as far as counting needs it.
struct tally {
	struct flow_key key; // for the transit role
	struct mark mark;
	struct wire wire;
	__u64 period, at; // once they are known: see nearest_period
};

// complete_tally fills in all but the mark and the wire.
static __always_inline void complete_tally(struct tally *t)
{
	t->key = (struct flow_key){.flow = t->mark.flow, .period_ms = period_of(&t->mark), .cpu = bpf_get_smp_processor_id(), .role = ROLE_TRANSIT};
	t->period = t->at = 0;
}

static __always_inline void read_tally(frame *skb, const struct packet *p, struct tally *t)
{
	read_mark(skb, p, &t->mark);
	measure(skb, p, &t->wire);
	complete_tally(t);
}

// find_transit returns the flow's transit entry on this CPU, if it has one.
static __always_inline struct flow *find_transit(const struct tally *t)
{
	return shared.entries ? bpf_map_lookup_elem(&flows, &t->key) : 0;
}

// nearest_period returns the nearest period of the packet's colour, and the packet's time in that period's cell.
static __always_inline __u64 nearest_period(const struct tally *t, __u64 now, __u64 *at)
{
	__u64 length = t->key.period_ms * 1000000ULL, utc = now + shared.base, n = utc / length;
	if ((n ^ t->mark.colour ^ shared.invert) & 1)
		n += utc - n * length < length / 2 ? -1 : 1;
	*at = utc - (n - 1) * length;
	return n;
}

static __always_inline int is_late(const struct tally *t, __u64 at)
{
	return shared.read_delay && at >= 2000000ULL * t->key.period_ms + shared.read_delay;
}

// with_detail is a role for count that has a detail.
static __always_inline __u32 with_detail(enum role role, __u32 detail)
{
	return (detail & DETAIL_MASK) << 8 | role;
}

// add_packet adds a packet to its cell, which is open.
static __always_inline void add_packet(struct flow *f, const struct flow_key *key, const struct tally *tally, const struct ip6 *ip, __u8 hop_limit)
{
	struct cell *c = &f->cells[bounded(tally->period, 4)];
	__u64 t = tally->at, packets = tally->wire.packets;
	if (is_late(tally, t)) {
		c->late += packets;
		return;
	}
	if (!c->packets)
		c->first = t;
	c->last = t;
	c->packets += packets;
	c->octets += tally->wire.octets;
	__u64 sum = t * packets;
	if ((c->sum_lo += sum) < sum)
		c->sum_hi++;
	if (hop_limit < c->hop_min)
		c->hop_min = hop_limit;
	if (hop_limit > c->hop_max)
		c->hop_max = hop_limit;
	if (!tally->mark.delay)
		return;
	__u64 *last = &f->last_delay[bounded(tally->period, 2)];
	__u32 *talked = &f->last_conversation[bounded(tally->period, 2)], conversation = hash_address(hash_address(label_of(ip), ip->src), ip->dst);
	if (!c->samples) {
		c->samples = 1;
		c->sample = t;
	} else if (c->samples <= 64 && (conversation != *talked || t - *last >= burst_gap(key->period_ms))) {
		struct sample s = {.key = *key, .time = t, .period = tally->period};
		c->samples++;
		bpf_map_push_elem(&samples, &s, 0);
	}
	*last = t;
	*talked = conversation;
}

// open_arrival returns the entry that will count a packet which arrives at the monotonic instant now, or 0.
static __always_inline struct flow *open_arrival(const struct ip6 *ip, const struct flow_key *key, struct tally *t, __u64 now, struct flow *f, __u32 room)
{
	t->period = nearest_period(t, now, &t->at);
	if (!f)
		f = bpf_map_lookup_elem(&flows, key);
	return f && has_cell(f, t->period) ? f : open_flow(ip, key, t->period, f, room);
}

#define NO_ROOM 1

// count meters a marked packet at the monotonic instant now. f is its entry, if the
// caller has that at hand. It returns 0, or NO_ROOM.
__noinline int count(struct packet *p, struct tally *tally, __u32 role, __u64 now, struct flow *f)
{
	if (!p || !tally || tally->mark.check)
		return 0;
	struct flow_key key = tally->key;
	key.flow |= (__u64)(role >> 8) << DETAIL_SHIFT;
	key.role = role &= 0xFF;
	__u32 packets = tally->wire.packets;
	if (!(f = open_arrival(&p->ip, &key, tally, now, f, ~0U))) {
		if (role != ROLE_EXIT)
			add_stat(STAT_UNTRACKED, packets);
		return NO_ROOM;
	}
	if (role <= ROLE_END)
		add_stat(role == ROLE_END ? STAT_ENDED : STAT_TRANSIT, packets);
	add_packet(f, &key, tally, &p->ip, p->ip.hop_limit);
	return 0;
}

// count_exit notes by which exit a transit packet leaves. Nearly always its
// arrival's cell is on this CPU, and has that exit or none yet.
static __always_inline void count_exit(struct packet *p, struct tally *t, __u32 exit, __u64 now)
{
	if (is_multicast(&p->ip) || !(is_for_every_hop(p) || is_for_segments(p)))
		return;
	struct flow *f = find_transit(t);
	__u64 at, n = nearest_period(t, now, &at);
	if (f && !is_late(t, at)) {
		struct cell *c = &f->cells[bounded(n, 4)];
		if (c->period == (__u32)n && (c->exit == exit || !c->exit) && c->left < 1U << 31) {
			c->exit = exit;
			c->left += t->wire.packets;
			return;
		}
	}
	// A mark for segments passes most nodes uncounted.
	if ((f || is_for_every_hop(p)) && count(p, t, with_detail(ROLE_EXIT, exit), now, 0) == NO_ROOM && f)
		add_stat(STAT_UNTRACKED, t->wire.packets); // without f, that was done as it arrived
}
