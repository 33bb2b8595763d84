package scheduler

import (
	"cmp"
	"math/bits"

	"braid/packet"
)

// The flow queues are set-associative, so that few flows share one. A flow
// hashes to a set, and there takes a free way or else the set's common queue.
const flowSets, flowWays = 128, 8

type flowSet struct {
	tags   uint64 // a byte of the hash of each way's flow
	ways   [flowWays]flow
	common flow
}

type flow struct {
	packets packet.Queue
	next    *flow // in a flowList
	credit  float64
	// work is the sum of the waiting packets' marks.
	work  float64
	codel codel
	// unit is what a packet adds to the flow's length, if that is not 1.
	unit    float32
	listed  bool
	refused bool // CBCS: above the upper limit, and not yet below the lower
}

func (f *flow) length() float32 { return float32(f.packets.Len()) * cmp.Or(f.unit, 1) }

// flowList is a round of flows.
type flowList struct {
	head, tail *flow
	length     int
}

func (l *flowList) push(f *flow) {
	f.next, f.listed = nil, true
	if l.head == nil {
		l.head = f
	} else {
		l.tail.next = f
	}
	l.tail = f
	l.length++
}

func (l *flowList) pop() *flow {
	f := l.head
	l.head, f.listed = f.next, false
	l.length--
	return f
}

// flowTable holds packets by flow. When it must give up a packet, its longest flow
// loses its oldest, so a flood harms no other flow. In a class that is shared, each
// subclass counts as one flow, however many it has.
type flowTable struct {
	tenant
	sets    []flowSet
	single  bool  // all packets share one queue
	longest *flow // as far as arrivals have shown
	turn    uint  // the next flow that might be longer
	drop    func(*packet.Packet, packet.Verdict)
}

func (t *flowTable) init(cfg Config, b *buffer, drop func(*packet.Packet, packet.Verdict)) {
	t.sets, t.single, t.drop = make([]flowSet, flowSets), cfg.Lossless, drop
	t.longest = &t.sets[0].common
	b.join(&t.tenant, t.dropFromLongest)
}

func (t *flowTable) dropFromLongest() {
	for t.longest.packets.Len() == 0 {
		t.turn++
		set := &t.sets[t.turn%flowSets]
		t.longest = &set.common
		for i := range set.ways {
			if set.ways[i].length() > t.longest.length() {
				t.longest = &set.ways[i]
			}
		}
	}
	t.drop(t.take(t.longest), DropQueueFull)
}

func (t *flowTable) flowOf(p *packet.Packet) *flow {
	if t.single {
		return &t.sets[0].common
	}
	const ones = 0x0101010101010101
	hash := p.Hash + uint32(p.Class)*97
	if p.Subclass != 0 {
		hash = flowSets + uint32(p.Subclass)
	}
	set, tag := &t.sets[hash%flowSets], uint64(max(uint8(hash/flowSets), 1)) // 0 marks an unused way
	// The lowest byte that is zero after the xor is the first way with the tag.
	diff := set.tags ^ tag*ones
	if found := (diff - ones) &^ diff & (ones << 7); found != 0 {
		return &set.ways[bits.TrailingZeros64(found)/8]
	}
	// While the common queue has packets, some may be this flow's, which its
	// later ones must not overtake.
	for way := 0; way < flowWays && set.common.packets.Len() == 0; way++ {
		if !set.ways[way].listed {
			set.tags = set.tags&^(0xff<<(8*way)) | tag<<(8*way)
			return &set.ways[way]
		}
	}
	return &set.common
}

func (t *flowTable) add(f *flow, p *packet.Packet) {
	f.packets.Push(p)
	f.work += p.Mark
	if f.length() >= t.longest.length() {
		t.longest = f
	}
	victim := t.victim()
	if t.grow(1); victim != nil {
		victim.evict()
	}
}

func (t *flowTable) take(f *flow) *packet.Packet {
	p := f.packets.Pop()
	if f.work -= p.Mark; f.packets.Len() == 0 {
		f.work = 0
	}
	f.packets.Prefetch()
	t.grow(-1)
	return p
}

// fairQueue is Deficit Round Robin over flows (Shreedhar and Varghese), with any
// measure of what a packet costs.
type fairQueue struct {
	flowTable
	round flowList
	// cost returns what to charge for a packet. quantum, what a turn of its flow
	// adds, is at least the largest cost, which makes the work per packet constant.
	cost, quantum func(*packet.Packet) float64
	// overdraw sends while there is any credit, as CBCS does.
	overdraw bool
	inTurn   bool
	due      float64 // the cost of the packet that peek returned
}

// newByteQueue shares bytes equally between flows.
func newByteQueue(cfg Config, b *buffer, drop func(*packet.Packet, packet.Verdict)) *fairQueue {
	q := &fairQueue{
		cost:    func(p *packet.Packet) float64 { return float64(p.Len()) },
		quantum: func(*packet.Packet) float64 { return float64(cfg.MaxPacket) },
	}
	q.init(cfg, b, drop)
	return q
}

func (q *fairQueue) push(p *packet.Packet) {
	f := q.flowOf(p)
	if q.add(f, p); !f.listed {
		q.round.push(f)
	}
}

func (q *fairQueue) peek() *packet.Packet {
	for f := q.round.head; f != nil; f = q.round.head {
		p := f.packets.Peek()
		if p != nil {
			q.due = q.cost(p)
			if !q.inTurn {
				f.credit, q.inTurn = f.credit+q.quantum(p), true
			}
			if f.credit >= q.due || q.overdraw && f.credit > 0 {
				return p
			}
		}
		q.endTurn()
	}
	return nil
}

func (q *fairQueue) pop() {
	f := q.round.head
	f.credit -= q.due
	if q.take(f); f.packets.Len() == 0 || f.credit <= 0 {
		q.endTurn()
	}
}

func (q *fairQueue) endTurn() {
	q.inTurn = false
	if f := q.round.pop(); f.packets.Len() > 0 {
		q.round.push(f)
	} else {
		f.credit = 0
	}
}
