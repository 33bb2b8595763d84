package dataplane

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"

	"braid/internal/base/prefetch"
	"braid/internal/pipeline/board"
	"braid/packet"
)

// watchEvery is how often the transmitter looks for stalled workers.
const watchEvery = 20 * time.Millisecond

var dropStalled = packet.NewDrop("worker_stalled")

// transmitter takes finished packets from the workers, restores their order,
// and sends, punts or drops them.
type transmitter struct {
	pipeline *Pipeline
	inbox    inbox
	program  *program
	cursors  []cursor // by worker
	egresses []egress // by port
	// leaving counts, by flow, the packets that wait for a port or in one.
	leaving *flowCounts
	punts   punter
	parking parking

	ready    []*packet.Packet // in order, in this step
	ordered  []*packet.Packet // scratch for the After steps
	dropped  []*packet.Packet
	finished []*packet.Packet // frames to give back
	pushBack bool             // a working port has a queue: let the backlog form in the scheduler
	watched  time.Duration
	due      time.Duration

	_ cpu.CacheLinePad
	// released counts the tickets that have left the reorder buffer.
	released atomic.Uint64
	_        cpu.CacheLinePad
	// settled says that no port still has frames to send.
	settled atomic.Bool
}

// cursor is the transmitter's place in a lane.
type cursor struct {
	taken uint32 // the frames before this have been taken
	// ticketed is ahead of taken after a stall: the tickets in between have
	// been returned, and the frames are still the worker's.
	ticketed uint32
	stalled  bool
	watched  uint32        // Done at the last look
	stuck    time.Duration // for how long it has not moved
}

func newTransmitter(p *Pipeline, prog *program) *transmitter {
	frames := p.cfg.Pool.Size()
	t := &transmitter{
		pipeline: p,
		program:  prog,
		cursors:  make([]cursor, len(p.lanes)),
		leaving:  new(flowCounts),
		punts:    newPunter(p.cfg),
		parking:  newParking(p.cfg),
		ready:    make([]*packet.Packet, 0, window(len(p.lanes))),
		ordered:  make([]*packet.Packet, 0, window(len(p.lanes))),
		dropped:  make([]*packet.Packet, 0, frames),
		finished: make([]*packet.Packet, 0, frames),
	}
	for i, port := range p.cfg.Ports {
		t.egresses = append(t.egresses, newEgress(port, &p.counters.sent[i], frames))
		t.egresses[i].link, t.egresses[i].fair = prog.links[i], prog.fair[i]
	}
	t.settled.Store(true)
	return t
}

func (t *transmitter) step(now time.Duration) (worked bool) {
	t.inbox.poll()
	t.current()
	t.due = never
	if !t.pushBack {
		for w := range t.cursors {
			worked = t.collect(w) || worked
		}
		t.watch(now)
	}
	if len(t.ready) > 0 {
		t.release(now, t.ready)
		t.pipeline.counters.held.Store(int64(t.program.buffer.Held()))
		t.released.Add(uint64(len(t.ready)))
		t.ready = t.ready[:0]
	}
	if t.parking.queue.Len() > 0 {
		worked = t.unpark(now) || worked
	}
	settled := true
	t.pushBack = false
	for i := range t.egresses {
		e := &t.egresses[i]
		worked = t.flush(now, e) || worked
		settled = settled && !e.pending
	}
	if settled != t.settled.Load() {
		t.settled.Store(settled)
	}
	worked = t.flushPunts(worked) || worked
	worked = t.flushLoop() || worked
	if len(t.dropped) > 0 {
		t.pipeline.counters.countDrops(t.program, t.dropped)
		t.pipeline.traceEnd(t.dropped, false)
		t.finished, t.dropped = append(t.finished, t.dropped...), t.dropped[:0]
	}
	if worked = worked || len(t.finished) > 0; worked {
		t.pipeline.spare.Push(t.finished)
		t.finished = t.finished[:0]
		t.pipeline.seats.dispatcher.home.bell.nudge()
	}
	return worked
}

// collect moves a worker's finished jobs into the reorder buffer.
func (t *transmitter) collect(w int) (worked bool) {
	lane, c := t.pipeline.lanes[w], &t.cursors[w]
	if c.stalled {
		return t.collectStalled(lane, c)
	}
	done := lane.Done.Load()
	if done == c.taken {
		return false
	}
	buffer, ready := t.current().buffer, t.ready
	for c.taken != done {
		jobs := lane.Jobs(c.taken, done)
		for i := range jobs {
			ready = buffer.Push(jobs[i].Ticket, jobs[i].Packet, ready)
		}
		c.taken += uint32(len(jobs))
	}
	prefetch.Write(ready[len(t.ready):])
	t.ready = ready
	lane.Taken.Store(done)
	return true
}

