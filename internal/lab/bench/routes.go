package bench

import (
	"context"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"net/netip"
	"time"

	"braid/internal/lab/memlab"
	"braid/internal/lab/traffic"
	"braid/internal/stage/fib"
)

// lengthMix is roughly the Internet's IPv4 table: each prefix length's share in
// 10,000. A few are longer than /24, as inside a provider.
var lengthMix = [33]int{
	12: 3, 13: 6, 14: 12, 15: 21, 16: 138, 17: 85, 18: 140, 19: 250, 20: 450,
	21: 530, 22: 1130, 23: 1030, 24: 6165, 26: 10, 28: 10, 30: 10, 32: 10,
}

// InternetPrefixes returns n different unicast prefixes with a realistic mix of
// lengths, none of them in or over 198.18.0.0/15.
func InternetPrefixes(n int, seed uint64) []netip.Prefix {
	lengths := byShare(lengthMix[:])
	random, lab := rand.New(rand.NewPCG(seed, 0)), netip.MustParsePrefix("198.18.0.0/15")
	all, seen := make([]netip.Prefix, 0, n), make(map[uint64]struct{}, n)
	for len(all) < n {
		length := lengths[random.IntN(len(lengths))]
		addr := random.Uint32() &^ (1<<(32-length) - 1)
		p, key := netip.PrefixFrom(fib.Addr4(addr), length), uint64(addr)<<8|uint64(length)
		if _, twice := seen[key]; !twice && addr>>24 != 0 && addr>>24 != 127 && addr>>24 < 224 && !p.Overlaps(lab) {
			all, seen[key] = append(all, p), struct{}{}
		}
	}
	return all
}

// byShare repeats each length as often as its share says.
func byShare(mix []int) (lengths []int) {
	for length, share := range mix {
		for range share {
			lengths = append(lengths, length)
		}
	}
	return lengths
}

// lengthMix6 is lengthMix for IPv6. A few are longer than /48, as inside a provider.
var lengthMix6 = [129]int{
	24: 2, 28: 8, 29: 230, 30: 30, 31: 15, 32: 1100, 33: 200, 34: 190, 35: 80, 36: 400, 37: 55, 38: 110, 39: 80,
	40: 950, 41: 60, 42: 120, 43: 60, 44: 950, 45: 130, 46: 250, 47: 280, 48: 4500, 56: 70, 64: 70, 127: 30, 128: 30,
}

// registries are the /12s from which the regional registries allocate.
var registries = [...]uint64{0x240, 0x260, 0x280, 0x2a0, 0x2a1, 0x2c0}

// internetPrefixes6 returns n different IPv6 prefixes with a realistic mix of
// lengths. Those of up to 32 bits are allocations, and the others lie in them.
// A few allocations hold thousands of prefixes, and most hold one or two.
func internetPrefixes6(n int, seed uint64) []netip.Prefix {
	lengths, random := byShare(lengthMix6[:]), rand.New(rand.NewPCG(seed, 0))
	allocations := make([]netip.Prefix, n/6+1)
	for i := range allocations {
		var addr [16]byte
		binary.BigEndian.PutUint64(addr[:], registries[random.IntN(len(registries))]<<52|random.Uint64()>>44<<32)
		allocations[i] = netip.PrefixFrom(netip.AddrFrom16(addr), 32)
	}
	all, seen, announced := make([]netip.Prefix, 0, n), make(map[netip.Prefix]bool, n), 0
	for len(all) < n {
		length := lengths[random.IntN(len(lengths))]
		from := int(math.Pow(random.Float64(), 3) * float64(len(allocations)))
		if length <= 32 {
			from, announced = announced%len(allocations), announced+1
		}
		if p := netip.PrefixFrom(netip.AddrFrom16(within6(allocations[from], random)), length).Masked(); !seen[p] {
			all, seen[p] = append(all, p), true
		}
	}
	return all
}

// within6 returns a random address of an IPv6 prefix.
func within6(p netip.Prefix, random *rand.Rand) [16]byte {
	addr, be := p.Addr().As16(), binary.BigEndian
	be.PutUint64(addr[:], be.Uint64(addr[:])|random.Uint64()>>p.Bits())
	be.PutUint64(addr[8:], be.Uint64(addr[8:])|random.Uint64()>>max(p.Bits()-64, 0))
	return addr
}

// withRoutes gives the load a table of its own with these routes, which are of
// one family, and a million random destinations among them. It returns how long
// the routes took to load.
func (l *load) withRoutes(prefixes []netip.Prefix) (_ time.Duration, err error) {
	if l.lab, err = memlab.New(); err != nil {
		return 0, err
	}
	var hops [8]fib.ID
	for i := range hops {
		hops[i] = l.lab.NextHop(byte(10 + i))
	}
	start := time.Now()
	for i, p := range prefixes {
		l.lab.Router.Table.Set(p, hops[i%len(hops)])
	}
	took, random := time.Since(start), rand.New(rand.NewPCG(2, 0))
	if prefixes[0].Addr().Is6() {
		l.pattern = memlab.Pattern6(l.pattern.Flows, traffic.MinSize6)
		l.pattern.Destinations6 = make([][16]byte, 1<<20)
		for i := range l.pattern.Destinations6 {
			l.pattern.Destinations6[i] = within6(prefixes[random.IntN(len(prefixes))], random)
		}
		return took, nil
	}
	l.pattern.Destinations = make([]uint32, 1<<20)
	for i := range l.pattern.Destinations {
		p := prefixes[random.IntN(len(prefixes))]
		l.pattern.Destinations[i] = binary.BigEndian.Uint32(p.Addr().AsSlice()) | uint32(uint64(random.Uint32())>>p.Bits())
	}
	return took, nil
}

func manyRoutes(ctx context.Context, l load) ([]Result, error) {
	r := Result{Name: "fib-1m", What: "a million routes, random destinations", Baseline: "fib-10", Target: 0.8}
	return compareTables(ctx, r, l, InternetPrefixes(1_000_000, 1), InternetPrefixes(10, 1))
}

func manyRoutes6(ctx context.Context, l load) ([]Result, error) {
	r := Result{Name: "fib6-200k", What: "200,000 IPv6 routes, random destinations", Baseline: "fib6-10", Target: 0.6}
	return compareTables(ctx, r, l, internetPrefixes6(200_000, 1), internetPrefixes6(10, 1))
}

func compareTables(ctx context.Context, r Result, l load, large, small []netip.Prefix) ([]Result, error) {
	many, few := l, l
	if _, err := few.withRoutes(small); err != nil {
		return nil, err
	}
	took, err := many.withRoutes(large)
	if err != nil {
		return nil, err
	}
	many.resident, r.LoadSeconds = new(float64), took.Seconds()
	results, err := compare(ctx, r, many.pipeline, few.pipeline)
	if err == nil {
		results[0].Memory = *many.resident
	}
	return results, err
}
