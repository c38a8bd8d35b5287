// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// Finding a source's packets where nftables does not see them: in XDP, after a
// tc redirect, on an interface that has no chain, and in IPv4.
#pragma once

#include "bare.h"
#include "layout.h"

__noinline int rule_holds(__u32 i, struct fields *f, __u32 addresses_only)
{
	if (!f)
		return 0;
	struct rule *r = &shared.rules[bounded(i, MAX_RULES)];
#pragma unroll
	for (int d = 0; d < 4; d++)
		if ((f->addr[d] & r->mask[d]) != r->addr[d] || (!addresses_only && (f->value[d] < r->lo[d] || f->value[d] > r->hi[d])))
			return 0;
	return 1;
}

__noinline int some_rule_holds(struct fields *f, __u32 addresses_only)
{
	for (__u32 i = 0; i < MAX_RULES && i < shared.rule_count; i++)
		if (rule_holds(i, f, addresses_only))
			return 1;
	return 0;
}

// is_covered is true when a flow of this source may hold a packet with these fields.
static __always_inline int is_covered(struct fields *f)
{
	struct rule *hull = &shared.hull;
#pragma unroll
	for (int d = 3; d >= 0; d--)
		if (f->value[d] < hull->lo[d] || f->value[d] > hull->hi[d] || (f->addr[d] & hull->mask[d]) != hull->addr[d])
			return 0;
	return shared.rule_count == 1 || some_rule_holds(f, 0);
}

// covers_plain is is_covered for TCP or UDP with no extension header.
__noinline int covers_plain(struct __sk_buff *skb, __u32 start)
{
	struct fields f;
	return read_plain_fields(skb, start, &f) && is_covered(&f);
}

// covers is the same for any packet, and takes what the rules of nftables take.
__noinline int covers(struct __sk_buff *skb, struct packet *p)
{
	struct fields f;
	if (!p)
		return 0;
	read_fields(skb, p, &f);
	if (p->fragment || p->problem ? some_rule_holds(&f, 1) : is_covered(&f))
		return 1;
	return read_carried_addresses(skb, p, &f) && some_rule_holds(&f, 1);
}

// may_divert is false of a packet that has been to the gate already.
static __always_inline int may_divert(__u32 tag)
{
	return shared.divert_to && tag != TAG_PASSED;
}

// divert sends a packet that is leaving by a core interface to the gate, as nftables would have.
__noinline int divert(struct __sk_buff *skb)
{
	if (flags_of(skb->ingress_ifindex) & LINK_REQUEUES || skb->vlan_present)
		return NEXT;
	if (is_hung(&shared.sockets[0])) { // the pipe may have gone too
		add_stat(STAT_STALLED, skb->gso_segs ?: 1);
		return NEXT;
	}
	// A tunnel that has put its own header first needs that back.
	if (is_bare(skb) && (gap_of(skb) || is_unsummed(skb) || !add_ethernet(skb))) {
		add_stat(STAT_FRAGILE, skb->gso_segs ?: 1);
		return NEXT;
	}
	skb->cb[0] = skb->ifindex;
	skb->tc_index = TAG_DIVERTED;
	return bpf_redirect(shared.divert_to, 0);
}
