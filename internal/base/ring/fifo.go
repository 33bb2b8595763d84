package ring

// FIFO is a bounded queue for use by one goroutine.
type FIFO[T any] struct {
	slots      []T
	head, tail uint
}

// NewFIFO returns a queue with room for at least n values.
func NewFIFO[T any](n int) FIFO[T] { return FIFO[T]{slots: make([]T, Size(n))} }

// Len returns the number of values in the queue.
func (q *FIFO[T]) Len() int { return int(q.tail - q.head) }

// Full reports whether Push would fail.
func (q *FIFO[T]) Full() bool { return q.Len() == len(q.slots) }

// Push appends v, unless the queue is full.
func (q *FIFO[T]) Push(v T) bool {
	if q.Full() {
		return false
	}
	q.slots[q.tail&uint(len(q.slots)-1)] = v
	q.tail++
	return true
}

// At returns the i-th oldest value.
func (q *FIFO[T]) At(i int) *T { return &q.slots[(q.head+uint(i))&uint(len(q.slots)-1)] }

// Front returns up to n of the oldest values: those that lie in one piece.
func (q *FIFO[T]) Front(n int) []T {
	at := int(q.head & uint(len(q.slots)-1))
	return q.slots[at:min(at+min(n, q.Len()), len(q.slots))]
}

// Back returns up to n of the next free slots: those that lie in one piece.
func (q *FIFO[T]) Back(n int) []T {
	at := int(q.tail & uint(len(q.slots)-1))
	return q.slots[at:min(at+min(n, len(q.slots)-q.Len()), len(q.slots))]
}

// Grow appends the n values that the caller has written to Back.
func (q *FIFO[T]) Grow(n int) { q.tail += uint(n) }

// Discard removes the n oldest values.
func (q *FIFO[T]) Discard(n int) { q.head += uint(n) }
