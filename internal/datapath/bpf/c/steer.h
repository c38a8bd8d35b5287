// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// The way into a socket, and the way back.
#pragma once

#include "bare.h"
#include "lanes.h"
#include "layout.h"

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, MAX_SOCKETS);
	__type(key, __u32);
	__type(value, __u32);
} xsks SEC(".maps");

// admit claims room for frames in a socket. It returns 0, or 1 + an enum stat.
static __always_inline int admit(struct socket *s, __u32 frames, __u32 *claim)
{
	if (is_hung(s))
		return 1 + STAT_STALLED;
	if ((__s32)(s->credit - s->claimed) < (__s32)frames)
		return 1 + STAT_OVERLOAD;
	s->newest = *claim = __sync_fetch_and_add(&s->claimed, frames);
	return 0;
}

// steer puts m before the frame, if m->queue has room for it. It returns 0, or
// 1 + an enum stat with the frame as it was.
__noinline int steer(struct __sk_buff *skb, struct wire *w, struct meta *m)
{
	if (!w || !m)
		return 1 + STAT_OVERLOAD;
	struct socket *s = &shared.sockets[bounded(m->queue, MAX_QUEUES)];
	__u32 bare = is_bare(skb), gap = bare ? gap_of(skb) : 0;
	if (w->longest + gap > shared.max_len || (!skb->gso_size && skb->len > shared.max_len + (bare ? 0 : ETHERNET)))
		return 1 + STAT_JUMBO;
	__u32 frames = w->packets * ((w->longest + gap + ETHERNET + sizeof(*m) + FRAME_ROOM - 1) / FRAME_ROOM);
	// Signed, since another CPU can move arrived past the claimed that is read here.
	if ((__s32)(s->claimed - s->arrived + frames) > (__s32)shared.pipe_room)
		return 1 + (is_hung(s) ? STAT_STALLED : STAT_OVERLOAD);
	int refusal = 0;
	if (m->kind == KIND_CUT)
		m->claim = __sync_fetch_and_add(&s->claimed, frames);
	else if ((refusal = admit(s, frames, &m->claim)))
		return refusal;
	m->ethertype = skb->protocol;
	m->next_header = NO_NEXT_HEADER;
	m->segments = w->packets > 255 ? 0 : w->packets;
	if (m->kind != KIND_ERROR && (bpf_csum_level(skb, BPF_CSUM_LEVEL_QUERY) >= 0 || (skb->gso_size && gso_type_of(skb) & (GSO_FRAGLIST | GSO_UNKNOWN))))
		m->flags |= FLAG_VOUCHED;
	m->mark = skb->mark;
	m->priority = skb->priority;
	if (bpf_skb_change_head(skb, sizeof(*m) + (bare ? ETHERNET : 0), 0))
		return 1 + STAT_OVERLOAD;
	struct meta *head = (void *)(long)skb->data;
	struct ethernet *link = (void *)(head + 1);
	if ((void *)(head + 1) <= (void *)(long)skb->data_end) // as the helper has just made it
		*head = *m;
	if (bare && (void *)(link + 1) <= (void *)(long)skb->data_end)
		link->ethertype = type_after(skb, gap);
	if (m->connection && m->kind != KIND_COPY)
		enter_lane(m->connection, m->queue, m->claim);
	return 0;
}

static __always_inline int to_pipe(struct __sk_buff *skb, __u32 queue)
{
	skb->tc_index = TAG_STEERED;
	return bpf_redirect(shared.sockets[bounded(queue, MAX_QUEUES)].ifindex, 0);
}

// spread keeps the packets of one connection on one queue.
static __always_inline __u32 spread(struct __sk_buff *skb)
{
	return shared.queues > 1 ? (__u64)bpf_get_hash_recalc(skb) * shared.queues >> 32 : 0;
}

static __always_inline __u32 source_queue(struct __sk_buff *skb)
{
	return shared.has_ordered ? 0 : spread(skb);
}

// deliver runs at a pipe's far end. Without a socket there, the frame goes on to give_back.
static __always_inline int deliver(struct xdp_md *ctx)
{
	struct meta *m = (void *)(long)ctx->data;
	if ((void *)(m + 1) > (void *)(long)ctx->data_end)
		return XDP_DROP;
	__u32 queue = m->queue % MAX_QUEUES;
	shared.sockets[queue].arrived = m->claim;
	return m->kind == KIND_CUT ? XDP_PASS : bpf_redirect_map(&xsks, queue, XDP_PASS);
}

SEC("xdp")
int deliver_small(struct xdp_md *ctx)
{
	return deliver(ctx);
}

SEC("xdp.frags")
int deliver_jumbo(struct xdp_md *ctx)
{
	return deliver(ctx);
}

// give_back returns a frame to where it was taken from.
SEC("tc")
int give_back(struct __sk_buff *skb)
{
	struct {
		struct meta m;
		struct ethernet eth;
	} h;
	if (bpf_skb_load_bytes(skb, 0, &h, sizeof(h.m) + sizeof(h.eth)) || (h.m.ethertype != ETHERTYPE_IP6 && h.m.ethertype != ETHERTYPE_IP4) ||
	    h.m.next_header != NO_NEXT_HEADER || h.m.kind == KIND_COPY || h.m.kind == KIND_CHECK)
		return TC_ACT_SHOT; // the pipe's own traffic
	int gap = bpf_ntohs(h.eth.ethertype) <= MAX_GAP ? bpf_ntohs(h.eth.ethertype) : 0;
	if (bpf_skb_adjust_room(skb, -(int)sizeof(h.m) - gap, BPF_ADJ_ROOM_MAC, 0) ||
	    bpf_skb_store_bytes(skb, 0, &h.eth, sizeof(h.eth), 0)) {
		add_stat(STAT_DROPPED, 1);
		return TC_ACT_SHOT;
	}
	skb->mark = h.m.mark;
	skb->priority = h.m.priority;
	skb->queue_mapping = 0; // the pipe's queue says nothing about the interface's
	if (h.m.flags & FLAG_CLEAN)
		skb->tc_index = h.m.flags & FLAG_CHECK ? TAG_UNMARKED : 0;
	else
		skb->tc_index = h.m.kind == KIND_SOURCE ? TAG_PASSED : TAG_RETURNED;
	struct socket *s = &shared.sockets[bounded(h.m.queue, MAX_QUEUES)];
	if (h.m.kind != KIND_CUT)
		s->returned = h.m.claim;
	if (h.m.stamp)
		s->stamps[bounded(h.m.stamp - 1, BATCH)] = bpf_ktime_get_ns();
	if (h.m.flags & FLAG_REROUTE)
		return bpf_redirect_neigh(h.m.ifindex, 0, 0, 0);
	return bpf_redirect(h.m.ifindex, h.m.flags & FLAG_EGRESS ? 0 : BPF_F_INGRESS);
}
