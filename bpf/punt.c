//go:build ignore

// The tc program on the punt tap. braid writes each frame with a trailer, which
// names an interface. Linux then sees the frame arrive there, or sends it from there.

#include <linux/bpf.h>
#include <linux/pkt_cls.h>
#include <bpf/bpf_helpers.h>

#include "punt.h"

struct trailer {
	__u32 ifindex, way;
};

SEC("tc")
int braid_punt(struct __sk_buff *skb)
{
	struct trailer t = {};
	__u32 len = skb->len - sizeof(t);

	if (bpf_skb_load_bytes(skb, len, &t, sizeof(t)) || bpf_skb_change_tail(skb, len, 0))
		return TC_ACT_SHOT;
	if (t.way != ARRIVES)
		skb->tc_index = WAY_BASE + t.way;
	return bpf_redirect(t.ifindex, t.way == LEAVES ? 0 : BPF_F_INGRESS);
}
