// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// The benchmark's sink, and its fastest peer.
#include <linux/bpf.h>
#include <linux/pkt_cls.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_DELAYS (1 << 16)
#define SOURCE_PORT 9999 // the generator's; an agent's checks of a tunnel are UDP too
#define IPV4_LEN 20
#define IPV4_PROTO_AT 9

struct frame {
	__u8 macs[12];
	__be16 ethertype;
	__be32 flow;
	__be16 payload_len;
	__u8 next, hop_limit;
	__u8 src[16], dst[16];
} __attribute__((packed));

struct probe {
	__be16 sport, dport, len, check;
	__u64 sent; // monotonic; 0 unless its delay is wanted
	__u32 flow;
} __attribute__((packed));

// By 2 * flow + marked.
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 2); // the benchmark sets it
	__type(key, __u32);
	__type(value, __u64);
} delivered SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_QUEUE);
	__uint(max_entries, MAX_DELAYS);
	__type(value, __u64);
} delays SEC(".maps");

// sink counts the generator's packets and frees them. It counts TCP segments as flow 0, and lets them by.
SEC("tc")
int sink(struct __sk_buff *skb)
{
	struct frame *f = (void *)(long)skb->data;
	void *end = (void *)(long)skb->data_end;
	if ((void *)(f + 1) + 8 > end)
		return TC_ACT_OK;
	__u8 *upper = (void *)(f + 1), proto = f->next;
	if (f->ethertype == bpf_htons(0x0800)) {
		upper = (__u8 *)&f->flow + IPV4_LEN;
		proto = ((__u8 *)&f->flow)[IPV4_PROTO_AT];
	} else if (f->ethertype != bpf_htons(0x86DD)) {
		return TC_ACT_OK;
	}
	__u32 key = proto == 0;
	if (key) {
		proto = upper[0];
		upper += 8;
	}
	struct probe *p = (void *)upper;
	if (proto == 17 && (void *)(p + 1) <= end && p->sport == bpf_htons(SOURCE_PORT))
		key += 2 * p->flow;
	else if (proto != 6)
		return TC_ACT_OK;
	__u64 *count = bpf_map_lookup_elem(&delivered, &key);
	if (count)
		*count += skb->gso_segs ?: 1;
	if (proto == 6)
		return TC_ACT_OK;
	if ((void *)(p + 1) <= end && p->sent) {
		__u64 delay = bpf_ktime_get_ns() - p->sent;
		bpf_map_push_elem(&delays, &delay, 0);
	}
	return TC_ACT_STOLEN; // a drop would run the tracing program of every source on the machine
}

// insert adds a fixed option to TCP and UDP. It has no flows, clock or counters.
SEC("tc")
int insert(struct __sk_buff *skb)
{
	struct frame *f = (void *)(long)skb->data;
	if ((void *)(f + 1) > (void *)(long)skb->data_end || f->ethertype != bpf_htons(0x86DD) || (f->next != 17 && f->next != 6))
		return TC_ACT_OK;
	if (bpf_skb_adjust_room(skb, 8, BPF_ADJ_ROOM_NET, BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_NO_CSUM_RESET))
		return TC_ACT_OK;
	f = (void *)(long)skb->data;
	if ((void *)(f + 1) + 8 > (void *)(long)skb->data_end)
		return TC_ACT_SHOT;
	__u8 header[8] = {f->next, 0, 0x12, 4, 0, 0, 0x10, 0};
	__builtin_memcpy(f + 1, header, 8);
	f->next = 0;
	f->payload_len = bpf_htons(bpf_ntohs(f->payload_len) + 8);
	return TC_ACT_OK;
}

char licence[] SEC("license") = "Dual BSD/GPL";
