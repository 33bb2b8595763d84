package scheduler

import (
	"math"
	"time"

	"braid/internal/base/ring"
)

// pte is the processing-time-estimation scheduler of Ok and Moon. It picks each
// packet's start so that a flow's packets finish in order, on whichever workers.
// The paper's unit of time is a nanosecond here, and its delay λ is 0.
type pte struct {
	queued
	*predictor
	tables []ring.FIFO[entry]
	ends   []float64                     // scratch: when each table ends
	finish [predictorSlots]time.Duration // EF of each flow's latest packet
}

// entry is a packet in a worker's scheduling table.
type entry struct {
	start, finish time.Duration
	flow          uint32
}

func newPTE(cfg Config, host Host) (Scheduler, error) {
	s := &pte{queued: queued{host, newFIFO(cfg, host, cfg.QueueLimit)}, predictor: newPredictor(cfg, host), ends: make([]float64, cfg.Workers)}
	for range cfg.Workers {
		s.tables = append(s.tables, ring.NewFIFO[entry](cfg.Slots))
	}
	return s, nil
}

// Dispatch is Scheduling_Engine, Fig. 3.
func (s *pte) Dispatch(now time.Duration) {
	host, p := s.queued.host, s.peek()
	if p == nil {
		return
	}
	for w := range s.tables {
		s.ends[w] = math.Inf(1)
		if host.Up(w) {
			s.ends[w] = s.end(now, w)
		}
	}
	for ; p != nil; p = s.peek() {
		// Wait for the table that ends first. One that is hungry but ends later has
		// gaps in it, and would hold back the rest of the packet's flow.
		w := argMin(s.ends, 0)
		if !host.Hungry(w) {
			return
		}
		cost, _ := s.predict(p, w)
		e, takes := entry{flow: p.Hash % predictorSlots}, time.Duration(math.Round(cost))
		// (1) and (2): late enough to finish after the flow's previous packet.
		// And not before the worker's table ends.
		e.start = max(now, s.finish[e.flow]-takes+1, time.Duration(s.ends[w])+1)
		e.finish = e.start + takes // (3)
		s.finish[e.flow], s.ends[w] = e.finish, float64(e.finish)
		s.tables[w].Push(e)
		s.pop()
		host.SendAt(p, w, e.start)
	}
}

// end returns the estimated finish of the last packet that the worker was given.
// The slot still has it when the table is empty, so idle workers take turns.
func (s *pte) end(now time.Duration, w int) float64 {
	table := &s.tables[w]
	end := table.At(table.Len() - 1).finish
	if table.Len() > 0 {
		// A worker that is overdue must not keep the others waiting for it.
		end += max(now+1-table.At(0).finish, 0)
	}
	return float64(end)
}

// Observe is Error_Adjustment: a packet that finished late pushes the worker's
// next ones back, until a gap between two of them takes up the delay.
func (s *pte) Observe(now time.Duration, w int, done []Completion) {
	s.predictor.Observe(now, w, done)
	table := &s.tables[w]
	table.Discard(len(done))
	if table.Len() == 0 {
		table.At(-1).finish = now
	}
	for i, free := 0, now; i < table.Len(); i++ {
		e := table.At(i)
		late := free - e.start + 1
		if late <= 0 {
			return
		}
		e.start, e.finish = e.start+late, e.finish+late
		s.finish[e.flow], free = max(s.finish[e.flow], e.finish), e.finish
	}
}
