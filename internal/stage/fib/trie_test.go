package fib

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/gaissmai/bart"
)

func newTable(t testing.TB) *Table {
	table, err := New()
	if err != nil {
		t.Fatal(err)
	}
	return table
}

func (t *trie) nodesInUse() int { return int(t.unused) - 1 - len(t.spare) }

// near returns addr with up to two bits flipped, so that prefixes nest, and
// fork at every depth.
func near(addr netip.Addr, random *rand.Rand) netip.Addr {
	b := addr.AsSlice()
	for range random.IntN(3) {
		b[random.IntN(len(b))] ^= 1 << random.IntN(8)
	}
	addr, _ = netip.AddrFromSlice(b)
	return addr
}

func randomHost6(random *rand.Rand) netip.Addr {
	return (&Bits{0x20010db8<<32 | random.Uint64()>>32, random.Uint64()}).addr6()
}

// model is what a Table should do, in terms of bart.
type model struct {
	all, anyIP bart.Table[ID]
	local      ID
}

func (m *model) set(p netip.Prefix, id ID) {
	if m.all.Insert(p, id); id == 0 {
		m.all.Delete(p)
	}
	if m.anyIP.Delete(p); id == m.local && p.Addr().Is6() && !p.IsSingleIP() {
		m.anyIP.Insert(p, id)
	}
}

func (m *model) match(addr netip.Addr) (netip.Prefix, ID) {
	host := netip.PrefixFrom(addr, addr.BitLen())
	p, id, ok := m.anyIP.LookupPrefixLPM(host)
	if !ok {
		p, id, _ = m.all.LookupPrefixLPM(host)
	}
	return p, id
}

func (m *model) check(t *testing.T, table *Table, probes []netip.Addr) {
	t.Helper()
	var batch Lookups
	for i, addr := range probes {
		*batch.Addr(i) = BitsOf(addr)
	}
	table.LookupAll6(&batch, len(probes))
	for i, addr := range probes {
		switch p, id := m.match(addr); {
		case table.Lookup(addr) != table.Route(id):
			t.Fatalf("%v does not take the route of %v", addr, p)
		case addr.Is6() && batch.Routes[i] != table.Route(id):
			t.Fatalf("in a batch, %v does not take the route of %v", addr, p)
		case table.Match(addr) != p:
			t.Fatalf("%v matches %v, not %v", addr, table.Match(addr), p)
		}
	}
}

func TestTriesAgreeWithBartUnderChurn(t *testing.T) {
	for seed := range uint64(24) {
		random, table := rand.New(rand.NewPCG(seed, 0)), newTable(t)
		m := model{local: table.Add(&Route{Kind: Local})}
		var ids []ID
		for range 50 {
			ids = append(ids, table.Add(&Route{Kind: Unicast}))
		}
		if seed%2 == 1 {
			ids = append(ids, m.local)
		}
		if seed%3 == 2 {
			table.all6.limit, table.long4.limit = 40, 8
		}
		var present []netip.Prefix
		bases, spilled := []netip.Addr{randomHost6(random), randomHost6(random), netip.IPv6Unspecified(), Addr4(0xc6120000)}, false
		for step := range 3000 {
			addr, id := near(bases[random.IntN(len(bases))], random), ids[random.IntN(len(ids))]
			length := random.IntN(129)
			if addr.Is4() {
				length = 22 + length%11
			}
			p := netip.PrefixFrom(addr, length).Masked()
			// The table grows and shrinks in turn.
			switch removals := 2 + step/500%2*6; {
			case random.IntN(10) < removals && len(present) > 0:
				i := random.IntN(len(present))
				p, id, present[i] = present[i], 0, present[len(present)-1]
				present = present[:len(present)-1]
			case random.IntN(10) == 0:
				id = 0
			default:
				present = append(present, p)
			}
			m.set(p, id)
			if table.Set(p, id); table.Get(p) != id {
				t.Fatalf("seed %d: %v has route %d, not %d", seed, p, table.Get(p), id)
			}
			probes := []netip.Addr{p.Addr(), near(p.Addr(), random)}
			for range random.IntN(Batch - 1) {
				probes = append(probes, near(bases[random.IntN(len(bases))], random))
			}
			m.check(t, table, probes)
			spilled = spilled || table.all6.spilled.Load() != nil
		}
		if spilled != (seed%3 == 2) {
			t.Errorf("seed %d: spilled is %v with a limit of %d nodes", seed, spilled, table.all6.limit)
		}
		v4, v6 := table.Size()
		if v4 != m.all.Size4() || v6 != m.all.Size6() || !maps.Equal(maps.Collect(table.All()), maps.Collect(m.all.All())) {
			t.Fatalf("seed %d: the table lists other prefixes than it was given", seed)
		}
		for _, p := range present {
			table.Set(p, 0)
		}
		if n := table.all6.nodesInUse() + table.long4.nodesInUse(); n != 0 || table.all6.spilled.Load() != nil || table.anyIP.Load() != nil {
			t.Fatalf("seed %d: an empty table keeps %d nodes, or a set of rare prefixes", seed, n)
		}
	}
}

