package fib

import (
	"net/netip"
	"sync/atomic"

	"github.com/gaissmai/bart"
)

// sharedSet has prefixes of a rare kind, and is copied on write. It is nil
// while it is empty, so that it then costs a reader one load.
type sharedSet struct{ atomic.Pointer[bart.Table[ID]] }

func (s *sharedSet) has(p netip.Prefix) (found bool) {
	if set := s.Load(); set != nil {
		_, found = set.Get(p)
	}
	return found
}

// set gives a prefix an ID, or with 0 removes it.
func (s *sharedSet) set(p netip.Prefix, id ID) {
	switch set := s.Load(); {
	case id != 0 && set == nil:
		s.Store(new(bart.Table[ID]).InsertPersist(p, id))
	case id != 0:
		s.Store(set.InsertPersist(p, id))
	case !s.has(p):
	case set.Size() == 1:
		s.Store(nil)
	default:
		s.Store(set.DeletePersist(p))
	}
}
