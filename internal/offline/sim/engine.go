package sim

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"braid/internal/base/ring"
	"braid/internal/pipeline/board"
	"braid/packet"
	"braid/scheduler"
)

// engine is one run: one scheduler on one number of workers. This file is the
// dispatcher, and machine.go the rest.
type engine struct {
	*Scenario
	now      time.Duration
	calendar calendar
	tally    tally

	generators, backlogged []*generator
	packets                []*item // by frame
	free                   []*item
	bytes                  []byte // all packets share these, since none is read

	board   *board.Board
	planner scheduler.Planner
	// rounds is set for the schedulers that follow the ORR paper's plan, when
	// the machine is that paper's.
	rounds       interface{ Gap() float64 }
	dispatcherAt float64 // when the dispatcher has passed on all that was sent
	dueAt        time.Duration
	fed          []int // the workers that the scheduler has just sent to
	batch        []*packet.Packet

	workers     []worker
	transmitter ring.FIFO[int] // the worker of each packet that waits for it
	link        link
	ready       []*packet.Packet
}

// item is a packet and what only the model knows of it.
type item struct {
	packet.Packet
	source  *generator
	flow    *flow
	seq     uint32
	in, out int
	factor  float64
	ready   time.Duration // when it has reached its worker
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

func newEngine(s *Scenario, name string, workers int) (*engine, error) {
	factory, err := scheduler.Find(name)
	if err != nil {
		return nil, err
	}
	e := &engine{Scenario: s, bytes: make([]byte, longestPacket*mostResize), dueAt: math.MaxInt64}
	cfg := board.Config{
		Scheduler: scheduler.Config{QueueLimit: s.QueueLimit, MaxPacket: maxPacket, Tuning: s.Tuning},
		Factory: func(cfg scheduler.Config, h scheduler.Host) (scheduler.Scheduler, error) {
			return factory(cfg, host{h, e})
		},
		Order:  s.Order,
		Lanes:  board.NewLanes(workers, s.Workers.Ring),
		Window: max(1024, workers*ring.Size(s.Workers.Ring)),
		Depth:  1,
	}
	if s.Workers.Horizon > 0 && !s.Workers.Exclusive {
		cfg.Depth, cfg.Horizon = 2, s.Workers.Horizon
	}
	for _, c := range s.Classes {
		cfg.Scheduler.Classes = append(cfg.Scheduler.Classes, c.Class)
	}
	if s.Stated && name != "auto" { // which is to get by on what it measures
		cfg.Stated = s.statedCosts(workers)
	}
	if s.Link.Rate > 0 {
		e.link.Link = board.NewLink(s.Link.Rate)
		e.link.Horizon = cmp.Or(s.Link.Horizon, e.link.Horizon)
		cfg.Links = []*board.Link{e.link.Link}
	}
	if e.board, err = board.New(cfg); err != nil {
		return nil, err
	}
	e.planner, _ = e.board.Scheduler.(scheduler.Planner)
	if s.Workers.Exclusive {
		e.rounds, _ = e.board.Scheduler.(interface{ Gap() float64 })
	}
	e.link.fair, e.transmitter = e.board.NewLinkQueue(s.Link.Queue), ring.NewFIFO[int](cfg.Window)
	for w, lane := range cfg.Lanes {
		e.workers = append(e.workers, worker{Lane: lane, speed: s.Workers.Speeds[w%len(s.Workers.Speeds)]})
	}
	e.tally.init(s, workers)
	e.begin()
	return e, nil
}

func (e *engine) begin() {
	for i, source := range e.Traffic {
		for copy := range source.Copies {
			g := newGenerator(e.Scenario, i, copy, len(e.workers))
			if g.Rate == 0 {
				e.backlogged = append(e.backlogged, g)
			} else {
				e.calendar.add(g.nextArrival(), arrival, len(e.generators))
			}
			e.generators = append(e.generators, g)
		}
	}
	for i, c := range e.Workers.Changes {
		e.calendar.add(c.At, changed, i)
	}
	for i := range e.Samples {
		e.calendar.add(time.Duration(float64(e.Duration)*float64(i+1)/float64(e.Samples)), sampled, i)
	}
	e.calendar.add(0, due, 0)
}

// run calls progress with the part of the duration that is done.
func (e *engine) run(ctx context.Context, progress func(float64)) error {
	for events := 1; ; events++ {
		if events%(1<<16) == 0 {
			if progress(float64(e.now) / float64(e.Duration)); ctx.Err() != nil {
				return ctx.Err()
			}
		}
		ev := e.calendar.next()
		switch e.now = ev.at; ev.kind {
		case arrival:
			g := e.generators[ev.id]
			e.batch = append(e.batch[:0], e.generate(g))
			e.board.Enqueue(e.now, e.batch)
			e.calendar.add(g.nextArrival(), arrival, int(ev.id))
		case wake:
			e.workers[ev.id].waking = false
			e.work(int(ev.id))
			continue
		case finished:
			e.finish(int(ev.id))
		case transmitted:
			e.transmit(true)
		case departed:
			e.depart()
		case due:
			if e.now >= e.dueAt {
				e.dueAt = math.MaxInt64
			}
		case changed:
			e.change(e.Workers.Changes[ev.id])
		case sampled:
			if e.tally.sample(e.now); int(ev.id) == e.Samples-1 {
				return nil
			}
			continue
		}
		e.dispatch()
	}
}

func (e *engine) generate(g *generator) *packet.Packet {
	if len(e.free) == 0 {
		it := new(item)
		it.Init(len(e.packets), e.bytes)
		e.packets, e.free = append(e.packets, it), append(e.free, it)
	}
	it := e.free[len(e.free)-1]
	e.free = e.free[:len(e.free)-1]
	it.source = g
	it.flow, it.in = g.next(e.now)
	it.seq, it.factor, it.out = it.flow.sent, g.factor(), g.resized(it.in)
	it.Reset(0, it.in)
	it.Hash, it.Class = it.flow.hash, uint8(g.Class)
	it.flow.sent++
	g.waiting++
	e.tally.offer(e.now, it)
	return &it.Packet
}

// topUp fills the backlogs, taking from the sources in turn.
func (e *engine) topUp() {
	e.batch = e.batch[:0]
	for more := true; more; {
		more = false
		for _, g := range e.backlogged {
			if g.waiting < g.Backlog {
				e.batch, more = append(e.batch, e.generate(g)), true
			}
		}
	}
	for batch := range slices.Chunk(e.batch, 64) {
		e.board.Enqueue(e.now, batch)
	}
}

func (e *engine) dispatch() {
	for again := true; again; {
		e.topUp()
		before := len(e.fed)
		e.board.Dispatch(e.now)
		again = len(e.backlogged) > 0 && len(e.fed) > before
		for _, p := range e.board.Dropped {
			it := e.packets[p.Frame()]
			it.source.waiting--
			e.tally.leaveQueue(it)
			e.drop(it, p.Verdict.String())
		}
		e.board.Dropped = e.board.Dropped[:0]
	}
	for _, w := range e.fed {
		if e.board.Publish(w) {
			e.work(w)
		}
	}
	e.fed = e.fed[:0]
	if e.planner != nil {
		e.planner.Plan()
	}
	if at := max(e.board.Due(), e.now+1); at < e.dueAt {
		e.dueAt = at
		e.calendar.add(at, due, 0)
	}
}

// sent charges the dispatcher, which passes on one packet at a time.
func (e *engine) sent(it *item, w int) {
	if e.rounds != nil && w == 0 && e.board.Backlog(0) == 0 && e.dispatcherAt > 0 {
		e.dispatcherAt += e.rounds.Gap()
	}
	e.dispatcherAt = max(e.dispatcherAt, float64(e.now)) + e.Dispatcher.Of(it.in)
	it.ready = time.Duration(e.dispatcherAt)
	e.workers[w].received, e.fed = it.ready, append(e.fed, w)
	it.source.waiting--
	e.tally.dispatch(e.now, it, w, float64(e.cost(it, w))+e.link.time(it.out))
}

func (e *engine) drop(it *item, reason string) {
	e.tally.drop(e.now, it, reason)
	e.free = append(e.free, it)
}
