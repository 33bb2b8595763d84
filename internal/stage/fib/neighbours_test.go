package fib

import (
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
)

func TestNeighboursComeAndGoBesideAReader(t *testing.T) {
	random, link := rand.New(rand.NewPCG(1, 0)), NewLink(1)
	steady := link.Hold(netip.MustParseAddr("198.18.255.1"))
	var stop, lost atomic.Bool
	var reader sync.WaitGroup
	reader.Go(func() {
		for !stop.Load() {
			if link.Neighbour4(word(steady.Addr)) != steady {
				lost.Store(true)
			}
		}
	})
	held := map[netip.Addr]*Neighbour{}
	for range 50_000 {
		// The two families have the same bits here, and must still be told apart.
		addr := Addr4(random.Uint32N(500))
		if bits := BitsOf(addr); random.IntN(2) == 0 {
			addr = bits.addr6()
		}
		n := link.Neighbour(addr)
		if n != held[addr] {
			t.Errorf("%v leads to %v, not %v", addr, n, held[addr])
			break
		}
		if n == nil {
			held[addr] = link.Hold(addr)
		} else {
			n.Release()
			delete(held, addr)
		}
	}
	stop.Store(true)
	if reader.Wait(); lost.Load() {
		t.Error("a reader missed a neighbour that never left")
	}
	if n := len(link.hosts4.table.Load().slots); n > 8*500 {
		t.Errorf("at most 500 neighbours take %d slots", n)
	}
}
