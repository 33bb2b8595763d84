package sim

import (
	"math"
	"time"

	"braid/internal/pipeline/board"
	"braid/packet"
	"braid/scheduler"
)

type worker struct {
	*board.Lane
	speed float64
	// The cursors of the lane's jobs that were begun, and processed.
	begun, processed uint32
	busy, waking     bool
	received         time.Duration // when the dispatcher has passed on its latest packet
	// An exclusive worker cannot receive while it is busy. It needs receiving, after
	// idleSince, for the jobs that it has not begun.
	idleSince, receiving time.Duration
}

func (e *engine) itemAt(w *worker, cursor uint32) (*item, *board.Job) {
	job := &w.Jobs(cursor, cursor+1)[0]
	return e.packets[job.Packet.Frame()], job
}

// cost returns what a packet really takes on a worker.
func (e *engine) cost(it *item, w int) time.Duration {
	costs := it.source.Costs
	if len(costs) == 0 {
		costs = e.Classes[it.Class].Costs
	}
	cost := costs[w%len(costs)].Of(it.in) * it.factor / e.workers[w].speed
	if it.moved {
		cost += e.MoveCost.Of(it.in)
	}
	return time.Duration(max(math.Round(cost), 1))
}

// work begins a worker's next job, if it can.
func (e *engine) work(id int) {
	w := &e.workers[id]
	end := w.Sent.Load()
	if w.busy || w.waking || w.begun == end {
		return
	}
	it, job := e.itemAt(w, w.begun)
	start := max(it.ready, job.Start)
	if e.Workers.Exclusive {
		start = max(start, w.received, w.idleSince+w.receiving)
	}
	if start > e.now {
		w.waking = true
		e.calendar.add(start, wake, id)
		return
	}
	// An exclusive worker processes all that it has received before it sends any of it.
	if !e.Workers.Exclusive {
		end = w.begun + 1
	}
	at := e.now
	w.receiving = 0
	for w.busy = true; w.begun != end; w.begun++ {
		it, _ = e.itemAt(w, w.begun)
		cost := e.cost(it, id)
		w.Results(w.begun, 1)[0] = scheduler.Completion{Hash: it.Hash, Class: it.Class, Cost: float32(cost), InLen: int32(it.in), OutLen: int32(it.out)}
		e.tally.process(at, it, id, cost)
		at += cost
	}
	e.calendar.add(at, finished, id)
}

func (e *engine) finish(id int) {
	w, idle := &e.workers[id], e.transmitter.Len() == 0
	for ; w.processed != w.begun; w.processed++ {
		e.transmitter.Push(id)
	}
	if !e.Workers.Exclusive {
		e.complete(id)
	}
	if idle {
		e.transmit(false)
	}
}

// complete tells the dispatcher of a worker's oldest job.
func (e *engine) complete(id int) {
	w := &e.workers[id]
	r := w.Results(w.Done.Load(), 1)[0]
	w.Report([]board.Sample{{Class: r.Class, Cost: r.Cost, Packets: 1, Bytes: r.InLen}})
	w.busy, w.idleSince = w.Done.Add(1) != w.begun, e.now
	e.board.Poll(e.now, id)
	e.work(id)
}

// transmit takes packets from the workers, first come, first served. With paid,
// the time for the first has passed.
func (e *engine) transmit(paid bool) {
	for ; e.transmitter.Len() > 0; paid = false {
		id := *e.transmitter.At(0)
		w := &e.workers[id]
		it, job := e.itemAt(w, w.Taken.Load())
		if cost := time.Duration(math.Round(e.Transmitter.Of(it.out))); cost > 0 && !paid {
			e.calendar.add(e.now+cost, transmitted, 0)
			return
		}
		e.transmitter.Discard(1)
		e.tally.collect(e.now, it)
		e.ready = e.board.Buffer.Push(job.Ticket, job.Packet, e.ready[:0])
		w.Taken.Add(1)
		e.board.Release(len(e.ready))
		if e.Workers.Exclusive {
			e.complete(id)
		} else {
			e.board.Poll(e.now, id)
		}
		e.tally.hold(e.now, e.board.Buffer.Held())
		for _, p := range e.ready {
			e.offerLink(e.packets[p.Frame()])
		}
	}
}

func (e *engine) change(c Change) {
	w := &e.workers[c.Worker]
	// A lost worker gets nothing new, and finishes what it has.
	if w.Stalled.Store(c.Speed == 0); c.Speed > 0 {
		w.speed = max(c.Speed, 1e-3)
	}
	e.board.Poll(e.now, c.Worker)
}

type link struct {
	*board.Link // nil if the link takes no time
	queue       packet.Queue
	fair        *board.LinkQueue
	sending     *item
	free        float64
}

func (l *link) time(length int) float64 {
	if l.Link == nil {
		return 0
	}
	return float64(length) * l.PerByte
}

func (e *engine) offerLink(it *item) {
	l := &e.link
	if l.Link == nil {
		e.deliver(it)
		return
	}
	e.tally.demand(e.now, l.time(it.out))
	class := it.Class
	it.Reset(0, it.out)
	it.Class = class
	l.Waiting.Add(int64(it.out))
	var refused *packet.Packet
	switch {
	case l.fair != nil:
		refused = l.fair.Push(&it.Packet)
	case l.queue.Len() < e.Link.Queue:
		l.queue.Push(&it.Packet)
	default:
		refused = &it.Packet
	}
	if refused != nil {
		l.Waiting.Add(-int64(refused.Len()))
		e.drop(e.packets[refused.Frame()], EgressFull)
	}
	if l.sending == nil {
		l.free = float64(e.now)
		e.send()
	}
}

// EgressFull is the reason for the drop of a packet that was already processed.
const EgressFull = "egress_full"

func (e *engine) send() {
	l := &e.link
	var p *packet.Packet
	if l.fair != nil {
		p = l.fair.Pop()
	} else if l.queue.Len() > 0 {
		p = l.queue.Pop()
	}
	if l.sending = nil; p != nil {
		l.sending, l.free = e.packets[p.Frame()], l.free+l.time(p.Len())
		l.Waiting.Add(-int64(p.Len()))
		e.calendar.add(time.Duration(l.free), departed, 0)
	}
}

func (e *engine) depart() {
	e.deliver(e.link.sending)
	e.send()
}

func (e *engine) deliver(it *item) {
	e.tally.deliver(e.now, it, e.link.time(it.out))
	e.free = append(e.free, it)
}
