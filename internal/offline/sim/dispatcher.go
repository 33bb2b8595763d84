package sim

import (
	"math"
	"slices"
	"time"

	"braid/internal/base/ring"
	"braid/packet"
	"braid/scheduler"
)

const (
	// mostUnpaid is how many drops the dispatcher can be behind with, which is about
	// what the router takes from a port in one step. Further arrivals are lost in
	// the port, where they cost nothing and no scheduler can choose between them.
	mostUnpaid = 256
	portFull   = "port_full"
)

// dispatcher does one thing at a time. The scheduler decides at once, and the
// time that its decisions take delays the packets that it sends.
type dispatcher struct {
	doneAt float64            // when it has dealt with all that was sent or dropped
	unpaid ring.FIFO[float64] // when it has dealt with each of the latest drops
	dueAt  time.Duration
	fed    []int // the workers that the scheduler has just sent to
	batch  []*packet.Packet
}

// spend returns when the dispatcher is done with work that it gets now.
func (d *dispatcher) spend(now time.Duration, cost float64) float64 {
	d.doneAt = max(d.doneAt, float64(now)) + cost
	return d.doneAt
}

// host lets the model see each Send.
type host struct {
	scheduler.Host
	engine *engine
}

func (h host) Send(p *packet.Packet, w int) (float64, bool) { return h.SendAt(p, w, 0) }

func (h host) SendAt(p *packet.Packet, w int, start time.Duration) (float64, bool) {
	h.engine.sent(h.engine.packets[p.Frame()], w)
	return h.Host.SendAt(p, w, start)
}

// arrive takes in the next packet of a source that has a rate.
func (e *engine) arrive(g *generator) {
	it, d := e.generate(g), &e.dispatcher
	if d.unpaid.Len() == mostUnpaid && *d.unpaid.At(0) > float64(e.now) {
		e.refuse(it, portFull)
		return
	}
	d.batch = append(d.batch[:0], &it.Packet)
	e.board.Enqueue(e.now, d.batch)
}

// topUp fills the backlogs, taking from the sources in turn.
func (e *engine) topUp() {
	d := &e.dispatcher
	d.batch = d.batch[:0]
	for more := true; more; {
		more = false
		for _, g := range e.backlogged {
			if g.waiting < int(g.window) {
				d.batch, more = append(d.batch, &e.generate(g).Packet), true
			}
		}
	}
	for batch := range slices.Chunk(d.batch, 64) {
		e.board.Enqueue(e.now, batch)
	}
}

func (e *engine) dispatch() {
	d := &e.dispatcher
	for again := true; again; {
		e.topUp()
		before := len(d.fed)
		e.board.Dispatch(e.now)
		again = len(e.backlogged) > 0 && len(d.fed) > before
		for _, p := range e.board.Dropped {
			e.dropped(e.packets[p.Frame()])
		}
		e.board.Dropped = e.board.Dropped[:0]
	}
	for _, w := range d.fed {
		if e.board.Publish(w) {
			e.work(w)
		}
	}
	d.fed = d.fed[:0]
	if e.planner != nil {
		e.planner.Plan()
	}
	if e.now >= d.dueAt {
		d.dueAt = math.MaxInt64
	}
	if at := max(e.board.Due(), e.now+1); at < d.dueAt {
		d.dueAt = at
		e.calendar.add(at, due, 0)
	}
}

// sent charges the dispatcher for a packet that goes to worker w.
func (e *engine) sent(it *item, w int) {
	d, cost := &e.dispatcher, e.Dispatcher.Of(it.in)
	it.ready = time.Duration(d.spend(e.now, cost))
	e.workers[w].receiving += time.Duration(cost)
	it.moved = it.flow.worker >= 0 && int(it.flow.worker) != w
	e.workers[w].received, d.fed = it.ready, append(d.fed, w)
	it.source.served()
	e.tally.dispatch(e.now, it, w, float64(e.cost(it, w))+e.link.time(it.out))
}

// dropped charges the dispatcher for a packet that the scheduler has dropped.
func (e *engine) dropped(it *item) {
	if d, cost := &e.dispatcher, e.DropCost.Of(it.in); cost > 0 {
		if d.unpaid.Len() == mostUnpaid {
			d.unpaid.Discard(1)
		}
		d.unpaid.Push(d.spend(e.now, cost))
	}
	e.refuse(it, it.Verdict.String())
}

// refuse drops a packet that has not been to a worker.
func (e *engine) refuse(it *item, reason string) {
	it.source.refused()
	e.tally.leaveQueue(it)
	e.drop(it, reason)
}
