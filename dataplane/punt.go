package dataplane

import (
	"time"

	"braid/internal/base/ring"
	"braid/packet"
)

const (
	puntSlots = 2048
	// puntsPerReason keeps one flood from filling the queue.
	puntsPerReason = puntSlots / 4
	// A limited reason gets one punt each puntInterval, in bursts of puntBurst.
	// That is twice the rate at which Linux sends ICMP errors.
	puntInterval = 500 * time.Microsecond
	puntBurst    = 256
	// A punt costs a system call, so forwarding has the larger part of a step.
	puntsWhenBusy, puntsWhenIdle = 8, 32
	// puntGap is the least time between a punt and one of the same flow that Linux
	// may queue. It lets each of ping's packets through, and misses the whole
	// seconds at which Linux asks for a neighbour again.
	puntGap = 700 * time.Millisecond
)

var (
	dropPuntLimit  = packet.NewDrop("punt_limit")
	dropPuntFull   = packet.NewDrop("punt_full")
	dropPuntFailed = packet.NewDrop("punt_failed")
)

// punter is the queue of packets for Linux. A packet to forward joins it too
// if its flow has a punt waiting, which it must not overtake.
type punter struct {
	write   func(*packet.Packet) bool
	queue   ring.FIFO[*packet.Packet]
	flows   *flowCounts
	gapEnds *[flowSlots]time.Duration // puntGap after each flow's last punt
	reasons [256]struct {
		waiting int
		limited bool
		paidTo  time.Duration // the limit is used up to this time
	}
}

func newPunter(cfg Config) punter {
	p := punter{write: cfg.Punt, queue: ring.NewFIFO[*packet.Packet](puntSlots), flows: new(flowCounts), gapEnds: new([flowSlots]time.Duration)}
	for _, reason := range cfg.LimitedPunts {
		p.reasons[reason].limited, p.reasons[reason].paidTo = true, -puntBurst*puntInterval
	}
	return p
}

func (q *punter) holdsFlowOf(p *packet.Packet) bool {
	return q.queue.Len() > 0 && q.flows.has(p)
}

func (t *transmitter) enqueuePunt(now time.Duration, p *packet.Packet) {
	q := &t.punts
	if q.write == nil {
		t.drop(p, p.Verdict)
		return
	}
	reason := &q.reasons[p.Verdict]
	if reason.limited {
		if reason.paidTo > now {
			t.drop(p, dropPuntLimit)
			return
		}
		reason.paidTo = max(reason.paidTo, now-puntBurst*puntInterval) + puntInterval
	}
	if reason.waiting >= puntsPerReason || !q.queue.Push(p) {
		t.drop(p, dropPuntFull)
		return
	}
	reason.waiting++
	q.flows.add(p)
	q.gapEnds[flowSlot(p)] = now + puntGap
}

func (t *transmitter) flushPunts(busy bool) (worked bool) {
	q, budget := &t.punts, puntsWhenIdle
	if busy {
		budget = puntsWhenBusy
	}
	for ; q.queue.Len() > 0 && budget > 0; q.queue.Discard(1) {
		p := *q.queue.At(0)
		// A punt must not overtake a packet of its flow that has yet to leave a port.
		if !t.goesOn(p) && t.leaving.has(p) {
			break
		}
		q.reasons[p.Verdict].waiting--
		q.flows.remove(p)
		worked = true
		switch {
		case t.goesOn(p):
			t.goOn(p)
			continue
		case q.write(p):
			t.pipeline.counters.punted[p.Verdict].Add(1)
			t.pipeline.loop.punts.Add(1)
			t.finished = append(t.finished, p)
			t.pipeline.traceEnd(t.finished[len(t.finished)-1:], true)
		default:
			t.drop(p, dropPuntFailed)
		}
		budget--
	}
	return worked
}
