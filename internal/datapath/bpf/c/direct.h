// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// Direct mode: XDP on the operator's interfaces routes plain packets itself.
// All that it passes takes the default path, and is counted there.
#pragma once

#include "cover.h"
#include "handed.h"
#include "handover.h"
#include "links.h"
#include "steer.h"

struct port {
	__u32 socket; // of its first receive queue
	__u32 queues;
	__u8 mac[6];
	__u8 core;
	__u8 virtual; // its packets may have a checksum left to offload
	__u32 sends;  // it takes frames from XDP
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_SOCKETS);
	__type(key, __u32);
	__type(value, struct port);
} ports SEC(".maps");

// is_wanted is true when a flow of this source may hold the packet.
static __always_inline int is_wanted(struct fields *f)
{
	return !shared.has_ordered && f->value[2] != shared.tunnel_port && !is_exempt((__u8 *)&f->addr[0], f->value[1]) &&
	       !is_exempt((__u8 *)&f->addr[2], f->value[2]) && is_covered(f);
}

// has_ipsec is true while the namespace has an IPsec policy, which only the kernel's own
// forwarding obeys. It reads the kernel's counts, so it is right from a policy's first instant.
__noinline int has_ipsec(struct xdp_md *ctx)
{
	enum { BLOCK = 1 };
	__u32 counts[3]; // in, out and forward
	__u8 defaults[3] = {};
	if (!skb_layout.policy_count)
		return 0;
	if (!shared.net) {
		__u64 at = 0;
		bpf_probe_read_kernel(&at, sizeof(at), (void *)ctx + skb_layout.rxq);
		bpf_probe_read_kernel(&at, sizeof(at), (void *)at); // its first member is the device
		bpf_probe_read_kernel(&at, sizeof(at), (void *)(at + skb_layout.net));
		shared.net = at;
	}
	__u32 has = bpf_probe_read_kernel(counts, sizeof(counts), (void *)(shared.net + skb_layout.policy_count)) ||
		    bpf_probe_read_kernel(defaults, sizeof(defaults), (void *)(shared.net + skb_layout.policy_default)) ||
		    counts[1] || counts[2] || defaults[1] == BLOCK || defaults[2] == BLOCK;
	if (shared.has_ipsec != has)
		shared.has_ipsec = has;
	return has;
}

// A routed packet is one that direct mode takes, and its way.
struct routed {
	struct simple_packet packet;
	struct ethernet link __attribute__((aligned(4)));
	struct turn turn;
	__u64 now;
	__u32 ifindex; // that it leaves by
	__u32 is_new;
};

// It is too large for the stack.
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct routed);
} in_hand SEC(".maps");

static __always_inline int gets_turn(struct routed *r, enum standing standing)
{
	return standing == OWNER || take_over(&r->turn, r->now);
}

static __always_inline int stays_in_loop(const struct routed *r, enum standing standing)
{
	return standing == IN_LOOP && shared.offload != OFFLOAD_ALWAYS && !r->turn.forced;
}

// mark_direct is the kernel's path at a source. It returns a verdict, or TO_LOOP with the frame as it was.
__noinline int mark_direct(struct xdp_md *ctx, struct routed *r)
{
	if (!r)
		return TO_LOOP;
	struct simple_packet *p = &r->packet;
	enum standing standing = standing_of(r->turn.connection, r->now);
	struct handed *h = find_handed(r->turn.connection, r->ifindex, &p->ip);
	if ((r->is_new = !h))
		return TO_LOOP;
	__u32 flow = h->flow, len = ip_len(&p->ip);
	if (!has_marking(flow))
		return gets_turn(r, standing) ? XDP_PASS : TO_LOOP;
	struct marking *m = marking_of(flow);
	struct job j = {.tally.wire = {1, len, len}, .now = r->now, .ifindex = r->ifindex};
	if (!m || m->carrier.wraps || stays_in_loop(r, standing) || !fits(&j, &p->ip, h, m, len) || !gets_turn(r, standing))
		return TO_LOOP;
	j.now = bpf_ktime_get_ns();
	j.exit = exit_of(r->ifindex, number_of_mac(r->link.to));
	j.closes = p->closes;
	struct flow *f = begin_job(&j, &p->ip, r->turn.connection, id_of(flow), m);
	if (!f || !forward_marked(ctx, p, &r->link, &m->carrier, &j.tally.mark))
		return TO_LOOP;
	end_job(&j, &p->ip, p->ip.hop_limit - 1, f, m);
	return bpf_redirect(r->ifindex, 0);
}

