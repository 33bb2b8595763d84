package sim

import (
	"cmp"
	"context"
	"math"
	"time"

	"braid/internal/base/ring"
	"braid/internal/pipeline/board"
	"braid/packet"
	"braid/scheduler"
)

// engine is one run: one scheduler on one number of workers. The machine
// comes from the scenario alone, and so is the same for every scheduler.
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

	dispatcher  dispatcher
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
	moved   bool          // its flow's previous packet went to another worker
}

func newEngine(s *Scenario, name string, workers int) (*engine, error) {
	factory, err := scheduler.Find(name)
	if err != nil {
		return nil, err
	}
	e := &engine{Scenario: s, bytes: make([]byte, longestPacket*mostResize)}
	e.dispatcher = dispatcher{unpaid: ring.NewFIFO[float64](mostUnpaid), dueAt: math.MaxInt64}
	cfg := board.Config{
		Scheduler: scheduler.Config{QueueLimit: s.QueueLimit, MaxPacket: maxPacket, Tuning: s.Tuning},
		Factory: func(cfg scheduler.Config, h scheduler.Host) (scheduler.Scheduler, error) {
			return factory(cfg, host{h, e})
		},
		Order:  s.Order,
		Lanes:  board.NewLanes(workers, s.Workers.Ring),
		Window: board.Window(workers),
		Depth:  1,
	}
	if s.Workers.Horizon > 0 && !s.Workers.Exclusive {
		cfg.Depth, cfg.Horizon = board.Depth, s.Workers.Horizon
	}
	for _, c := range s.Classes {
		cfg.Scheduler.Classes = append(cfg.Scheduler.Classes, c.Class)
	}
	if s.Stated {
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
			e.arrive(g)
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

func (e *engine) generate(g *generator) *item {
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
	return it
}

func (e *engine) drop(it *item, reason string) {
	e.tally.drop(e.now, it, reason)
	e.free = append(e.free, it)
}
