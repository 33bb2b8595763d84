package bench

import (
	"context"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"time"

	"braid/internal/lab/memlab"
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
	var lengths []int
	for length, share := range lengthMix {
		for range share {
			lengths = append(lengths, length)
		}
	}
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

// withRoutes gives the load a table of its own with n routes, and a million
// random destinations among them. It returns how long the routes took to load.
func (l *load) withRoutes(n int) (_ time.Duration, err error) {
	if l.lab, err = memlab.New(); err != nil {
		return 0, err
	}
	prefixes, random := InternetPrefixes(n, 1), rand.New(rand.NewPCG(2, 0))
	var hops [8]fib.ID
	for i := range hops {
		hops[i] = l.lab.NextHop(byte(10 + i))
	}
	start := time.Now()
	for i, p := range prefixes {
		l.lab.Router.Table.Set(p, hops[i%len(hops)])
	}
	took := time.Since(start)
	l.pattern.Destinations = make([]uint32, 1<<20)
	for i := range l.pattern.Destinations {
		p := prefixes[random.IntN(n)]
		l.pattern.Destinations[i] = binary.BigEndian.Uint32(p.Addr().AsSlice()) | uint32(uint64(random.Uint32())>>p.Bits())
	}
	return took, nil
}

func manyRoutes(ctx context.Context, few load) ([]Result, error) {
	many := few
	if _, err := few.withRoutes(10); err != nil {
		return nil, err
	}
	took, err := many.withRoutes(1_000_000)
	if err != nil {
		return nil, err
	}
	many.resident = new(float64)
	r := Result{Name: "fib-1m", What: "a million routes, random destinations", Baseline: "fib-10", Target: 0.5, LoadSeconds: took.Seconds()}
	results, err := compare(ctx, r, many.pipeline, few.pipeline)
	if err == nil {
		results[0].Memory = *many.resident
	}
	return results, err
}
