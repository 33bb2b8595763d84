//go:build ignore

// The XDP program: transit IP goes to braid's sockets, and all else to Linux.

#include "host.h"

struct port {
	// The device that Linux routes by: the port, or the bond that it is a member of.
	__u32 index;
	// In generic mode a punted frame meets this program again. It then ends in
	// this secret. Zero in native mode.
	__u32 token[2];
	__u8 mac[ETH_ALEN];
	__u16 max_frame;
	// Nonzero: what braid cannot take is dropped, and not left to Linux.
	__u8 guard;
	// Nonzero: braid has packets of this port that Linux must not overtake, so
	// what comes while the sockets are replaced is dropped.
	__u8 claimed;
	// Nonzero: this is a bond's member on which Linux accepts nothing.
	__u8 standby;
	__u8 unused;
};

// An interface that braid routes for, as a frame on a port names it.
struct link_key {
	__u32 port;
	// Each is a tag's type and VLAN ID as on the wire, or zero.
	__u32 tags[2];
	__u8 mac[ETH_ALEN];
	__u16 unused;
};

struct link {
	// The table of the link's VRF, or zero.
	__u32 vrf;
	// Nonzero: a tunnel's packets leave by this link.
	__u32 uplink;
};

// IPv4 addresses are in their IPv4-mapped form, with is_v4 set.
struct address {
	__u32 words[4];
	__u32 is_v4;
	__u32 vrf;
};

struct settings {
	// Nonzero: the ports' own entries in links have something to say.
	__u8 links;
	// Nonzero: packets to the host's addresses may be translated and forwarded.
	__u8 nat;
	// Nonzero: networks has entries.
	__u8 networks;
	// Nonzero: associations has entries.
	__u8 associations;
};

enum outcome { HOST, FOREIGN, OVERSIZE, NO_SOCKET, GUARDED, REOPENING, STANDBY, OUTCOMES };

ARRAY(port, struct port, 1);

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 256);
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, OUTCOMES);
	__type(key, __u32);
	__type(value, __u64);
} outcomes SEC(".maps");

// All ports share the maps from here on.
ARRAY(settings, struct settings, 1);
HASH(links, struct link_key, struct link, 16384);
// The host's own addresses.
HASH(locals, struct address, __u8, 65536);
// The SPIs, in network order, of the config's tunnels. During a reload it has those of two configs.
HASH(tunnels, __u32, __u8, 16384);
// The inbound security associations of Linux that braid carries.
HASH(associations, struct association, __u8, 32768);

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

static __always_inline int is_punt(struct xdp_md *ctx, const struct port *self)
{
	__u32 tail[2] = {};

	return self->token[0] && !bpf_xdp_load_bytes(ctx, bpf_xdp_get_buff_len(ctx) - sizeof(tail), tail, sizeof(tail)) &&
	       tail[0] == self->token[0] && tail[1] == self->token[1];
}

// has_socket reports whether a socket of the host would take the packet, were the address the host's.
static __always_inline int has_socket(struct xdp_md *ctx, const struct flow *f)
{
	struct bpf_sock_tuple t = {};
	struct bpf_sock *sk;

	if (f->is_v4) {
		t.ipv4.saddr = f->src[3], t.ipv4.daddr = f->dst[3];
		t.ipv4.sport = f->ports[0], t.ipv4.dport = f->ports[1];
		sk = f->protocol == IPPROTO_TCP ? bpf_skc_lookup_tcp(ctx, &t, sizeof(t.ipv4), BPF_F_CURRENT_NETNS, 0) :
						  bpf_sk_lookup_udp(ctx, &t, sizeof(t.ipv4), BPF_F_CURRENT_NETNS, 0);
	} else {
		__builtin_memcpy(t.ipv6.saddr, f->src, sizeof(f->src));
		__builtin_memcpy(t.ipv6.daddr, f->dst, sizeof(f->dst));
		t.ipv6.sport = f->ports[0], t.ipv6.dport = f->ports[1];
		sk = f->protocol == IPPROTO_TCP ? bpf_skc_lookup_tcp(ctx, &t, sizeof(t.ipv6), BPF_F_CURRENT_NETNS, 0) :
						  bpf_sk_lookup_udp(ctx, &t, sizeof(t.ipv6), BPF_F_CURRENT_NETNS, 0);
	}
	if (!sk)
		return 0;
	bpf_sk_release(sk);
	return 1;
}

// pass_last_hop lets Linux receive a packet but not forward it, by ending its TTL.
static __always_inline int pass_last_hop(const struct flow *f, void *l3, void *end)
{
	struct iphdr *ip = l3;
	struct ipv6hdr *ip6 = l3;

	if (f->is_v4 && (void *)(ip + 1) <= end && ip->ttl > 1) {
		__u32 sum = bpf_ntohs(ip->check) + ((ip->ttl - 1) << 8);

		ip->check = bpf_htons(sum + (sum >> 16));
		ip->ttl = 1;
	} else if (!f->is_v4 && (void *)(ip6 + 1) <= end) {
		ip6->hop_limit = 1;
	}
	return count(HOST, XDP_PASS);
}

// is_offer reports whether a packet is a DHCP server's answer to the interface that it came to.
// That is addressed to a lease which the host does not have yet.
static __always_inline int is_offer(const struct flow *f, const struct ethhdr *eth, void *l3, void *end)
{
	__u8 *client = l3 + sizeof(struct iphdr) + 8 + 28;

	return f->is_v4 && f->protocol == IPPROTO_UDP && f->ports[0] == bpf_htons(67) && f->ports[1] == bpf_htons(68) &&
	       (void *)(client + ETH_ALEN) <= end && same_mac(client, eth->h_dest);
}

