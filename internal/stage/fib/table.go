// Package fib is the forwarding table. One goroutine at a time writes it, and
// the workers read it without locks.
package fib

import (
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
// entry for each /24. Longer prefixes are in a trie, and all of IPv6 in another.
type Table struct {
	direct   *[1 << directBits]atomic.Uint32
	default4 atomic.Uint32 // kept out of the array, which then stays mostly unmapped
	// version goes up before each change. A reader that saw it move looks again,
	// since it may have mixed two changes, or followed an ID or a node to its
	// next owner. Any other reader overlapped at most one change, and has the
	// answer from before it or after it. So no reader waits for a change to end.
	version atomic.Uint32
	// anyIP has the IPv6 prefixes that are local as a whole. They win over
	// longer prefixes, since Linux asks its local table first.
	anyIP  sharedSet
	routes *[MaxRoutes]atomic.Pointer[Route]
	// locals is a Bloom filter of the host's IPv4 addresses.
	locals      [64]atomic.Uint64
	long4, all6 trie

	// The rest is the writer's.
	short bart.Table[ID] // the prefixes in direct and default4
	*ids
}

// ids are shared by a table and its siblings.
type ids struct {
	spare  []ID
	unused ID // no ID from here on was ever used
}

// New returns an empty table.
func New() (*Table, error) {
	routes := new([MaxRoutes]atomic.Pointer[Route])
	routes[0].Store(noRoute)
	return mapTable(routes, &ids{unused: 1}, mem.PreferHuge)
}

// Sibling returns an empty table with the same IDs and the same writer. A host may
// have many, so it keeps to small pages.
func (t *Table) Sibling() (*Table, error) { return mapTable(t.routes, t.ids, mem.AvoidHuge) }

func mapTable(routes *[MaxRoutes]atomic.Pointer[Route], ids *ids, advise func([]byte)) (*Table, error) {
	const directBytes = 4 << directBits
	memory, err := mem.Map(directBytes+2*trieBytes, false)
	if err != nil {
		return nil, err
	}
	mem.AvoidHuge(memory)
	advise(memory[:directBytes])
	t := &Table{direct: (*[1 << directBits]atomic.Uint32)(mem.Words(memory)), routes: routes, ids: ids}
	runtime.AddCleanup(t, mem.Unmap, memory)
	t.long4.init(memory[directBytes:][:trieBytes], true)
	t.all6.init(memory[directBytes+trieBytes:], false)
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
func (t *Table) Replace(id ID, r *Route) {
	t.version.Add(1)
	t.routes[id].Store(r)
}

// Route returns the route with the given ID.
func (t *Table) Route(id ID) *Route { return t.routes[id].Load() }

// Release frees an ID that no prefix uses any more.
func (t *Table) Release(id ID) { t.spare = append(t.spare, id) }

// Get returns the ID that exactly this prefix has, or 0.
func (t *Table) Get(p netip.Prefix) (id ID) {
	switch {
	case p.Addr().Is6():
		id, _ = t.all6.prefixes.Get(p)
	case p.Bits() > directBits:
		id, _ = t.long4.prefixes.Get(p)
	default:
		id, _ = t.short.Get(p)
	}
	return id
}

// Set gives a prefix a route. With ID 0 it removes the prefix.
func (t *Table) Set(p netip.Prefix, id ID) {
	t.version.Add(1)
	switch p = p.Masked(); {
	case !p.IsValid():
	case p.Addr().Is6():
		t.set6(p, id)
	case p.Bits() > directBits:
		t.setLong4(p, id)
	default:
		t.setShort4(p, id)
	}
}

func (t *Table) setShort4(p netip.Prefix, id ID) {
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

func (t *Table) setLong4(p netip.Prefix, id ID) {
	t.long4.set(p, id)
	addr := word(p.Addr())
	if t.Route(id).Kind == Local {
		t.locals[bloom(addr)/64].Or(1 << (bloom(addr) % 64))
	}
	if id != 0 || t.long4.prefixes.OverlapsPrefix(netip.PrefixFrom(p.Addr(), directBits).Masked()) {
		t.direct[addr>>8].Or(hasLonger)
	} else {
		t.direct[addr>>8].And(^uint32(hasLonger))
	}
}

func (t *Table) set6(p netip.Prefix, id ID) {
	t.all6.set(p, id)
	// A reader asks both, so each is a change of its own.
	t.version.Add(1)
	if t.Route(id).Kind != Local || p.IsSingleIP() {
		id = 0
	}
	t.anyIP.set(p, id)
}

// Match returns the longest prefix that has the address, for the writer.
func (t *Table) Match(addr netip.Addr) netip.Prefix {
	for _, part := range []*bart.Table[ID]{t.anyIP.Load(), &t.all6.prefixes, &t.long4.prefixes, &t.short} {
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
		for _, part := range []*bart.Table[ID]{&t.short, &t.long4.prefixes, &t.all6.prefixes} {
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
	return t.short.Size() + t.long4.prefixes.Size(), t.all6.prefixes.Size()
}
