package scheduler

import (
	"cmp"
	"slices"
	"time"

	"braid/packet"
)

const defaultAdmitUpper = 100 * time.Millisecond

var dropAdmission = packet.NewDrop("admission")

// cbcs is the Composite Bandwidth and CPU Scheduler (Sabrina, Kanhere and Jha):
// round robin over flows, which are charged for CPU time plus link time.
type cbcs struct {
	spread
	*predictor
	weights []float64 // the smallest is 1
	// largest is Ptc^Max. Now and then it is set back to the largest of late,
	// so that one outlier does not lengthen the rounds for good. Letting it fade
	// would give the flows of one round different quanta.
	largest, lately float64
	charges         uint16
}

func newCBCS(cfg Config, host Host) (Scheduler, error) {
	s := newCharging(cfg, host)
	b := newBuffer(cfg.QueueLimit)
	s.spread = newSpread(cfg, host, perLink(cfg, host, func() queue { return s.newQueue(cfg, b, true) }))
	return s, nil
}

func newCharging(cfg Config, host Host) *cbcs {
	s := &cbcs{predictor: newPredictor(cfg, host), weights: classShares(cfg)}
	smallest := slices.Min(s.weights)
	for c := range s.weights {
		s.weights[c] /= smallest
	}
	return s
}

// charge is (3), with both terms in nanoseconds.
func (s *cbcs) charge(p *packet.Packet) float64 {
	cost, length := s.predict(p, 0)
	cost += s.linkTime(p.Link, length)
	s.largest, s.lately = max(s.largest, cost), max(s.lately, cost)
	if s.charges++; s.charges == 0 {
		s.largest, s.lately = s.lately, 0
	}
	return cost
}

func (s *cbcs) newQueue(cfg Config, b *buffer, overdraw bool) queue {
	q := &fairQueue{
		cost:     s.charge,
		quantum:  func(p *packet.Packet) float64 { return s.weights[p.Class] * s.largest },
		overdraw: overdraw,
	}
	if q.init(cfg, b, s.host.Drop); cfg.Lossless {
		return q
	}
	upper := cmp.Or(cfg.Tuning.AdmitUpper, defaultAdmitUpper)
	return &admission{q, s.predictor, float64(upper), float64(cmp.Or(cfg.Tuning.AdmitLower, upper/2))}
}

// admission refuses a flow's packets from when its queue holds more CPU time
// than the upper limit until it holds less than the lower.
type admission struct {
	*fairQueue
	predictor    *predictor
	upper, lower float64
}

func (q *admission) push(p *packet.Packet) {
	f := q.flowOf(p)
	if f.refused = f.work > q.upper || f.refused && f.work >= q.lower; f.refused {
		q.drop(p, dropAdmission)
		return
	}
	p.Mark, _ = q.predictor.predict(p, 0)
	q.fairQueue.push(p)
}

// drrSplit is CBCS's baseline: one Deficit Round Robin shares the CPU and
// another the link, and neither knows of the other.
type drrSplit struct {
	*cbcs
	cfg Config
}

func newDRRSplit(cfg Config, host Host) (Scheduler, error) {
	s := newCharging(cfg, host)
	s.links = make([]float64, len(cfg.Links))
	s.spread = newSpread(cfg, host, s.newQueue(cfg, newBuffer(cfg.QueueLimit), false))
	return drrSplit{s, cfg}, nil
}

// LinkQueue returns the second round robin, which the transmitter runs.
func (s drrSplit) LinkQueue(limit int) (push func(*packet.Packet) *packet.Packet, pop func() *packet.Packet) {
	var dropped *packet.Packet
	q := newByteQueue(s.cfg, newBuffer(limit), func(p *packet.Packet, _ packet.Verdict) { dropped = p })
	q.quantum = func(p *packet.Packet) float64 { return s.weights[p.Class] * float64(s.cfg.MaxPacket) }
	push = func(p *packet.Packet) *packet.Packet {
		dropped = nil
		q.push(p)
		return dropped
	}
	pop = func() *packet.Packet {
		p := q.peek()
		if p != nil {
			q.pop()
		}
		return p
	}
	return push, pop
}