// unattended is for a transit frame that finds no socket.
static __always_inline int unattended(struct xdp_md *ctx, const struct port *self, const struct flow *f, int local, void *l3, void *end)
{
	// With no braid to tell it, a guard does not know the addresses that the host has gained.
	if (self->guard && !f->is_routed && !local) {
		if (!f->is_v4 && f->src[0] == bpf_htonl(0xfe800000))
			return count(HOST, XDP_PASS); // Linux forwards nothing from there
		if (is_icmp(f) || (has_ports(f) && has_socket(ctx, f)))
			return pass_last_hop(f, l3, end);
	}
	return self->claimed ? count(REOPENING, XDP_DROP) : leave(self, NO_SOCKET);
}

enum owner {
	LINUX,
	BRAID,
	// braid should look at the packet, but Linux has it when braid cannot.
	EITHER,
};

// owner_of says who gets a packet to one of the host's addresses.
static __always_inline enum owner owner_of(struct xdp_md *ctx, const struct settings *host, const struct link *link, const struct flow *f)
{
	struct association sa = {.spi = f->spi, .port = f->protocol == IPPROTO_UDP ? f->ports[1] : 0};

	if (f->is_fragment && host->networks && is_in(PEERS, f, f->src)) {
		if (f->protocol == IPPROTO_ESP)
			return BRAID;
		if (f->protocol == IPPROTO_UDP && host->associations)
			return EITHER;
	}
	if (f->protocol == IPPROTO_ESP && !f->is_fragment && bpf_map_lookup_elem(&tunnels, &sa.spi))
		return BRAID;
	if (host->associations && sa.spi && !f->is_fragment && bpf_map_lookup_elem(&associations, &sa))
		return BRAID;
	if (host->nat && has_ports(f) && !f->is_fragment && !has_socket(ctx, f))
		return BRAID;
	if (link->uplink && host->networks && !stays_on_link(f) && is_in(REMOTE_NETS, f, f->src) && is_in(LOCAL_NETS, f, f->dst) &&
	    !is_in(ENDPOINTS, f, f->dst))
		return BRAID;
	return LINUX;
}

SEC("xdp.frags")
int braid_steer(struct xdp_md *ctx)
{
	void *data = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	struct ethhdr *eth = data;
	void *l3 = eth + 1;
	__u32 zero = 0;
	struct port *self = bpf_map_lookup_elem(&port, &zero);
	struct settings *host = bpf_map_lookup_elem(&settings, &zero);
	struct link_key key = {};
	struct link link = {}, *found = 0;
	struct address dst = {};
	struct flow f = {};
	enum owner owner = BRAID;
	int plain, local = 0;
	__be16 type;

	if (!self || !host || l3 > end)
		return XDP_DROP;
	if (is_punt(ctx, self))
		return XDP_PASS;
	// Linux forwards no unicast packet that came in a multicast frame.
	if (eth->h_dest[0] & 1)
		return count(HOST, XDP_PASS);

	type = eth->h_proto;
#pragma unroll
	for (int i = 0; i < 2; i++) {
		if (is_tag(type) && l3 + 4 <= end) {
			key.tags[i] = type | (__u32)(*(__be16 *)l3 & bpf_htons(0xfff)) << 16;
			type = *(__be16 *)(l3 + 2);
			l3 += 4;
		}
	}
	if (is_tag(type))
		return leave(self, FOREIGN);
	if (type != bpf_htons(ETH_P_IP) && type != bpf_htons(ETH_P_IPV6))
		return count(HOST, XDP_PASS);

	plain = !key.tags[0] && same_mac(eth->h_dest, self->mac);
	if (!plain || host->links) {
		key.port = self->index;
		__builtin_memcpy(key.mac, eth->h_dest, ETH_ALEN);
		if ((found = bpf_map_lookup_elem(&links, &key)))
			link = *found;
	}
	if (read_flow(&f, type, l3, end)) {
		if (f.is_multicast)
			return count(HOST, XDP_PASS);
		__builtin_memcpy(dst.words, f.dst, sizeof(dst.words));
		dst.is_v4 = f.is_v4, dst.vrf = link.vrf;
		// A source route could lead on from this host, so a guard has braid look first.
		if (!(self->guard && f.is_routed) && bpf_map_lookup_elem(&locals, &dst))
			local = 1, owner = owner_of(ctx, host, &link, &f);
		else if (is_offer(&f, eth, l3, end))
			return self->guard ? pass_last_hop(&f, l3, end) : count(HOST, XDP_PASS);
	}
	if (owner == LINUX)
		return count(HOST, XDP_PASS);
	if (!plain && !found)
		return leave(self, FOREIGN);
	if (self->standby)
		return count(STANDBY, XDP_DROP);
	// Several packets that an offload merged, or more than a frame holds.
	if (bpf_xdp_get_buff_len(ctx) > self->max_frame + (key.tags[1] ? 4 : 0))
		return leave(self, OVERSIZE);
	if (bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_ABORTED) == XDP_REDIRECT)
		return XDP_REDIRECT;
	return owner == EITHER ? count(HOST, XDP_PASS) : unattended(ctx, self, &f, local, l3, end);
}
