//go:build ignore

// The tc programs on a link's egress, which turn some of what Linux sends aside to the
// tap. A VLAN tag tells braid the link and the reason. It goes beside the frame, so
// the offloads that Linux has yet to do still find their headers.

#include <linux/pkt_cls.h>

#include "host.h"
#include "punt.h"

#define NEXT TC_ACT_UNSPEC

// The tag's priority. The values are those of steering.Catch.
enum catch { MAY_BE_FOR_TUNNEL = 1, FOR_TUNNEL, ENCRYPTED };

struct watched {
	__u32 tap;
	__u32 id;
};

struct datagram {
	__u32 src[4], dst[4];
	__u32 id, protocol;
};

// By the link's index.
HASH(watched, __u32, struct watched, 4096);
// The outbound security associations of Linux that braid carries.
HASH(outbound, struct association, __u8, 32768);
// The datagrams whose first fragment was captured.
MAP(cut, BPF_MAP_TYPE_LRU_HASH, 0, struct datagram, __u8, 4096);

// read_packet reports whether the packet is the link's own, is IP, and has not been through braid.
static __always_inline int read_packet(struct __sk_buff *skb, struct flow *f)
{
	void *end = (void *)(long)skb->data_end;
	struct ethhdr *eth = (void *)(long)skb->data;

	if (skb->vlan_present || skb->tc_index == WAY_BASE + LEAVES || (void *)(eth + 1) > end)
		return 0;
	if (eth->h_proto != bpf_htons(ETH_P_IP) && eth->h_proto != bpf_htons(ETH_P_IPV6))
		return 0;
	return read_flow(f, eth->h_proto, eth + 1, end);
}

// capture drops the packet if the tap has gone.
static __always_inline int capture(struct __sk_buff *skb, enum catch why)
{
	__u32 index = skb->ifindex;
	struct watched *link = bpf_map_lookup_elem(&watched, &index);

	if (!link || bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), why << 13 | link->id))
		return TC_ACT_SHOT;
	return bpf_redirect(link->tap, 0);
}

static __always_inline int is_icmp_error(const struct flow *f)
{
	__u8 type = icmp_type(f);

	return is_icmp(f) && (f->is_v4 ? type == 3 || type == 11 || type == 12 : type >= 1 && type <= 4);
}

// was_inside reports whether a packet is from a socket with an address in the tunnels' networks.
static __always_inline int was_inside(struct __sk_buff *skb, const struct flow *f)
{
	struct bpf_sock *sk = skb->sk;
	__u32 src[4] = {};

	if (!sk)
		return 0;
	if (f->is_v4)
		src[2] = bpf_htonl(0xffff), src[3] = sk->src_ip4;
	else
		src[0] = sk->src_ip6[0], src[1] = sk->src_ip6[1], src[2] = sk->src_ip6[2], src[3] = sk->src_ip6[3];
	// A socket that is bound to no address shows zero.
	if (f->is_v4 ? !src[3] : !src[0])
		return 0;
	return is_in(LOCAL_NETS, f, src) && !is_in(ENDPOINTS, f, src);
}

// braid_own takes the cleartext that belongs in one of the config's tunnels. It outlasts braid.
SEC("tc")
int braid_own(struct __sk_buff *skb)
{
	struct flow f = {};

	if (!read_packet(skb, &f))
		return NEXT;
	if (skb->tc_index == WAY_BASE + ARRIVES_FOR_TUNNEL)
		return capture(skb, FOR_TUNNEL);
	if (f.is_multicast || stays_on_link(&f) || !is_in(REMOTE_NETS, &f, f.dst))
		return NEXT;
	if (is_icmp_error(&f) || (is_in(LOCAL_NETS, &f, f.src) && !is_in(ENDPOINTS, &f, f.src)))
		return capture(skb, MAY_BE_FOR_TUNNEL);
	// NAT has taken this one out of its tunnel's networks.
	return was_inside(skb, &f) ? capture(skb, FOR_TUNNEL) : NEXT;
}

// braid_reseal takes what Linux has encrypted in an association whose numbers braid gives out.
SEC("tc")
int braid_reseal(struct __sk_buff *skb)
{
	struct flow f = {};
	struct association sa = {};
	struct datagram d = {};
	__u8 one = 1;

	if (!read_packet(skb, &f) || (f.protocol != IPPROTO_ESP && f.protocol != IPPROTO_UDP))
		return NEXT;
	__builtin_memcpy(d.src, f.src, sizeof(d.src));
	__builtin_memcpy(d.dst, f.dst, sizeof(d.dst));
	d.id = f.fragment_id, d.protocol = f.protocol;
	if (f.is_later_fragment)
		return bpf_map_lookup_elem(&cut, &d) ? capture(skb, ENCRYPTED) : NEXT;

	sa.spi = f.spi, sa.port = f.protocol == IPPROTO_UDP ? f.ports[1] : 0;
	if (!sa.spi || !bpf_map_lookup_elem(&outbound, &sa)) {
		if (f.is_fragment)
			bpf_map_delete_elem(&cut, &d);
		return NEXT;
	}
	if (f.is_fragment)
		bpf_map_update_elem(&cut, &d, &one, BPF_ANY);
	return capture(skb, ENCRYPTED);
}
