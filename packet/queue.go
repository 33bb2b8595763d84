package packet

import "braid/internal/base/prefetch"

// Queue is a first-in, first-out list that is threaded through the packets, so
// it never allocates. A packet is in at most one Queue. The zero value is empty.
type Queue struct {
	head, tail *Packet
	n          int
}

// Len returns the number of packets in the queue.
func (q *Queue) Len() int { return q.n }

// Peek returns the oldest packet, or nil.
func (q *Queue) Peek() *Packet { return q.head }

// Push appends p.
func (q *Queue) Push(p *Packet) {
	p.next = nil
	if q.head == nil {
		q.head = p
	} else {
		q.tail.next = p
	}
	q.tail = p
	q.n++
}

// Pop removes and returns the oldest packet. The queue must not be empty.
func (q *Queue) Pop() *Packet {
	p := q.head
	q.head = p.next
	q.n--
	return p
}

// Prefetch starts fetching the oldest packet's descriptor, which after a long
// wait has left the cache.
func (q *Queue) Prefetch() {
	if p := q.head; p != nil {
		prefetch.Both(p, &p.Arrived)
	}
}
