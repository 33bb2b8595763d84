package scheduler

import (
	"math"
	"math/bits"
	"slices"

	"braid/packet"
)

// spreadOrder is the number of bits in a weight.
const spreadOrder = 16

// weightMatrix has the classes in which each bit of the weights is set, from
// the highest bit down.
type weightMatrix [spreadOrder]classSet

func newWeightMatrix(weights []float64) (m weightMatrix) {
	top := slices.Max(weights)
	for c, weight := range weights {
		if weight <= 0 {
			continue
		}
		scaled := max(uint(math.Round(weight/top*(1<<(spreadOrder-1)))), 1)
		for column := range m {
			m[column] |= classSet(scaled>>(spreadOrder-1-column)&1) << c
		}
	}
	return m
}

// smoothed is Smoothed Round Robin (Guo) over classes. The weight spread
// sequence 1, 2, 1, 3, 1, 2, 1, ... names the column of the weight matrix to
// serve next; its i-th term is one more than the trailing zeros of i.
type smoothed struct {
	matrix   weightMatrix
	position uint16
	column   classSet // those that are still to be served in the present column
	inTurn   bool     // the first of them has got its quantum
	quantum  float64
	deficit  []float64
}

func newSmoothed(cfg Config) smoothed {
	return smoothed{quantum: float64(cfg.MaxPacket), deficit: make([]float64, len(cfg.Classes))}
}

// peek returns the next packet of the allowed classes, and takes those that
// have none out of the set.
func (s *smoothed) peek(queues []queue, allowed *classSet) *packet.Packet {
	for s.column != 0 || s.nextColumn(*allowed) {
		if c := s.column.first(); *allowed&(1<<c) != 0 {
			if !s.inTurn {
				s.deficit[c], s.inTurn = s.deficit[c]+s.quantum, true
			}
			switch p := queues[c].peek(); {
			case p == nil:
				s.deficit[c] = 0
				*allowed &^= 1 << c
			case deficit.admits(s.deficit[c], p.Len()):
				return p
			}
		}
		s.column, s.inTurn = s.column&(s.column-1), false
	}
	return nil
}

// nextColumn leaps over the terms whose columns have nothing to serve.
func (s *smoothed) nextColumn(allowed classSet) bool {
	first := slices.IndexFunc(s.matrix[:], func(column classSet) bool { return column&allowed != 0 })
	for first >= 0 && s.column == 0 {
		if s.position = (s.position | (1<<first - 1)) + 1; s.position != 0 {
			s.column = s.matrix[bits.TrailingZeros16(s.position)] & allowed
		}
	}
	return first >= 0
}

func (s *smoothed) charge(p *packet.Packet) { s.deficit[p.Class] -= float64(p.Len()) }

// smoothedQueue is one Smoothed Round Robin for all workers.
type smoothedQueue struct {
	smoothed
	queues  []queue
	waiting classSet
	next    *packet.Packet
}

func (q *smoothedQueue) push(p *packet.Packet) {
	q.waiting |= 1 << p.Class
	q.queues[p.Class].push(p)
}

func (q *smoothedQueue) peek() *packet.Packet {
	q.next = q.smoothed.peek(q.queues, &q.waiting)
	return q.next
}

func (q *smoothedQueue) pop() {
	q.charge(q.next)
	q.queues[q.next.Class].pop()
}

// newSRRM and newDRRM are the baselines of LP-M. They share bytes between the
// classes by weight, and give each packet to any worker that is free.
func newSRRM(cfg Config, host Host) (Scheduler, error) {
	b := newBuffer(cfg.QueueLimit)
	s := newSpread(cfg, host, perLink(cfg, host, func() queue {
		q := &smoothedQueue{smoothed: newSmoothed(cfg)}
		q.matrix = newWeightMatrix(classShares(cfg))
		for range cfg.Classes {
			q.queues = append(q.queues, newByteQueue(cfg, b, host.Drop))
		}
		return q
	}))
	return &s, nil
}

func newDRRM(cfg Config, host Host) (Scheduler, error) {
	s := newSpread(cfg, host, newClassQueue(cfg, host, deficit, func(b *buffer) queue { return newByteQueue(cfg, b, host.Drop) }))
	return &s, nil
}
