package scheduler

import (
	"math/bits"
	"slices"

	"braid/packet"
)

// classShares returns the weights, scaled to add up to 1.
func classShares(cfg Config) []float64 {
	shares, sum := make([]float64, len(cfg.Classes)), 0.0
	for _, class := range cfg.Classes {
		sum += class.Weight
	}
	for c, class := range cfg.Classes {
		shares[c] = class.Weight / sum
	}
	return shares
}

// classSet has a bit for each class.
type classSet uint64

func (s classSet) first() int { return bits.TrailingZeros64(uint64(s)) }

// next returns the member that follows c, going round. The set must not be empty.
func (s classSet) next(c int) int {
	if later := s >> c >> 1; later != 0 {
		return c + 1 + later.first()
	}
	return s.first()
}

// classQueue serves the classes in turn, each with a quantum of bytes in
// proportion to its weight.
type classQueue struct {
	rule             rule
	queues           []queue
	quantum, balance []float64
	waiting          classSet
	class            int // whose turn it is
}

func newClassQueue(cfg Config, host Host, r rule, inner func(*buffer) queue) queue {
	b := newBuffer(cfg.QueueLimit)
	return perLink(cfg, host, func() queue {
		if len(cfg.Classes) == 1 {
			return inner(b)
		}
		shares := classShares(cfg)
		q := &classQueue{rule: r, balance: make([]float64, len(shares))}
		for _, s := range shares {
			q.queues = append(q.queues, inner(b))
			q.quantum = append(q.quantum, s/slices.Min(shares)*float64(cfg.MaxPacket))
		}
		return q
	})
}

func (q *classQueue) push(p *packet.Packet) {
	q.waiting |= 1 << p.Class
	q.queues[p.Class].push(p)
}

func (q *classQueue) peek() *packet.Packet {
	for q.waiting != 0 {
		p := q.queues[q.class].peek()
		if p == nil {
			// A class that runs dry keeps a debt, but saves nothing up.
			q.waiting &^= 1 << q.class
			q.balance[q.class] = min(q.balance[q.class], 0)
		} else if q.rule.admits(q.balance[q.class], p.Len()) {
			return p
		}
		if q.waiting != 0 {
			q.class = q.waiting.next(q.class)
			q.balance[q.class] += q.quantum[q.class]
		}
	}
	return nil
}

func (q *classQueue) pop() {
	inner := q.queues[q.class]
	q.balance[q.class] -= float64(inner.peek().Len())
	inner.pop()
}
