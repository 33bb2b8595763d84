package scheduler

import (
	"math"
	"time"

	"braid/packet"
)

const (
	// stayFor is the most, in nanoseconds, by which a packet may finish later on
	// its flow's last worker than on the best one. A small flow thus stays where
	// its state is cached, and a large one moves on in batches of about this much.
	// That holds under a backlog. With none, it is leastStay, about what a handover
	// to another core takes, so a packet does not wait while a worker is idle.
	stayFor, leastStay = 50_000, 1_000
	// leastFill is the least work, in nanoseconds, that a worker is filled up to.
	leastFill = 20_000
	// restartWith is the batch, in the costliest packets, for a worker that ran
	// dry although a flow had a backlog.
	restartWith = 3
	// passFor is the backlog, in time, up to which packets go in the order they
	// came. So short a queue cannot be unfair, and needs no sorting by flow.
	// Where single packets take that long, it is two of them, up to ten times as much.
	passFor = 100 * time.Microsecond
	// runLength is the most packets sent before the best worker is looked for again.
	runLength = 64
	homeSlots = 1 << 14
	// measureAfter is the least time between two looks at the costs, for each class
	// and worker that they cover.
	measureAfter = 200 * time.Nanosecond
)

// auto needs no tuning. It learns what classes and flows cost on each worker,
// shares CPU and link time between them as CBCS does, lets each worker prefer the
// classes that it is good at as LP-M does, keeps a flow on one worker for as long
// as that costs it little time, and keeps queues short with CoDel.
type auto struct {
	host     Host
	arrivals packet.Queue
	classes  sharing
	homes    [homeSlots]uint8 // each flow's last worker

	// What is in a worker's ring is ahead of every sparse packet, so auto puts
	// there only what lasts until it is back. away is the longest that it has
	// lately been gone while packets waited.
	away, fill float64
	left       time.Duration // when Dispatch last left packets waiting, or 0

	// stay is by how much a packet may now finish later on its flow's last worker.
	stay, mostStay float64

	// revise is nil unless the host can time packets, and the costs are not stated.
	revise   func(worker int, cost float64, timed bool) (backlog float64, hungry bool)
	stated   bool
	stale    bool // a timed packet has shown that the classes' costs have moved
	measured time.Duration

	// The workers, as they are in this Dispatch.
	backlog []float64
	room    []int
	hungry  []bool
}

// autoWithLinks also hears how long packets are when they leave, which only a
// link with a rate makes worth the cost.
type autoWithLinks struct {
	*auto
	*predictor
}

func newAuto(cfg Config, host Host) (Scheduler, error) {
	s := &auto{
		host: host, stated: cfg.Stated,
		backlog: make([]float64, cfg.Workers), room: make([]int, cfg.Workers), hungry: make([]bool, cfg.Workers),
	}
	for i := range s.homes {
		s.homes[i] = uint8(i % cfg.Workers)
	}
	if s.classes.init(cfg, host); s.classes.predictor != nil {
		return autoWithLinks{s, s.classes.predictor}, nil
	}
	return s, nil
}

func (s *auto) Tick(now time.Duration) time.Duration {
	s.classes.age()
	s.away *= 0.9
	return now + replanEvery
}

// UseReviser is how a host offers to time single packets.
func (s *auto) UseReviser(revise func(worker int, cost float64, timed bool) (float64, bool)) {
	if !s.stated {
		s.revise = revise
	}
}

// Timed hears what such a packet cost.
func (s *auto) Timed(w int, done Completion) {
	if done.Cost > 0 && s.classes.learn(w, done) {
		s.stale = true
	}
}

func (s *auto) Enqueue(_ time.Duration, batch []*packet.Packet) {
	for _, p := range batch {
		s.arrivals.Push(p)
	}
	if s.arrivals.Len()+s.classes.buffer.count > s.classes.buffer.limit {
		s.sort()
	}
}

// sort moves the arrivals into the flows' queues.
func (s *auto) sort() {
	for n := 0; s.arrivals.Len() > 0; n++ {
		p := s.arrivals.Pop()
		if n%8 == 0 || s.classes.waiting&(1<<p.Class) == 0 {
			s.classes.sample(p)
		}
		s.classes.push(p)
	}
}

func (s *auto) Dispatch(now time.Duration) {
	if s.classes.waiting == 0 && s.arrivals.Len() == 0 {
		return
	}
	if s.left != 0 {
		s.away = max(s.away, float64(now-s.left))
	}
	s.fill = max(4*s.away, leastFill)
	s.mostStay = min(s.fill, stayFor)
	if s.stale && now-s.measured >= measureAfter*time.Duration(len(s.room)*len(s.classes.all)) {
		s.classes.measure()
		s.stale, s.measured = false, now
	}
	s.look()
	// What was sorted is older than the arrivals, and goes first.
	if s.classes.waiting != 0 && !s.overdue(now) {
		s.share(now)
	}
	if s.classes.waiting == 0 {
		s.pass()
	}
	if s.overdue(now) {
		s.sort()
		s.share(now)
	}
	if s.left = 0; s.classes.waiting != 0 || s.arrivals.Len() > 0 {
		s.left = now
	}
}

