package classify

import "math"

// tree6 finds the range that an IPv6 address is in. The upper half of the address
// decides, unless the rules tell apart addresses within its /64.
type tree6 struct {
	upper tree[int64]
	// The parts of the i-th divided /64 are parts[starts[i]:starts[i+1]].
	starts []uint32
	parts  []part
}

// part is a range within a /64, which lasts until the next begins.
type part struct {
	from uint64
	set  set
}

// divided marks what the upper tree gives as no set, but an index into starts.
const divided set = 1 << 31

func newTree6(pieces []piece) tree6 {
	const fanOut = nodeBytes / 8
	t := tree6{starts: []uint32{0}}
	ranges, parts := len(pieces), 0
	for i, p := range pieces {
		if parts += bit(p.from.low != 0); p.from.low != 0 && p.from.high != pieces[i-1].from.high {
			ranges, parts = ranges+1, parts+1
		} else if p.from.low != 0 && pieces[i-1].from.low == 0 {
			parts++
		}
	}
	ends, sets := make([]int64, 0, ranges+fanOut), make([]set, 0, ranges)
	t.parts = make([]part, 0, parts)
	// A range ends the one before it, or replaces it if both begin at the same place.
	var last uint64
	begin := func(high uint64, s set) {
		if n := len(sets); n > 0 && high == last {
			sets[n-1] = s
			return
		} else if n > 0 {
			ends[n-1] = key64(high - 1)
		}
		ends, sets, last = append(ends, math.MaxInt64), append(sets, s), high
	}
	var current set
	for len(pieces) > 0 {
		high := pieces[0].from.high
		if pieces[0].from.low == 0 {
			current, pieces = pieces[0].set, pieces[1:]
		}
		if len(pieces) == 0 || pieces[0].from.high != high {
			begin(high, current)
			continue
		}
		begin(high, divided|set(len(t.starts)-1))
		t.parts = append(t.parts, part{0, current})
		for ; len(pieces) > 0 && pieces[0].from.high == high; pieces = pieces[1:] {
			current = pieces[0].set
			t.parts = append(t.parts, part{pieces[0].from.low, current})
		}
		if t.starts = append(t.starts, uint32(len(t.parts))); high != math.MaxUint64 {
			begin(high+1, current)
		}
	}
	t.upper = newTree(ends, sets, fanOut)
	return t
}

// search finds the set of one address of each of the first n probes.
func (t *tree6) search(f field, probes []probe, n int) {
	if search64(&t.upper, f, probes, n); len(t.parts) == 0 {
		return
	}
	f &= 1
	// Listing the probes that need more, and bisecting for all of them in step,
	// saves branches that cannot be predicted.
	var listed [atOnce]uint8
	count := uint(0)
	for i := range probes[:n] {
		listed[count%atOnce] = uint8(i)
		count += uint(probes[i].sets[f] / divided)
	}
	var room [atOnce]bisection
	searches, longest := room[:count], uint32(0)
	for i := range searches {
		q := &probes[listed[i]]
		starts := t.starts[q.sets[f]&^divided:][:2]
		searches[i] = bisection{q.lows[f], starts[0], starts[1] - starts[0]}
		longest = max(longest, searches[i].n)
	}
	parts := t.parts
	for ; longest > 1; longest -= longest / 2 {
		for i := range searches {
			s := &searches[i]
			half := s.n / 2
			s.at += half & -uint32(bit(parts[s.at+half].from <= s.low))
			s.n -= half
		}
	}
	for i, s := range searches {
		probes[listed[i]].sets[f] = parts[s.at].set
	}
}

// bisection is a search for low, which is in one of the n parts from at on.
type bisection struct {
	low   uint64
	at, n uint32
}
