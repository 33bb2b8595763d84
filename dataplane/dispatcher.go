package dataplane

import (
	"time"

	"braid/packet"
)

// A port may deliver receiveRounds batches in a step. If the core's other roles
// take long, it may deliver one for each roundEvery of their time, up to mostRounds.
// A backlog then moves from the port into the scheduler, where the classes get their
// shares. Reading the excess costs throughput, so with one class it is left in the port.
const receiveRounds, mostRounds, roundEvery = 4, 32, 32 * time.Microsecond

// dispatcher receives packets, parses and classifies them, and runs the scheduler.
type dispatcher struct {
	pipeline *Pipeline
	core     *core
	inbox    inbox
	pool     *Pool
	// admitting takes the new packets. It differs from program during a reload.
	program, admitting *program
	closed             bool // no more packets are taken in

	batch        []*packet.Packet
	refused      []*packet.Packet
	released     uint64 // the transmitter's count, as last seen
	busy, gauged time.Duration
	ended        time.Duration // when the last step that worked was over

	governor governor
	gathered bool
	// directLeft is the nanoseconds of work that may still go straight through in this step.
	directLeft float64
	// handled counts the packets that went straight through or were refused.
	handled uint64
}

func newDispatcher(p *Pipeline, prog *program) *dispatcher {
	return &dispatcher{
		pipeline:  p,
		pool:      p.cfg.Pool,
		program:   prog,
		admitting: prog,
		batch:     make([]*packet.Packet, 0, batchSize),
		refused:   make([]*packet.Packet, 0, p.cfg.Pool.Size()),
	}
}

func (d *dispatcher) step(now time.Duration) (worked bool) {
	d.inbox.poll()
	d.reclaim()
	if b := d.program.board; b.Out() > 0 {
		released := d.pipeline.transmitter.released.Load()
		b.Release(int(released - d.released))
		d.released = released
	}
	if d.admitting != d.program {
		d.changeOver()
	}
	if now-d.governor.looked.at >= lookEvery {
		d.govern(now)
	}
	for w := range d.pipeline.lanes {
		d.program.board.Poll(now, w)
	}
	rounds := d.planStep(now)
	worked = d.comeAgain(now)
	for i := range d.pipeline.cfg.Ports {
		for round := 0; round < rounds && d.mayReceive(); round++ {
			n := d.receive(now, i)
			worked = worked || n > 0
			if n < batchSize {
				break
			}
		}
	}
	worked = d.dispatch(now) || worked
	if now-d.gauged > time.Millisecond {
		d.gauge(now)
	}
	return worked
}

// planStep returns how many batches each port may deliver, and says how much may
// go straight through.
func (d *dispatcher) planStep(now time.Duration) (rounds int) {
	d.directLeft = 0
	if last := d.core.lastRound; last > hurriedAfter {
		if len(d.program.Classes) == 1 {
			return receiveRounds
		}
		return min(max(int(min(now-d.ended, last)/roundEvery), receiveRounds), mostRounds)
	}
	switch b := d.program.board; {
	case !d.isAlone():
	case b.Queued() == 0 && b.Out() == 0:
		d.directLeft = sliceCost
	case d.governor.cost*receiveRounds*batchSize < sliceCost:
		// Queueing such cheap packets costs about as much as their work. Take in
		// fewer than leave, until the way is clear again.
		return 1
	}
	return receiveRounds
}

// reclaim takes back the frames that the transmitter is finished with.
func (d *dispatcher) reclaim() {
	free := d.pool.free
	d.pool.free = free[:len(free)+len(d.pipeline.spare.Pop(free[len(free):cap(free)]))]
	d.pool.sortFrom(len(free))
}

func (d *dispatcher) mayReceive() bool {
	return !d.closed && (!d.pipeline.cfg.Lossless || d.program.board.Queued() < 2*batchSize)
}

