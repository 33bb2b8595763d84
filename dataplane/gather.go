package dataplane

import (
	"math/bits"
	"time"

	"braid/packet"
)

// While the roles are gathered, the dispatcher's core also runs the first worker and
// the transmitter, and the other workers get no packets. As long as nothing waits,
// a batch then goes straight through the stages, with no queue, ticket or ring.

const (
	// hurriedAfter is the longest round of a core after which no backlog can have
	// formed in a port that would be worth treating fairly.
	hurriedAfter = 100 * time.Microsecond
	// mostDirect is the most packets that go straight through in one step.
	mostDirect = 2 * receiveRounds * batchSize
)

// govern lets the governor look, and gathers or spreads the roles.
func (d *dispatcher) govern(now time.Duration) {
	p := d.pipeline
	t := tally{at: now, busy: d.core.busy, handled: d.handled + d.released}
	for w := range p.counters.workers {
		t.staged, t.stageTime = t.staged+p.counters.workers[w].packets.Load(), t.stageTime+p.counters.workers[w].busy.Load()
	}
	d.governor.look(t)
	// A worker that has stalled on its own core cannot pass its role on.
	d.gather(d.program.Gather && !d.governor.spread && !p.lanes[0].Stalled.Load())
	d.core.roam(now, d.gathered)
}

func (d *dispatcher) gather(gathered bool) {
	if d.program.board.Confine(gathered); gathered == d.gathered {
		return
	}
	d.gathered = gathered
	d.pipeline.seats.gathered.Store(gathered)
	for _, s := range []*seat{&d.pipeline.seats.workers[0], &d.pipeline.seats.transmitter} {
		if gathered {
			s.moveTo(d.core)
		} else {
			s.moveTo(s.home)
		}
	}
}

// isAlone reports whether packets could go straight through, were no others ahead of them.
func (d *dispatcher) isAlone() bool {
	p := d.pipeline
	return d.gathered && d.admitting == d.program && !d.program.paced && p.tracer.Load() == nil &&
		p.seats.workers[0].heldBy(d.core) && p.seats.transmitter.heldBy(d.core) && !p.transmitter.pushBack
}

// passDirectly takes a batch through its stages to the ports' queues, unless that
// would take more than is left of the step.
func (d *dispatcher) passDirectly(now time.Duration, batch []*packet.Packet) bool {
	// Fragments can make a batch longer than a stage takes.
	if d.directLeft <= 0 || len(batch) > batchSize {
		d.directLeft = 0
		return false
	}
	prog, w, t := d.program, d.pipeline.workers[0], d.pipeline.transmitter
	var classes uint64
	var bytes int
	for _, p := range batch {
		p.Arrived, classes, bytes = now, classes|1<<(p.Class%maxClasses), bytes+p.Len()
	}
	dearest, grouped := 0.0, false
	for set := classes; set != 0; set &= set - 1 {
		class := uint8(bits.TrailingZeros64(set))
		dearest, grouped = max(dearest, prog.board.Cost(class, bytes/len(batch), 0)), grouped || prog.groups[class] != 0
	}
	if d.directLeft -= max(dearest, sliceCost/mostDirect) * float64(len(batch)); d.directLeft < 0 {
		return false
	}
	if grouped {
		prog.eachGroup(batch, d.runBefore)
	}
	began := d.pipeline.now()
	ended := w.work(prog, batch, classes, bytes, began)
	for _, s := range w.samples {
		prog.board.Learn(0, s)
	}
	d.busy, d.handled = d.busy-(ended-began), d.handled+uint64(len(batch))
	t.current()
	t.release(ended, batch)
	return true
}