// end_direct is the same at an end.
__noinline int end_direct(struct xdp_md *ctx, struct routed *r)
{
	if (!r)
		return TO_LOOP;
	struct simple_packet *p = &r->packet;
	enum standing standing = standing_of(r->turn.connection, r->now);
	if (!p->alone || !is_for_kernel(&p->mark) || stays_in_loop(r, standing) || !gets_turn(r, standing))
		return TO_LOOP;
	__u32 len = ip_len(&p->ip);
	struct tally t = {.mark = p->mark, .wire = {1, len, len}};
	complete_tally(&t);
	t.key.role = ROLE_END;
	struct flow *f = open_arrival(&p->ip, &t.key, &t, r->now, 0, shared.offload_room);
	if (!f || !forward_unmarked(ctx, p, &r->link))
		return TO_LOOP;
	add_packet(f, &t.key, &t, &p->ip, p->ip.hop_limit);
	add_stat(STAT_ENDED, 1);
	return bpf_redirect(r->ifindex, 0);
}

SEC("xdp.frags")
int direct(struct xdp_md *ctx)
{
	__u32 zero = 0;
	struct routed *r = bpf_map_lookup_elem(&in_hand, &zero);
	if (!r)
		return XDP_PASS;
	struct simple_packet *p = &r->packet;
	if (!parse_simple(ctx, p))
		return XDP_PASS;
	__u32 len = ip_len(&p->ip), ifindex = ctx->ingress_ifindex;
	struct port *in = bpf_map_lookup_elem(&ports, &ifindex);
	if (!in || ctx->rx_queue_index >= in->queues || p->ip.hop_limit <= 1 || len > FRAME_ROOM - ETHERNET - sizeof(struct meta) ||
	    is_on_link(&p->ip) || !is_addressed_to(ctx, in->mac) || (in->virtual && is_unfinished(ctx, p)))
		return XDP_PASS;
	// Where the lookup is in doubt, the kernel's own routing decides whether a flow ends.
	if (p->marked ? !in->core || shared.marks_to_core || !(flags_of(ifindex) & LINK_FORWARDS) : !is_wanted(&p->fields))
		return XDP_PASS;
	if (has_ipsec(ctx))
		return XDP_PASS;

	struct bpf_fib_lookup fib = {.l4_protocol = p->fields.value[0], .sport = bpf_htons(p->fields.value[1]), .dport = bpf_htons(p->fields.value[2])};
	aim_lookup(&fib, &p->ip, ifindex);
	fib.tot_len = p->marked ? len - p->alone : len + shared.max_growth;
	if (bpf_fib_lookup(ctx, &fib, sizeof(fib), 0) != BPF_FIB_LKUP_RET_SUCCESS)
		return XDP_PASS;
	struct port *out = bpf_map_lookup_elem(&ports, &fib.ifindex);
	if (!out || out->core == p->marked)
		return XDP_PASS;

	__u32 socket = in->socket + ctx->rx_queue_index, queue = ctx->rx_queue_index % shared.queues;
	struct socket *s = &shared.sockets[bounded(socket, MAX_SOCKETS)];
	r->now = p->marked ? bpf_ktime_get_ns() : bpf_ktime_get_coarse_ns();
	r->turn.connection = r->is_new = 0;
	if (shared.offload && out->sends && r->now <= s->lease) {
		r->turn = turn_of(&p->ip, hash_connection(&p->ip, p->fields.value[0], p->ports), queue, r->now);
		r->turn.socket = socket;
		r->turn.forced = (__s32)(s->credit - s->claimed) < 1;
		r->ifindex = fib.ifindex;
		__builtin_memcpy(r->link.to, fib.dmac, sizeof(fib.dmac));
		__builtin_memcpy(r->link.from, fib.smac, sizeof(fib.smac));
		r->link.ethertype = ETHERTYPE_IP6;
		int verdict = p->marked ? end_direct(ctx, r) : mark_direct(ctx, r);
		if (verdict != TO_LOOP)
			return verdict;
	}

	struct meta m = {
		.time = r->now,
		.ethertype = ETHERTYPE_IP6,
		.kind = p->marked ? KIND_END : KIND_SOURCE,
		.flags = FLAG_EGRESS | FLAG_DIRECT | (r->is_new ? FLAG_NEW : 0),
		.ifindex = fib.ifindex,
		.next_header = NO_NEXT_HEADER,
		.segments = 1,
		.connection = r->turn.connection,
	};
	// Once the frame is changed it cannot go to the kernel, so the socket must be there.
	if (!bpf_map_lookup_elem(&xsks, &socket) || admit(s, 1, &m.claim) || bpf_xdp_adjust_head(ctx, -(int)sizeof(m)))
		return XDP_PASS;
	if (m.connection)
		enter_lane(m.connection, queue, m.claim);
	// The loop sets the source address, so that it can still undo all this.
	void *data = (void *)(long)ctx->data;
	if (!forward_to(data + sizeof(m), (void *)(long)ctx->data_end, fib.dmac))
		return XDP_ABORTED;
	__builtin_memcpy(data, &m, sizeof(m));
	return bpf_redirect_map(&xsks, socket, XDP_ABORTED);
}