func (d *dispatcher) receive(now time.Duration, port int) int {
	batch := d.pipeline.cfg.Ports[port].Receive(now, d.pool, d.batch[:0])
	received := len(batch)
	if received == 0 {
		return 0
	}
	key, bytes := &d.pipeline.cfg.Key, 0
	for _, p := range batch {
		p.In, p.Out = uint8(port), uint8(port)
		p.Verdict = p.Parse(key)
		bytes += p.Len()
	}
	d.pipeline.counters.received[port].add(received, bytes)
	d.pipeline.counters.batches.observe(uint64(received), 1)
	prog := d.admitting
	if prog.Classify != nil {
		if batch = prog.Classify(batch, d.pool); len(batch) > received {
			d.pipeline.counters.fragments.Add(uint64(len(batch) - received))
		}
	}
	if t := d.pipeline.tracer.Load(); t != nil {
		t.admit(now, prog, batch)
	}
	d.enqueue(now, prog, batch)
	return received
}

// enqueue passes on the packets whose verdict is Forward, and drops the others.
func (d *dispatcher) enqueue(now time.Duration, prog *program, batch []*packet.Packet) {
	admitted, refused := batch[:0], d.refused[:0]
	for _, p := range batch {
		if p.Verdict == packet.Forward {
			admitted = append(admitted, p)
		} else {
			refused = append(refused, p)
		}
	}
	d.drop(prog, refused)
	d.handled += uint64(len(refused))
	if len(admitted) > 0 && !d.passDirectly(now, admitted) {
		prog.board.Enqueue(now, admitted)
		d.dropForScheduler(prog)
	}
}

func (d *dispatcher) dispatch(now time.Duration) (worked bool) {
	b := d.program.board
	b.Dispatch(now)
	d.dropForScheduler(d.program)
	if len(b.Grouped) > 0 {
		d.program.eachGroup(b.Grouped, d.runBefore)
		b.Grouped = b.Grouped[:0]
	}
	if t := d.pipeline.tracer.Load(); t != nil {
		for w, lane := range d.pipeline.lanes {
			for jobs := range lane.Unpublished() {
				t.stamp(jobs, w, atDispatched, now)
			}
		}
	}
	if b.Marked > 0 {
		d.pipeline.counters.marked.Add(b.Marked)
		b.Marked = 0
	}
	for w := range d.pipeline.lanes {
		if b.Publish(w) {
			d.pipeline.seats.workers[w].ring()
			worked = true
		}
	}
	return worked
}

func (d *dispatcher) runBefore(stage orderedStage, batch []*packet.Packet) {
	if stage.before != nil {
		defer d.pipeline.contain(batch)
		stage.before.Before(batch)
	}
}

func (d *dispatcher) dropForScheduler(prog *program) {
	d.drop(prog, prog.board.Dropped)
	prog.board.Dropped = prog.board.Dropped[:0]
}

func (d *dispatcher) drop(prog *program, batch []*packet.Packet) {
	if len(batch) > 0 {
		d.pipeline.counters.countDrops(prog, batch)
		d.pipeline.traceEnd(batch, false)
		d.pool.Put(batch...)
	}
}

func (d *dispatcher) gauge(now time.Duration) {
	d.gauged = now
	d.pipeline.counters.dispatcherBusy.Store(uint64(d.busy))
	d.pipeline.counters.queued.Store(int64(d.program.board.Queued()))
	d.pipeline.counters.free.Store(int64(d.pool.unused()))
}

func (d *dispatcher) waitsForRoom() bool {
	return d.program.board.Queued() > 0 || d.admitting != d.program || d.pool.Free() < batchSize
}

// idle returns what to watch while the core sleeps, and until when.
func (d *dispatcher) idle(now time.Duration, fds []int) ([]int, time.Duration) {
	d.gauge(now)
	due := d.program.board.Due()
	if d.mayReceive() {
		for _, port := range d.pipeline.cfg.Ports {
			var wait time.Duration
			fds, wait = port.Idle(fds)
			due = min(due, now+min(wait, longestSleep))
		}
		if source := d.pipeline.cfg.Captured; source != nil {
			fds, _ = source.Idle(fds)
		}
	}
	return fds, due
}
