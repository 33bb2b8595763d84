//go:build !purego && !race

package fib

// step is as in step_other.go. It takes less than half the instructions of the
// compiler's version, and prefetches each slot as soon as it is known.
//
//go:noescape
func step(t *trie, w *walk, n uint) (left uint)
