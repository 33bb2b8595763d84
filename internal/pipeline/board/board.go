// Package board is the dispatcher's side of the workers: the scheduler.Host
// that the router and the simulator share. It fills the workers' rings, issues
// the tickets, and keeps track of room, costs and links.
package board

import (
	"math"
	"time"

	"braid/internal/base/prefetch"
	"braid/internal/base/units"
	"braid/packet"
	"braid/reorder"
	"braid/scheduler"
)

// Config describes a board.
type Config struct {
	// Scheduler is passed to the factory, with Links and Stated filled in.
	Scheduler scheduler.Config
	Factory   scheduler.Factory
	Order     reorder.Mode
	// Groups gives each class its reorder group, or 0. It may be nil.
	Groups []uint8
	Lanes  []*Lane
	// Window is the most packets between dispatch and release.
	Window int
	// A worker is hungry while it has fewer than Depth packets, or less than
	// Horizon of work.
	Depth   int
	Horizon time.Duration
	// Shared says that the dispatcher or the transmitter shares a core with a
	// worker, and so can be away for as long as a packet takes. The horizon
	// then grows to cover that.
	Shared bool
	// Stated gives the cost of each class on each worker. If it is nil, costs
	// are learnt from the workers' samples.
	Stated [][]units.Cost
	// Links has an entry for each port: nil unless the port has a rate.
	Links []*Link
}

// Board implements scheduler.Host. All but Buffer belongs to the dispatcher.
type Board struct {
	// Scheduler is the scheduler that the board hosts.
	Scheduler scheduler.Scheduler
	// Buffer is the transmitter's end of the order.
	Buffer *reorder.Buffer
	// Detailed says that workers must fill in Lane.Results.
	Detailed bool
	// Dropped collects the scheduler's drops, for the host to count and reset.
	Dropped []*packet.Packet
	// Marked counts the packets that the scheduler has marked as congested, for the
	// host to add up and reset.
	Marked uint64
	// Grouped collects the sent packets that have a reorder group, in the order
	// of their tickets, for the host to act on and reset before Publish.
	Grouped []*packet.Packet

	lanes    []*Lane
	stamper  *reorder.Stamper
	groups   [256]uint8
	ticker   scheduler.Ticker
	observer scheduler.Observer
	timer    flowTimer
	costs    costs
	links    links
	samples  []Sample

	now, nextTick time.Duration
	depth         uint32
	base, horizon float64
	shared        bool
	confined      bool
	window        int
	out           int // dispatched, and not yet released by the transmitter
	queued        int
}

// New builds a board and its scheduler.
func New(cfg Config) (*Board, error) {
	b := &Board{
		lanes:   cfg.Lanes,
		depth:   uint32(cfg.Depth),
		base:    float64(cfg.Horizon),
		horizon: float64(cfg.Horizon),
		shared:  cfg.Shared,
		window:  cfg.Window,
		costs:   newCosts(len(cfg.Scheduler.Classes), len(cfg.Lanes), cfg.Stated),
		links:   newLinks(cfg.Links),
		samples: make([]Sample, len(cfg.Lanes[0].jobs)),
		Dropped: make([]*packet.Packet, 0, cfg.Scheduler.QueueLimit+cfg.Window+mostMoving),
		Grouped: make([]*packet.Packet, 0, cfg.Window),
	}
	copy(b.groups[:], cfg.Groups)
	b.stamper, b.Buffer = reorder.New(cfg.Order, len(cfg.Lanes), cfg.Window)
	cfg.Scheduler.Workers, cfg.Scheduler.Stated = len(cfg.Lanes), cfg.Stated != nil
	cfg.Scheduler.Slots = len(cfg.Lanes[0].jobs)
	cfg.Scheduler.Links = b.links.rates()
	var err error
	// The lanes may be in use under an older board, so the factory sees idle ones.
	b.lanes = NewLanes(len(cfg.Lanes), 1)
	if b.Scheduler, err = cfg.Factory(cfg.Scheduler, b); err != nil {
		return nil, err
	}
	b.lanes = cfg.Lanes
	b.ticker, _ = b.Scheduler.(scheduler.Ticker)
	b.observer, _ = b.Scheduler.(scheduler.Observer)
	if b.timer, _ = b.Scheduler.(flowTimer); b.timer != nil {
		b.timer.UseReviser(b.revise)
	}
	b.Detailed = b.observer != nil || b.links.any()
	return b, nil
}

