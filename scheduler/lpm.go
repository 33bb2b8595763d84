package scheduler

import (
	"math"
	"slices"
	"time"

	"braid/packet"
)

// lpm is LP-M (Mohanty and Bhuyan). A linear program says how much of each
// class each worker should serve. Each worker then picks among the classes by
// Smoothed Round Robin, and among the flows of a class by Deficit Round Robin.
type lpm struct {
	host    Host
	queues  []queue    // by class
	workers []smoothed // by worker
	waiting classSet   // may have packets
	arrived classSet   // since the last tick
	mix     mix
	first   int // the worker to feed first; they take turns
	*lpPlanner

	// The program is open loop, so wrong rates would give wrong shares. lead is
	// each class's service beyond its floor, over its share. A class that gets
	// more than slack ahead of another that waits is passed over.
	lead, shares, floors []float64
	slack                float64
	served               classSet // those that had packets at the last Dispatch
	last                 time.Duration
}

func newLPM(cfg Config, host Host) (Scheduler, error) {
	s := &lpm{host: host, mix: newMix(cfg), lead: make([]float64, len(cfg.Classes)), shares: classShares(cfg)}
	b := newBuffer(cfg.QueueLimit)
	for _, class := range cfg.Classes {
		s.queues = append(s.queues, perLink(cfg, host, func() queue { return newByteQueue(cfg, b, host.Drop) }))
		s.floors = append(s.floors, class.Floor/float64(time.Second))
	}
	for range cfg.Workers {
		s.workers = append(s.workers, newSmoothed(cfg))
	}
	s.slack = float64((4+2*cfg.Workers)*cfg.MaxPacket) / slices.Min(s.shares)
	s.lpPlanner = newLPPlanner(cfg, s.shares)
	s.request(1<<len(cfg.Classes)-1, s.rate)
	s.Plan()
	s.adopt(s.workers)
	return s, nil
}

// rate is in bytes per nanosecond.
func (s *lpm) rate(class, w int) float64 {
	if !s.host.Up(w) {
		return 0
	}
	length := s.mix.length(class)
	return float64(length) / s.host.Cost(uint8(class), length, w)
}

func (s *lpm) Enqueue(_ time.Duration, batch []*packet.Packet) {
	for _, p := range batch {
		s.arrived |= 1 << p.Class
		s.mix.add(p)
		s.queues[p.Class].push(p)
	}
	s.waiting |= s.arrived
}

// Tick asks for a fresh solution when a class has gone idle or returned, or a
// rate has changed.
func (s *lpm) Tick(now time.Duration) time.Duration {
	s.adopt(s.workers)
	if active := s.arrived | s.served; active != 0 {
		s.request(active, s.rate)
	}
	s.arrived = 0
	s.mix.age()
	return now + replanEvery
}

func (s *lpm) Dispatch(now time.Duration) {
	ready, allowed := s.review(now)
	// One packet for each worker in turn, so that a short queue is shared out.
	for idle, w := 0, s.first; idle < len(s.workers) && ready != 0; w = after(w, len(s.workers)) {
		if idle++; !s.host.Hungry(w) {
			continue
		}
		p := s.workers[w].peek(s.queues, &allowed)
		if p != nil {
			s.workers[w].charge(p)
		} else if p = s.borrow(&ready); p == nil {
			return
		}
		s.queues[p.Class].pop()
		s.lead[p.Class] += float64(p.Len()) / s.shares[p.Class]
		s.host.Send(p, w)
		idle, s.first = 0, after(w, len(s.workers))
	}
}

// review returns the classes that have a packet, and those of them that are not
// too far ahead.
func (s *lpm) review(now time.Duration) (ready, allowed classSet) {
	least := math.Inf(1)
	for set := s.waiting; set != 0; set &= set - 1 {
		c := set.first()
		if s.queues[c].peek() != nil {
			ready |= 1 << c
		}
		if s.served&(1<<c) != 0 {
			s.lead[c] -= s.floors[c] * float64(now-s.last) / s.shares[c]
			least = min(least, s.lead[c])
		}
	}
	if math.IsInf(least, 1) {
		least = 0
	}
	for set := s.waiting; set != 0; set &= set - 1 {
		// Count from the class that is furthest behind. One that had nothing to
		// send has no claim to make up for it.
		c := set.first()
		if s.lead[c] = max(s.lead[c]-least, 0); s.lead[c] <= s.slack {
			allowed |= 1 << c
		}
	}
	s.served, s.last = ready, now
	return ready, allowed & ready
}

// borrow keeps a worker busy whose own classes have nothing: it serves the
// class that is furthest behind.
func (s *lpm) borrow(ready *classSet) *packet.Packet {
	for *ready != 0 {
		behind := ready.first()
		for set := *ready; set != 0; set &= set - 1 {
			if s.lead[set.first()] < s.lead[behind] {
				behind = set.first()
			}
		}
		if p := s.queues[behind].peek(); p != nil {
			return p
		}
		*ready &^= 1 << behind
	}
	return nil
}