func TestChurnOfRandomHostsDoesNotGrowTheTrie(t *testing.T) {
	random, table := rand.New(rand.NewPCG(1, 0)), newTable(t)
	id := table.Add(&Route{Kind: Unicast})
	var hosts [1000]netip.Prefix
	for i := range 50 * len(hosts) {
		host := &hosts[i%len(hosts)]
		table.Set(*host, 0)
		*host = netip.PrefixFrom(randomHost6(random), 128)
		table.Set(*host, id)
	}
	if used := int(table.all6.unused); used > mostNew*len(hosts) {
		t.Errorf("%d hosts have used %d nodes", len(hosts), used)
	}
}

// The writer moves a host's route up and down among prefixes of every length,
// adding each before it removes the last. Between those moves, the nodes and IDs
// go to prefixes that do not have the host.
func TestReadersNeverSeeAWrongRoute(t *testing.T) {
	for _, host := range []netip.Addr{netip.MustParseAddr("2001:db8:1:2:3:4:5:6"), netip.MustParseAddr("198.18.1.2")} {
		random, table := rand.New(rand.NewPCG(1, 0)), newTable(t)
		right, wrong := &Route{Kind: Unicast}, &Route{Kind: Blackhole}
		over := func(addr netip.Addr) netip.Prefix {
			return netip.PrefixFrom(addr, rootBits+random.IntN(addr.BitLen()-rootBits+1)).Masked()
		}
		current := over(host)
		table.Set(current, table.Add(right))
		var stop atomic.Bool
		var lookups, mistakes atomic.Int64
		var readers sync.WaitGroup
		readers.Go(func() {
			var batch Lookups
			for i := range Batch {
				*batch.Addr(i) = BitsOf(host)
			}
			for ; !stop.Load(); lookups.Add(1) {
				for i := range Batch {
					batch.Routes[i] = table.Lookup(host)
				}
				if host.Is6() {
					table.LookupAll6(&batch, Batch/2)
				}
				for _, r := range batch.Routes {
					if r != right {
						mistakes.Add(1)
					}
				}
			}
		})
		remove := func(p netip.Prefix) {
			id := table.Get(p)
			table.Set(p, 0)
			table.Release(id)
		}
		for i := 0; i < 50_000 || lookups.Load() < 2000; i++ {
			if next := over(host); next != current {
				table.Set(next, table.Add(right))
				remove(current)
				current = next
			}
			if other := over(near(host, random)); !other.Contains(host) {
				table.Set(other, table.Add(wrong))
				remove(other)
			}
		}
		stop.Store(true)
		if readers.Wait(); mistakes.Load() > 0 {
			t.Errorf("%v led to a wrong route %d times", host, mistakes.Load())
		}
	}
}
