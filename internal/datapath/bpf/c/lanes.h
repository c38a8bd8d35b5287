// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// Which path a connection is on. The kernel's is the quicker, so a connection
// may always go to a loop, and may leave it only when none of its packets is there.
//
// Connections share lanes by their hash. A lane has the claim of the last packet
// that went to the loop, and of the last that the loop has sent on. It is clear
// while those are equal.
#pragma once

#include "layout/packet.h"

#define OWNERS 32768

enum lane_table { LANES = 4096 }; // for each queue

struct lane {
	__u32 claim;
	__u32 refusals; // of packets that wanted the kernel's path, since one got it
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, MAX_QUEUES *LANES);
	__type(key, __u32);
	__type(value, struct lane);
} lanes SEC(".maps");

// The loops write these.
struct departed {
	__u32 claims[LANES];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, MAX_QUEUES);
	__type(key, __u32);
	__type(value, struct departed);
} departures SEC(".maps");

// The connection that last took the kernel's path. It stays there, whatever others do in its lane.
struct owner {
	__u32 tag;
	__u32 second; // roughly
	__u64 burst;  // at a source: when its open burst began, with the D flag as the lowest bit; or 0
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, OWNERS);
	__type(key, __u32);
	__type(value, struct owner);
} owners SEC(".maps");

// When each CPU may next wait for a lane.
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} next_waits SEC(".maps");

static __always_inline struct lane *lane_of(__u64 connection, __u32 queue)
{
	__u32 slot = queue % MAX_QUEUES * LANES + connection % LANES;
	return bpf_map_lookup_elem(&lanes, &slot);
}

static __always_inline struct owner *owner_of(__u64 connection)
{
	__u32 slot = connection % OWNERS;
	return bpf_map_lookup_elem(&owners, &slot);
}

// enter_lane notes a packet that goes to a loop.
static __always_inline void enter_lane(__u64 connection, __u32 queue, __u32 claim)
{
	struct lane *l = lane_of(connection, queue);
	struct owner *o = owner_of(connection);
	if (l)
		l->claim = claim;
	if (o && o->tag == connection >> 32)
		*o = (struct owner){};
}

enum standing {
	IN_LOOP,
	BESIDE_OWNER, // it may be in the kernel too, and have lost its place to another
	OWNER,
};

static __always_inline enum standing standing_of(__u64 connection, __u64 now)
{
	struct owner *o = owner_of(connection);
	__u32 second = now >> 30;
	if (!o || !o->tag || (__s32)(second - o->second) > 2)
		return IN_LOOP;
	// Fragments show no ports, so any connection between their hosts may have some in a loop.
	if (o->tag != connection >> 32 || now < shared.fragments_until)
		return BESIDE_OWNER;
	if (o->second != second)
		o->second = second;
	return OWNER;
}

static __always_inline int is_clear(__u64 connection, __u32 queue)
{
	struct lane *l = lane_of(connection, queue);
	struct departed *d = bpf_map_lookup_elem(&departures, &queue);
	return l && d && l->claim == *(volatile __u32 *)&d->claims[bounded(connection, LANES)];
}

// A connection that sends without a pause always has a packet in the loop. So after
// some refusals its CPU waits for the loop, for as long as that is getting on.
#define REFUSALS_BEFORE_WAIT 8
#define STILL_WAIT 200000    // ns
#define LONGEST_WAIT 1000000 // ns
#define WAIT_SHARE 20        // a CPU waits for one part in so many of its time, at most

// A turn is a packet that wants the kernel's path.
struct turn {
	__u64 connection;
	__u64 hosts; // the connection of their fragments, or 0
	__u16 queue, socket;
	__u32 forced; // it cannot go to the loop, so it overtakes in any case
};

struct wait {
	struct turn turn;
	__u64 until, deadline;
	__u32 credit;
};

static __always_inline int may_go(const struct turn *t)
{
	return is_clear(t->connection, t->queue) && (!t->hosts || is_clear(t->hosts, t->queue));
}

static long wait_once(__u32 i, struct wait *w)
{
	__u32 credit = *(volatile __u32 *)&shared.sockets[bounded(w->turn.socket, MAX_SOCKETS)].credit;
	__u64 now = bpf_ktime_get_ns();
	if (credit != w->credit) {
		w->credit = credit;
		w->until = now + STILL_WAIT;
	}
	return may_go(&w->turn) || now > w->until || now > w->deadline;
}

__noinline int wait_for_lane(struct turn *t)
{
	__u32 zero = 0;
	__u64 *next = bpf_map_lookup_elem(&next_waits, &zero), began = bpf_ktime_get_ns();
	if (!t || !next || began < *next)
		return 0;
	struct wait w = {.turn = *t, .until = began + STILL_WAIT, .deadline = began + LONGEST_WAIT};
	bpf_loop(1 << 20, wait_once, &w, 0);
	*next = began + WAIT_SHARE * (bpf_ktime_get_ns() - began);
	return may_go(t);
}

// take_over moves a connection to the kernel's path, and reports whether it could.
static __always_inline int take_over(struct turn *t, __u64 now)
{
	struct lane *l = lane_of(t->connection, t->queue);
	struct owner *o = owner_of(t->connection);
	if (!l || !o || (!t->forced && !may_go(t) && (++l->refusals < REFUSALS_BEFORE_WAIT || !wait_for_lane(t))))
		return 0;
	if (l->refusals)
		l->refusals = 0;
	*o = (struct owner){t->connection >> 32, now >> 30};
	return 1;
}

__noinline int force_over(__u64 connection, __u64 now)
{
	struct turn turn = {.connection = connection, .forced = 1};
	return take_over(&turn, now);
}

static __always_inline struct turn turn_of(const struct ip6 *ip, __u64 connection, __u32 queue, __u64 now)
{
	return (struct turn){connection, now < shared.fragments_until ? hash_connection(ip, 0, 0) : 0, queue, queue};
}

// connection_of returns 0 for a packet of no connection that the kernel could take.
static __always_inline __u64 connection_of(frame *skb, const struct packet *p, __u64 now)
{
	__u32 ports = 0;
	if (!shared.offload || p->problem || is_multicast(&p->ip))
		return 0;
	if (p->fragment) {
		if (shared.fragments_until < now + SECOND / 2)
			shared.fragments_until = now + SECOND;
		return hash_connection(&p->ip, 0, 0);
	}
	if (p->proto == IPV6 || p->proto == IPV4) // a source gives the outer header a label for the inner connection
		return hash_connection(&p->ip, IPV6, label_of(&p->ip));
	if ((p->proto != TCP && p->proto != UDP) || load(skb, p->upper, &ports, 4))
		return 0;
	return hash_connection(&p->ip, p->proto, ports);
}
