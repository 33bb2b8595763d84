package fib

import (
	"net/netip"
	"sync/atomic"
)

// Entry4 returns what Lookup4 will read for an address, for the caller to prefetch.
func (t *Table) Entry4(addr uint32) *atomic.Uint32 { return &t.direct[addr>>8] }

// Lookup4 returns the route for an IPv4 address. It is never nil.
func (t *Table) Lookup4(addr uint32) *Route {
	for {
		version, entry := t.version.Load(), t.direct[addr>>8].Load()
		id := entry & idMask
		if entry&hasLonger != 0 {
			bits := bits4(addr)
			if long := t.long4.lookup(&bits); long != 0 {
				id = uint32(long.id())
			}
		}
		if id == 0 {
			id = t.default4.Load()
		}
		if r := t.routes[id&idMask].Load(); t.version.Load() == version {
			return r
		}
	}
}

// Lookup6 returns the route for an IPv6 address. It is never nil.
func (t *Table) Lookup6(addr *Bits) *Route {
	for {
		version, id := t.version.Load(), ID(0)
		if set := t.anyIP.Load(); set != nil {
			id, _ = set.Lookup(addr.addr6())
		}
		if id == 0 {
			id = t.all6.lookup(addr).id()
		}
		if r := t.Route(id); t.version.Load() == version {
			return r
		}
	}
}

// Lookups is room for a batch of IPv6 look-ups.
type Lookups struct {
	Routes [Batch]*Route
	walk   walk
}

// Addr returns the place for the i-th address.
func (l *Lookups) Addr(i int) *Bits { return &l.walk.addrs[i] }

// LookupAll6 sets the routes of the first n addresses. In a large table it is
// several times as fast as Lookup6.
func (t *Table) LookupAll6(l *Lookups, n int) {
	version := t.version.Load()
	t.all6.lookupAll(&l.walk, n)
	for i, best := range l.walk.best[:n] {
		l.Routes[i] = t.Route(best.id())
	}
	if set := t.anyIP.Load(); set != nil {
		for i := range n {
			if id, ok := set.Lookup(l.Addr(i).addr6()); ok {
				l.Routes[i] = t.Route(id)
			}
		}
	}
	// A busy writer could spoil every try of a whole batch, so the next tries are short.
	if t.version.Load() != version {
		for i := range n {
			l.Routes[i] = t.Lookup6(l.Addr(i))
		}
	}
}

// Lookup returns the route for an address. It is never nil.
func (t *Table) Lookup(addr netip.Addr) *Route {
	switch {
	case addr.Is4():
		return t.Lookup4(word(addr))
	case addr.Is6():
		bits := BitsOf(addr)
		return t.Lookup6(&bits)
	}
	return t.Route(0)
}

// LookupFlow returns the route for a flow's destination. It is never nil.
func (t *Table) LookupFlow(f *Flow) *Route {
	if f.V6 {
		return t.Lookup6(&f.Dst)
	}
	return t.Lookup4(f.Dst.Word())
}

// length returns that of the longest prefix for a flow's destination.
func (t *Table) length(f *Flow) int {
	if f.V6 {
		return t.all6.lookup(&f.Dst).length()
	}
	entry := t.direct[f.Dst.Word()>>8].Load()
	return max(int(entry&lengthMask>>idBits), t.long4.lookup(&f.Dst).length())
}

// MayBeLocal4 is true of the host's own addresses, and false of nearly all
// others. It does not touch the array.
func (t *Table) MayBeLocal4(addr uint32) bool {
	return t.locals[bloom(addr)/64].Load()&(1<<(bloom(addr)%64)) != 0
}

func bloom(addr uint32) uint32 { return addr * 0x9e3779b1 >> 20 }
