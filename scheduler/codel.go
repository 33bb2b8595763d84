package scheduler

import (
	"math"
	"time"

	"braid/packet"
)

const (
	codelTarget, codelInterval = 5 * time.Millisecond, 100 * time.Millisecond
	// codelKeeps is the queue that a flow may always have. Where a round takes
	// longer than the target, less would let a flow run dry and lose its share.
	codelKeeps = 8
	// A flow that has not slowed down after deafAfter drops never will, and CoDel
	// would take minutes to match its rate. It is held to deafTarget at once.
	deafAfter, deafTarget = 16, 4 * codelTarget
	// mostLead is the work, in quanta, by which sparse flows may get ahead of the others.
	// From then on, they get sparsePerBulk times as much as the others.
	mostLead, sparsePerBulk = 8, 3
)

var dropCoDel = packet.NewDrop("codel")

// codel is the state of CoDel (RFC 8289) for one flow.
type codel struct {
	// next is when to drop, or 0 while the queue is short.
	next  time.Duration
	drops uint16
}

// codelQueue is FQ-CoDel (RFC 8290), with Packet.Mark for what a packet costs.
// A flow whose queue was empty goes first, for one quantum. A flood of new flows
// would starve all others, so past a lead those get a quarter of the time.
type codelQueue struct {
	flowTable
	sparse, bulk flowList
	lead         float64   // of the sparse flows, since one of the lists was last empty
	list         *flowList // of the packet that peek returned
	now          *time.Duration
	largest      *float64 // the quantum
	tariff       *tariff
	marks        markCounter // may be nil
}

// markCounter is a Host that counts the packets which were marked as congested.
type markCounter interface{ CountMark() }

func (q *codelQueue) push(p *packet.Packet) {
	f := q.flowOf(p)
	f.unit = q.tariff.against(p)
	if q.add(f, p); !f.listed {
		f.credit, f.codel = *q.largest, codel{}
		q.sparse.push(f)
	}
}

func (q *codelQueue) peek() *packet.Packet {
	for {
		if q.bulk.head == nil || q.sparse.head == nil {
			q.lead = 0
		}
		if q.list = &q.sparse; q.sparse.head == nil || q.lead > mostLead**q.largest {
			q.list = &q.bulk
		}
		f := q.list.head
		if f == nil {
			return nil
		}
		switch p := f.packets.Peek(); {
		case f.credit <= 0:
			f.credit += *q.largest
			q.bulk.push(q.list.pop())
		case p == nil && q.list == &q.sparse:
			// It waits out one round, so that no flow can stay sparse for ever.
			q.bulk.push(q.list.pop())
		case p == nil:
			q.list.pop()
		case q.single || !f.tooLate(*q.now, *q.now-p.Arrived) || q.mark(f, p):
			return p
		default:
			q.drop(q.take(f), dropCoDel)
		}
	}
}

// mark signals congestion without a loss, if the packet allows it. A flow that does
// not slow down cannot be helped by marks.
func (q *codelQueue) mark(f *flow, p *packet.Packet) bool {
	if f.codel.deaf(*q.now-p.Arrived) || !p.MarkCongested() {
		return false
	}
	if q.marks != nil {
		q.marks.CountMark()
	}
	return true
}

func (c *codel) deaf(waited time.Duration) bool { return c.drops >= deafAfter && waited > deafTarget }

func (q *codelQueue) pop() {
	f := q.list.head
	cost := q.take(f).Mark
	if f.credit -= cost; q.list == &q.bulk {
		if q.lead -= sparsePerBulk * cost; q.lead < 0 {
			q.lead = 0
		}
		return
	}
	if q.lead += cost; f.credit <= 0 || f.packets.Len() == 0 {
		q.bulk.push(q.sparse.pop())
	}
}

// tooLate reports whether to mark or drop the flow's first packet, which has waited this long.
func (f *flow) tooLate(now, waited time.Duration) bool {
	c := &f.codel
	switch {
	case waited < codelTarget || f.packets.Len() <= codelKeeps:
		// A queue that comes back soon is met with half the rate of drops.
		if c.next != 0 {
			c.next, c.drops = 0, c.drops/2
		}
		return false
	case c.next == 0:
		c.next = now + codelInterval
		return false
	case now < c.next:
		return c.deaf(waited)
	}
	c.drops = min(c.drops+1, math.MaxUint16-1)
	c.next = now + time.Duration(float64(codelInterval)/math.Sqrt(float64(c.drops)))
	return true
}
