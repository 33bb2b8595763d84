package span

import "net/netip"

// Addresses is a set of IP addresses. No span of it has both IPv4 and IPv6.
type Addresses = Set[netip.Addr]

// These sets have every address of one IP version, or of both.
var (
	IPv4  = Prefixes(netip.PrefixFrom(netip.IPv4Unspecified(), 0))
	IPv6  = Prefixes(netip.PrefixFrom(netip.IPv6Unspecified(), 0))
	AnyIP = Addresses{IPv4[0], IPv6[0]}
)

// OfPrefix returns the addresses of a prefix.
func OfPrefix(p netip.Prefix) Span[netip.Addr] {
	bytes := p.Addr().AsSlice()
	for i := p.Bits() / 8; i < len(bytes); i++ {
		bytes[i] |= 0xff >> max(p.Bits()-8*i, 0)
	}
	last, _ := netip.AddrFromSlice(bytes)
	return Span[netip.Addr]{p.Masked().Addr(), last}
}

// Prefixes returns the set of the addresses in any of the prefixes.
func Prefixes(prefixes ...netip.Prefix) Addresses {
	spans := make(Addresses, len(prefixes))
	for i, p := range prefixes {
		spans[i] = OfPrefix(p)
	}
	return Union(spans)
}

// AsPrefix returns the prefix that has exactly the addresses of s, if there is one.
func AsPrefix(s Span[netip.Addr]) (_ netip.Prefix, ok bool) {
	p := netip.PrefixFrom(s.From, s.From.BitLen())
	for !p.Contains(s.To) && p.Bits() > 0 {
		p = netip.PrefixFrom(s.From, p.Bits()-1)
	}
	return p, OfPrefix(p) == s
}
