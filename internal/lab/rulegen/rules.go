// Package rulegen makes up firewall rules, and flows to try them with. The rules
// have the traits that ClassBench (Taylor and Turner, 2007) found in real lists,
// though not its parameter files. The same seed always gives the same result.
package rulegen

import (
	"math/rand/v2"
	"net/netip"

	"braid/internal/base/span"
	"braid/internal/stage/classify"
)

// share is a choice and its weight.
type share struct{ value, weight int }

// The lengths are of IPv4 prefixes, and 0 is a wildcard. So is protocol 0.
var (
	srcLengths = []share{{0, 22}, {8, 2}, {12, 2}, {16, 7}, {20, 4}, {22, 4}, {23, 4}, {24, 17}, {26, 3}, {27, 3}, {28, 4}, {30, 3}, {32, 25}}
	dstLengths = []share{{0, 6}, {8, 1}, {16, 5}, {20, 3}, {22, 4}, {24, 18}, {26, 4}, {27, 4}, {28, 6}, {30, 5}, {31, 2}, {32, 42}}
	protocols  = []share{{6, 62}, {17, 24}, {1, 4}, {47, 1}, {50, 1}, {0, 8}}
	srcPorts   = []share{{anyPort, 80}, {highPorts, 9}, {lowPorts, 1}, {portRange, 3}, {onePort, 7}}
	dstPorts   = []share{{anyPort, 22}, {highPorts, 8}, {lowPorts, 2}, {portRange, 13}, {onePort, 55}}
	services   = []int{20, 21, 22, 23, 25, 53, 80, 110, 123, 135, 139, 143, 161, 389, 443, 445, 514, 993, 1433, 1521, 3306, 3389, 5060, 8080}
)

const (
	anyPort = iota
	highPorts
	lowPorts
	portRange
	onePort
)

type generator struct {
	*rand.Rand
	v6 bool
}

func newGenerator(seed, stream uint64, v6 bool) generator {
	return generator{rand.New(rand.NewPCG(seed, stream)), v6}
}

func (g generator) choose(shares []share) int {
	total := 0
	for _, s := range shares {
		total += s.weight
	}
	i := 0
	for n := g.IntN(total); n >= shares[i].weight; i++ {
		n -= shares[i].weight
	}
	return shares[i].value
}

// Rules returns n rules for IPv4. Each field has at most one prefix or range, so
// they can be written in ClassBench's format. Only TCP and UDP rules have ports,
// and every rule names an address.
func Rules(n int, seed uint64) []classify.Match { return newGenerator(seed, 0, false).rules(n) }

// Rules6 is like Rules, for IPv6.
func Rules6(n int, seed uint64) []classify.Match { return newGenerator(seed, 0, true).rules(n) }

func (g generator) rules(n int) []classify.Match {
	rules := make([]classify.Match, n)
	var sources, destinations []netip.Prefix
	for i := range rules {
		m, src, dst := &rules[i], 0, 0
		// A rule that is wide on both sides would hide most of those after it.
		for src+dst < 24 {
			src, dst = g.choose(srcLengths), g.choose(dstLengths)
		}
		m.Src, m.Dst = g.prefix(src, &sources), g.prefix(dst, &destinations)
		protocol := g.choose(protocols)
		if protocol != 0 {
			m.Protocols = span.Between(protocol, protocol)
		}
		if hasPorts(protocol) {
			m.SrcPorts, m.DstPorts = g.ports(srcPorts), g.ports(dstPorts)
		}
	}
	return rules
}

func hasPorts(protocol int) bool { return protocol == 6 || protocol == 17 }

// prefix mostly starts from an earlier one, so that prefixes repeat, nest and cluster.
func (g generator) prefix(length int, earlier *[]netip.Prefix) span.Addresses {
	if length == 0 {
		return nil
	}
	addr := g.unicast()
	if len(*earlier) > 0 && g.IntN(100) < 90 {
		near := (*earlier)[g.IntN(len(*earlier))]
		shared := g.bits(g.choose([]share{{16, 2}, {20, 2}, {24, 3}, {32, 3}}))
		addr = g.within(netip.PrefixFrom(near.Addr(), min(near.Bits(), shared)))
	}
	p := netip.PrefixFrom(addr, g.bits(length))
	*earlier = append(*earlier, p)
	return span.Prefixes(p)
}

// bits turns an IPv4 length into one of the generator's version, where a /16
// becomes a /48, a /24 a /64, and a host stays a host.
func (g generator) bits(length int) int {
	switch {
	case !g.v6:
		return length
	case length <= 24:
		return 16 + 2*length
	}
	return 96 + length
}

// unicast returns an address that a router would forward from and to.
func (g generator) unicast() netip.Addr {
	if g.v6 {
		return g.within(netip.MustParsePrefix("2000::/3"))
	}
	for {
		if first := byte(1 + g.IntN(223)); first != 127 && first != 169 {
			return g.within(netip.PrefixFrom(netip.AddrFrom4([4]byte{first}), 8))
		}
	}
}

func (g generator) within(p netip.Prefix) netip.Addr {
	bytes := p.Addr().AsSlice()
	for i := p.Bits() / 8; i < len(bytes); i++ {
		bytes[i] ^= byte(g.Uint32()) >> max(p.Bits()-8*i, 0)
	}
	addr, _ := netip.AddrFromSlice(bytes)
	return addr
}

func (g generator) ports(kinds []share) span.Numbers {
	switch g.choose(kinds) {
	case highPorts:
		return span.Between(1024, 65535)
	case lowPorts:
		return span.Between(0, 1023)
	case portRange:
		from := 1024 + g.IntN(40000)
		return span.Between(from, from+1+g.IntN(1<<g.IntN(13)))
	case onePort:
		port := g.service()
		return span.Between(port, port)
	}
	return nil
}

func (g generator) service() int {
	if g.IntN(100) < 70 {
		return services[g.IntN(len(services))]
	}
	return 1 + g.IntN(20000)
}
