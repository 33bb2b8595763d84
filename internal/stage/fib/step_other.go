//go:build !amd64 || purego || race

package fib

import "braid/internal/base/prefetch"

// step takes the first n look-ups one node further. It moves those that go on to
// the front, prefetches their next slots, and returns how many they are.
func step(t *trie, w *walk, n uint) (left uint) {
	slots := t.slots[:]
	for j, i := range w.going[:n] {
		i %= Batch
		slot, best := w.next[j].Load(), w.best[i]
		if a := answerIn(slot); a != 0 {
			best = a
		}
		w.best[i] = best
		l := link(slot) // its methods ignore the answer's bits
		if key, next := l.pick(&w.addrs[i]); !t.strays(l, key) {
			w.going[left%Batch], w.next[left%Batch] = i, &slots[next]
			left += l.follows(key)
		}
	}
	prefetch.Read(w.next[:left])
	return left
}
