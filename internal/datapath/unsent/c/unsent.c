// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// Programs on three tracepoints. They show the agent the packets that routing or
// neighbour discovery holds back. A packet that is forwarded as usual meets none of them.
#include <linux/bpf.h>
#include <bpf/bpf_core_read.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

char licence[] SEC("license") = "Dual BSD/GPL";

#define AF_INET 2
#define AF_INET6 10
#define ETHERTYPE_IP4 bpf_htons(0x0800)
#define ETHERTYPE_IP6 bpf_htons(0x86DD)
#define NUD_INCOMPLETE 0x01
#define NUD_VALID 0xDE
#define LINK_STATE_NOCARRIER 2

#define VERSION_4 256 // is added to the protocol of an IPv4 packet, as acl.Version4 is
#define MAX_RULES 64
#define RECENT_SLOTS 1024
#define QUOTE_LEN 256

// The parts of the kernel's types that the programs read. The loader finds their offsets.
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct net {
	__u64 net_cookie;
};

struct net_device {
	int ifindex;
	unsigned long state;
	struct {
		struct net *net;
	} nd_net;
};

struct dst_entry {
	struct net_device *dev;
	short error;
};

struct sk_buff {
	struct net_device *dev;
	unsigned long _skb_refdst;
	int skb_iif;
	__be16 protocol;
	__u16 network_header;
	unsigned char *head;
};

struct sk_buff_head {
	struct sk_buff *prev;
};

struct neigh_table {
	int family;
};

struct neighbour {
	struct neigh_table *tbl;
	struct sk_buff_head arp_queue;
	__u8 nud_state;
	struct net_device *dev;
	__u8 primary_key[];
};
#pragma clang attribute pop

// The loader finds these numbers too. They change between releases.
enum skb_drop_reason {
	SKB_DROP_REASON_IP_OUTNOROUTES,
	SKB_DROP_REASON_IP_INNOROUTES,
	SKB_DROP_REASON_NEIGH_CREATEFAIL,
	SKB_DROP_REASON_NEIGH_FAILED,
	SKB_DROP_REASON_NEIGH_QUEUEFULL,
	SKB_DROP_REASON_NEIGH_DEAD,
};

#define IS(reason, name) ((reason) == bpf_core_enum_value(enum skb_drop_reason, SKB_DROP_REASON_##name))

enum kind {
	KIND_UNROUTED = 1, // a packet was dropped for want of a route, or by a route that refuses it
	KIND_UNRESOLVED,   // a packet was dropped for want of its next hop's address
	KIND_QUEUED,       // a packet waits for its next hop's address
	KIND_RESOLVED,     // a next hop's address is known; there is no packet
};

struct event {
	__u64 time; // CLOCK_MONOTONIC
	enum kind kind;
	__u32 ifindex; // the way out, or for KIND_UNROUTED the way in
	__u8 neighbour[16]; // one of IPv4 is mapped into IPv6
	__u64 no_carrier;
	__u8 quote[QUOTE_LEN]; // the packet from its IP header on, and whatever follows a short one
};

// rule covers some flows. The ranges are in host order.
struct rule {
	__u64 addr[4], mask[4]; // source, then destination, as on the wire
	__u16 lo[3], hi[3];     // protocol, source port, destination port
	__u32 in_use;
};

// start is an IPv6 packet's fixed header and its ports, if those come next. An IPv4 packet is put in the same form.
struct start {
	__be32 flow;
	__be16 payload_len;
	__u8 next, hop_limit;
	__u64 addr[4];
	__be16 ports[2];
	__u32 version; // VERSION_4 or 0
};

// header4 is IPv4's header, less its options (RFC 791, section 3.1).
struct header4 {
	__u8 version_words, class;
	__be16 length, id, fragment;
	__u8 ttl, protocol;
	__be16 checksum;
	__be32 addr[2];
};

struct recent {
	__u64 hash, time;
};

