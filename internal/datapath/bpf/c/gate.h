// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// A source's packets: the kernel marks them, or a loop does, or they go on as they are.
#pragma once

#include "handed.h"
#include "steer.h"

// What the gate knows of the packet in hand.
struct passing {
	struct job job; // its time is coarse until the packet is marked
	struct meta meta;
	__u32 gso_type;
	__u32 forced; // no loop can take it
	__u32 flow;   // as in a struct handed
};

// send_back returns a packet to its interface as it came.
static __always_inline int send_back(struct __sk_buff *skb, __u32 ifindex)
{
	skb->tc_index = TAG_PASSED;
	return bpf_redirect(ifindex, 0);
}

// wants_kernel is true of a packet that datapath.offload gives to the kernel, unless its connection is there already.
static __always_inline int wants_kernel(struct __sk_buff *skb, const struct passing *g)
{
	return shared.offload == OFFLOAD_ALWAYS || g->forced || skb->gso_size || skb->sk;
}

// takes_here reports whether the packet is for the kernel's path, and then sets g->flow. The path has
// two functions so that their frames do not add up: a program's stack has room for little more than one.
__noinline int takes_here(struct __sk_buff *skb, struct packet *p, struct passing *g)
{
	if (!p || !g || g->job.now > shared.sockets[0].lease || !is_simple(p) || g->gso_type & ~GSO_PLAIN)
		return 0;
	__u64 connection = g->meta.connection;
	__u32 ifindex = g->meta.ifindex;
	enum standing standing = standing_of(connection, g->job.now);
	struct handed *h = find_handed(connection, ifindex, &p->ip);
	if (!h) {
		g->meta.flags |= FLAG_NEW;
		return 0;
	}
	__u32 flow = h->flow;
	struct marking *m = marking_of(flow);
	if (!m || (has_marking(flow) && standing == IN_LOOP && !wants_kernel(skb, g)))
		return 0;

	struct job *j = &g->job;
	if (has_marking(flow) && (!fits(j, &p->ip, h, m, longest_to_routers(skb, p, &j->tally.wire, &m->carrier, m->whole)) ||
				  (m->carrier.wraps && (!can_wrap(skb, p, &m->carrier) || has_tunnel_key(skb)))))
		return 0;
	if (standing != OWNER) {
		struct turn t = turn_of(&p->ip, connection, source_queue(skb), g->job.now);
		t.forced = g->forced;
		if (!take_over(&t, g->job.now))
			return 0;
	}
	g->flow = flow;
	return 1;
}

// mark_here deals with such a packet. It returns a verdict, or TO_LOOP with the packet as it was.
__noinline int mark_here(struct __sk_buff *skb, struct packet *p, struct passing *g)
{
	if (!p || !g)
		return TO_LOOP;
	__u32 flow = g->flow, ifindex = g->meta.ifindex;
	struct marking *m = marking_of(flow);
	struct job *j = &g->job;
	if (!m)
		return TO_LOOP;
	if (!has_marking(flow)) {
		add_stat(flow ? STAT_BLOCKED : STAT_UNMATCHED, j->tally.wire.packets);
		return send_back(skb, ifindex);
	}

	j->now = bpf_ktime_get_ns();
	j->ifindex = ifindex;
	j->firewall_mark = skb->mark;
	j->exit = exit_of(ifindex, next_hop_of(skb));
	j->closes = closes_burst(skb, p);
	struct flow *f = begin_job(j, &p->ip, g->meta.connection, id_of(flow), m);
	if (!f || !add_mark(skb, p, &m->carrier, &j->tally.mark))
		return TO_LOOP;
	end_job(j, &p->ip, p->ip.hop_limit, f, m);
	skb->tc_index = TAG_MARKED;
	return m->carrier.wraps ? bpf_redirect_neigh(m->ifindex, 0, 0, 0) : bpf_redirect(ifindex, 0);
}

// show_loop gives a loop a copy of the packet, to classify its connection or to tell its sender the MTU.
static __always_inline void show_loop(struct __sk_buff *skb, __u32 ifindex)
{
	skb->cb[0] = ifindex;
	skb->tc_index = TAG_COPIED;
	bpf_clone_redirect(skb, skb->ifindex, 0);
}

// gate sees what nftables or divert sends to the first pipe, still as one aggregate.
// What does not go on to a socket goes straight back; nftables does
// not see a packet again that tc has redirected.
SEC("tc")
int gate(struct __sk_buff *skb)
{
	if (skb->tc_index == TAG_STEERED)
		return TC_ACT_OK;
	__u32 ifindex = skb->ingress_ifindex, named = skb->cb[0]; // fwd sets the first
	asm volatile("" : "+r"(ifindex), "+r"(named));            // or the compiler would choose between their addresses
	if (skb->tc_index == TAG_DIVERTED || skb->tc_index == TAG_COPIED)
		ifindex = named;
	if (!ifindex)
		return TC_ACT_SHOT; // the pipe's own traffic
	struct packet p = {};
	struct passing g = {.meta = {.kind = KIND_SOURCE, .flags = FLAG_EGRESS, .ifindex = ifindex}};
	struct wire *wire = &g.job.tally.wire;
	parse(skb, &p, ETHERNET);
	if (skb->vlan_present || is_control(skb, &p) || (is_four(&p.ip) && next_hop_of(skb) == BROADCAST))
		return send_back(skb, ifindex);
	measure(skb, &p, wire);
	int refusal = is_marked(&p) ? 1 + STAT_ALREADY_MARKED : p.problem, verdict;
	if (!refusal && skb->gso_size && is_unsummed(skb))
		refusal = 1 + STAT_FRAGILE;
	if (refusal)
		goto unmarked;

	g.job.now = bpf_ktime_get_coarse_ns();
	if (skb->gso_size)
		g.gso_type = gso_type_of(skb);
	g.meta.connection = connection_of(skb, &p, g.job.now);
	if (skb->tc_index == TAG_COPIED) {
		g.meta.kind = KIND_COPY;
		g.meta.flags |= FLAG_NEW;
		return steer(skb, wire, &g.meta) ? TC_ACT_SHOT : TC_ACT_OK;
	}
	if (g.meta.connection && takes_here(skb, &p, &g) && (verdict = mark_here(skb, &p, &g)) != TO_LOOP)
		return verdict;

	g.meta.queue = source_queue(skb);
	refusal = is_fragile(skb, 1) ? 1 + STAT_FRAGILE : steer(skb, wire, &g.meta);
	if (!refusal)
		return g.meta.queue ? to_pipe(skb, g.meta.queue) : TC_ACT_OK;
	g.forced = 1;
	if (g.meta.connection && takes_here(skb, &p, &g) && (verdict = mark_here(skb, &p, &g)) != TO_LOOP)
		return verdict;
	if (refusal == 1 + STAT_FRAGILE && g.meta.connection && is_simple(&p))
		show_loop(skb, ifindex);
unmarked:
	add_stat(refusal - 1, wire->packets);
	return send_back(skb, ifindex);
}
