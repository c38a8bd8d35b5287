// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// Giving a marked packet to a loop, or doing the loop's work in the kernel.
#pragma once

#include "count.h"
#include "steer.h"

// take_tag clears what an earlier program, perhaps in another namespace, left on the packet.
static __always_inline __u32 take_tag(struct __sk_buff *skb)
{
	__u32 tag = skb->tc_index;
	if (tag >= TAG_STEERED && tag <= TAG_ENDED)
		skb->tc_index = 0;
	return tag;
}

static __always_inline void tag_ended(struct __sk_buff *skb)
{
	skb->tc_index = TAG_ENDED;
	skb->tc_classid = TAG_ENDED; // a later tcx program that passes the packet copies this to tc_index
}

// remove_mark takes the option out, or else leaves it with a type that every node skips. It overwrites p.
static __always_inline void remove_mark(struct __sk_buff *skb, struct packet *p, __u32 packets)
{
	if (!unmark_here(skb, p) && !unmark_beside(skb, p))
		add_stat(STAT_LEFT_ON, packets);
	disarm(skb, p);
}

// An arrival is a marked packet that ends here.
struct arrival {
	struct tally tally;
	struct meta meta;
};

// read_arrival is a function of its own to keep hand_over's frame small, since the deepest calls start from there.
__noinline int read_arrival(struct __sk_buff *skb, struct packet *p, struct arrival *a)
{
	if (!p || !a)
		return 0;
	read_tally(skb, p, &a->tally);
	a->meta.connection = connection_of(skb, p, a->meta.time);
	return 0;
}

// is_for_kernel is true of a mark that needs nothing but counting.
static __always_inline int is_for_kernel(const struct mark *m)
{
	return !m->extended && !m->two_way;
}

static __always_inline int is_wrapped(const struct packet *p, const struct arrival *a)
{
	return holds_packet(p) && a->meta.flags & FLAG_LOCAL;
}

// ends_in_kernel reports whether the packet is for the kernel's path.
__noinline int ends_in_kernel(struct __sk_buff *skb, struct packet *p, struct arrival *a)
{
	if (!p || !a)
		return 0;
	__u64 connection = a->meta.connection, now = a->meta.time;
	enum standing standing = standing_of(connection, now);
	if (standing == IN_LOOP && shared.offload != OFFLOAD_ALWAYS && !skb->gso_size)
		return 0;
	int wrapped = is_wrapped(p, a);
	if (wrapped ? skb->gso_size && shared.no_decap : p->holder_next != TCP && p->holder_next != UDP)
		return 0;
	// br_netfilter's state says that prerouting is done, which is true only of the outer packet.
	if (wrapped && is_fragile(skb, 0))
		return 0;
	if (!(in_geneve(p) || is_alone(skb, p)) || (skb->gso_size && gso_type_of(skb) & ~(GSO_PLAIN | (wrapped ? GSO_IN_IP6 | GSO_IN_UDP : 0))))
		return 0;
	if (standing != OWNER) {
		struct turn turn = turn_of(&p->ip, connection, spread(skb), now);
		if (!take_over(&turn, now))
			return 0;
	}
	return 1;
}

// end_in_kernel deals with such a packet. It returns a verdict, or TO_LOOP with the packet as it was.
__noinline int end_in_kernel(struct __sk_buff *skb, struct packet *p, struct arrival *a)
{
	if (!p || !a)
		return TO_LOOP;
	struct tally *t = &a->tally;
	int wrapped = is_wrapped(p, a);
	struct flow_key key = t->key;
	key.role = ROLE_END;
	struct flow *f = open_arrival(&p->ip, &key, t, a->meta.time, 0, shared.offload_room);
	int outcome = !f ? NOT_WRAPPED : wrapped ? unwrap_here(skb, p, CAN_LOOP) : unmark_here(skb, p);
	if (!outcome)
		return TO_LOOP;
	add_packet(f, &key, t, &p->ip, p->ip.hop_limit);
	add_stat(STAT_ENDED, t->wire.packets);
	if (a->meta.flags & FLAG_CHECK)
		tag_ended(skb);
	return wrapped && outcome == CONGESTED ? TC_ACT_SHOT : NEXT;
}

