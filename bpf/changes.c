//go:build ignore

// The filter on the socket for XFRM's events. It runs before the kernel acknowledges a
// change, and counts those of policies where the workers can see the count. So they stop
// trusting the old policies at once, however late the event is read.

#include <linux/bpf.h>
#include <linux/netlink.h>
#include <linux/xfrm.h>
#include <bpf/bpf_helpers.h>

#define WHOLE 0x7fffffff

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} count SEC(".maps");

// The indexes of the policies that let nothing pass in the clear.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 17);
	__type(key, __u32);
	__type(value, __u8);
} protective SEC(".maps");

SEC("socket")
int braid_changes(struct __sk_buff *skb)
{
	struct nlmsghdr header = {};
	struct xfrm_userpolicy_info policy = {};
	__u32 zero = 0;
	__u64 *n = bpf_map_lookup_elem(&count, &zero);

	bpf_skb_load_bytes(skb, 0, &header, sizeof(header));
	switch (header.nlmsg_type) {
	case XFRM_MSG_UPDPOLICY:
		// Each rekeying updates its policies. The old ones leak nothing meanwhile,
		// and those for the host's own input are Linux's alone.
		if (!bpf_skb_load_bytes(skb, sizeof(header), &policy, sizeof(policy)) &&
		    (policy.dir == XFRM_POLICY_IN || bpf_map_lookup_elem(&protective, &policy.index)))
			return WHOLE;
	case XFRM_MSG_NEWPOLICY:
	case XFRM_MSG_DELPOLICY:
	case XFRM_MSG_POLEXPIRE:
	case XFRM_MSG_FLUSHPOLICY:
	case XFRM_MSG_GETDEFAULT:
		if (n)
			__sync_fetch_and_add(n, 1);
	}
	return WHOLE;
}
