package fib

import (
	"net/netip"
	"sync/atomic"
)

// Batch is the most addresses that are looked up together.
const Batch = 64

// mostSteps ends the walk of a reader that has strayed into reused nodes.
const mostSteps = (128 - rootBits) / stride

// lookup returns the answer of the longest prefix that has addr, or 0.
func (t *trie) lookup(addr *Bits) answer {
	best, slot := answer(t.fallback.Load()), t.root[addr[0]>>(64-rootBits)].Load()
	for range mostSteps + 1 {
		if a := answerIn(slot); a != 0 {
			best = a
		}
		l := linkIn(slot)
		key, next := l.pick(addr)
		if l.follows(key) == 0 || t.strays(l, key) {
			break
		}
		slot = t.slots[next].Load()
	}
	if t.spilled.Load() != nil {
		return t.orSpilled(addr, best)
	}
	return best
}

// strays reports whether an address differs in the bits that follows cannot check.
func (t *trie) strays(l link, key uint64) bool {
	return l&far != 0 && t.keys[l.node()].Load() != key
}

// orSpilled returns best, unless a spilled prefix is longer.
func (t *trie) orSpilled(addr *Bits, best answer) answer {
	host := netip.PrefixFrom(addr.addr6(), 128)
	if t.is4 {
		host = netip.PrefixFrom(Addr4(uint32(addr[0]>>32)), 32)
	}
	if set := t.spilled.Load(); set != nil {
		if p, id, ok := set.LookupPrefixLPM(host); ok && p.Bits() > best.length() {
			return answerOf(id, p.Bits())
		}
	}
	return best
}

// walk is a batch of look-ups. All take one step before any takes the next, and
// each step prefetches the slot of the next, so that the cache misses overlap.
type walk struct {
	addrs [Batch]Bits
	best  [Batch]answer
	// The look-ups that are not finished have their numbers and their next slots here.
	going [Batch]uint8
	next  [Batch]*atomic.Uint64
}

// lookupAll sets w.best for the first n of w.addrs.
func (t *trie) lookupAll(w *walk, n int) {
	fallback := answer(t.fallback.Load())
	for i := range w.addrs[:n] {
		w.best[i], w.going[i], w.next[i] = fallback, uint8(i), &t.root[w.addrs[i][0]>>(64-rootBits)]
	}
	for steps, going := 0, uint(n); going > 0 && steps <= mostSteps; steps++ {
		going = step(t, w, going)
	}
	if t.spilled.Load() != nil {
		for i := range n {
			w.best[i] = t.orSpilled(&w.addrs[i], w.best[i])
		}
	}
}
