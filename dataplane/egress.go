package dataplane

import (
	"time"

	"braid/internal/base/ring"
	"braid/internal/pipeline/board"
	"braid/packet"
)

const (
	// egressSlots bounds the frames that one slow or dead port can hold.
	egressSlots = board.EgressSlots
	// A fair queue has fairSlots, and hands on up to fairAhead packets before their time.
	fairSlots, fairAhead = egressSlots / 2, 8
	// paceBurst is how much lost time a paced port may make up at once.
	paceBurst = 4 * time.Millisecond
	// retryAfter is the wait before another try at a port that took nothing.
	retryAfter = 100 * time.Microsecond
	// staleAfter is how long a port may take nothing before its queue is dropped.
	staleAfter = time.Second
)

var (
	dropEgressFull  = packet.NewDrop("egress_full")
	dropEgressStuck = packet.NewDrop("egress_stuck")
	dropPortDown    = packet.NewDrop("port_down")
	dropNoPort      = packet.NewDrop("no_port")
)

// egress is the queue before a port.
type egress struct {
	port     Port
	counters *traffic
	queue    ring.FIFO[*packet.Packet]
	moved    time.Duration // when the port last took or finished a packet, or had none
	pending  bool          // the port is still sending frames that it took
	// inPort has the flow slot of each packet that the port is sending, oldest first.
	// Before those come the forgotten ones, which were stuck in the port.
	inPort    ring.FIFO[uint16]
	forgotten int

	link  *board.Link // nil unless the port is paced
	free  float64     // when the link has sent all that it was given
	bytes int         // waiting
	// owed is the time that Linux has used of the link, and that has not been made up
	// for. claimed is what has been, by pauses between packets, since the last Settle.
	owed, claimed float64
	// fair, if the scheduler has one, is where packets wait for a paced port.
	fair *board.LinkQueue
}

func newEgress(port Port, counters *traffic, frames int) egress {
	return egress{port: port, counters: counters, queue: ring.NewFIFO[*packet.Packet](egressSlots), inPort: ring.NewFIFO[uint16](frames)}
}

// refill takes up to n packets from the fair queue.
func (e *egress) refill(n int) {
	for ; e.fair != nil && n > 0; n-- {
		p := e.fair.Pop()
		if p == nil {
			return
		}
		e.queue.Push(p)
	}
}

// ahead returns how many packets may have left the fair queue before their time.
func (e *egress) ahead() int {
	if e.fair == nil {
		return 0
	}
	return min(1+int(float64(e.link.Horizon)/e.link.Time(standardFrame)), fairAhead)
}

func (t *transmitter) enqueue(p *packet.Packet) {
	if int(p.Out) >= len(t.egresses) {
		t.drop(p, dropNoPort)
		return
	}
	e := &t.egresses[p.Out]
	e.bytes += p.Len()
	t.leaving.add(p)
	if e.fair == nil {
		if e.queue.Push(p) {
			return
		}
	} else if e.queue.Len() <= egressSlots-fairSlots { // so that all of the fair queue fits behind
		p = e.fair.Push(p)
	}
	if p != nil {
		e.bytes -= p.Len()
		t.leaving.remove(p)
		t.drop(p, dropEgressFull)
	}
}

// enqueueRun does what pass would for the packets at the start of a batch that simply
// leave by one port, which is nearly all of them. It returns their number.
func (t *transmitter) enqueueRun(batch []*packet.Packet) (n int) {
	first := batch[0]
	if first == nil || int(first.Out) >= len(t.egresses) || t.parking.queue.Len()+t.punts.queue.Len() > 0 || t.egresses[first.Out].fair != nil {
		return 0
	}
	e, out, leaving, bytes := &t.egresses[first.Out], first.Out, t.leaving, 0
	room := e.queue.Back(len(batch))
	for _, p := range batch[:len(room)] {
		if p == nil || p.Verdict != packet.Forward || p.Out != out {
			break
		}
		leaving.add(p)
		n, bytes = n+1, bytes+p.Len()
	}
	e.queue.Grow(copy(room, batch[:n]))
	e.bytes += bytes
	return n
}

