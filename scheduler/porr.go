package scheduler

import (
	"slices"
	"time"

	"braid/internal/base/plan"
)

// porr is Packetized Ordered Round-Robin (Yao, Guo and Bhuyan). Each worker in
// turn gets a quantum of bytes, sized so that the workers finish one after another.
type porr struct {
	turns
	input plan.ORRInput
	plan  plan.ORR
	slots int
}

func newPORR(cfg Config, host Host) (Scheduler, error) { return newORR(cfg, host, halfPacket), nil }

// newSRRORR is the same plan, cut into packets by Surplus Round Robin.
func newSRRORR(cfg Config, host Host) (Scheduler, error) { return newORR(cfg, host, surplus), nil }

func newORR(cfg Config, host Host, r rule) *porr {
	shares := classShares(cfg)
	s := &porr{slots: cfg.Slots, input: plan.ORRInput{
		W:              make([]float64, cfg.Workers),
		Zr:             cfg.Tuning.DispatchCost,
		Zs:             cfg.Tuning.TransmitCost,
		MaxPacket:      cfg.MaxPacket,
		MinReservation: slices.Min(shares),
		Granularity:    max(cfg.Tuning.Granularity, 1),
	}}
	// Reservations (Fig. 12): the classes take turns by the same rule as the
	// workers, and the smallest quantum is a whole packet, (21).
	s.turns = newTurns(cfg, host, r, newClassQueue(cfg, host, r, func(b *buffer) queue { return newFIFOIn(b, host) }))
	s.Tick(0)
	return s
}

// Tick sizes the quanta from what the recent traffic costs on each worker.
func (s *porr) Tick(now time.Duration) time.Duration {
	s.mix.age()
	for w := range s.input.W {
		s.input.W[w] = s.mix.perByte(s.host, w)
	}
	s.plan.Solve(s.input)
	// A turn that does not fit the ring would keep all other workers waiting.
	batch := min(s.plan.Batch, float64(s.slots)/2*s.mix.meanLength()/slices.Max(s.plan.Alpha))
	for w, alpha := range s.plan.Alpha {
		s.quantum[w] = alpha * batch
	}
	s.pace.perByte, s.pace.gap = s.input.Zr, s.plan.Gap*batch/s.plan.Batch
	return now + replanEvery
}