// TakeOver makes this the board of lanes that another has used. That one may
// have left jobs with a stalled worker, which this scheduler must not hear of.
func (b *Board) TakeOver() {
	for _, l := range b.lanes {
		l.inherited, l.timed = l.head-l.settled, 0
	}
}

// Queued returns the number of packets in the scheduler.
func (b *Board) Queued() int { return b.queued }

// Out returns the number of packets between dispatch and release.
func (b *Board) Out() int { return b.out }

// Release notes that the transmitter has released n more packets.
func (b *Board) Release(n int) { b.out -= n }

// Enqueue passes arrivals to the scheduler.
func (b *Board) Enqueue(now time.Duration, batch []*packet.Packet) {
	b.now = now
	b.queued += len(batch)
	for _, p := range batch {
		p.Arrived = now
	}
	if gs := b.links.guess; gs != nil {
		batch = gs.admit(batch, func(p *packet.Packet) { b.drop(p, scheduler.DropQueueFull) })
	}
	b.Scheduler.Enqueue(now, batch)
}

// Poll takes in what worker w and the transmitter have done since the last call.
func (b *Board) Poll(now time.Duration, w int) {
	b.now = now
	l := b.lanes[w]
	if done := l.Done.Load(); done != l.settled {
		for _, s := range l.samples.Pop(b.samples) {
			b.Learn(w, s)
			if b.shared {
				b.horizon = max(b.base, 2*b.costs.of(s.Class, int(s.Bytes/s.Packets), w), b.horizon*0.99)
			}
		}
		for l.settled != done {
			b.settle(w, l.Jobs(l.settled, done))
		}
	}
	oldest := l.settled
	if l.limit != oldest+l.mask+1 {
		if taken := l.Taken.Load(); int32(taken-oldest) < 0 {
			oldest = taken
		}
		// The slots that have come free were last read by other cores.
		for limit := oldest + l.mask + 1; l.limit != limit; {
			free := l.Jobs(l.limit, limit)
			prefetch.Slice(free)
			l.limit += uint32(len(free))
		}
	}
	l.up = (w == 0 || !b.confined) && !l.Stalled.Load() && (time.Duration(l.BenchedUntil.Load()) <= now || !b.otherUp(w))
}

// Learn takes in what a batch has cost on worker w.
func (b *Board) Learn(w int, s Sample) { b.costs.learn(w, s) }

// Confine takes all workers but the first out of service, or puts them back. It
// takes effect at the next Poll. They still finish the jobs that they have.
func (b *Board) Confine(confined bool) { b.confined = confined }

func (b *Board) otherUp(w int) bool {
	for i, l := range b.lanes {
		if i != w && l.up {
			return true
		}
	}
	return false
}

func (b *Board) settle(w int, jobs []Job) {
	l := b.lanes[w]
	if l.timed > 0 && l.inherited == 0 {
		b.reportTimed(w, jobs)
	}
	if l.inherited > 0 {
		jobs = jobs[:min(len(jobs), int(l.inherited))]
		l.inherited -= uint32(len(jobs))
	} else if b.Detailed {
		results := l.Results(l.settled, len(jobs))
		b.links.correct(b.now, jobs, results)
		if b.observer != nil {
			b.observer.Observe(b.now, w, results)
		}
	}
	if l.settled += uint32(len(jobs)); l.settled == l.head {
		l.backlog = 0
		return
	}
	var sum float32
	for i := range jobs {
		sum += jobs[i].Estimate
	}
	l.backlog = max(l.backlog-float64(sum), 1)
}

// Dispatch runs the scheduler.
func (b *Board) Dispatch(now time.Duration) {
	b.now = now
	b.links.due = math.MaxInt64
	if b.ticker != nil && now >= b.nextTick {
		b.nextTick = b.ticker.Tick(now)
	}
	b.Scheduler.Dispatch(now)
	for gs := b.links.guess; gs != nil && gs.moved; {
		b.Scheduler.Enqueue(now, gs.release())
		b.Scheduler.Dispatch(now)
	}
	b.stamper.Flush()
}