// cut readies an aggregate for a trip through a pipe alone, and reports whether that has
// room. Its segments then arrive on the interface again, and are counted one by one.
__noinline int cut(struct __sk_buff *skb, struct arrival *a)
{
	if (!a || !shared.sockets[bounded(a->meta.queue, MAX_QUEUES)].ifindex)
		return 0;
	a->meta.kind = KIND_CUT;
	a->meta.flags = FLAG_CLEAN; // so that they come back without a tag
	a->meta.connection = 0;
	return !steer(skb, &a->tally.wire, &a->meta);
}

// must_stay is true of a packet that needs what the kernel keeps beside it. In one that the agent is to unwrap, that belongs to the outer header.
__noinline int must_stay(struct __sk_buff *skb, struct packet *p, __u32 flags)
{
	if (!p || jumbo_len(skb, p))
		return 1;
	return !(holds_packet(p) && flags & FLAG_LOCAL && (in_geneve(p) || !kernel_unwraps(&p->ip))) && is_fragile(skb, flags & FLAG_EGRESS);
}

// hand_over deals with a marked packet that ends here on the kernel's path, or gives it to a loop.
// When neither will do, it is counted here and goes on, so that the period stays exact.
__noinline int hand_over(struct __sk_buff *skb, struct packet *p, __u32 flags, __u64 now)
{
	if (!p)
		return NEXT;
	struct arrival a = {.meta = {.time = now, .kind = KIND_END, .flags = flags, .ifindex = skb->ifindex}};
	struct tally *t = &a.tally;
	read_arrival(skb, p, &a);
	if (a.meta.connection && is_for_kernel(&t->mark) && ends_in_kernel(skb, p, &a)) {
		int verdict = end_in_kernel(skb, p, &a);
		if (verdict != TO_LOOP)
			return verdict;
	}
	// Sequence numbers only make sense on one queue.
	a.meta.queue = t->mark.extended ? t->mark.id % shared.queues : spread(skb);
	int may_steer = !must_stay(skb, p, flags);
	if (may_steer && !steer(skb, &t->wire, &a.meta))
		return to_pipe(skb, a.meta.queue);

	if (a.meta.connection)
		force_over(a.meta.connection, now); // so that its later packets do not fall behind this one in turn
	int outcome = flags & FLAG_LOCAL ? unwrap_here(skb, p, may_steer ? CAN_CUT : NO_FALLBACK) : NOT_WRAPPED;
	if (outcome == NEEDS_CUT) {
		if (cut(skb, &a))
			return to_pipe(skb, a.meta.queue);
		outcome = unwrap_here(skb, p, NO_FALLBACK);
	}
	if (outcome == NOT_WRAPPED && in_geneve(p))
		return TC_ACT_SHOT;
	count(p, t, ROLE_END, now, 0);
	if (outcome != NOT_WRAPPED)
		return outcome == UNWRAPPED ? NEXT : TC_ACT_SHOT;
	if (p->has_auth) // its sender marked it, and the receiver checks that
		return NEXT;
	remove_mark(skb, p, t->wire.packets);
	if (flags & FLAG_CHECK)
		tag_ended(skb);
	return NEXT;
}

// to_loop gives a loop a packet that is not to be counted. It returns a verdict, or NEXT if no loop has room.
__noinline int to_loop(struct __sk_buff *skb, struct packet *p, __u32 kind, __u32 flags)
{
	if (!p)
		return NEXT;
	struct wire w;
	struct meta m = {.kind = kind, .flags = flags, .ifindex = skb->ifindex, .queue = spread(skb)};
	measure(skb, p, &w);
	return steer(skb, &w, &m) ? NEXT : to_pipe(skb, m.queue);
}

// show_error gives a loop an error about a marked packet, whatever that loses on the way, since only a loop learns the MTU from it.
static __always_inline int show_error(struct __sk_buff *skb, struct packet *p, __u32 flags)
{
	return to_loop(skb, p, KIND_ERROR, flags);
}

// strip takes the option out of a packet that is not to be counted, in a loop or else here.
__noinline int strip(struct __sk_buff *skb, struct packet *p, __u32 flags)
{
	if (!p)
		return NEXT;
	int verdict = jumbo_len(skb, p) || is_fragile(skb, flags & FLAG_EGRESS) ? NEXT : to_loop(skb, p, KIND_STRIP, flags);
	if (verdict == NEXT)
		remove_mark(skb, p, skb->gso_segs ?: 1);
	return verdict;
}
