package scheduler

import (
	"time"

	"braid/packet"
)

// A queue answers "which packet next". The schedulers pair one with their own
// answer to "which worker".
type queue interface {
	// push admits p, or drops it or another packet.
	push(p *packet.Packet)
	// peek returns the next packet, or nil if none may go now.
	peek() *packet.Packet
	// pop removes the packet that peek has just returned.
	pop()
}

// queued is the part of a scheduler that has all its backlog in one queue.
type queued struct {
	host Host
	queue
}

func (q *queued) Enqueue(_ time.Duration, batch []*packet.Packet) {
	for _, p := range batch {
		q.push(p)
	}
}

// fifo is a first-in, first-out queue. If it is the longest in a full buffer, it
// refuses the newcomer.
type fifo struct {
	tenant
	host    Host
	packets packet.Queue
}

func newFIFOIn(b *buffer, host Host) *fifo {
	q := &fifo{host: host}
	b.join(&q.tenant, func() { host.Drop(q.take(), DropQueueFull) })
	return q
}

// newFIFO returns a first-in, first-out queue for each link.
func newFIFO(cfg Config, host Host, limit int) queue {
	b := newBuffer(limit)
	return perLink(cfg, host, func() queue { return newFIFOIn(b, host) })
}

func (q *fifo) push(p *packet.Packet) {
	if victim := q.victim(); victim == &q.tenant {
		q.host.Drop(p, DropQueueFull)
		return
	} else if victim != nil {
		victim.evict()
	}
	q.packets.Push(p)
	q.grow(1)
}

func (q *fifo) peek() *packet.Packet { return q.packets.Peek() }
func (q *fifo) pop()                 { q.take() }

func (q *fifo) take() *packet.Packet {
	q.grow(-1)
	return q.packets.Pop()
}

// linkQueues keeps one queue for each link and serves them in turn, so that a
// full link holds back its own packets and no others.
type linkQueues struct {
	host   Host
	queues []queue
	turn   int
}

// perLink builds one queue, or one for each link if some have a rate.
func perLink(cfg Config, host Host, build func() queue) queue {
	if len(cfg.Links) <= 1 {
		return build()
	}
	q := &linkQueues{host: host}
	for range cfg.Links {
		q.queues = append(q.queues, build())
	}
	return q
}

func (q *linkQueues) push(p *packet.Packet) { q.queues[p.Link].push(p) }

func (q *linkQueues) peek() *packet.Packet {
	for range q.queues {
		if p := q.queues[q.turn].peek(); p != nil && !q.host.LinkBusy(p.Link) {
			return p
		}
		q.turn = after(q.turn, len(q.queues))
	}
	return nil
}

func (q *linkQueues) pop() {
	q.queues[q.turn].pop()
	q.turn = after(q.turn, len(q.queues))
}

// after returns the index that follows i in a circle of n.
func after(i, n int) int {
	if i+1 == n {
		return 0
	}
	return i + 1
}

// nextUp returns the first worker in service from w on, or -1.
func nextUp(host Host, w, workers int) int {
	for range workers {
		if host.Up(w) {
			return w
		}
		w = after(w, workers)
	}
	return -1
}
