package scheduler

import "time"

// A rule says when a balance of bytes admits one more packet: when it is above
// this part of the packet's length.
type rule float64

const (
	surplus    rule = 0   // overdraw by up to a packet
	halfPacket rule = 0.5 // stop on the nearer side of the quantum: P-ORR's (19)
	deficit    rule = 1   // never overdraw
)

func (r rule) admits(balance float64, length int) bool {
	return balance >= float64(r)*float64(length) && balance > 0
}

// turns gives each worker in turn a quantum of bytes.
type turns struct {
	queued
	rule    rule
	mix     mix
	quantum []float64
	balance []float64 // bytes left in the worker's turn, or carried to its next
	worker  int       // whose turn it is, or comes next
	inTurn  bool
	pace    pace
}

// pace times the turns as P-ORR's dispatcher would. That takes perByte to hand a
// byte over and rests for gap after each round, and a worker begins when it has
// its whole turn. While perByte is 0, every turn may begin at once.
type pace struct {
	perByte, gap float64
	clock        float64       // when all that was sent has been handed over; 0 without a backlog
	start        time.Duration // of the present turn
	worker       int           // who had the previous turn
}

func (p *pace) begin(now time.Duration, w int, bytes float64) {
	if w <= p.worker && p.clock > 0 {
		p.clock += p.gap
	}
	p.worker, p.clock = w, max(p.clock, float64(now))
	p.start = time.Duration(p.clock + max(bytes, 0)*p.perByte)
}

func newTurns(cfg Config, host Host, r rule, q queue) turns {
	return turns{
		queued: queued{host, q}, rule: r, mix: newMix(cfg),
		quantum: make([]float64, cfg.Workers), balance: make([]float64, cfg.Workers),
	}
}

func (s *turns) Dispatch(now time.Duration) {
	for p := s.peek(); p != nil; p = s.peek() {
		if !s.inTurn && !s.beginTurn(now) {
			return
		}
		w := s.worker
		balance, room := s.balance[w], s.host.Room(w)
		for ; p != nil && room > 0 && s.rule.admits(balance, p.Len()); p = s.peek() {
			balance -= float64(p.Len())
			room--
			s.mix.add(p)
			s.pop()
			s.host.SendAt(p, w, s.pace.start)
		}
		s.pace.clock += (s.balance[w] - balance) * s.pace.perByte
		s.balance[w] = balance
		switch {
		case p == nil:
			return
		case !s.host.Up(w):
			s.balance[w] = 0
		case s.rule.admits(balance, p.Len()):
			return // the ring is full, in the middle of the turn
		}
		s.endTurn()
	}
	if s.inTurn && s.host.Backlog(s.worker) == 0 {
		// The backlog has ended. Fig. 10 goes back to the first worker here,
		// which at light load would give that worker every packet.
		clear(s.balance)
		s.pace.clock = 0
		s.endTurn()
	}
}

// beginTurn waits for the worker to run low, so that its turns do not overlap.
func (s *turns) beginTurn(now time.Duration) bool {
	w := nextUp(s.host, s.worker, len(s.quantum))
	if w < 0 || !s.host.Hungry(w) {
		return false
	}
	// Carry the balance, not the quantum: adding to the quantum each round, as
	// Fig. 10 prints it, makes the shares drift apart.
	s.balance[w] += s.quantum[w]
	if s.worker, s.inTurn = w, true; s.pace.perByte > 0 {
		s.pace.begin(now, w, s.balance[w])
	}
	return true
}

func (s *turns) endTurn() { s.worker, s.inTurn = after(s.worker, len(s.quantum)), false }
