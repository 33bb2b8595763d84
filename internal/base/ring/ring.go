// Package ring has the bounded queues that braid's roles are made of.
package ring

import (
	"math/bits"
	"sync/atomic"

	"golang.org/x/sys/cpu"
)

// Size returns the smallest power of two that is at least n.
func Size(n int) int { return 1 << bits.Len(uint(max(n, 1)-1)) }

// SPSC passes values from one goroutine to one other without locks.
type SPSC[T any] struct {
	slots []T
	_     cpu.CacheLinePad
	tail  atomic.Uint64 // written by the producer alone
	seen  uint64        // the producer's copy of head, reread when the ring looks full
	_     cpu.CacheLinePad
	head  atomic.Uint64 // written by the consumer alone
	_     cpu.CacheLinePad
}

// NewSPSC returns a ring with room for at least n values.
func NewSPSC[T any](n int) *SPSC[T] { return &SPSC[T]{slots: make([]T, Size(n))} }

// Push appends as many of values as fit and returns how many that was.
func (r *SPSC[T]) Push(values []T) int {
	tail, size := r.tail.Load(), uint64(len(r.slots))
	if tail-r.seen+uint64(len(values)) > size {
		r.seen = r.head.Load()
		values = values[:min(uint64(len(values)), size-(tail-r.seen))]
	}
	if len(values) == 0 {
		return 0
	}
	n := copy(r.slots[tail&(size-1):], values)
	copy(r.slots, values[n:])
	r.tail.Store(tail + uint64(len(values)))
	return len(values)
}

// Pop moves the oldest values into buf and returns the part that it filled.
func (r *SPSC[T]) Pop(buf []T) []T {
	head := r.head.Load()
	buf = buf[:min(uint64(len(buf)), r.tail.Load()-head)]
	if len(buf) == 0 {
		return buf
	}
	n := copy(buf, r.slots[head&uint64(len(r.slots)-1):])
	copy(buf[n:], r.slots)
	r.head.Store(head + uint64(len(buf)))
	return buf
}

// Len returns the number of values in the ring.
func (r *SPSC[T]) Len() int {
	head := r.head.Load()
	return int(r.tail.Load() - head)
}
