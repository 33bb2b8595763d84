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
	stayFor = 50_000
	// leastFill is the least work, in nanoseconds, that a worker is filled up to.
	leastFill = 20_000
	// restartWith is the batch, in the costliest packets, for a worker that ran
	// dry although a flow had a backlog.
	restartWith = 3
	// passFor is the backlog, in time, up to which packets go in the order they
	// came. So short a queue cannot be unfair, and needs no sorting by flow.
	passFor = 100 * time.Microsecond
	// runLength is the most packets sent before the best worker is looked for again.
	runLength = 64
	homeSlots = 1 << 14
)

// auto needs no tuning. It learns each class's cost on each worker, shares CPU
// and link time between classes and flows as CBCS does, lets each worker prefer
// the classes that it is good at as LP-M does, keeps a flow on one worker for as
// long as that keeps up, and keeps queues short with CoDel.
type auto struct {
	host     Host
	arrivals packet.Queue
	classes  sharing
	homes    [homeSlots]uint8 // each flow's last worker

	// What is in a worker's ring is ahead of every sparse packet, so auto puts
	// there only what lasts until it is back. away is the longest that it has
	// lately been gone while packets waited.
	away, fill, stay float64
	left             time.Duration // when Dispatch last left packets waiting, or 0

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
		host:    host,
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
	s.classes.measure()
	s.away *= 0.9
	return now + replanEvery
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
	for s.arrivals.Len() > 0 {
		s.classes.push(s.arrivals.Pop())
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
	s.stay = min(s.fill, stayFor)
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
	wait := s.classes.wait() + float64(s.arrivals.Len())*s.classes.all[p.Class].pace
	return wait > float64(passFor) || now-p.Arrived > 5*passFor || s.classes.predictor != nil && (s.classes.waiting != 0 || s.host.LinkBusy(p.Link))
}

// pass sends the arrivals in order.
func (s *auto) pass() {
	queue := &s.arrivals
	for p := queue.Peek(); p != nil; p = queue.Peek() {
		w, until := s.soonest(s.classes.all[p.Class].cost)
		if w < 0 {
			return
		}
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
		w, until := s.soonest(s.classes.cheapest(ready))
		if w < 0 {
			return
		}
		var p *packet.Packet
		dry := s.backlog[w] == 0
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
		if p == nil || p.Hash != first.Hash || left < p.Mark/2 {
			return
		}
		left -= p.Mark
		s.send(class.take(p), w)
	}
}

// soonest returns the worker in need of work that would finish a packet first,
// or -1, and the backlog up to which it stays the best choice.
func (s *auto) soonest(cost []float64) (best int, until float64) {
	best, least := -1, math.Inf(1)
	for w, hungry := range s.hungry {
		if backlog := s.backlog[w]; hungry && backlog+cost[w] < least && (backlog < s.fill || backlog < 1.5*cost[w]) {
			best, least = w, backlog+cost[w]
		}
	}
	if best < 0 {
		return -1, 0
	}
	return best, max(s.backlog[best], min(s.backlog[best]+s.stay, s.fill))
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
	if !s.hungry[w] && s.host.Room(w) == 0 {
		s.look() // it may be the window that is full, for all workers
	}
}
