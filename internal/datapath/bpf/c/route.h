// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// Whether a marked packet from the core ends here.
//
// That is best known on arrival: the packet can then lose its option before the
// firewall sees it, and before the kernel holds it to the edge's MTU. But the
// route lookup knows nothing of firewall marks, NAT or TPROXY, and a packet that
// is unmarked wrongly cannot be marked again. So:
//
//   - A packet that keeps its mark counts as transit. If it is then delivered
//     (watch.c) or leaves the domain (egress.h), it is counted there as ending.
//   - A packet that is unmarked gets TAG_ENDED. If it then goes on through the
//     core, the agent is told, and the lookup is in doubt for a while.
//   - In doubt, a connection's first packet keeps its mark, and the later ones
//     follow what became of it.
#pragma once

#include "connections.h"
#include "count.h"

#define LOOKUP_SKIP_NEIGH 4 // Linux 6.3
#define ONWARD_SLOTS 4096
#define PATIENCE (SECOND / 4) // for an unmarked packet to be seen again

struct local_route {
	__u32 bits; // of the rest
	__u32 table;
	struct address prefix;
};

// The local and anycast routes. The route lookup answers alike for them and for no route.
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 65536);
	__type(key, struct local_route);
	__type(value, __u8);
} locals SEC(".maps");

enum {
	PATH_NONE, // it is lost here, so it must not count as delivered
	PATH_CORE,
	PATH_SEGMENT,
	PATH_OUT,
	PATH_LOCAL,
};

struct prediction {
	__u32 in;      // the flags of the interface that the packet came by
	__u32 ifindex; // that it leaves by, where the lookup says
	__u8 path;
	__u8 unsure;   // the lookup has refused to answer
	__u8 unwraps;  // the node takes another packet out of this one, and that may go anywhere
	__u8 gateway;
	__u64 next_hop;
};

// look_up asks for the route to an address, for a packet of len bytes, or of any size with 0.
static __always_inline long look_up(struct __sk_buff *skb, const struct packet *p, struct bpf_fib_lookup *fib, const __u8 *to, __u32 len)
{
	__be16 ports[2];
	read_ports(skb, p, ports);
	*fib = (struct bpf_fib_lookup){.l4_protocol = p->proto, .sport = ports[0], .dport = ports[1], .tot_len = len};
	aim_lookup(fib, &p->ip, skb->ingress_ifindex ?: skb->ifindex);
	__builtin_memcpy(fib->ipv6_dst, __builtin_assume_aligned(to, 4), sizeof(struct address));
	long rc = bpf_fib_lookup(skb, fib, sizeof(*fib), LOOKUP_SKIP_NEIGH);
	if (rc < 0)
		rc = bpf_fib_lookup(skb, fib, sizeof(*fib), 0);
	if (rc == BPF_FIB_LKUP_RET_NO_NEIGH || (rc == BPF_FIB_LKUP_RET_FRAG_NEEDED && !len))
		return BPF_FIB_LKUP_RET_SUCCESS;
	return rc;
}

// The senders of tunnel.allow, in the table 0.
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 16384);
	__type(key, struct local_route);
	__type(value, __u8);
} allowed SEC(".maps");

static __always_inline int has_prefix(void *map, __u32 table, const struct ip6 *ip, const __u8 *address)
{
	struct local_route key = {.bits = 8 * (sizeof(key) - sizeof(key.bits)), .table = table | (is_four(ip) ? LINK_TABLE_FOUR : 0)};
	__builtin_memcpy(&key.prefix, __builtin_assume_aligned(address, 4), sizeof(key.prefix));
	return bpf_map_lookup_elem(map, &key) != 0;
}

__noinline int is_local(struct packet *p, __u32 in)
{
	return p && has_prefix(&locals, in >> LINK_TABLE_SHIFT, &p->ip, p->ip.dst);
}

// is_allowed is true when the node may unwrap a tunnel from the packet's sender.
__noinline int is_allowed(struct packet *p)
{
	return p && (shared.has_allowed ? has_prefix(&allowed, 0, &p->ip, p->ip.src) : !in_geneve(p));
}

