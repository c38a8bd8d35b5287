// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// The programs on netfilter's input and forward hooks. They run after routing and
// NAT, and before the firewall, so they see where each packet really goes. They
// change no packet, and share their maps with altmark.c.
#define COPIED_FRAMES

#include "connections.h"
#include "count.h"

#define LOOPBACK 1 // its index in every namespace

char licence[] SEC("license") = "Dual BSD/GPL";

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct copy);
} copies SEC(".maps");

// passage is a packet's way through the node.
struct passage {
	__u32 from, to; // interfaces; to is 0 for a packet that is delivered here
	__u32 in, out;  // their flags
	__u32 ended;    // it has TAG_ENDED
};

// is_expected lets most packets go by unread.
static __always_inline int is_expected(struct passage *w)
{
	w->in = flags_of(w->from);
	if (!(w->in & LINK_INWARD))
		return w->in & LINK_EDGE || w->from <= LOOPBACK;
	w->out = w->to ? flags_of(w->to) : 0;
	// A bridge shows netfilter its frames too, which go from the bridge to itself.
	if (w->to == w->from && !stays_inside(w->in, w->out))
		return 1;
	return !shared.learning_until && (stays_inside(w->in, w->out) ? !w->ended : w->ended);
}

// copy_for returns the place for a packet's headers, or 0 if its next header shows that it is of no interest.
static __always_inline frame *copy_for(const struct passage *w, __u8 next, __u32 len)
{
	__u32 zero = 0;
	if (!is_extension(next) && !(w->in & LINK_INWARD && (w->ended || shared.learning_until)))
		return 0;
	frame *f = bpf_map_lookup_elem(&copies, &zero);
	if (f) {
		__u32 most = is_extension(next) ? COPY_LEN : IP6_LEN + 8;
		f->len = len;
		f->copied = len < most ? len : most;
	}
	return f;
}

static __always_inline __u32 copy_len(const frame *f)
{
	return 1 + bounded(f->copied - 1, 2048);
}

// learn tells the packet's connection what became of it.
__noinline int learn(frame *f, struct packet *p, struct passage *w, __u64 now)
{
	if (!f || !p || !w)
		return 0;
	int onward = stays_inside(w->in, w->out), wrong = onward && w->ended;
	struct sender id = identify(f, p), *slot = slot_of(&id);
	struct connection *c = bpf_map_lookup_elem(&connections, &id.connection);
	if (!c && slot && slot->hash == id.hash && (is_marked(p) || w->ended))
		c = bpf_map_lookup_elem(&connections, &slot->connection);

	if (c && !is_marked(p) && c->fate == FATE_ENDING) {
		c->awaited = 0;
		if ((wrong = onward))
			c->fate = FATE_ERRATIC;
	} else if (c && is_marked(p)) {
		if (c->fate < FATE_ENDING) {
			c->fate = onward ? FATE_ONWARD : w->to ? FATE_LEFT : FATE_DELIVERED;
			c->left_by = w->to;
		}
		if (onward && c->predicted_end && shared.doubt_until)
			extend(&shared.doubt_until, now);
	}
	if (wrong)
		note_wrong_end(w->to, now);
	return 0;
}

// end_late deals with a packet that kept its mark on arrival, and does not go on through the core.
__noinline int end_late(frame *f, struct packet *p, struct passage *w, __u64 now)
{
	if (!f || !p || !w)
		return 0;
	struct tally t;
	read_tally(f, p, &t);
	struct flow *transit = find_transit(&t);
	if (transit)
		transit->also_ends = 1;
	if (w->to) // its connection's later packets may be too big to leave with the option
		extend(&shared.learning_until, now);
	if (w->out & LINK_ENDS)
		return 0;

	if (w->to)
		report(EVENT_NEEDS_HOOK, w->to);
	else if (p->segments_left) // the node is a segment's endpoint, and sends it on
		return 0;
	else if (is_for_every_hop(p)) // it was counted as transit with this hop limit
		p->ip.hop_limit--;
	count(p, &t, ROLE_END, now, 0);
	count_exit(p, &t, EXIT_ENDED, now);
	__u64 *fragment = last_fragment();
	if (fragment && *fragment == 1 + t.mark.flow && !p->fragment) {
		count(p, &t, ROLE_REASSEMBLED, now, 0);
		*fragment = 0;
	}
	return 0;
}

