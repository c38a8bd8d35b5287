// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// The programs for packets that arrive.
#pragma once

#include "handover.h"
#include "route.h"

struct claim {
	__u32 ifindex;
	struct station station;
};

// The VLANs and MAC addresses, on each core interface, that belong to another interface of this node.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 16384);
	__type(key, struct claim);
	__type(value, __u8);
} claims SEC(".maps");

// is_for_another is true of a marked frame that is not this interface's to count.
// If no other interface will count it either, the agent is told.
static __always_inline int is_for_another(struct __sk_buff *skb, const struct packet *p, __u32 in)
{
	if (is_tagged(skb) || skb->pkt_type == PACKET_OTHERHOST) {
		struct claim c = {.ifindex = skb->ifindex};
		read_station(skb, &c.station);
		if (is_marked(p) && !(in & LINK_ENCLOSED) && !bpf_map_lookup_elem(&claims, &c))
			report(EVENT_PASSED_OVER, skb->ifindex);
		return 1;
	}
	return is_multicast(&p->ip) ? in & LINK_ECHOES : in & LINK_PORT;
}

#define PASSES_ON -1
#define WANTS_ANSWER -2

// route_error returns the flags with which a loop is to get an ICMP error about a marked packet, or PASSES_ON.
__noinline int route_error(struct __sk_buff *skb, struct packet *p, __u32 in)
{
	if (p && is_four(&p->ip)) // only a tunnel's source has marked packets of IPv4
		return is_local(p, in) ? 0 : PASSES_ON;
	struct prediction r = {.in = in};
	predict(skb, p, &r);
	if (r.path >= PATH_OUT)
		return 0;
	// A source needs the path's MTU even where the sender is behind a core interface.
	return shared.rule_count ? FLAG_PASSING : PASSES_ON;
}

// arrive counts a marked packet as transit and returns PASSES_ON, or returns the flags with which it ends, or WANTS_ANSWER.
__noinline int arrive(struct __sk_buff *skb, struct packet *p, __u32 in, __u64 now)
{
	if (!p)
		return PASSES_ON;
	struct tally t;
	read_tally(skb, p, &t);
	// Such a packet ends only at its own destination.
	if ((in_geneve(p) || t.mark.check) && holds_packet(p) && is_local(p, in) && is_allowed(p))
		return t.mark.check ? WANTS_ANSWER : FLAG_LOCAL;
	if (t.mark.check)
		return PASSES_ON;
	struct flow *f = find_transit(&t);
	struct prediction r = {.in = in};
	if (in_geneve(p) || (is_for_every_hop(p) && is_known_transit(p, &t, f))) {
		r.path = PATH_CORE;
	} else {
		predict(skb, p, &r);
		if (ends_here(skb, p, &t, &r, now)) {
			if (f)
				f->also_ends = 1;
			return (r.path == PATH_LOCAL && is_allowed(p) ? FLAG_LOCAL : 0) | (r.unwraps || is_multicast(&p->ip) ? 0 : FLAG_CHECK);
		}
		if (r.path == PATH_CORE) {
			__u32 destination = destination_of(p);
			if (f)
				f->onward_to = destination;
			if (shared.has_other_exits)
				note_onward(destination, &t, now);
		}
	}
	if (is_for_every_hop(p) || (r.path == PATH_SEGMENT && is_for_segments(p)))
		count(p, &t, ROLE_TRANSIT, now, f);
	__u64 *fragment = p->fragment ? last_fragment() : 0;
	if (fragment)
		*fragment = 1 + t.mark.flow;
	return PASSES_ON;
}

// end_check takes the header off an echo that checks a path, where a marked packet would lose its own.
// What lies beyond has no say in whether the flow can be marked.
__noinline int end_check(struct __sk_buff *skb, struct packet *p, __u32 in)
{
	__u8 head[4];
	if (!p || (p->ip.next != HOP_BY_HOP && p->ip.next != DEST) || fetch(skb, p->start + IP6_LEN, head, sizeof(head)) ||
	    head[0] != ICMP || head[2] != TYPE_IGNORED || 4 + head[3] != (head[1] + 1) * 8)
		return NEXT;
	struct prediction r = {.in = in};
	predict(skb, p, &r);
	if (r.path >= PATH_OUT) {
		p->option = p->start + IP6_LEN + 2;
		p->option_len = head[3];
		p->holder_next = ICMP;
		p->holder_words = head[1];
		unmark_here(skb, p);
	}
	return NEXT;
}

// core_ingress runs on the core interfaces, and on those that lie on one.
SEC("tc")
int core_ingress(struct __sk_buff *skb)
{
	__u32 tag = take_tag(skb);
	if (tag == TAG_UNMARKED)
		tag_ended(skb);
	__u32 start = start_of(skb);
	if (is_plain(skb, start) || tag == TAG_RETURNED || tag == TAG_UNMARKED)
		return NEXT;
	struct packet p = {};
	parse(skb, &p, start);
	__u32 in = flags_of(skb->ifindex);
	if (is_for_another(skb, &p, in))
		return NEXT;
	if (!is_marked(&p)) {
		if (is_icmp(&p) && ends_as_check(skb, &p))
			return end_check(skb, &p, in);
		int flags = quotes_marked(skb, &p) ? route_error(skb, &p, in) : PASSES_ON;
		return flags == PASSES_ON ? NEXT : show_error(skb, &p, flags);
	}
	// The kernel takes no second Hop-by-Hop header. Before any other, it needs the jumbo header until the packet leaves.
	if (!p.ip.payload_len && is_for_every_hop(&p))
		drop_jumbo(skb, &p);
	__u64 now = bpf_ktime_get_ns();
	int flags = arrive(skb, &p, in, now);
	if (flags == WANTS_ANSWER)
		return to_loop(skb, &p, KIND_CHECK, 0) == TC_ACT_REDIRECT ? TC_ACT_REDIRECT : TC_ACT_SHOT;
	return flags == PASSES_ON ? NEXT : hand_over(skb, &p, flags, now);
}

SEC("tc")
int edge_ingress(struct __sk_buff *skb)
{
	__u32 start = start_of(skb);
	if (is_plain(skb, start) || is_tagged(skb) || skb->pkt_type == PACKET_OTHERHOST || take_tag(skb) == TAG_RETURNED)
		return NEXT;
	struct packet p = {};
	parse(skb, &p, start);
	if (!is_marked(&p))
		return NEXT;
	add_stat(STAT_FOREIGN, skb->gso_segs ?: 1);
	// A program that outlives its agent drops nothing.
	if (shared.drop_foreign && !is_hung(&shared.sockets[0]))
		return TC_ACT_SHOT;
	return in_geneve(&p) ? NEXT : strip(skb, &p, 0); // a Geneve tunnel cannot do without its option
}

// idle takes a program's place while that moves to the head of its chain.
SEC("tc")
int idle(struct __sk_buff *skb)
{
	return NEXT;
}
