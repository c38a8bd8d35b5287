// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// The packets that direct mode takes: TCP or UDP on Ethernet, either plain or
// behind one header that starts with the option.
#pragma once

#include "options.h"

struct simple_packet {
	struct ip6 ip;
	struct fields fields;
	struct mark mark;
	__u32 ports; // as on the wire
	__u32 upper_len;
	__u16 check; // the upper layer's checksum
	__u8 marked;
	__u8 closes; // it is TCP, and ends a burst
	__u8 alone; // the size of the header, if the option fills it
};

// is_addressed_to is true of a frame that is long enough to read, and has this destination.
static __always_inline int is_addressed_to(struct xdp_md *ctx, const __u8 mac[6])
{
	void *data = (void *)(long)ctx->data;
	return data + ETHERNET <= (void *)(long)ctx->data_end && *(__u32 *)data == *(__u32 *)&mac[0] && *(__u16 *)(data + 4) == *(__u16 *)&mac[4];
}

// parse_simple fills p, and returns whether direct mode can take such a packet.
static __always_inline int parse_simple(struct xdp_md *ctx, struct simple_packet *p)
{
	void *data = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	if (data + ETHERNET + IP6_LEN + 8 > end || ((struct ethernet *)data)->ethertype != ETHERTYPE_IP6)
		return 0;
	__builtin_memcpy(&p->ip, data + ETHERNET, IP6_LEN);
	if (!is_ip6(&p->ip) || ETHERNET + ip_len(&p->ip) > (__u32)(end - data))
		return 0;
	__u8 *upper = data + ETHERNET + IP6_LEN, proto = p->ip.next;
	p->upper_len = bpf_ntohs(p->ip.payload_len);
	p->marked = proto == HOP_BY_HOP || proto == DEST;
	if (p->marked) {
		if (!has_marking_type(upper[2], upper[3]) || !is_well_formed(upper[2], upper[3], upper[7]))
			return 0;
		// Sequence numbers need the one queue that the default path gives them.
		if (upper[3] >= MONITOR_LEN && ((void *)upper + 16 > end || upper[12] || upper[13]))
			return 0;
		__u32 size = (upper[1] + 1) * 8;
		__be32 words[3] = {*(__be32 *)(upper + 4)};
		if (upper[3] >= MONITOR_LEN && (void *)upper + 16 <= end)
			words[1] = *(__be32 *)(upper + 8);
		decode_option(words, upper[3], &p->mark);
		p->alone = size <= 16 && size == 4 + upper[3] ? size : 0;
		proto = upper[0];
		p->upper_len -= size;
		upper += size;
	}
	if ((proto != TCP && proto != UDP) || (void *)upper + 8 > end)
		return 0;
	p->fields = (struct fields){.value = {proto, upper[0] << 8 | upper[1], upper[2] << 8 | upper[3], dscp_of(&p->ip)}};
	__builtin_memcpy(p->fields.addr, p->ip.src, 32);
	p->ports = *(__u32 *)upper;
	p->check = *(__u16 *)(upper + 6);
	if (proto == TCP) {
		if ((void *)upper + 18 > end)
			return 0;
		p->check = *(__u16 *)(upper + 16);
		p->closes = tcp_closes(upper + 12, p->upper_len);
	}
	return 1;
}

// sums_to is true when the len bytes from at, added to sum, make a right checksum.
__noinline int sums_to(struct xdp_md *ctx, __u32 at, __u32 len, __u32 sum)
{
	enum { CHUNK = 128 };
	for (__u32 done = 0; done < FRAME_ROOM && done < len; done += CHUNK) {
		__be32 words[CHUNK / 4] = {};
		if (bpf_xdp_load_bytes(ctx, at + done, words, 1 + bounded(len - done < CHUNK ? len - done - 1 : CHUNK - 1, CHUNK)))
			return 0;
		sum = bpf_csum_diff(0, 0, words, CHUNK, sum);
	}
	return sum % 0xFFFF == 0;
}

// is_unfinished is true when the checksum is only the pseudo-header's sum. XDP
// would lose the note that asks for the rest. One finished checksum in 65,535
// looks the same, and its packet must keep its place in the flow.
static __always_inline int is_unfinished(struct xdp_md *ctx, const struct simple_packet *p)
{
	__u64 sum = bpf_htonl(p->upper_len) + (__u64)bpf_htonl(p->fields.value[0]);
#pragma unroll
	for (int d = 0; d < 4; d++)
		sum += (p->fields.addr[d] >> 32) + (__u32)p->fields.addr[d];
	return sum % 0xFFFF == p->check % 0xFFFFU && !sums_to(ctx, ETHERNET + ip_len(&p->ip) - p->upper_len, p->upper_len, p->check);
}

// forward_to addresses the frame at `frame` to its next hop, and lowers its hop
// limit. It returns whether the frame is long enough for that.
static __always_inline int forward_to(void *frame, void *end, const __u8 mac[6])
{
	struct ip6 *ip = frame + ETHERNET;
	if ((void *)(ip + 1) > end)
		return 0;
	__builtin_memcpy(frame, mac, 6);
	ip->hop_limit--;
	return 1;
}

// resize moves the link's header and the fixed one, to make room behind them or
// to cover it. It returns where the fixed header now is, or 0 if nothing has changed.
static __always_inline struct ip6 *resize(struct xdp_md *ctx, const struct simple_packet *p, int growth, const struct ethernet *link)
{
	if (bpf_xdp_adjust_head(ctx, -growth))
		return 0;
	void *data = (void *)(long)ctx->data;
	struct ip6 *ip = data + ETHERNET;
	if ((void *)(ip + 1) > (void *)(long)ctx->data_end) // the frame is known to be longer
		return 0;
	__builtin_memcpy(data, link, ETHERNET);
	*ip = p->ip;
	ip->hop_limit--;
	return ip;
}

// forward_marked readies a frame for its next hop, with the option. It reports whether it could.
static __always_inline int forward_marked(struct xdp_md *ctx, const struct simple_packet *p, const struct ethernet *link, const struct carrier *c, const struct mark *m)
{
	struct ip6 *ip = resize(ctx, p, c->size, link);
	if (ip)
		write_mark(ip, (void *)(long)ctx->data_end, &p->ip, c, m);
	return ip != 0;
}

// forward_unmarked is the same for a frame that is to lose an option which is alone.
static __always_inline int forward_unmarked(struct xdp_md *ctx, const struct simple_packet *p, const struct ethernet *link)
{
	struct ip6 *ip = resize(ctx, p, -(int)p->alone, link);
	if (ip) {
		ip->next = p->fields.value[0];
		ip->payload_len = bpf_htons(p->upper_len);
	}
	return ip != 0;
}
