package fib

import (
	"net/netip"
	"testing"

	"github.com/gaissmai/bart"
	"pgregory.net/rapid"
)

func TestTableAgreesWithATrie(t *testing.T) {
	table, err := New()
	if err != nil {
		t.Fatal(err)
	}
	ids := []ID{0, 0}
	for range 5 {
		ids = append(ids, table.Add(&Route{Kind: Unicast}))
	}
	// Few distinct bits, so that the prefixes nest and collide.
	address := rapid.Custom(func(t *rapid.T) netip.Addr {
		bits := rapid.Uint32().Draw(t, "bits")&0x00118381 | 0xc6020000
		if rapid.IntRange(0, 3).Draw(t, "family") > 0 {
			return Addr4(bits)
		}
		return netip.AddrFrom16([16]byte{0x20, byte(bits >> 16), byte(bits >> 8), byte(bits)})
	})
	rapid.Check(t, func(t *rapid.T) {
		var oracle bart.Table[ID]
		defer func() {
			for prefix := range oracle.All() {
				table.Set(prefix, 0)
			}
		}()
		for range 60 {
			prefix := netip.PrefixFrom(address.Draw(t, "prefix"), rapid.SampledFrom([]int{0, 11, 12, 16, 17, 23, 24, 25, 31, 32}).Draw(t, "length")).Masked()
			id := rapid.SampledFrom(ids).Draw(t, "id")
			if oracle.Insert(prefix, id); id == 0 {
				oracle.Delete(prefix)
			}
			table.Set(prefix, id)
			for _, addr := range append(rapid.SliceOfN(address, 5, 5).Draw(t, "probes"), prefix.Addr()) {
				if want, _ := oracle.Lookup(addr); table.Lookup(addr) != table.Route(want) {
					t.Fatalf("%v does not lead to route %d", addr, want)
				}
			}
		}
		if v4, v6 := table.Size(); v4 != oracle.Size4() || v6 != oracle.Size6() {
			t.Fatalf("size %d and %d", v4, v6)
		}
	})
}

func TestHopsShareFlowsByWeight(t *testing.T) {
	routing, r, heavy := NewRouting(nil), NewUnicast(0, Hop{Weight: 1}, Hop{Weight: 3}), 0
	for src := range uint32(10000) {
		if routing.Pick(r, &Flow{Src: bits4(src)}, nil) == &r.Hops[1] {
			heavy++
		}
	}
	if heavy < 7300 || heavy > 7700 {
		t.Errorf("a hop with 3/4 of the weight got %d of 10000 flows", heavy)
	}
}
