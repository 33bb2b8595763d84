package reorder

import (
	"braid/internal/base/ring"
	"braid/packet"
)

// Buffer holds packets that came back early until their turn.
type Buffer struct {
	mode    Mode
	buckets [buckets]struct{ next, held uint32 }
	// chains lead to the held packets. In Round mode there is one for each
	// worker, oldest first. Otherwise they are the slots of a hash table on
	// the ticket, so that the successor of a packet is found in constant time.
	chains []int32
	tails  []int32 // Round mode: the end of each chain
	nodes  []node  // node 0 is unused: it stands for "none"
	free   int32
	held   int
}

type node struct {
	packet *packet.Packet
	ticket Ticket
	next   int32
}

func newBuffer(mode Mode, workers, window int) *Buffer {
	b := &Buffer{mode: mode, nodes: make([]node, window+1), free: 1}
	for i := 1; i < window; i++ {
		b.nodes[i].next = int32(i + 1)
	}
	if mode == Round {
		b.chains, b.tails = make([]int32, workers), make([]int32, workers)
	} else {
		b.chains = make([]int32, ring.Size(2*window))
	}
	return b
}

// Held returns the number of packets that wait for an earlier one.
func (b *Buffer) Held() int { return b.held }

// Push takes back a ticket and appends to ready every packet that may now
// leave, in order. p may be nil if the packet is lost; it is then appended as
// nil. The tickets of one worker must come back in the order they were issued.
func (b *Buffer) Push(t Ticket, p *packet.Packet, ready []*packet.Packet) []*packet.Packet {
	if b.mode == Round {
		return b.pushTurn(t, p, ready)
	}
	if t.bucket == unordered {
		return append(ready, p)
	}
	bucket := &b.buckets[t.bucket]
	if t.seq != bucket.next {
		chain, n := b.chain(t), b.hold(t, p)
		b.nodes[n].next, *chain = *chain, n
		bucket.held++
		return ready
	}
	ready = append(ready, p)
	for t.seq++; bucket.held > 0; t.seq++ {
		link := b.chain(t)
		for *link != 0 && b.nodes[*link].ticket != t {
			link = &b.nodes[*link].next
		}
		if *link == 0 {
			break
		}
		ready = append(ready, b.release(link))
		bucket.held--
	}
	bucket.next = t.seq
	return ready
}

func (b *Buffer) chain(t Ticket) *int32 {
	return &b.chains[(uint32(t.bucket)*0x9e3779b1>>8+t.seq)&uint32(len(b.chains)-1)]
}

func (b *Buffer) pushTurn(t Ticket, p *packet.Packet, ready []*packet.Packet) []*packet.Packet {
	turn, worker := &b.buckets[0].next, int(t.bucket)
	if t.seq != *turn {
		n := b.hold(t, p)
		if b.chains[worker] == 0 {
			b.chains[worker] = n
		} else {
			b.nodes[b.tails[worker]].next = n
		}
		b.tails[worker] = n
		return ready
	}
	ready = append(ready, p)
	if !t.last {
		return ready
	}
	*turn++
	// Under P-ORR the next turn is the next worker's, so the search is short.
	for tried := 0; b.held > 0 && tried < len(b.chains); {
		head := &b.chains[worker]
		if *head == 0 || b.nodes[*head].ticket.seq != *turn {
			worker, tried = (worker+1)%len(b.chains), tried+1
			continue
		}
		if b.nodes[*head].ticket.last {
			*turn++
		}
		ready, tried = append(ready, b.release(head)), 0
	}
	return ready
}

func (b *Buffer) hold(t Ticket, p *packet.Packet) int32 {
	n := b.free
	if n == 0 {
		panic("reorder: more tickets are out than the window allows")
	}
	b.free, b.nodes[n] = b.nodes[n].next, node{packet: p, ticket: t}
	b.held++
	return n
}

// release unlinks the node that link leads to.
func (b *Buffer) release(link *int32) *packet.Packet {
	n := *link
	*link, b.nodes[n].next, b.free = b.nodes[n].next, b.free, n
	b.held--
	return b.nodes[n].packet
}
