// Package track holds the connections that braid carries for Linux's firewall
// and NAT. One writer fills the table, and readers look packets up in it with
// no lock. Whenever a reader is in doubt, as during a write, it punts.
package track

import (
	"fmt"
	"math/bits"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"braid/internal/base/mem"
	"braid/packet"
)

const (
	// MaxConnections is the largest capacity.
	MaxConnections = 1 << (entryBits - 1)
	// UseGrain is how much later than its mark a direction may have been used.
	UseGrain = 1 << useShift * time.Millisecond

	useShift   = 9
	entryBits  = 23 // of a slot in the index; the others hold a tag
	entryMask  = 1<<entryBits - 1
	firstSlots = 1 << 10
)

// An entry is one direction, in one cache line. IPv6 needs a second, its extension.
// The extensions lie apart, so that IPv4's entries take half as many pages.
type entry [8]atomic.Uint64

const (
	wordVersion = iota // odd during a write; the epoch is in the upper half
	wordRest           // of the key; 0 if the entry is not in the index
	wordAddress        // of the key
	wordSides          // the ingress, then the egress
	wordTo             // the translation's first address word
	wordToPorts        // its ports, then what it adds to the IP and transport checksums
	wordLease          // the verdict, then the millisecond at which it lapses
	wordMarks          // markClosed, then the time of last use; readers write this word

	// In an extension, these are three more address words of the key and of the translation.
	wordAddress6, wordTo6 = 0, 3

	markClosed = 1
)

// Table is the set of known connections. Times are those of Now.
type Table struct {
	secret  packet.Key
	started time.Time
	memory  []byte
	entries []atomic.Uint64
	// extensions is the second half of the entries.
	extensions []atomic.Uint64
	// indexes has room for an index of every size; that of n slots starts at
	// slot n. A small table thus stays in the cache. Probing is linear.
	indexes []atomic.Uint32
	misses  []atomic.Uint32
	slots   atomic.Uint32
	epoch   atomic.Uint32
	// gate holds the verdict for a miss, the verdict for all packets, and the
	// millisecond until which the writer vouches for the table.
	gate atomic.Uint64

	_       [64]byte
	reports reportQueue

	// The rest is the writer's.
	capacity, count int
	fresh           ID // the first that has never been used
	free            ID // heads a list through the free entries' wordTo
}

// ID names a connection while it is in the table. IDs are small and reused.
type ID int32

// Bytes returns the memory that a table of this capacity reserves. It takes
// that up only as it fills.
func Bytes(connections int) int {
	return connections*2*2*len(entry{})*8 + maxSlots(connections)*(2*4+4/2)
}

func maxSlots(connections int) int { return max(firstSlots, 1<<bits.Len(uint(4*connections-1))) }

// New returns an empty table, which carries nothing until Vouch is called.
func New(connections int) (*Table, error) {
	if connections < 1 || connections > MaxConnections {
		return nil, fmt.Errorf("a table of %d connections is not possible; choose from 1 to %d", connections, MaxConnections)
	}
	memory, err := mem.Map(Bytes(connections), false)
	if err != nil {
		return nil, fmt.Errorf("make a table of %d connections: %w", connections, err)
	}
	mem.PreferHuge(memory)
	slots := maxSlots(connections)
	t := &Table{
		secret: packet.NewKey(rand.Uint64()), started: time.Now(), memory: memory, capacity: connections, free: -1,
		indexes: mem.Words(memory[:8*slots]), misses: mem.Words(memory[8*slots : 10*slots]), entries: mem.Words64(memory[10*slots:]),
	}
	t.extensions = t.entries[len(t.entries)/2:]
	t.slots.Store(firstSlots)
	t.epoch.Store(1)
	return t, nil
}

// Close frees the memory. No reader may be in use.
func (t *Table) Close() { mem.Unmap(t.memory) }

// Now returns the table's clock. Any goroutine may call it.
func (t *Table) Now() time.Duration { return time.Since(t.started) }

// Epoch returns the present epoch. Any goroutine may call it.
func (t *Table) Epoch() uint32 { return t.epoch.Load() }

// Invalidate ends the epoch, and with it every judgement made so far, from each
// reader's next batch on. Any goroutine may call it.
func (t *Table) Invalidate() { t.epoch.Add(1) }

// Vouch lets readers trust the table until the given time. If all is not
// Forward, they give every packet that verdict instead.
func (t *Table) Vouch(until time.Duration, all packet.Verdict) {
	miss := PuntNew
	if t.count == t.capacity {
		miss = PuntFull
	}
	t.gate.Store(uint64(miss) | uint64(all)<<8 | uint64(until.Milliseconds())<<16)
}

// Len returns the number of connections.
func (t *Table) Len() int { return t.count }

func (t *Table) entry(i uint32) *entry { return (*entry)(t.entries[int(i)*len(entry{}):]) }

func (t *Table) extension(i uint32) *entry { return (*entry)(t.extensions[int(i)*len(entry{}):]) }

func numberOf(id ID, direction int) uint32 { return uint32(id)*2 + uint32(direction) }

func (t *Table) direction(id ID, direction int) *entry { return t.entry(numberOf(id, direction)) }

func (t *Table) index() []atomic.Uint32 {
	n := t.slots.Load()
	return t.indexes[n : 2*n]
}

func tagOf(hash uint64) uint32 { return uint32(hash>>32)&^entryMask | 1<<31 }

func (t *Table) key(number uint32) key {
	e := t.entry(number)
	k := key{e[wordRest].Load(), [4]uint64{e[wordAddress].Load()}}
	for i := 0; i < 3 && k.is6(); i++ {
		k.addresses[1+i] = t.extension(number)[wordAddress6+i].Load()
	}
	return k
}

// begins reports whether the entry has the key, but for what is in the extension.
func (e *entry) begins(k *key) bool {
	return e[wordRest].Load() == k.rest && e[wordAddress].Load() == k.addresses[0]
}

func (t *Table) holds(number uint32, k *key) bool {
	x := t.extension(number)
	return t.entry(number).begins(k) && (!k.is6() ||
		x[wordAddress6].Load() == k.addresses[1] && x[wordAddress6+1].Load() == k.addresses[2] && x[wordAddress6+2].Load() == k.addresses[3])
}

// search returns the number of the key's entry. It may miss one that the writer is moving.
func (t *Table) search(index []atomic.Uint32, k *key, hash uint64) (number uint32, found bool) {
	for at := int(hash); ; at++ {
		slot := index[at&(len(index)-1)].Load()
		if slot == 0 {
			return 0, false
		}
		if slot&^entryMask == tagOf(hash) && t.holds(slot&entryMask, k) {
			return slot & entryMask, true
		}
	}
}
