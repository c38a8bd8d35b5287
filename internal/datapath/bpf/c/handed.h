// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// The connections that a source's loops have handed to the kernel, and what the
// kernel needs to mark their packets as a loop would. The agent writes these tables in place.
#pragma once

#include "count.h"
#include "lanes.h"
#include "layout.h"

enum handed_table {
	WAYS = 4,
	MARKING_SHIFT = 20,
	ASK_AGAIN = 33, // a route's MTU is looked up again after 2 to this power of nanoseconds
};

struct handed {
	__u64 key;        // 0 while the place is free
	__u32 flow;       // its marking's number << MARKING_SHIFT | FlowMonID; 0 if it belongs to no flow; without a marking if its path is blocked
	__u16 generation; // it is void once that has passed
	__u8 idle;        // the agent raises it each second, and a packet clears it
	__u8 asked;       // when its route's MTU was last asked for
};

struct bucket {
	struct handed ways[WAYS];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1); // the agent sets it, to a power of two
	__type(key, __u32);
	__type(value, struct bucket);
} buckets SEC(".maps");

// marking is how some flows' packets are marked on one interface.
struct marking {
	struct carrier carrier;
	__u64 guard; // 0 to follow the clock's error
	__u32 period_ms;
	__u32 origin;
	__u32 mtu;
	__u32 ifindex, exit; // of a tunnel
	__u16 samples;
	__u16 whole; // the interface may pass an aggregate on without cutting it
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1); // the agent sets it
	__type(key, __u32);
	__type(value, struct marking);
} markings SEC(".maps");

enum due_table { DUE_SHIFT = 16, DUE_ROW = 1024 };

// By FlowMonID: the monotonic instant >> DUE_SHIFT before which the flow gets no D packet, on either path.
struct due_row {
	__u32 due[DUE_ROW];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1); // the agent sets it
	__type(key, __u32);
	__type(value, struct due_row);
} dues SEC(".maps");

// A sighting tells the agent where an offloaded flow is sending to. It may be lost.
struct sighting {
	__u64 time;
	struct endpoints way;
	__u32 id, ifindex, mark;
	__u8 opens; // it is the first packet of its cell
	__u8 asks;  // it is long, and its route's MTU is due to be looked up
};

struct {
	__uint(type, BPF_MAP_TYPE_QUEUE);
	__uint(max_entries, 512);
	__type(value, struct sighting);
} sightings SEC(".maps");

static __always_inline struct handed *find_handed(__u64 connection, __u32 ifindex, const struct ip6 *ip)
{
	__u64 key = mix(connection, (__u64)ifindex << 8 | dscp_of(ip)) | 1;
	__u32 slot = key >> 32 & shared.bucket_mask;
	struct bucket *b = bpf_map_lookup_elem(&buckets, &slot);
	if (!b)
		return 0;
#pragma unroll
	for (int i = 0; i < WAYS; i++) {
		struct handed *h = &b->ways[i];
		if (h->key == key && h->generation == (__u16)(h->flow ? shared.flow_generation : shared.rest_generation)) {
			if (h->idle)
				h->idle = 0;
			return h;
		}
	}
	return 0;
}

// path_mtu reads the table that the loops keep; see loop/mtu.go.
static __always_inline __u32 path_mtu(const __u8 *dst, __u32 link, __u64 now)
{
	__u64 hash = hash_as_loop(dst), entry = shared.path_mtus[bounded(hash >> 52, PATH_SLOTS)];
	__u32 mtu = entry >> 28 & 0xFFFF;
	return entry >> 44 == (hash >> 32 & 0xFFFFF) && (entry & 0xFFFFFFF) * SECOND > now && mtu < link ? mtu : link;
}

// A job is a packet that the kernel is about to mark.
struct job {
	struct tally tally; // its wire is that of the packet as it comes
	__u64 now;
	__u32 ifindex, firewall_mark;
	__u32 exit;
	__u8 opens, asks;
	__u8 closes; // it ends its connection's burst
};

// fits reports whether the job's packet has room for the option. If not, the loop tells its sender.
static __always_inline int fits(struct job *j, const struct ip6 *ip, struct handed *h, const struct marking *m, __u32 longest)
{
	__u32 size = longest + growth_of(&m->carrier);
	if (ip_len(ip) + growth_of(&m->carrier) > (m->carrier.wraps ? 0 : IP6_LEN) + 0xFFFF)
		return 0;
	if (size <= (m->carrier.four ? MIN_MTU4 : MIN_MTU))
		return 1;
	__u8 asked = j->now >> ASK_AGAIN | 0x80;
	if (h->asked != asked) {
		h->asked = asked;
		j->asks = 1;
	}
	return size <= path_mtu(m->carrier.wraps ? m->carrier.outer.to.bytes : ip->dst, m->mtu, j->now);
}