volatile const __u64 namespace; // the cookie of the agent's network namespace
volatile const __u64 repeat;    // a connection is shown at most once in this many nanoseconds
__u64 missed;                   // events for which there was no room

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
	__type(value, struct event);
} events SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, MAX_RULES);
	__type(key, __u32);
	__type(value, struct rule);
} rules SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, RECENT_SLOTS);
	__type(key, __u32);
	__type(value, struct recent);
} recents SEC(".maps");

enum { TCP = 6, UDP = 17, ROUTING = 43, FRAGMENT = 44 };

static __always_inline int is_ours(struct net_device *dev)
{
	return BPF_CORE_READ(dev, nd_net.net, net_cookie) == namespace;
}

enum { NO_RULE, DIFFERS, HOLDS };

// try_rule leaves to the agent whatever lies behind an extension header.
__noinline int try_rule(__u32 i, struct start *s)
{
	struct rule *r = bpf_map_lookup_elem(&rules, &i);
	if (!s || !r || !r->in_use)
		return NO_RULE;
	if (s->version != (r->lo[0] & VERSION_4))
		return DIFFERS;
	if (s->next == ROUTING)
		return HOLDS;
#pragma unroll
	for (int d = 0; d < 4; d++)
		if ((s->addr[d] & r->mask[d]) != r->addr[d])
			return DIFFERS;
	if (s->next != TCP && s->next != UDP)
		return HOLDS;
	__u16 value[3] = {s->version + s->next, bpf_ntohs(s->ports[0]), bpf_ntohs(s->ports[1])};
#pragma unroll
	for (int d = 0; d < 3; d++)
		if (value[d] < r->lo[d] || value[d] > r->hi[d])
			return DIFFERS;
	return HOLDS;
}

static __always_inline int may_be_of_a_flow(struct start *s)
{
	int outcome = DIFFERS;
	for (__u32 i = 0; i < MAX_RULES && outcome == DIFFERS; i++)
		outcome = try_rule(i, s);
	return outcome == HOLDS;
}

// is_repeat is true of a packet that is much like one that the agent has just been shown.
static __always_inline int is_repeat(const struct start *s, enum kind kind, __u64 now)
{
	const __u64 multiplier = 0x9E3779B97F4A7C15;
	__u64 hash = ((__u64)s->flow << 32 | s->next << 8 | kind) * multiplier;
#pragma unroll
	for (int d = 0; d < 4; d++)
		hash = (hash ^ hash >> 32 ^ s->addr[d]) * multiplier;
	hash = (hash ^ hash >> 32 ^ *(__u32 *)s->ports) * multiplier;
	__u32 slot = (hash >> 32) % RECENT_SLOTS;
	struct recent *r = bpf_map_lookup_elem(&recents, &slot);
	if (!r || (r->hash == hash && now - r->time < repeat))
		return 1;
	*r = (struct recent){hash, now};
	return 0;
}

// mapped_half returns the second half of an IPv4 address that is mapped into IPv6. The first is 0.
static __always_inline __u64 mapped_half(__be32 address)
{
	return (__u64)address << 32 | 0xFFFF0000;
}

// read_start reports whether the packet is IP, and could be read.
static __always_inline int read_start(struct start *s, __be16 ethertype, const void *header)
{
	const __be16 offset_bits = bpf_htons(0x1FFF);
	struct header4 h;
	if (ethertype == ETHERTYPE_IP6)
		return !bpf_probe_read_kernel(s, __builtin_offsetof(struct start, version), header);
	if (ethertype != ETHERTYPE_IP4 || bpf_probe_read_kernel(&h, sizeof(h), header))
		return 0;
	s->version = VERSION_4;
	s->next = h.fragment & offset_bits ? FRAGMENT : h.protocol;
	s->addr[1] = mapped_half(h.addr[0]);
	s->addr[3] = mapped_half(h.addr[1]);
	return !bpf_probe_read_kernel(s->ports, sizeof(s->ports), header + (h.version_words & 0xF) * 4);
}

