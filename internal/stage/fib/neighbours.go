package fib

import (
	"math/bits"
	"math/rand/v2"
	"sync/atomic"
)

// neighbours finds a link's hosts of one family. It is a hash table with linear
// probing that is at most half full. An entry never moves: a removal leaves a
// mark, and the writer replaces the whole table when it runs out of room. Its
// size follows that of Linux's neighbour table.
type neighbours struct {
	table atomic.Pointer[neighbourTable]
	// The writer counts the entries, and the slots that are not nil.
	live, taken int
}

type neighbourTable struct {
	slots []atomic.Pointer[Neighbour]
	// secret keeps the hosts from choosing addresses that collide.
	secret [3]uint64
}

// removed marks a slot that a search must pass over.
var removed = new(Neighbour)

// find returns the slot that has addr, or else the empty one that ends the search.
func (t *neighbourTable) find(addr *Bits) (*atomic.Pointer[Neighbour], *Neighbour) {
	hi, lo := bits.Mul64(addr[0]^t.secret[0], addr[1]^t.secret[1])
	for i := (hi ^ lo) * t.secret[2] >> 32; ; i++ {
		slot := &t.slots[i&uint64(len(t.slots)-1)]
		if n := slot.Load(); n == nil || n.bits[0] == addr[0] && n.bits[1] == addr[1] && n != removed {
			return slot, n
		}
	}
}

func (s *neighbours) get(addr *Bits) (n *Neighbour) {
	if t := s.table.Load(); t != nil {
		_, n = t.find(addr)
	}
	return n
}

func (s *neighbours) add(n *Neighbour) {
	if t := s.table.Load(); t == nil || 2*(s.taken+1) > len(t.slots) {
		s.rebuild()
	}
	s.table.Load().put(n)
	s.live, s.taken = s.live+1, s.taken+1
}

func (t *neighbourTable) put(n *Neighbour) {
	slot, _ := t.find(&n.bits)
	slot.Store(n)
}

func (s *neighbours) remove(n *Neighbour) {
	slot, _ := s.table.Load().find(&n.bits)
	slot.Store(removed)
	s.live--
}

// rebuild moves the entries to a table that is at most a quarter full.
func (s *neighbours) rebuild() {
	fresh := &neighbourTable{
		slots:  make([]atomic.Pointer[Neighbour], 4<<bits.Len(uint(s.live))),
		secret: [3]uint64{rand.Uint64(), rand.Uint64(), rand.Uint64() | 1},
	}
	if old := s.table.Load(); old != nil {
		for i := range old.slots {
			if n := old.slots[i].Load(); n != nil && n != removed {
				fresh.put(n)
			}
		}
	}
	s.table.Store(fresh)
	s.taken = s.live
}