// flush sends what the port and its rate allow, and takes back finished frames.
func (t *transmitter) flush(now time.Duration, e *egress) (sent bool) {
	blocked := false
	for round := 0; round < receiveRounds && !blocked; round++ {
		e.refill(e.ahead() - e.queue.Len())
		batch := t.pace(now, e, e.queue.Front(batchSize))
		if len(batch) == 0 {
			break
		}
		n := t.send(now, e, batch)
		sent, blocked = sent || n > 0, n < len(batch)
	}
	before := len(t.finished)
	t.finished, e.pending = e.port.Reap(t.finished)
	reaped := len(t.finished) - before
	late := min(reaped, e.forgotten)
	e.forgotten -= late
	t.letPuntsPass(e, reaped-late)
	switch {
	case sent || reaped > 0 || !blocked && !e.pending:
		e.moved = now
	case now-e.moved > staleAfter && !t.pipeline.cfg.Lossless:
		t.dropQueue(e, dropEgressStuck)
		e.pending = false // not worth waiting for
	}
	if !e.pending {
		// What is still in the port will never leave it.
		e.forgotten += e.inPort.Len()
		t.letPuntsPass(e, e.inPort.Len())
	}
	if blocked || e.pending {
		// Back off as the wait grows, so that a dead port costs no CPU.
		t.due = min(t.due, now+retryAfter+(now-e.moved)/4)
	}
	if e.link != nil {
		if waiting := int64(e.link.Bytes(e.queue.Len(), e.bytes)); waiting != e.link.Waiting.Load() {
			e.link.Waiting.Store(waiting)
		}
		if sent && e.free > float64(now) {
			e.link.Until.Store(int64(e.free))
		}
	}
	if e.queue.Len() > batchSize && (t.pipeline.cfg.Lossless || sent && !blocked && e.link == nil) {
		t.pushBack = true
	}
	return sent
}

// letPuntsPass stops counting the n oldest packets in a port as leaving.
func (t *transmitter) letPuntsPass(e *egress, n int) {
	for n > 0 && e.inPort.Len() > 0 {
		slots := e.inPort.Front(n)
		for _, slot := range slots {
			t.leaving[slot]--
		}
		e.inPort.Discard(len(slots))
		n -= len(slots)
	}
}

// pace cuts the batch down to what the link has time for.
func (t *transmitter) pace(now time.Duration, e *egress, batch []*packet.Packet) []*packet.Packet {
	if e.link == nil {
		return batch
	}
	if e.link.Settle != nil {
		e.owed, e.claimed = e.owed+float64(e.link.Settle(time.Duration(e.claimed))), 0
	}
	if idle := float64(now-e.link.Burst) - e.free; idle > 0 {
		e.free, e.owed = e.free+idle, max(e.owed-idle, 0)
	}
	own := 0.0
	for i, p := range batch {
		if free := e.free + own + e.pause(own); free > float64(now) {
			t.due = min(t.due, time.Duration(free))
			return batch[:i]
		}
		own += e.link.Time(p.Len())
	}
	return batch
}

// pause returns the time to leave to Linux after packets that take this long. To make
// up for a whole burst of Linux's at once would hold up urgent packets, so the pause is
// at most as long as they are. It is also taken out of Linux's bucket: with a backlog
// here, that leaves Linux half of the link, and otherwise all that is not needed here.
func (e *egress) pause(own float64) float64 {
	if e.owed < own {
		return e.owed
	}
	return own
}

// charge books the link for packets that were sent.
func (e *egress) charge(sent []*packet.Packet) {
	own := 0.0
	for _, p := range sent {
		own += e.link.Time(p.Len())
	}
	pause := e.pause(own)
	e.free, e.owed, e.claimed = e.free+own+pause, e.owed-pause, e.claimed+pause
}

func (t *transmitter) send(now time.Duration, e *egress, batch []*packet.Packet) int {
	n, up := e.port.Send(now, batch)
	if !up {
		t.dropQueue(e, dropPortDown)
		return 0
	}
	if n == 0 {
		return 0
	}
	// The descriptors stay the transmitter's until Reap has returned them.
	bytes := countSent(t.program, batch[:n])
	for rest := batch[:n]; len(rest) > 0 && !e.inPort.Full(); {
		slots := e.inPort.Back(len(rest))
		for i, p := range rest[:len(slots)] {
			slots[i] = flowSlot(p)
		}
		e.inPort.Grow(len(slots))
		rest = rest[len(slots):]
	}
	e.counters.add(n, bytes)
	t.pipeline.traceEnd(batch[:n], false)
	if e.link != nil {
		e.charge(batch[:n])
	}
	e.queue.Discard(n)
	e.bytes -= bytes
	return n
}

func (t *transmitter) dropQueue(e *egress, reason packet.Verdict) {
	for e.refill(fairSlots); e.queue.Len() > 0; e.queue.Discard(1) {
		t.leaving.remove(*e.queue.At(0))
		t.drop(*e.queue.At(0), reason)
	}
	e.bytes = 0
}
