// Package fib is the forwarding table. One goroutine at a time writes it, and
// the workers read it without locks.
package fib

import (
	"encoding/binary"
	"iter"
	"net/netip"
	"runtime"
	"sync/atomic"

	"github.com/gaissmai/bart"

	"braid/internal/base/mem"
)

// ID names a Route that any number of prefixes share. 0 is "no route".
type ID uint32

// MaxRoutes bounds the distinct routes, not the prefixes that use them.
const MaxRoutes = 1 << idBits

// An entry of the direct array has the longest prefix of up to 24 bits that
// covers its /24.
const (
	directBits = 24
	idBits     = 18
	idMask     = 1<<idBits - 1
	lengthMask = 0x1f << idBits // the length of that prefix
	hasLonger  = 1 << 31        // the /24 has longer prefixes, which are in the trie
)

// Table maps addresses to routes. IPv4 takes one read from an array with an
// entry for each /24. Longer prefixes and all of IPv6 are in a trie, which is
// copied on write.
type Table struct {
	direct   *[1 << directBits]atomic.Uint32
	default4 atomic.Uint32 // kept out of the array, which then stays mostly unmapped
	trie     atomic.Pointer[bart.Table[ID]]
	// anyIP has the IPv6 prefixes that are local as a whole. They win over
	// longer prefixes, since Linux asks its local table first.
	anyIP  atomic.Pointer[bart.Table[ID]]
	routes *[MaxRoutes]atomic.Pointer[Route]
	// freed counts released IDs. A reader that saw it change may have followed
	// an ID to its next owner, and looks again.
	freed atomic.Uint32
	// locals is a Bloom filter of the host's IPv4 addresses.
	locals [64]atomic.Uint64

	// The rest is the writer's.
	short  bart.Table[ID] // the prefixes in direct and default4
	spare  []ID
	unused ID // no ID from here on was ever used
}

// New returns an empty table.
func New() (*Table, error) {
	memory, err := mem.Map(4<<directBits, false)
	if err != nil {
		return nil, err
	}
	mem.PreferHuge(memory)
	t := &Table{
		direct: (*[1 << directBits]atomic.Uint32)(mem.Words(memory)),
		routes: new([MaxRoutes]atomic.Pointer[Route]),
		unused: 1,
	}
	runtime.AddCleanup(t, mem.Unmap, memory)
	t.trie.Store(new(bart.Table[ID]))
	t.routes[0].Store(&Route{Kind: NoRoute})
	return t, nil
}

// Add gives a route an ID, or returns 0 if there are too many.
func (t *Table) Add(r *Route) (id ID) {
	switch n := len(t.spare); {
	case n > 0:
		id, t.spare = t.spare[n-1], t.spare[:n-1]
	case t.unused < MaxRoutes:
		id = t.unused
		t.unused++
	default:
		return 0
	}
	t.Replace(id, r)
	return id
}

// Replace changes the route for all prefixes that use id.
func (t *Table) Replace(id ID, r *Route) { t.routes[id].Store(r) }

// Route returns the route with the given ID.
func (t *Table) Route(id ID) *Route { return t.routes[id].Load() }

// Release frees an ID that no prefix uses any more.
func (t *Table) Release(id ID) {
	t.freed.Add(1)
	t.spare = append(t.spare, id)
}

func isShort(p netip.Prefix) bool { return p.Addr().Is4() && p.Bits() <= directBits }

// Get returns the ID that exactly this prefix has, or 0.
func (t *Table) Get(p netip.Prefix) (id ID) {
	if isShort(p) {
		id, _ = t.short.Get(p)
	} else {
		id, _ = t.trie.Load().Get(p)
	}
	return id
}

// Set gives a prefix a route. With ID 0 it removes the prefix.
func (t *Table) Set(p netip.Prefix, id ID) {
	if !isShort(p) {
		t.setLong(p, id)
		return
	}
	entry := uint32(id) | uint32(p.Bits())<<idBits
	if id != 0 {
		t.short.Insert(p, id)
	} else {
		t.short.Delete(p)
		entry = 0
		if cover, id, ok := t.short.LookupPrefixLPM(p); ok && cover.Bits() > 0 {
			entry = uint32(id) | uint32(cover.Bits())<<idBits
		}
	}
	if p.Bits() == 0 {
		t.default4.Store(uint32(id))
		return
	}
	first := word(p.Addr()) >> 8
	for i := range uint32(1) << (directBits - p.Bits()) {
		e := &t.direct[first+i]
		if old := e.Load(); old&lengthMask <= uint32(p.Bits())<<idBits {
			e.Store(entry | old&hasLonger)
		}
	}
}

