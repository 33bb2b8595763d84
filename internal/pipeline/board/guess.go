package board

import "braid/packet"

// mostMoving bounds the packets that wait for their flow to change links.
const mostMoving = 1024

// guesses has the link that each flow is expected to leave by. Only a worker
// learns a packet's egress, so the dispatcher expects the one that the flow had
// last. Schedulers queue by link; when a flow's link changes, its new packets
// therefore wait here until the old ones have left the scheduler.
type guesses struct {
	flows  [1 << 16]guess // by the top bits of the hash
	moving packet.Queue
	moved  bool // a flow in moving has nothing left in the scheduler
	batch  [mostMoving]*packet.Packet
}

type guess struct {
	queued       uint32
	moving       uint16
	link, latest uint8
}

func (gs *guesses) of(hash uint32) *guess { return &gs.flows[hash>>16] }

// enter reports whether p can go to the scheduler now, and then gives it its link.
func (g *guess) enter(p *packet.Packet) bool {
	if g.queued == 0 {
		g.link = g.latest
	}
	if g.link != g.latest {
		return false
	}
	p.Link = g.link
	g.queued++
	return true
}

// leave notes that p is no longer in the scheduler.
func (gs *guesses) leave(p *packet.Packet) {
	if gs != nil {
		g := gs.of(p.Hash)
		g.queued--
		gs.moved = gs.moved || g.queued == 0 && g.moving > 0
	}
}

// admit keeps in batch the packets for the scheduler.
func (gs *guesses) admit(batch []*packet.Packet, noRoom func(*packet.Packet)) []*packet.Packet {
	admitted := batch[:0]
	for _, p := range batch {
		switch g := gs.of(p.Hash); {
		case g.moving == 0 && g.enter(p):
			admitted = append(admitted, p)
		case gs.moving.Len() == mostMoving:
			noRoom(p)
		default:
			g.moving++
			gs.moving.Push(p)
		}
	}
	return admitted
}

// release returns the packets that need wait no longer.
func (gs *guesses) release() []*packet.Packet {
	batch := gs.batch[:0]
	for range gs.moving.Len() {
		p := gs.moving.Pop()
		if g := gs.of(p.Hash); g.enter(p) {
			g.moving--
			batch = append(batch, p)
		} else {
			gs.moving.Push(p)
		}
	}
	gs.moved = false
	return batch
}
