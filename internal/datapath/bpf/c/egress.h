// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// The programs for packets that leave. They count by what happens, whatever was predicted.
#pragma once

#include "cover.h"
#include "handover.h"
#include "route.h"

// pass_on counts the exit of a marked packet that stays in the domain.
__noinline int pass_on(struct __sk_buff *skb, struct packet *p)
{
	if (p && !p->ip.payload_len)
		drop_jumbo(skb, p);
	if (!p || !(is_for_every_hop(p) || is_for_segments(p)) || flags_of(skb->ifindex) & LINK_ECHOES)
		return NEXT;
	struct tally t;
	read_tally(skb, p, &t);
	__u32 exit = exit_of(skb->ifindex, p->start == ETHERNET ? next_hop_of(skb) : 0);
	if (shared.count_egress && is_for_every_hop(p))
		count(p, &t, with_detail(ROLE_TRANSIT_EGRESS, exit), bpf_ktime_get_ns(), 0);
	// An exit needs only its period, for which the coarse clock will do.
	count_exit(p, &t, exit, bpf_ktime_get_coarse_ns());
	return NEXT;
}

SEC("tc")
int core_egress(struct __sk_buff *skb)
{
	__u32 tag = take_tag(skb);
	if (tag == TAG_MARKED)
		return NEXT;
	// A tc or nftables redirect brings a packet here without passing netfilter's forward hook.
	if (tag == TAG_ENDED && !is_tagged(skb) && flags_of(skb->ingress_ifindex) & LINK_INWARD)
		note_wrong_end(skb->ifindex, bpf_ktime_get_ns());
	__u32 start = start_of(skb);
	if (is_plain(skb, start))
		return may_divert(tag) && covers_plain(skb, start) ? divert(skb) : NEXT;
	int is_inward = flags_of(skb->ingress_ifindex) & LINK_INWARD;
	if (is_tagged(skb) || (!is_inward && !may_divert(tag)))
		return NEXT;
	struct packet p = {};
	parse(skb, &p, start);
	if (is_marked(&p))
		return is_inward ? pass_on(skb, &p) : NEXT;
	return may_divert(tag) && covers(skb, &p) && !is_control(skb, &p) ? divert(skb) : NEXT;
}

// end_here counts a packet in the kernel as it leaves the domain.
__noinline int end_here(struct __sk_buff *skb, struct packet *p, __u32 in)
{
	if (!p)
		return 0;
	struct tally t;
	read_tally(skb, p, &t);
	__u64 now = bpf_ktime_get_ns();
	count(p, &t, ROLE_END, now, 0);
	count_exit(p, &t, EXIT_ENDED, now);
	struct prediction r = {.in = in};
	predict(skb, p, &r);
	if (r.ifindex == skb->ifindex && strays(skb, p, &r, now))
		count(p, &t, with_detail(ROLE_STRAYED, skb->ifindex), now, 0);
	return 0;
}

// note_ended does the kernel's part for a packet that a loop is to count as it leaves the domain.
__noinline int note_ended(struct __sk_buff *skb, struct packet *p, __u64 now)
{
	if (!p)
		return 0;
	struct tally t;
	read_tally(skb, p, &t);
	count_exit(p, &t, EXIT_ENDED, now);
	return 0;
}

// edge_egress ends the packets that kept their mark on arrival.
SEC("tc")
int edge_egress(struct __sk_buff *skb)
{
	__u32 start = start_of(skb);
	if (take_tag(skb) == TAG_RETURNED || is_plain(skb, start) || is_tagged(skb))
		return NEXT;
	struct packet p = {};
	parse(skb, &p, start);
	if (!is_marked(&p))
		return !is_four(&p.ip) && quotes_marked(skb, &p) ? show_error(skb, &p, FLAG_EGRESS) : NEXT;
	__u32 in = flags_of(skb->ingress_ifindex);
	if (in_geneve(&p))
		return in & LINK_INWARD ? pass_on(skb, &p) : NEXT;
	if (p.has_auth) { // its sender marked it, and the receiver checks that
		if (in & LINK_INWARD && !is_multicast(&p.ip))
			end_here(skb, &p, in);
		return NEXT;
	}
	if (!(in & LINK_INWARD))
		return strip(skb, &p, FLAG_EGRESS);
	__u64 now = bpf_ktime_get_ns();
	note_ended(skb, &p, now);
	return hand_over(skb, &p, FLAG_EGRESS, now);
}

// other_egress does the same on an interface that is neither core nor edge.
// That is no boundary, so it touches only what came from the core.
SEC("tc")
int other_egress(struct __sk_buff *skb)
{
	take_tag(skb);
	__u32 start = start_of(skb);
	if (is_plain(skb, start) || is_tagged(skb))
		return NEXT;
	__u32 in = flags_of(skb->ingress_ifindex), out = flags_of(skb->ifindex);
	// Until the agent sets LINK_ENDS, watch.c counts for this interface.
	if (!(in & LINK_INWARD) || !(out & LINK_ENDS))
		return NEXT;
	struct packet p = {};
	parse(skb, &p, start);
	if (!is_marked(&p))
		return NEXT;
	if (stays_inside(in, out) || in_geneve(&p))
		return pass_on(skb, &p);
	if (is_multicast(&p.ip)) // its copies would each be counted
		return NEXT;
	end_here(skb, &p, in);
	if (!p.has_auth)
		remove_mark(skb, &p, skb->gso_segs ?: 1);
	return NEXT;
}
