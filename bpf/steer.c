//go:build ignore

// The XDP program: transit IP goes to braid's sockets, and all else to Linux.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

struct port {
	__u8 mac[ETH_ALEN];
	// In generic mode a punted frame meets this program again. It then carries
	// this secret as its destination. All zero in native mode.
	__u8 token[ETH_ALEN];
	__u16 max_frame;
	// Nonzero: what braid cannot take is dropped, and not left to Linux.
	__u8 guard;
	// Nonzero: braid has packets of this port that Linux must not overtake, so
	// what comes while the sockets are replaced is dropped.
	__u8 claimed;
};

// IPv4 addresses are in their IPv4-mapped form, with is_v4 set.
struct address {
	__u32 words[4];
	__u32 is_v4;
};

enum outcome { HOST, FOREIGN, OVERSIZE, NO_SOCKET, GUARDED, REOPENING, OUTCOMES };

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct port);
} port SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 256);
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

// The host's own addresses. All ports share this map.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 65536);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct address);
	__type(value, __u8);
} locals SEC(".maps");

// The SPIs, in network order, of the ESP packets to the host that are braid's.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	// During a reload it has those of two configs.
	__uint(max_entries, 16384);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, __u32);
	__type(value, __u8);
} tunnels SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, OUTCOMES);
	__type(key, __u32);
	__type(value, __u64);
} outcomes SEC(".maps");

static __always_inline int count(__u32 outcome, int action)
{
	__u64 *n = bpf_map_lookup_elem(&outcomes, &outcome);

	if (n)
		++*n;
	return action;
}

// leave is for transit traffic that does not go through braid.
static __always_inline int leave(const struct port *self, __u32 outcome)
{
	return self->guard ? count(GUARDED, XDP_DROP) : count(outcome, XDP_PASS);
}

static __always_inline int same_mac(const __u8 *a, const __u8 *b)
{
	const __u16 *x = (const __u16 *)a, *y = (const __u16 *)b;

	return x[0] == y[0] && x[1] == y[1] && x[2] == y[2];
}

static __always_inline int is_tag(__be16 type)
{
	return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD);
}

static __always_inline int is_tunnel(void *esp, void *end)
{
	__u32 spi;

	if (esp + sizeof(spi) > end)
		return 0;
	spi = *(__u32 *)esp;
	return bpf_map_lookup_elem(&tunnels, &spi) != 0;
}

// for_host reports whether the IP packet at l3 is Linux's to receive.
static __always_inline int for_host(const struct port *self, __be16 type, void *l3, void *end)
{
	struct address dst = {};

	if (type == bpf_htons(ETH_P_IP)) {
		struct iphdr *ip = l3;

		if ((void *)(ip + 1) > end)
			return 0;
		if ((bpf_ntohl(ip->daddr) >> 28) == 0xe || ip->daddr == 0xffffffff)
			return 1;
		// A source route could lead on from this host, so braid looks first.
		if (self->guard && ip->ihl != 5)
			return 0;
		if (ip->protocol == IPPROTO_ESP && !(ip->frag_off & bpf_htons(0x3fff)) && is_tunnel(ip + 1, end))
			return 0;
		dst.words[2] = bpf_htonl(0xffff);
		dst.words[3] = ip->daddr;
		dst.is_v4 = 1;
	} else {
		struct ipv6hdr *ip = l3;

		if ((void *)(ip + 1) > end)
			return 0;
		if (ip->daddr.in6_u.u6_addr8[0] == 0xff)
			return 1;
		if (self->guard && (ip->nexthdr == IPPROTO_HOPOPTS || ip->nexthdr == IPPROTO_ROUTING || ip->nexthdr == IPPROTO_DSTOPTS))
			return 0;
		if (ip->nexthdr == IPPROTO_ESP && is_tunnel(ip + 1, end))
			return 0;
		__builtin_memcpy(dst.words, &ip->daddr, sizeof(dst.words));
	}
	return bpf_map_lookup_elem(&locals, &dst) != 0;
}

SEC("xdp")
int braid_steer(struct xdp_md *ctx)
{
	void *data = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	struct ethhdr *eth = data;
	void *l3 = eth + 1;
	__u32 zero = 0;
	struct port *self = bpf_map_lookup_elem(&port, &zero);
	int tagged = 0;
	__be16 type;

	if (!self || l3 > end)
		return XDP_DROP;
	if (self->token[0] && same_mac(eth->h_dest, self->token)) {
		__builtin_memcpy(eth->h_dest, self->mac, ETH_ALEN);
		return XDP_PASS;
	}
	// Linux forwards no unicast packet that came in a multicast frame.
	if (eth->h_dest[0] & 1)
		return count(HOST, XDP_PASS);

	type = eth->h_proto;
#pragma unroll
	for (int i = 0; i < 2; i++) {
		if (is_tag(type) && l3 + 4 <= end) {
			type = *(__be16 *)(l3 + 2);
			l3 += 4;
			tagged = 1;
		}
	}
	if (is_tag(type))
		return leave(self, FOREIGN);
	if (type != bpf_htons(ETH_P_IP) && type != bpf_htons(ETH_P_IPV6))
		return count(HOST, XDP_PASS);
	if (for_host(self, type, l3, end))
		return count(HOST, XDP_PASS);
	if (tagged || !same_mac(eth->h_dest, self->mac))
		return leave(self, FOREIGN);
	// Several packets that an offload merged, or more than a frame holds.
	if (bpf_xdp_get_buff_len(ctx) > self->max_frame)
		return leave(self, OVERSIZE);
	if (bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_ABORTED) != XDP_REDIRECT)
		return self->claimed ? count(REOPENING, XDP_DROP) : leave(self, NO_SOCKET);
	return XDP_REDIRECT;
}
