//go:build ignore

// The tcx program on a paced port's egress. It holds what Linux forwards to the
// port's rate. braid's own frames do not pass here.

#include <linux/bpf.h>
#include <linux/pkt_cls.h>
#include <bpf/bpf_helpers.h>

// Headers from before Linux 6.6 lack tcx's names for these.
#define NEXT TC_ACT_UNSPEC
#define DROP TC_ACT_SHOT

#define VLAN_TAG 4

// police.go maps this into braid's memory, as words in this order.
struct bucket {
	// The supervisor's.
	__u64 per_byte; // nanoseconds, times 2^16
	__s64 overhead; // bytes, on top of a frame's length
	__s64 mpu;
	__u64 burst; // nanoseconds
	// The time at which the bucket is full again. The transmitter adds to it too.
	__u64 full;
	// The program's.
	__u64 used; // nanoseconds of the link
	__u64 dropped;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct bucket);
} bucket SEC(".maps");

SEC("tc")
int braid_police(struct __sk_buff *skb)
{
	__u32 zero = 0;
	struct bucket *b = bpf_map_lookup_elem(&bucket, &zero);

	if (!b || !skb->ingress_ifindex)
		return NEXT;

	// A packet from a virtual machine may come without its count of segments.
	__u32 size = skb->gso_size;
	__s64 segments = size ? skb->gso_segs ?: skb->len / size + 1 : 1;
	__u64 now = bpf_ktime_get_ns(), full = b->full;

	// A packet may overdraw the bucket, so that none is too long ever to pass.
	if (full > now + b->burst) {
		__sync_fetch_and_add(&b->dropped, segments);
		// Or clang merges this addition with the last one, through a variable offset,
		// which the verifier refuses without CAP_PERFMON.
		asm volatile("" ::: "memory");
		return DROP;
	}
	// wire_len has the headers of every segment.
	__s64 bytes = skb->wire_len + segments * (b->overhead + (skb->vlan_present ? VLAN_TAG : 0));
	__s64 least = segments * b->mpu;
	__u64 cost = (bytes > least ? bytes : least) * b->per_byte >> 16;

	// Two CPUs that both find the bucket full may lose one charge, which is harmless.
	if (full < now)
		b->full = now;
	__sync_fetch_and_add(&b->full, cost);
	__sync_fetch_and_add(&b->used, cost);
	return NEXT;
}
