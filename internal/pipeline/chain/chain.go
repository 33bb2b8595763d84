// Package chain runs a batch of packets through a list of stages.
package chain

import (
	"braid/packet"
	"braid/workers"
)

// Chain is one worker's processors for one class.
type Chain []workers.Processor

// New instantiates the stages for a worker.
func New(stages []workers.Stage, worker int) Chain {
	c := make(Chain, len(stages))
	for i, s := range stages {
		c[i] = s.NewProcessor(worker)
	}
	return c
}

// Run gives each stage the packets that all earlier ones let pass. It
// overwrites the slice.
func (c Chain) Run(batch []*packet.Packet) {
	for _, p := range c {
		if batch = Passing(batch); len(batch) == 0 {
			return
		}
		p.Process(batch)
	}
}

// Passing cuts the slice down to the packets whose verdict is Forward.
func Passing(batch []*packet.Packet) []*packet.Packet {
	for i, p := range batch {
		if p.Verdict == packet.Forward {
			continue
		}
		kept := batch[:i]
		for _, p := range batch[i+1:] {
			if p.Verdict == packet.Forward {
				kept = append(kept, p)
			}
		}
		return kept
	}
	return batch
}