// predict fills in r, which has only r->in, from the route lookup.
__noinline int predict(struct __sk_buff *skb, struct packet *p, struct prediction *r)
{
	if (!p || !r || r->in & LINK_DISABLED)
		return 0;
	struct bpf_fib_lookup fib;
	long rc = look_up(skb, p, &fib, p->ip.dst, 0);
	if (rc == BPF_FIB_LKUP_RET_UNSUPP_LWT) {
		// An SRv6 route: a segment endpoint, a decapsulation, or an encapsulation.
		r->unwraps = !p->segments_left && is_encapsulation(p);
		r->path = p->segments_left ? PATH_SEGMENT : r->unwraps ? PATH_OUT : PATH_CORE;
	} else if (is_multicast(&p->ip)) {
		// Where it may branch, it is unmarked at each edge's egress instead.
		r->path = shared.core_count == 1 || !(r->in & LINK_FORWARDS) ? PATH_OUT : PATH_NONE;
	} else if (rc != BPF_FIB_LKUP_RET_SUCCESS && is_local(p, r->in)) {
		r->path = p->segments_left ? PATH_SEGMENT : PATH_LOCAL;
		r->unwraps = is_encapsulation(p) || p->proto == ESP;
	} else if (!(r->in & LINK_FORWARDS)) {
		r->path = PATH_NONE;
	} else if (rc == BPF_FIB_LKUP_RET_SUCCESS) {
		r->path = stays_inside(r->in, flags_of(fib.ifindex)) ? PATH_CORE : PATH_OUT;
		r->ifindex = fib.ifindex;
		if (r->path == PATH_OUT && (r->gateway = has_gateway(&fib, p->ip.dst)))
			r->next_hop = hash_address(0, (__u8 *)fib.ipv6_dst);
	} else if (rc == BPF_FIB_LKUP_RET_FWD_DISABLED) {
		// The lookup heeds the interface's own forwarding sysctl, which forwarding does not.
		r->path = PATH_OUT;
		r->unsure = 1;
	}
	return 0;
}

static __always_inline __u32 destination_of(const struct packet *p)
{
	return hash_address(0, p->ip.dst) | 1;
}

// A destination that the lookup has lately sent on through the core. A later one may take its slot.
struct onward {
	__u64 destination, until;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, ONWARD_SLOTS);
	__type(key, __u32);
	__type(value, struct onward);
} onwards SEC(".maps");

static __always_inline struct onward *onward_slot(__u32 destination)
{
	__u32 slot = (destination >> 1) % ONWARD_SLOTS;
	return bpf_map_lookup_elem(&onwards, &slot);
}

// note_onward remembers a destination until well after its flow's next lookup, which comes once a period.
static __always_inline void note_onward(__u32 destination, const struct tally *t, __u64 now)
{
	struct onward *o = onward_slot(destination);
	if (!o)
		return;
	if (o->destination != destination)
		o->destination = destination;
	extend(&o->until, now + t->key.period_ms * 1000000ULL);
}

// strays is true when the predicted way out of the domain looks like a route's
// fallback, and not like the flow's end. That takes an interface that is neither
// core nor edge, and one of three signs: it lies on a core interface, the
// destination was lately reached through the core, or the default route leads there.
__noinline int strays(struct __sk_buff *skb, struct packet *p, struct prediction *r, __u64 now)
{
	// With one core interface and no edge, all the others face away.
	if (!p || !r || r->path != PATH_OUT || !r->ifindex || (shared.core_count == 1 && !shared.edge_count))
		return 0;
	__u32 out = flags_of(r->ifindex);
	if (out & LINK_EDGE)
		return 0;
	if (out & LINK_STACKED)
		return 1;
	__u32 destination = destination_of(p);
	struct onward *o = r->gateway ? onward_slot(destination) : 0;
	if (o && o->destination == destination && now < o->until) {
		extend(&o->until, now); // a fallback stays one for as long as packets take it
		return 1;
	}
	struct bpf_fib_lookup fib;
	if (look_up(skb, p, &fib, nowhere.bytes, 0) != BPF_FIB_LKUP_RET_SUCCESS || fib.ifindex != r->ifindex)
		return 0;
	return has_gateway(&fib, nowhere.bytes) ? r->next_hop == hash_address(0, (__u8 *)fib.ipv6_dst) : !r->gateway;
}

// may_not_fit is true of a packet that the kernel could refuse as too big, were it to leave the domain with its option.
__noinline int may_not_fit(struct __sk_buff *skb, struct packet *p, struct prediction *r, __u32 len)
{
	if (!p || !r || len <= MIN_MTU || r->path == PATH_LOCAL)
		return 0;
	if (r->path != PATH_OUT || r->unsure)
		return len > shared.tight_mtu;
	struct bpf_fib_lookup fib;
	return look_up(skb, p, &fib, p->ip.dst, len) == BPF_FIB_LKUP_RET_FRAG_NEEDED;
}