func (t *Table) setLong(p netip.Prefix, id ID) {
	trie := with(t.trie.Load(), p, id)
	t.trie.Store(trie)
	local := t.Route(id).Kind == Local
	if p.Addr().Is6() {
		t.setAnyIP(p, id, local && !p.IsSingleIP())
		return
	}
	addr := word(p.Addr())
	if local {
		t.locals[bloom(addr)/64].Or(1 << (bloom(addr) % 64))
	}
	if id != 0 || trie.OverlapsPrefix(netip.PrefixFrom(p.Addr(), directBits).Masked()) {
		t.direct[addr>>8].Or(hasLonger)
	} else {
		t.direct[addr>>8].And(^uint32(hasLonger))
	}
}

func (t *Table) setAnyIP(p netip.Prefix, id ID, isAnyIP bool) {
	switch set := t.anyIP.Load(); {
	case isAnyIP && set == nil:
		t.anyIP.Store(with(new(bart.Table[ID]), p, id))
	case isAnyIP:
		t.anyIP.Store(with(set, p, id))
	case set != nil:
		t.anyIP.Store(with(set, p, 0))
	}
}

func with(trie *bart.Table[ID], p netip.Prefix, id ID) *bart.Table[ID] {
	if id == 0 {
		return trie.DeletePersist(p)
	}
	return trie.InsertPersist(p, id)
}

// Match returns the longest prefix that has the address, for the writer.
func (t *Table) Match(addr netip.Addr) netip.Prefix {
	for _, part := range []*bart.Table[ID]{t.anyIP.Load(), t.trie.Load(), &t.short} {
		if part == nil {
			continue
		}
		if prefix, _, ok := part.LookupPrefixLPM(netip.PrefixFrom(addr, addr.BitLen())); ok {
			return prefix
		}
	}
	return netip.Prefix{}
}

// All yields every prefix, for the writer.
func (t *Table) All() iter.Seq2[netip.Prefix, ID] {
	return func(yield func(netip.Prefix, ID) bool) {
		for _, part := range []*bart.Table[ID]{&t.short, t.trie.Load()} {
			for p, id := range part.All() {
				if !yield(p, id) {
					return
				}
			}
		}
	}
}

// Size returns the number of prefixes, for the writer.
func (t *Table) Size() (ipv4, ipv6 int) {
	trie := t.trie.Load()
	return t.short.Size() + trie.Size4(), trie.Size6()
}

// Touch starts loading an IPv4 address's entry. Touching a whole batch first
// overlaps the cache misses.
func (t *Table) Touch(addr uint32) { t.direct[addr>>8].Load() }

// Lookup4 returns the route for an IPv4 address. It is never nil.
func (t *Table) Lookup4(addr uint32) *Route {
	for {
		freed, entry := t.freed.Load(), t.direct[addr>>8].Load()
		id := entry & idMask
		if entry&hasLonger != 0 {
			if long, ok := t.trie.Load().Lookup(Addr4(addr)); ok {
				id = uint32(long)
			}
		}
		if id == 0 {
			id = t.default4.Load()
		}
		if r := t.routes[id&idMask].Load(); t.freed.Load() == freed {
			return r
		}
	}
}

// Lookup returns the route for an address. It is never nil.
func (t *Table) Lookup(addr netip.Addr) *Route {
	if addr.Is4() {
		return t.Lookup4(word(addr))
	}
	for {
		freed, id := t.freed.Load(), ID(0)
		if set := t.anyIP.Load(); set != nil {
			id, _ = set.Lookup(addr)
		}
		if id == 0 {
			id, _ = t.trie.Load().Lookup(addr)
		}
		if r := t.Route(id); t.freed.Load() == freed {
			return r
		}
	}
}

// IsLocal4 reports whether an address is one of the host's own. For nearly all
// others it answers without touching the array.
func (t *Table) IsLocal4(addr uint32) bool {
	return t.locals[bloom(addr)/64].Load()&(1<<(bloom(addr)%64)) != 0 && t.Lookup4(addr).Kind == Local
}

func bloom(addr uint32) uint32 { return addr * 0x9e3779b1 >> 20 }

func word(addr netip.Addr) uint32 {
	b := addr.As4()
	return binary.BigEndian.Uint32(b[:])
}

// Addr4 returns the IPv4 address with the given bits.
func Addr4(addr uint32) netip.Addr {
	var b [4]byte
	binary.BigEndian.PutUint32(b[:], addr)
	return netip.AddrFrom4(b)
}