// show tells the agent. skb and n may be 0.
static __always_inline int show(enum kind kind, __u64 now, struct sk_buff *skb, struct net_device *dev, struct neighbour *n)
{
	void *header = 0;
	if (kind != KIND_RESOLVED) {
		struct start s = {};
		header = BPF_CORE_READ(skb, head) + BPF_CORE_READ(skb, network_header);
		if (!read_start(&s, BPF_CORE_READ(skb, protocol), header) || !may_be_of_a_flow(&s) || is_repeat(&s, kind, now))
			return 0;
	}
	struct event *e = bpf_ringbuf_reserve(&events, sizeof(*e), 0);
	if (!e) {
		__sync_fetch_and_add(&missed, 1);
		return 0;
	}
	e->time = now;
	e->kind = kind;
	e->ifindex = kind == KIND_UNROUTED ? BPF_CORE_READ(skb, skb_iif) : BPF_CORE_READ(dev, ifindex);
	e->no_carrier = BPF_CORE_READ(dev, state) >> LINK_STATE_NOCARRIER & 1;
	// A read from the address 0 fails, and leaves zeros. A packet's buffer is always longer than the quote.
	bpf_probe_read_kernel(e->neighbour, sizeof(e->neighbour), n ? n->primary_key : 0);
	if (n && BPF_CORE_READ(n, tbl, family) == AF_INET) {
		__u64 *halves = (__u64 *)e->neighbour;
		halves[1] = mapped_half(halves[0]);
		halves[0] = 0;
	}
	bpf_probe_read_kernel(e->quote, sizeof(e->quote), header);
	bpf_ringbuf_submit(e, 0);
	return 0;
}

static __always_inline int is_our_neighbour(struct neighbour *n)
{
	int family = BPF_CORE_READ(n, tbl, family);
	return (family == AF_INET6 || family == AF_INET) && is_ours(BPF_CORE_READ(n, dev));
}

SEC("raw_tp/kfree_skb")
int dropped(struct bpf_raw_tracepoint_args *ctx)
{
	struct sk_buff *skb = (void *)ctx->args[0];
	__u32 reason = ctx->args[2];
	struct dst_entry *dst = (void *)(BPF_CORE_READ(skb, _skb_refdst) & ~1UL);
	enum kind kind = KIND_UNROUTED;
	if (IS(reason, NEIGH_CREATEFAIL) || IS(reason, NEIGH_FAILED) || IS(reason, NEIGH_QUEUEFULL) || IS(reason, NEIGH_DEAD))
		kind = KIND_UNRESOLVED;
	// A blackhole gives no reason, and in a VRF the packet has lost its route by now.
	else if (!IS(reason, IP_INNOROUTES) && !IS(reason, IP_OUTNOROUTES) && !(dst && BPF_CORE_READ(dst, error)))
		return 0;
	struct net_device *dev = dst ? BPF_CORE_READ(dst, dev) : BPF_CORE_READ(skb, dev);
	return is_ours(dev) ? show(kind, bpf_ktime_get_ns(), skb, dev, 0) : 0;
}

// The kernel comes here only for a neighbour whose address it lacks or doubts, after it has queued the packet.
SEC("raw_tp/neigh_event_send_done")
int queued(struct bpf_raw_tracepoint_args *ctx)
{
	struct neighbour *n = (void *)ctx->args[0];
	// The time comes before the state, so that it is earlier than that of the answer.
	__u64 now = bpf_ktime_get_ns();
	if (!is_our_neighbour(n) || BPF_CORE_READ(n, nud_state) != NUD_INCOMPLETE)
		return 0;
	struct sk_buff *last = BPF_CORE_READ(n, arp_queue.prev);
	return (void *)last == &n->arp_queue ? 0 : show(KIND_QUEUED, now, last, BPF_CORE_READ(n, dev), n);
}

SEC("raw_tp/neigh_update_done")
int resolved(struct bpf_raw_tracepoint_args *ctx)
{
	struct neighbour *n = (void *)ctx->args[0];
	if (!is_our_neighbour(n) || !(BPF_CORE_READ(n, nud_state) & NUD_VALID))
		return 0;
	return show(KIND_RESOLVED, bpf_ktime_get_ns(), 0, BPF_CORE_READ(n, dev), n);
}
