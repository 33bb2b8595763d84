package dataplane

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"

	"braid/internal/base/ring"
	"braid/packet"
)

const (
	// Captured packets are asked for at most this often, unless some are likely to be there.
	captureEvery = 50 * time.Microsecond
	// captureRounds bounds the batches of them in one step, beyond those that punts account for.
	captureRounds = 8
)

// Source is the receive side of a Port.
type Source interface {
	Receive(now time.Duration, pool *Pool, batch []*packet.Packet) []*packet.Packet
	Idle(fds []int) ([]int, time.Duration)
}

// loop takes packets from the transmitter back to the dispatcher, for a second pass.
//
// A flow may go partly this way, and partly as punts that Linux sends and braid then
// captures. It keeps its order, because a punt waits until the dispatcher has the earlier
// packets of its flow, and the dispatcher takes in what punts have become before later ones.
type loop struct {
	ring *ring.SPSC[*packet.Packet]

	_ cpu.CacheLinePad
	// The transmitter's. slots has the flow slot of each packet that the dispatcher has yet to take in.
	waiting []*packet.Packet
	slots   ring.FIFO[uint16]
	retired uint64
	punts   atomic.Uint64

	_ cpu.CacheLinePad
	// The dispatcher's.
	taken     atomic.Uint64
	batch     []*packet.Packet
	puntsSeen uint64
	asked     time.Duration
}

// newLoop has room for every frame, so no packet is lost on the way.
func newLoop(frames int) *loop {
	return &loop{
		ring: ring.NewSPSC[*packet.Packet](frames), waiting: make([]*packet.Packet, 0, frames),
		slots: ring.NewFIFO[uint16](2 * frames), batch: make([]*packet.Packet, batchSize),
	}
}

// turnBack starts a packet on its way.
func (t *transmitter) turnBack(p *packet.Packet) {
	l := t.pipeline.loop
	t.leaving.add(p)
	l.slots.Push(flowSlot(p))
	l.waiting = append(l.waiting, p)
}

// flushLoop hands the waiting packets over, and lets the punts pass that waited for earlier ones.
func (t *transmitter) flushLoop() (worked bool) {
	l := t.pipeline.loop
	for taken := l.taken.Load(); l.retired < taken; l.retired++ {
		t.leaving[*l.slots.At(0)]--
		l.slots.Discard(1)
		worked = true
	}
	if len(l.waiting) == 0 {
		return worked
	}
	countSent(t.program, l.waiting)
	l.ring.Push(l.waiting)
	l.waiting = l.waiting[:0]
	t.pipeline.seats.dispatcher.ring()
	return true
}

// comeAgain takes in the packets that have turned back, and those that were captured.
func (d *dispatcher) comeAgain(now time.Duration) (worked bool) {
	l := d.pipeline.loop
	for range mostRounds {
		batch := l.ring.Pop(l.batch[:batchSize])
		if worked = d.takeCaptured(now) || worked; len(batch) == 0 {
			break
		}
		d.readmit(now, batch)
		l.taken.Add(uint64(len(batch)))
		d.pipeline.seats.transmitter.ring()
		worked = true
	}
	return worked
}

func (d *dispatcher) takeCaptured(now time.Duration) (worked bool) {
	l, source := d.pipeline.loop, d.pipeline.cfg.Captured
	if source == nil || d.closed {
		return false
	}
	punts := l.punts.Load()
	if punts == l.puntsSeen && now-l.asked < captureEvery {
		return false
	}
	// However many punts there have been, none may be left behind for later packets to pass.
	rounds := captureRounds + (punts-l.puntsSeen)/batchSize
	l.puntsSeen, l.asked = punts, now
	for range rounds {
		batch := source.Receive(now, d.pool, d.batch[:0])
		if len(batch) == 0 {
			break
		}
		for _, p := range batch {
			d.pipeline.counters.received[p.In].add(1, p.Len())
		}
		d.readmit(now, batch)
		if worked = true; len(batch) < batchSize {
			break
		}
	}
	return worked
}

func (d *dispatcher) readmit(now time.Duration, batch []*packet.Packet) {
	prog, received := d.admitting, len(batch)
	for _, p := range batch {
		p.Verdict, p.Out, p.Link = packet.Forward, p.In, 0
	}
	if batch = prog.Readmit(batch, d.pool); len(batch) > received {
		d.pipeline.counters.fragments.Add(uint64(len(batch) - received))
	}
	if t := d.pipeline.tracer.Load(); t != nil {
		t.readmit(now, prog, batch)
	}
	d.enqueue(now, prog, batch)
}
