package classify

import (
	"cmp"
	"hash/maphash"
	"math/bits"
	"slices"
)

// value is a value of any field.
type value struct{ high, low uint64 }

func (v value) next() value {
	low, carry := bits.Add64(v.low, 1, 0)
	return value{v.high + carry, low}
}

// piece is a range of a field's values that the same rules allow. It lasts until
// the next begins. Before the sweep it is an edge, at which one rule comes or goes.
type piece struct {
	from value
	rule uint32 // of an edge
	set  set
}

const (
	pieceBytes = 24
	// entryBytes is about what a map allocates for each entry as it grows.
	entryBytes = 80
)

// sweep turns the edges into the pieces that cover a field, in the same memory,
// and stores their sets. It reports whether the budget was enough.
func (s *sets) sweep(edges []piece, memory *budget) (pieces []piece, ok bool) {
	slices.SortFunc(edges, func(a, b piece) int {
		if a.from.high != b.from.high {
			return cmp.Compare(a.from.high, b.from.high)
		}
		return cmp.Compare(a.from.low, b.from.low)
	})
	w := sweeper{
		sets: s, memory: memory, seed: maphash.MakeSeed(), rowAt: map[uint64]uint32{}, recordAt: map[uint64]uint32{},
		present: make([]row, s.blocks),
	}
	// If no rule allows the least value, the first piece has no edge to take the place of.
	if len(edges) == 0 || edges[0].from != (value{}) {
		edges = slices.Insert(edges, 0, piece{})
		w.present[0][0] = 1 // which that edge takes away
	}
	pieces = edges[:0]
	for len(edges) > 0 {
		from, changed := edges[0].from, uint32(0)
		for ; len(edges) > 0 && edges[0].from == from; edges = edges[1:] {
			rule := edges[0].rule
			w.present[rule/blockRules][rule%blockRules/64] ^= 1 << (rule % 64)
			changed |= 1 << (rule / blockRules)
		}
		set, ok := w.store(changed)
		if !ok {
			return nil, false
		}
		if len(pieces) == 0 || pieces[len(pieces)-1].set != set {
			pieces = append(pieces, piece{from: from, set: set})
		}
	}
	return pieces, true
}

// sweeper has the rules that allow the value which the sweep has reached.
type sweeper struct {
	*sets
	memory  *budget
	present []row
	record  [1 + mostBlocks]uint32
	// The maps find what is already stored, by its hash. A collision costs only a copy.
	seed            maphash.Seed
	rowAt, recordAt map[uint64]uint32
}

// store returns the present set. changed has a bit for each block that differs
// from the last call's.
func (w *sweeper) store(changed uint32) (_ set, ok bool) {
	for ; changed != 0; changed &= changed - 1 {
		block := bits.TrailingZeros32(changed)
		r := &w.present[block]
		if w.record[1+block], ok = w.storeRow(r); !ok {
			return 0, false
		}
		if w.record[0] &^= 1 << block; *r != (row{}) {
			w.record[0] |= 1 << block
		}
	}
	if w.blocks == 1 {
		return set(w.record[1]), true
	}
	record, hash := w.record[:1+w.blocks], maphash.Comparable(w.seed, w.record)
	if at, found := w.recordAt[hash]; found && slices.Equal(w.records[at:][:len(record)], record) {
		return set(at), true
	}
	if !w.memory.spend(entryBytes) || !reserve(w.memory, &w.records, len(record), 4) {
		return 0, false
	}
	at := uint32(len(w.records))
	w.records, w.recordAt[hash] = append(w.records, record...), at
	return set(at), true
}

// storeRow returns the row's offset in bytes.
func (w *sweeper) storeRow(r *row) (_ uint32, ok bool) {
	hash := maphash.Comparable(w.seed, *r)
	if at, found := w.rowAt[hash]; found && w.rows[at] == *r {
		return at * rowBytes, true
	}
	if !w.memory.spend(entryBytes) || !reserve(w.memory, &w.rows, 1, rowBytes) {
		return 0, false
	}
	at := uint32(len(w.rows))
	w.rows, w.rowAt[hash] = append(w.rows, *r), at
	return at * rowBytes, true
}