__noinline int examine(frame *f, struct passage *w)
{
	if (!f || !w)
		return 0;
	struct packet p = {};
	parse(f, &p, NO_HEADER);
	if (is_multicast(&p.ip) || (is_marked(&p) && ends_as_check(f, &p)))
		return 0;
	if (!(w->in & LINK_INWARD))
		return is_marked(&p) ? report(EVENT_STRANGER, w->from) : 0;
	__u64 now = bpf_ktime_get_ns();
	learn(f, &p, w, now);
	if (is_marked(&p) && !stays_inside(w->in, w->out))
		end_late(f, &p, w, now);
	return 0;
}

// From Linux 6.4, a program attaches to netfilter directly. These are the parts
// of the kernel's types that it reads; the loader finds their offsets.
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct net_device {
	int ifindex;
};

struct nf_hook_state {
	struct net_device *out;
};

struct sk_buff {
	unsigned int len;
	int skb_iif;
	__u16 tc_index;
	unsigned int end;
	unsigned char *head;
};

struct skb_shared_info {
	unsigned short gso_size, gso_segs;
};

struct bpf_nf_ctx {
	const struct nf_hook_state *state;
	struct sk_buff *skb;
};
#pragma clang attribute pop

extern int bpf_dynptr_from_skb(struct __sk_buff *skb, __u64 flags, struct bpf_dynptr *ptr) __ksym;

#define NF_ACCEPT 1

SEC("netfilter")
int watch_netfilter(struct bpf_nf_ctx *ctx)
{
	struct sk_buff *skb = ctx->skb;
	struct net_device *out = ctx->state->out;
	struct passage w = {.from = skb->skb_iif, .to = out ? out->ifindex : 0, .ended = skb->tc_index == TAG_ENDED};
	if (is_expected(&w))
		return NF_ACCEPT;
	struct bpf_dynptr bytes;
	__u8 next = 0;
	if (bpf_dynptr_from_skb((struct __sk_buff *)skb, 0, &bytes) || bpf_dynptr_read(&next, 1, &bytes, offsetof(struct ip6, next), 0))
		return NF_ACCEPT;
	frame *f = copy_for(&w, next, skb->len);
	if (!f || bpf_dynptr_read(f->bytes, copy_len(f), &bytes, 0, 0))
		return NF_ACCEPT;
	struct skb_shared_info *info = (void *)skb->head + skb->end;
	__u16 gso_size = 0, gso_segs = 0;
	bpf_probe_read_kernel(&gso_size, sizeof(gso_size), &info->gso_size);
	bpf_probe_read_kernel(&gso_segs, sizeof(gso_segs), &info->gso_segs);
	f->gso_size = gso_size;
	f->gso_segs = gso_segs;
	examine(f, &w);
	return NF_ACCEPT;
}

// Before that, an nftables rule runs this program as its `bpf` match. Such a
// program cannot see the outgoing interface, so the rule puts that in the
// packet's priority. It restores the priority once the program has matched.
SEC("socket")
int watch_match(struct __sk_buff *skb)
{
	struct passage w = {.from = skb->ingress_ifindex, .to = skb->priority, .ended = skb->tc_index == TAG_ENDED};
	__u8 next = 0;
	if (is_expected(&w) || bpf_skb_load_bytes(skb, offsetof(struct ip6, next), &next, 1))
		return 1;
	frame *f = copy_for(&w, next, skb->len);
	if (!f || bpf_skb_load_bytes(skb, 0, f->bytes, copy_len(f)))
		return 1;
	f->gso_size = skb->gso_size;
	f->gso_segs = skb->gso_segs;
	examine(f, &w);
	return 1;
}