// Publish shows worker w its new jobs, and reports whether there are any.
func (b *Board) Publish(w int) bool {
	l := b.lanes[w]
	if l.published == l.head {
		return false
	}
	l.published = l.head
	l.Sent.Store(l.head)
	return true
}

// Due returns when Dispatch must run again even if nothing happens.
func (b *Board) Due() time.Duration {
	switch {
	case b.queued == 0:
		return math.MaxInt64
	case b.ticker != nil:
		return min(b.links.due, b.nextTick)
	}
	return b.links.due
}

// Up implements scheduler.Host.
func (b *Board) Up(w int) bool { return b.lanes[w].up }

// Room implements scheduler.Host.
func (b *Board) Room(w int) int {
	l := b.lanes[w]
	if !l.up {
		return 0
	}
	return min(int(l.limit-l.head), b.window-b.out)
}

// Hungry implements scheduler.Host.
func (b *Board) Hungry(w int) bool { return b.lanes[w].up && b.hungry(b.lanes[w]) }

func (b *Board) hungry(l *Lane) bool {
	return l.head != l.limit && b.out < b.window && (l.backlog < b.horizon || l.head-l.settled < b.depth)
}

// Backlog implements scheduler.Host.
func (b *Board) Backlog(w int) float64 { return b.lanes[w].backlog }

// Cost implements scheduler.Host.
func (b *Board) Cost(class uint8, length, w int) float64 { return b.costs.of(class, length, w) }

// LinkBusy implements scheduler.Host.
func (b *Board) LinkBusy(link uint8) bool { return link != 0 && b.links.busy(b.now, link) }

// LinkTime returns the nanoseconds that a frame takes on a link, which must not be 0.
func (b *Board) LinkTime(link uint8, length int) float64 { return b.links.all[link].Time(length) }

// Send implements scheduler.Host.
func (b *Board) Send(p *packet.Packet, w int) (float64, bool) { return b.SendAt(p, w, 0) }

// SendAt implements scheduler.Host.
func (b *Board) SendAt(p *packet.Packet, w int, start time.Duration) (float64, bool) {
	l := b.lanes[w]
	if l.head == l.limit || b.out >= b.window {
		panic("scheduler: Send to a worker that has no room")
	}
	estimate := float32(b.costs.of(p.Class, p.Len(), w))
	job, group := &l.jobs[l.head&l.mask], b.groups[p.Class]
	job.Packet, job.Start, job.Estimate, job.charged = p, start, estimate, 0
	if group != 0 && p.Subclass != 0 {
		b.stamper.StampSubclass(&job.Ticket, p.Subclass, w)
	} else {
		b.stamper.Stamp(&job.Ticket, p.Hash, group, w)
	}
	if group != 0 {
		b.Grouped = append(b.Grouped, p)
	}
	if p.Link != 0 {
		job.charged = b.links.charge(b.now, p)
	}
	l.head++
	l.backlog += float64(estimate)
	b.out++
	b.queued--
	b.links.guess.leave(p)
	return l.backlog, b.hungry(l)
}

// Drop implements scheduler.Host.
func (b *Board) Drop(p *packet.Packet, reason packet.Verdict) {
	b.links.guess.leave(p)
	b.drop(p, reason)
}

// CountMark notes that the scheduler has marked a packet in place of dropping it.
func (b *Board) CountMark() { b.Marked++ }

func (b *Board) drop(p *packet.Packet, reason packet.Verdict) {
	p.Verdict = reason
	b.Dropped = append(b.Dropped, p)
	b.queued--
}

// LinkQueue is a queue between the workers and a link.
type LinkQueue struct {
	// Push returns the packet to drop, if there is no room.
	Push func(*packet.Packet) (dropped *packet.Packet)
	// Pop returns nil if the queue is empty.
	Pop func() *packet.Packet
}

// NewLinkQueue returns the scheduler's own queue for a link, or nil if packets
// are to leave in the order they come.
func (b *Board) NewLinkQueue(limit int) *LinkQueue {
	s, ok := b.Scheduler.(interface {
		LinkQueue(limit int) (func(*packet.Packet) *packet.Packet, func() *packet.Packet)
	})
	if !ok {
		return nil
	}
	q := new(LinkQueue)
	q.Push, q.Pop = s.LinkQueue(limit)
	return q
}
