package dataplane

import (
	"cmp"
	"time"

	"braid/internal/base/ring"
	"braid/packet"
)

const (
	parkingSlots = 1024
	// A parked packet is tried each parkingRetry, for up to parkingLimit.
	parkingRetry, parkingLimit = time.Millisecond, time.Second
)

var (
	dropUnresolved  = packet.NewDrop("unresolved")
	dropParkingFull = packet.NewDrop("parking_full")
)

// parking holds the packets that wait for their next hop, and behind them the
// later packets of their flows.
//
// Linux has such a queue too, but when the neighbour answers, new packets pass
// the queued ones. So Linux gets one packet of a flow, which has it look for the
// neighbour or send an error, and the rest wait here.
type parking struct {
	queue ring.FIFO[*packet.Packet]
	flows *flowCounts
	tried time.Duration
	// waits has the verdicts that are worth a retry.
	waits [256]bool
}

func newParking(cfg Config) parking {
	q := parking{queue: ring.NewFIFO[*packet.Packet](parkingSlots), flows: new(flowCounts)}
	if cfg.Retry != nil {
		q.waits[cfg.Parked] = true
		for _, v := range cfg.QueuedPunts {
			q.waits[v] = true
		}
	}
	return q
}

func (q *parking) holdsFlowOf(p *packet.Packet) bool { return q.queue.Len() > 0 && q.flows.has(p) }

// mustWait reports whether a packet to punt has to be parked instead.
func (t *transmitter) mustWait(now time.Duration, p *packet.Packet) bool {
	return t.parking.waits[p.Verdict] && (p.Verdict == t.pipeline.cfg.Parked || now < t.punts.gapEnds[flowSlot(p)])
}

// park makes room by dropping the oldest packet, so that a flood to a dead
// neighbour leaves the others some time.
func (t *transmitter) park(p *packet.Packet) {
	q := &t.parking
	if q.queue.Full() {
		oldest := *q.queue.At(0)
		q.queue.Discard(1)
		q.flows.remove(oldest)
		t.drop(oldest, dropParkingFull)
	}
	q.queue.Push(p)
	q.flows.add(p)
}

func (t *transmitter) giveUp(p *packet.Packet) packet.Verdict {
	if ask := t.pipeline.cfg.GiveUp; ask != nil {
		return cmp.Or(ask(p), dropUnresolved)
	}
	return dropUnresolved
}

func (t *transmitter) unpark(now time.Duration) (worked bool) {
	q := &t.parking
	if now-q.tried >= parkingRetry {
		q.tried = now
		n := q.queue.Len()
		// From here on, the counts are of the packets that were put back.
		for i := range n {
			q.flows.remove(*q.queue.At(i))
		}
		for range n {
			p := *q.queue.At(0)
			if q.queue.Discard(1); q.waits[p.Verdict] && !q.flows.has(p) {
				p.Verdict = t.pipeline.cfg.Retry(p)
			}
			if q.waits[p.Verdict] && now-p.Arrived > parkingLimit {
				p.Verdict = t.giveUp(p)
			}
			t.pass(now, p)
		}
		worked = q.queue.Len() < n
	}
	t.due = min(t.due, q.tried+parkingRetry)
	return worked
}