func (s *auto) look() {
	for w := range s.room {
		s.backlog[w], s.room[w], s.hungry[w] = s.host.Backlog(w), s.host.Room(w), s.host.Hungry(w)
	}
}

// overdue reports whether the arrivals would wait too long to be left unsorted.
func (s *auto) overdue(now time.Duration) bool {
	p := s.arrivals.Peek()
	if p == nil {
		return false
	}
	class := &s.classes.all[p.Class]
	wait := s.classes.wait() + float64(s.arrivals.Len())*class.pace
	limit := min(max(passFor, time.Duration(2*class.largest)), 10*passFor)
	return time.Duration(wait) > limit || now-p.Arrived > limit+4*passFor || s.classes.predictor != nil && (s.classes.waiting != 0 || s.host.LinkBusy(p.Link))
}

// pass sends the arrivals in order.
func (s *auto) pass() {
	queue := &s.arrivals
	others := float64(queue.Len() - 1)
	for p := queue.Peek(); p != nil; p = queue.Peek() {
		class := &s.classes.all[p.Class]
		cost, scale := class.cost, 1.0
		if class.varied {
			cost = class.slowness
			scale, _ = class.price(p)
		}
		w := s.soonest(cost, scale)
		if w < 0 {
			return
		}
		// The more each worker has or is about to get, the less an uneven split matters.
		until := s.allow(w, leastStay+(s.backlog[w]+others*class.pace)/4)
		s.classes.sample(p)
		for n := 0; p != nil && n < runLength && s.hungry[w] && s.backlog[w] <= until; n, p = n+1, queue.Peek() {
			if p.Link != 0 && s.host.LinkBusy(p.Link) {
				return
			}
			s.send(queue.Pop(), w)
		}
	}
}

// share lets the worker with the least to do pick a class, again and again.
func (s *auto) share(now time.Duration) {
	for ready := s.classes.begin(now); ready != 0; {
		w := s.soonest(s.classes.cheapest(ready), 1)
		if w < 0 {
			return
		}
		var p *packet.Packet
		dry, until := s.backlog[w] == 0, s.allow(w, stayFor)
		for n := 0; n < runLength && s.hungry[w] && s.backlog[w] <= until; n++ {
			if p = s.classes.take(w, &ready); p == nil {
				return
			}
			s.send(p, w)
		}
		if dry {
			s.restart(w, p)
		}
	}
}

// restart is for a worker that ran dry beside a backlog, which shows that handing
// it work takes time. More of the same flow, up to an even batch, makes up for
// that, as a turn does in P-ORR.
func (s *auto) restart(w int, first *packet.Packet) {
	class := &s.classes.all[first.Class]
	for left := restartWith*class.largest - first.Mark; s.room[w] > 0; {
		p := class.peek()
		if p == nil || p.Hash != first.Hash {
			return
		}
		charge := s.classes.charge(p)
		if left < charge/2 {
			return
		}
		left -= charge
		s.send(class.take(p, charge), w)
	}
}

// soonest returns the worker in need of work that would first finish a packet
// that costs scale × cost, or -1.
func (s *auto) soonest(cost []float64, scale float64) int {
	best, least := -1, math.Inf(1)
	for w, hungry := range s.hungry {
		if backlog, own := s.backlog[w], scale*cost[w]; hungry && backlog+own < least && (backlog < s.fill || backlog < 1.5*own) {
			best, least = w, backlog+own
		}
	}
	return best
}

// allow sets how much later than on the best worker a packet may finish, and
// returns the backlog up to which that worker stays the best choice.
func (s *auto) allow(best int, stay float64) (until float64) {
	// The built-in min and max are slow on floats, because they look for NaN.
	if s.stay = stay; stay > s.mostStay {
		s.stay = s.mostStay
	}
	switch until = s.backlog[best]; {
	case until+s.stay < s.fill:
		return until + s.stay
	case until < s.fill:
		return s.fill
	}
	return until
}

// send gives p to its flow's last worker if that is nearly as good as best.
func (s *auto) send(p *packet.Packet, best int) {
	home := &s.homes[p.Hash%homeSlots]
	w, class := int(*home), &s.classes.all[p.Class]
	if s.room[w] == 0 || s.backlog[w]+class.cost[w] > s.backlog[best]+class.cost[best]+s.stay || class.handicap[w] > class.handicap[best]+alike {
		w, *home = best, uint8(best)
	}
	s.room[w]--
	s.backlog[w], s.hungry[w] = s.host.Send(p, w)
	if class.skip--; class.skip < 0 {
		s.attend(p, class, w)
	}
	if !s.hungry[w] && s.host.Room(w) == 0 {
		s.look() // it may be the window that is full, for all workers
	}
}

// attend follows the Send of a packet whose flow may have a cost of its own.
func (s *auto) attend(p *packet.Packet, class *share, w int) {
	switch {
	case s.revise == nil:
		class.skip = math.MaxInt
	case class.varied:
		price, known := class.price(p)
		cost := price * class.slowness[w]
		s.backlog[w], s.hungry[w] = s.revise(w, cost, class.wantsTimed(cost, known))
		class.skip = 0
	default:
		if cost := s.host.Cost(p.Class, p.Len(), w); class.check(p, cost) {
			s.revise(w, cost, true)
		}
	}
}
