package dataplane

import (
	"time"

	"braid/internal/ring"
	"braid/packet"
)

const (
	parkingSlots = 512
	// A parked packet is tried each parkingRetry, for up to parkingLimit.
	parkingRetry, parkingLimit = time.Millisecond, time.Second
)

var (
	dropUnresolved  = packet.NewDrop("unresolved")
	dropParkingFull = packet.NewDrop("parking_full")
)

// parking holds the packets that wait for a neighbour and cannot be left to
// Linux, and behind them the later packets of their flows.
type parking struct {
	queue ring.FIFO[*packet.Packet]
	flows *flowCounts
	tried time.Duration
}

func (q *parking) holdsFlowOf(p *packet.Packet) bool {
	return q.queue.Len() > 0 && q.flows.has(p)
}

func (t *transmitter) park(p *packet.Packet) {
	if t.parking.queue.Push(p) {
		t.parking.flows.add(p)
	} else {
		t.drop(p, dropParkingFull)
	}
}

func (t *transmitter) unpark(now time.Duration) (worked bool) {
	q, cfg := &t.parking, &t.pipeline.cfg
	if now-q.tried >= parkingRetry {
		q.tried = now
		n := q.queue.Len()
		// From here on, the counts are of the packets that were put back.
		for i := range n {
			q.flows.remove(*q.queue.At(i))
		}
		for range n {
			p := *q.queue.At(0)
			if q.queue.Discard(1); p.Verdict == cfg.Parked {
				p.Verdict = cfg.Retry(p)
			}
			switch {
			case p.Verdict == cfg.Parked && now-p.Arrived > parkingLimit:
				t.drop(p, dropUnresolved)
			case p.Verdict == cfg.Parked || p.Verdict == packet.Forward && q.flows.has(p):
				t.park(p)
			case p.Verdict == packet.Forward:
				t.enqueue(p)
			default:
				t.drop(p, p.Verdict)
			}
		}
		worked = q.queue.Len() < n
	}
	t.due = min(t.due, q.tried+parkingRetry)
	return worked
}