// watch gives up on a worker that has jobs and has long finished none.
func (t *transmitter) watch(now time.Duration) {
	limit := t.pipeline.cfg.StallAfter
	if limit == 0 {
		return
	}
	// While the transmitter itself was stopped, the worker may have been too.
	elapsed := min(now-t.watched, 2*longestSleep, limit/2)
	if elapsed < min(watchEvery, limit/2) {
		return
	}
	t.watched = now
	for w, lane := range t.pipeline.lanes {
		c := &t.cursors[w]
		done, sent := lane.Done.Load(), lane.Sent.Load()
		if done == sent || done != c.watched || done != c.taken || c.stalled {
			c.watched, c.stuck = done, 0
			continue
		}
		job := &lane.Jobs(done, sent)[0]
		if job.Start < now {
			c.stuck += elapsed
		}
		if c.stuck > limit+4*time.Duration(job.Estimate) {
			c.stalled, c.ticketed = true, c.taken
			lane.Stalled.Store(true)
			t.pipeline.counters.workers[w].stalls.Add(1)
			t.collectStalled(lane, c)
		}
	}
}

// collectStalled returns a stalled worker's tickets without their packets, so
// that the others can leave. The frames follow when the worker comes back.
func (t *transmitter) collectStalled(lane *board.Lane, c *cursor) (worked bool) {
	done, sent := lane.Done.Load(), lane.Sent.Load()
	worked = c.ticketed != sent || c.taken != done
	if c.ticketed != sent {
		t.pipeline.counters.dropped[dropStalled].Add(uint64(sent - c.ticketed))
		for buffer := t.current().buffer; c.ticketed != sent; c.ticketed++ {
			t.ready = buffer.Push(lane.Jobs(c.ticketed, sent)[0].Ticket, nil, t.ready)
		}
	}
	for ; c.taken != done; c.taken++ {
		p := lane.Jobs(c.taken, done)[0].Packet
		p.Verdict, t.finished = dropStalled, append(t.finished, p)
		t.pipeline.traceEnd(t.finished[len(t.finished)-1:], false)
	}
	lane.Taken.Store(done)
	if done == sent {
		c.stalled = false
		lane.Stalled.Store(false)
	}
	return worked
}

// release gives each packet that is now in order to its port, or to Linux.
func (t *transmitter) release(now time.Duration, ready []*packet.Packet) {
	prog := t.program
	if tracer := t.pipeline.tracer.Load(); tracer != nil {
		tracer.release(ready, now)
	}
	if len(prog.ordered) > 1 {
		t.afterSteps(prog, ready)
	}
	if p := ready[0]; p != nil {
		t.pipeline.counters.delay.observe(uint64(max(now-p.Arrived, 0)), len(ready))
	}
	for len(ready) > 0 {
		n := t.enqueueRun(ready)
		if n == 0 && ready[0] != nil {
			t.pass(now, ready[0])
		}
		ready = ready[max(n, 1):]
	}
}

// pass sends a packet on by the quickest way that keeps it behind its flow.
func (t *transmitter) pass(now time.Duration, p *packet.Packet) {
	switch forward := t.goesOn(p); {
	case !forward && !p.Verdict.IsPunt():
		t.dropped = append(t.dropped, p)
	case t.parking.holdsFlowOf(p) || !forward && t.mustWait(now, p):
		t.park(p)
	case forward && !t.punts.holdsFlowOf(p):
		t.goOn(p)
	default:
		t.enqueuePunt(now, p)
	}
}

// goesOn reports whether a packet is for a port or for a second pass.
func (t *transmitter) goesOn(p *packet.Packet) bool {
	return p.Verdict == packet.Forward || p.Verdict == t.pipeline.cfg.Again
}

func (t *transmitter) goOn(p *packet.Packet) {
	if p.Verdict == packet.Forward {
		t.enqueue(p)
	} else {
		t.turnBack(p)
	}
}

func (t *transmitter) afterSteps(prog *program, ready []*packet.Packet) {
	batch := t.ordered[:0]
	for _, p := range ready {
		if p != nil && (p.Verdict == packet.Forward || p.Verdict.IsPunt()) && prog.groups[p.Class] != 0 {
			batch = append(batch, p)
		}
	}
	prog.eachGroup(batch, t.runAfter)
}

func (t *transmitter) runAfter(stage orderedStage, batch []*packet.Packet) {
	if stage.after != nil {
		defer t.pipeline.contain(batch)
		stage.after.After(batch)
	}
}

func (t *transmitter) drop(p *packet.Packet, reason packet.Verdict) {
	p.Verdict = reason
	t.dropped = append(t.dropped, p)
}
