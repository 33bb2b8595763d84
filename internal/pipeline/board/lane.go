package board

import (
	"iter"
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"

	"braid/internal/base/ring"
	"braid/packet"
	"braid/reorder"
	"braid/scheduler"
)

// Job is a packet on its way through a worker.
type Job struct {
	Packet   *packet.Packet
	Start    time.Duration // the worker does not begin before this
	Ticket   reorder.Ticket
	Estimate float32 // nanoseconds
	charged  int32   // the length at dispatch and, in the top byte, the link charged for it
}

// Sample is one measurement: what a batch of one class cost on one worker.
type Sample struct {
	Cost           float32
	Packets, Bytes int32
	Class          uint8
}

// Lane is one worker's ring. A job stays in its slot while three cursors pass
// over it, the dispatcher's, the worker's and the transmitter's, so the
// transmitter knows the tickets of a worker that has stalled.
type Lane struct {
	jobs    []Job
	results []scheduler.Completion // beside jobs; written by the worker if the board asks
	samples *ring.SPSC[Sample]     // worker to dispatcher
	mask    uint32
	// Stalled, the transmitter's, says that it has given up on the jobs up to Sent.
	Stalled atomic.Bool
	// BenchedUntil, the worker's, asks for no new work before that time.
	BenchedUntil atomic.Int64

	_ cpu.CacheLinePad
	// Sent is written by the dispatcher alone.
	Sent atomic.Uint32
	_    cpu.CacheLinePad
	// Done is written by the worker alone.
	Done atomic.Uint32
	_    cpu.CacheLinePad
	// Taken is written by the transmitter alone.
	Taken atomic.Uint32
	_     cpu.CacheLinePad

	// The rest belongs to the dispatcher.
	head      uint32 // the next slot to fill; Sent catches up at Publish
	published uint32
	settled   uint32 // Done, as last seen
	limit     uint32 // head may advance up to here
	// inherited is the number of unsettled jobs that an earlier board sent.
	inherited uint32
	timed     uint32 // unsettled jobs that this board wants timed
	backlog   float64
	up        bool
	_         cpu.CacheLinePad
}

// NewLanes returns the rings of n workers, each with room for at least slots jobs.
func NewLanes(n, slots int) []*Lane {
	slots = ring.Size(slots)
	lanes := make([]*Lane, n)
	for i := range lanes {
		lanes[i] = &Lane{
			jobs:    make([]Job, slots),
			results: make([]scheduler.Completion, slots),
			samples: ring.NewSPSC[Sample](slots),
			mask:    uint32(slots - 1),
			limit:   uint32(slots),
			up:      true,
		}
	}
	return lanes
}

// Jobs returns the jobs from cursor from towards cursor to that lie in one piece.
func (l *Lane) Jobs(from, to uint32) []Job {
	at := from & l.mask
	return l.jobs[at:min(at+(to-from), l.mask+1)]
}

// Results returns the slots for the completions of n jobs that lie in one piece.
func (l *Lane) Results(from uint32, n int) []scheduler.Completion {
	return l.results[from&l.mask:][:n]
}

// Report passes measurements from the worker to the dispatcher. Call it before
// advancing Done.
func (l *Lane) Report(samples []Sample) { l.samples.Push(samples) }

// Unpublished yields the jobs that the worker has not been shown yet.
func (l *Lane) Unpublished() iter.Seq[[]Job] {
	return func(yield func([]Job) bool) {
		for from := l.published; from != l.head && yield(l.Jobs(from, l.head)); {
			from += uint32(len(l.Jobs(from, l.head)))
		}
	}
}