// is_sample decides whether a packet of period n is a D packet, as loop.sample does.
__noinline int is_sample(struct marking *m, struct flow *f, __u32 id, __u64 now, __u64 n)
{
	__u32 row = id / DUE_ROW;
	struct due_row *dues_of_row = bpf_map_lookup_elem(&dues, &row);
	if (!m || !f || !dues_of_row)
		return 0;
	__u64 length = m->period_ms * 1000000ULL, base = shared.base, utc = now + base, guard = m->guard;
	if (!guard && (guard = length / 10 + 2 * shared.clock_error) > length * 2 / 5)
		guard = length * 2 / 5;
	__u64 opens = n * length + guard, closes = (n + 1) * length - guard, next = (n + 1) * length;
	int take = m->samples && utc >= opens && utc < closes;
	if (take) {
		__u64 width = (closes - opens) / m->samples ?: 1, slot = (utc - opens) / width + 1;
		__u64 pause = width / 2 > 2 * burst_gap(m->period_ms) ? width / 2 : 2 * burst_gap(m->period_ms);
		if (slot < m->samples)
			next = opens + slot * width > utc + pause ? opens + slot * width : utc + pause;
	} else if (m->samples && utc < opens) {
		next = opens;
	}
	f->next_sample = next - base;
	if (!take)
		return 0;
	__u32 *due = &dues_of_row->due[bounded(id, DUE_ROW)], was = *due, ahead = was - (__u32)(now >> DUE_SHIFT);
	return (!was || !ahead || ahead > length >> DUE_SHIFT) && __sync_val_compare_and_swap(due, was, (next - base) >> DUE_SHIFT) == was;
}

// open_burst returns the burst that the connection's next packet continues, as an owner has it. Such a packet gets the same option: see loop/burst.go.
static __always_inline __u64 open_burst(__u64 connection, const struct job *j, const struct marking *m)
{
	struct owner *o = owner_of(connection);
	if (!o || !o->burst || o->tag != connection >> 32)
		return 0;
	__u64 age = 2 * (j->now - o->burst);
	return age < burst_gap(m->period_ms) && (!shared.read_delay || age < shared.read_delay) ? o->burst : 0;
}

static __always_inline void set_burst(__u64 connection, __u64 burst)
{
	struct owner *o = owner_of(connection);
	if (o && o->burst != burst && o->tag == connection >> 32)
		o->burst = burst;
}

// begin_job chooses the mark, and returns the entry that will count it, or 0 if there is no room for one.
static __always_inline struct flow *begin_job(struct job *j, const struct ip6 *ip, __u64 connection, __u32 id, struct marking *m)
{
	struct tally *t = &j->tally;
	__u64 length = m->period_ms * 1000000ULL, utc = j->now + shared.base;
	if (!length)
		return 0;
	if (m->carrier.wraps)
		j->exit = m->exit;
	__u64 burst = ip->next == TCP ? open_burst(connection, j, m) : 0;
	t->period = (burst ? burst + shared.base : utc) / length;
	t->at = utc - (t->period - 1) * length;
	struct flow_key key = {
		.flow = (__u64)j->exit << DETAIL_SHIFT | (__u64)m->origin << 20 | id, .period_ms = m->period_ms, .cpu = bpf_get_smp_processor_id(), .role = ROLE_SOURCE,
	};
	t->key = key;
	struct flow *f = bpf_map_lookup_elem(&flows, &key); // Linux 6.1 takes a key only from the stack
	if (!f || !has_cell(f, t->period)) {
		if (!(f = open_flow(ip, &key, t->period, f, shared.offload_room)))
			return 0;
		j->opens = 1;
	}
	t->mark = (struct mark){.id = id, .colour = t->period & 1, .delay = burst & 1};
	if (!burst && j->now >= f->next_sample)
		t->mark.delay = is_sample(m, f, id, j->now, t->period);
	if (ip->next == TCP)
		set_burst(connection, j->closes ? 0 : burst ?: (j->now & ~1ULL) | t->mark.delay);
	return f;
}

__noinline int report_sighting(struct job *j, struct ip6 *ip)
{
	if (!j || !ip)
		return 0;
	struct sighting s = {.time = j->now, .id = j->tally.mark.id, .ifindex = j->ifindex, .mark = j->firewall_mark, .opens = j->opens, .asks = j->asks};
	__builtin_memcpy(&s.way, ip->src, sizeof(s.way));
	return bpf_map_push_elem(&sightings, &s, 0);
}

// end_job counts the packet, which is now marked.
static __always_inline void end_job(struct job *j, const struct ip6 *ip, __u8 hop_limit, struct flow *f, const struct marking *m)
{
	struct tally *t = &j->tally;
	t->wire.octets += t->wire.packets * growth_of(&m->carrier);
	add_packet(f, &t->key, t, ip, m->carrier.wraps ? TUNNEL_HOP_LIMIT : hop_limit);
	add_stat(STAT_MARKED, t->wire.packets);
	if (j->opens || j->asks)
		report_sighting(j, (struct ip6 *)ip);
}

static __always_inline struct marking *marking_of(__u32 flow)
{
	__u32 number = flow >> MARKING_SHIFT;
	return bpf_map_lookup_elem(&markings, &number);
}

static __always_inline int has_marking(__u32 flow)
{
	return flow >> MARKING_SHIFT != 0;
}

static __always_inline __u32 id_of(__u32 flow)
{
	return flow & ((1 << MARKING_SHIFT) - 1);
}
