// Package emulate is the stage that makes a worker as slow as a network
// processor's microengine.
package emulate

import (
	"sync"
	"time"

	"braid/internal/base/units"
	"braid/packet"
	"braid/workers"
)

// Stage burns the given cost on each worker. It computes, and does not watch
// the clock: waiting would count time spent off the CPU as work done, and two
// workers on one core would seem twice as fast as one.
type Stage []units.Cost

// NewProcessor implements workers.Stage.
func (s Stage) NewProcessor(worker int) workers.Processor {
	return &burner{rounds: s[worker].Scale(roundsPerNanosecond()), state: 1}
}

type burner struct {
	rounds units.Cost
	state  uint64
	_      [40]byte // keeps two workers' states off one cache line
}

func (b *burner) Process(batch []*packet.Packet) {
	var rounds float64
	for _, p := range batch {
		rounds += b.rounds.Of(p.Len())
	}
	b.state = burn(b.state, int(rounds))
}

// burn is a chain of dependent operations, so its speed does not hang on
// caches or on what the compiler makes of the loop.
//
//go:noinline
func burn(x uint64, rounds int) uint64 {
	for range rounds {
		x = (x ^ x>>29) * 0xbf58476d1ce4e5b9
	}
	return x
}

// roundsPerNanosecond takes the fastest of many short runs, which is the one
// that was not interrupted.
var roundsPerNanosecond = sync.OnceValue(func() float64 {
	const rounds = 50_000
	best, state := time.Hour, uint64(1)
	for range 200 {
		start := time.Now()
		state = burn(state, rounds)
		best = min(best, time.Since(start))
	}
	return rounds / float64(max(best, 1))
})
