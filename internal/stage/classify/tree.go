package classify

import (
	"math"
	"slices"
)

const (
	// nodeBytes is a cache line.
	nodeBytes = 64
	// lanes is how many probes go down a tree side by side.
	lanes = 4
)

// tree finds the range that a key is in. It is a B+ tree with no pointers: the
// children of node i are the nodes from i times the fan-out on, a level down.
// Unlike a trie's, its size and depth depend only on the number of ranges.
//
// Keys are signed, because AVX2 compares no others.
type tree[K int32 | int64] struct {
	// levels starts at the root. The last level has the last key of each range, and
	// the others the last key of each child. All are padded with the greatest key.
	// A tree of one range has no levels.
	levels [][]K
	sets   []set // by range
}

const signBit32 = 1 << 31

func key32(v uint32) int32 { return int32(v ^ signBit32) }
func key64(v uint64) int64 { return int64(v ^ 1<<63) }

// newTree takes the last key of each range, which end with the greatest.
func newTree[K int32 | int64](ends []K, sets []set, fanOut int) tree[K] {
	t, greatest := tree[K]{sets: sets}, ends[len(ends)-1]
	for len(ends) > 1 {
		for len(ends)%fanOut != 0 {
			ends = append(ends, greatest)
		}
		above := make([]K, len(ends)/fanOut)
		for i := range above {
			above[i] = ends[(i+1)*fanOut-1]
		}
		t.levels, ends = append(t.levels, ends), above
	}
	slices.Reverse(t.levels)
	return t
}

// searchPortable finds the set of one address of each probe. It bisects the last
// level for all probes in step, so that they do not wait for each other's loads.
func (t *tree[K]) searchPortable(f field, probes []probe) {
	f &= 1
	var ranges [atOnce]uint32
	at := ranges[:len(probes)]
	for n := uint32(len(t.sets)); n > 1; n -= n / 2 {
		ends, half := t.levels[len(t.levels)-1], n/2
		for i := range at {
			at[i] += half & -uint32(bit(ends[at[i]+half-1] < K(probes[i].keys[f])))
		}
	}
	for i := range at {
		probes[i].sets[f] = t.sets[at[i]]
	}
}

func newTree4(pieces []piece) tree[int32] {
	const fanOut = nodeBytes / 4
	ends, sets := make([]int32, len(pieces), len(pieces)+fanOut), make([]set, len(pieces))
	for i, p := range pieces {
		if ends[i], sets[i] = math.MaxInt32, p.set; i > 0 {
			ends[i-1] = key32(uint32(p.from.low - 1))
		}
	}
	return newTree(ends, sets, fanOut)
}
