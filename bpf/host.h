// What the XDP program and the capture program share.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAP(name, kind, flags, key_type, value_type, size) \
	struct {                                           \
		__uint(type, kind);                        \
		__uint(max_entries, size);                 \
		__uint(map_flags, flags);                  \
		__type(key, key_type);                     \
		__type(value, value_type);                 \
	} name SEC(".maps")
#define ARRAY(name, value_type, size) MAP(name, BPF_MAP_TYPE_ARRAY, 0, __u32, value_type, size)
#define HASH(name, key_type, value_type, size) MAP(name, BPF_MAP_TYPE_HASH, BPF_F_NO_PREALLOC, key_type, value_type, size)

// A security association. Both are in network order, and the port is zero without UDP.
struct association {
	__u32 spi;
	__u16 port;
	__u16 unused;
};

// The sets of addresses that the config's tunnels give.
enum role { LOCAL_NETS, REMOTE_NETS, PEERS, ENDPOINTS };

struct network {
	__u32 bits;
	__u16 role;
	__u16 is_v4;
	__u32 words[4];
};

MAP(networks, BPF_MAP_TYPE_LPM_TRIE, BPF_F_NO_PREALLOC, struct network, __u8, 1 << 20);

// flow is what the programs read of a packet. IPv4 addresses are in their IPv4-mapped form.
struct flow {
	__u32 src[4], dst[4];
	// Of an ESP packet, or what would be the SPI of one in UDP.
	__u32 spi;
	// The first four bytes of the transport header.
	__be16 ports[2];
	__u32 fragment_id;
	__u8 protocol;
	__u8 is_v4, is_multicast, is_fragment, is_later_fragment;
	// The packet has options or extension headers that may name another destination.
	__u8 is_routed;
};

static __always_inline void read_transport(struct flow *f, void *l4, void *end)
{
	if (f->is_later_fragment || f->is_routed || l4 + 4 > end)
		return;
	f->ports[0] = *(__be16 *)l4, f->ports[1] = *(__be16 *)(l4 + 2);
	if (f->protocol == IPPROTO_ESP)
		f->spi = *(__u32 *)l4;
	else if (f->protocol == IPPROTO_UDP && l4 + 12 <= end)
		f->spi = *(__u32 *)(l4 + 8);
}

// read_flow reports whether the packet has a whole IP header.
static __always_inline int read_flow(struct flow *f, __be16 type, void *l3, void *end)
{
	struct iphdr *ip = l3;
	struct ipv6hdr *ip6 = l3;
	__u8 *fragment = (void *)(ip6 + 1);

	if (type == bpf_htons(ETH_P_IP)) {
		if ((void *)(ip + 1) > end)
			return 0;
		f->is_v4 = 1;
		f->src[2] = f->dst[2] = bpf_htonl(0xffff);
		f->src[3] = ip->saddr, f->dst[3] = ip->daddr;
		f->protocol = ip->protocol;
		f->is_multicast = (bpf_ntohl(ip->daddr) >> 28) == 0xe || ip->daddr == 0xffffffff;
		f->is_routed = ip->ihl != 5;
		if (ip->frag_off & bpf_htons(0x3fff)) {
			f->is_fragment = 1, f->fragment_id = ip->id;
			f->is_later_fragment = !!(ip->frag_off & bpf_htons(0x1fff));
		}
		read_transport(f, ip + 1, end);
		return 1;
	}
	if ((void *)(ip6 + 1) > end)
		return 0;
	__builtin_memcpy(f->src, &ip6->saddr, sizeof(f->src));
	__builtin_memcpy(f->dst, &ip6->daddr, sizeof(f->dst));
	f->protocol = ip6->nexthdr;
	f->is_multicast = ip6->daddr.in6_u.u6_addr8[0] == 0xff;
	f->is_routed = f->protocol == IPPROTO_HOPOPTS || f->protocol == IPPROTO_ROUTING || f->protocol == IPPROTO_DSTOPTS;
	if (f->protocol != IPPROTO_FRAGMENT) {
		read_transport(f, ip6 + 1, end);
	} else if ((void *)(fragment + 8) <= end) {
		f->protocol = fragment[0];
		f->is_fragment = 1, f->fragment_id = *(__u32 *)(fragment + 4);
		f->is_later_fragment = !!(*(__be16 *)(fragment + 2) & bpf_htons(0xfff8));
		read_transport(f, fragment + 8, end);
	}
	return 1;
}

static __always_inline int has_ports(const struct flow *f)
{
	return (f->protocol == IPPROTO_TCP || f->protocol == IPPROTO_UDP) && f->ports[1];
}

static __always_inline int is_icmp(const struct flow *f)
{
	return f->protocol == (f->is_v4 ? IPPROTO_ICMP : IPPROTO_ICMPV6);
}

static __always_inline __u8 icmp_type(const struct flow *f)
{
	return bpf_ntohs(f->ports[0]) >> 8;
}

// stays_on_link reports whether an IPv6 packet is neighbour discovery, or has a link-local address.
static __always_inline int stays_on_link(const struct flow *f)
{
	const __u32 link_local = bpf_htonl(0xfe800000);

	return !f->is_v4 && (f->src[0] == link_local || f->dst[0] == link_local || (is_icmp(f) && icmp_type(f) >= 133 && icmp_type(f) <= 137));
}

static __always_inline int is_in(enum role role, const struct flow *f, const __u32 *address)
{
	struct network key = {.bits = 32 + 128, .role = role, .is_v4 = f->is_v4};

	__builtin_memcpy(key.words, address, sizeof(key.words));
	return bpf_map_lookup_elem(&networks, &key) != 0;
}