// recall returns the packet's connection, which starts afresh when the rules or the lookup's answer change.
static __always_inline struct connection *recall(struct __sk_buff *skb, const struct packet *p, const struct prediction *r)
{
	struct sender id = identify(skb, p), *slot = slot_of(&id);
	if (slot && slot->connection != id.connection)
		*slot = id;
	struct connection fresh = {.generation = shared.generation, .predicted = r->ifindex, .predicted_end = r->path >= PATH_OUT};
	struct connection *c = bpf_map_lookup_elem(&connections, &id.connection);
	if (c && c->generation == fresh.generation && c->predicted == fresh.predicted && c->predicted_end == fresh.predicted_end)
		return c;
	bpf_map_update_elem(&connections, &id.connection, &fresh, BPF_ANY);
	return bpf_map_lookup_elem(&connections, &id.connection);
}

enum { KEEP, END, END_ELSEWHERE }; // the last ends by another way than the predicted one

// follow decides by what became of the connection's earlier packets. Once one is
// unmarked on arrival, so are all that follow, or they would overtake it.
__noinline int follow(struct __sk_buff *skb, struct packet *p, struct prediction *r, __u32 tight, __u64 now)
{
	if (!p || !r)
		return KEEP;
	struct connection *c = recall(skb, p, r);
	if (!c)
		return KEEP;
	int ends = r->path >= PATH_OUT;
	// A packet that might be dropped for its option is unmarked without evidence: traffic comes before measurement.
	if ((c->fate == FATE_UNKNOWN && tight && (ends || shared.marks_to_edge)) ||
	    (c->fate == FATE_LEFT && (ends || tight)) || (c->fate == FATE_DELIVERED && ends)) {
		if (c->fate == FATE_UNKNOWN)
			c->left_by = r->ifindex;
		c->fate = FATE_ENDING;
	}
	if (c->fate != FATE_ENDING)
		return KEEP;
	// Without a route of the lookup's behind it, the packet must be seen again, or a cut would pass for delivery.
	if (!ends || r->unsure) {
		if (!c->awaited) {
			c->awaited = now;
		} else if ((__s64)(now - c->awaited) > (__s64)PATIENCE) {
			report(EVENT_VANISHED, skb->ifindex);
			*c = (struct connection){.generation = c->generation, .predicted = c->predicted, .predicted_end = ends, .fate = FATE_ONWARD};
			return KEEP;
		}
	}
	return c->left_by == r->ifindex ? END : END_ELSEWHERE;
}

// can_end_later is true when a packet that keeps its mark, and goes as predicted, will be unmarked or delivered.
static __always_inline int can_end_later(const struct prediction *r)
{
	if (!r->ifindex || flags_of(r->ifindex) & LINK_ENDS)
		return 1;
	report(EVENT_NEEDS_HOOK, r->ifindex);
	return 0;
}

// ends_here reports whether to count the packet as ending, and unmark it now.
static __always_inline int ends_here(struct __sk_buff *skb, struct packet *p, struct tally *t, struct prediction *r, __u64 now)
{
	int ends = r->path >= PATH_OUT;
	if (is_multicast(&p->ip) || r->unwraps || r->path == PATH_SEGMENT)
		return ends;
	if (p->has_auth) // it keeps its option in any case, so it is counted where it is seen to end
		return 0;

	int astray = ends && strays(skb, p, r, now), doubted;
	if (ends)
		doubted = (astray || r->unsure || (shared.marks_to_core && r->path == PATH_OUT) || holds(&shared.doubt_until, now)) && can_end_later(r);
	else
		doubted = holds(&shared.learning_until, now) || (shared.marks_to_edge && t->wire.longest > shared.tight_mtu);
	int decision = ends ? END : KEEP;
	if (doubted) {
		decision = follow(skb, p, r, may_not_fit(skb, p, r, t->wire.longest), now);
		if (ends || decision != KEEP)
			extend(&shared.learning_until, now);
	}
	if (astray && decision == END)
		count(p, t, with_detail(ROLE_STRAYED, r->ifindex), now, 0);
	return decision != KEEP;
}

// is_known_transit spares the lookup for a packet with the same destination as
// the flow's last in this period. If the route has changed since, the packet is still
// counted and unmarked where it ends, and that stops the shortcut for its flow.
static __always_inline int is_known_transit(const struct packet *p, const struct tally *t, const struct flow *f)
{
	return f && f->onward_to == destination_of(p) && !f->also_ends && t->wire.longest <= shared.shortcut_len && !shared.learning_until;
}
