package xsk

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"
	"golang.org/x/sys/unix"

	"braid/dataplane"
	"braid/internal/base/prefetch"
	"braid/packet"
)

const (
	// refillAt is the number of missing frames that is worth a write to the fill ring.
	refillAt = 32
	// mostUnsendable is how many packets Send gives up on between two calls of Reap.
	mostUnsendable = 64
)

// Port implements dataplane.Port. Its sockets come and go with the device. It
// remembers which frames the kernel has, since a closed socket returns none.
type Port struct {
	name string
	pool *dataplane.Pool

	_ cpu.CacheLinePad
	// The receive side.
	rx      *Sockets
	turn    int
	headers [64]*byte
	filled  []bool // by frame
	inFill  int
	holding atomic.Int64 // inFill, for the control plane

	_ cpu.CacheLinePad
	// The send side.
	tx *Sockets
	// sending has each packet that the kernel is sending, under the last chunk that it lies in.
	sending    []*packet.Packet
	inTx       int              // descriptors
	staged     bool             // the kernel has yet to hear of some
	unsendable []*packet.Packet // for Reap to return
	orphans    bool             // sending names frames of sockets that are gone
}

// NewPort returns a port that has no sockets yet.
func NewPort(name string, pool *dataplane.Pool) *Port {
	return &Port{name: name, pool: pool, filled: make([]bool, pool.Size()), sending: make([]*packet.Packet, pool.Size()), unsendable: make([]*packet.Packet, 0, mostUnsendable)}
}

// Name implements dataplane.Port.
func (p *Port) Name() string { return p.name }

// Holding returns about how many frames wait in the port for a packet.
func (p *Port) Holding() int64 { return p.holding.Load() }

// ReceiveFrom switches the receive side to s, which may be nil. It belongs to
// the dispatcher. Frames of earlier sockets go back to the pool when new ones
// are set, by which time the old must be closed.
func (p *Port) ReceiveFrom(s *Sockets) {
	if p.rx = s; s == nil {
		return
	}
	for frame, filled := range p.filled {
		if filled {
			p.filled[frame] = false
			p.pool.Put(p.pool.Frame(frame))
		}
	}
	p.turn, p.inFill = 0, 0
	for _, q := range s.queues {
		p.refill(q)
	}
}

// SendTo is ReceiveFrom for the send side, and belongs to the transmitter.
func (p *Port) SendTo(s *Sockets) { p.tx, p.orphans = s, s != nil && p.inTx > 0 }

// Receive implements dataplane.Port.
func (p *Port) Receive(_ time.Duration, _ *dataplane.Pool, batch []*packet.Packet) []*packet.Packet {
	if p.rx == nil {
		return batch
	}
	for range p.rx.queues {
		if p.turn++; p.turn >= len(p.rx.queues) {
			p.turn = 0
		}
		q := p.rx.queues[p.turn]
		n := min(q.rx.available(), cap(batch)-len(batch), len(p.headers))
		if n > 0 {
			batch = p.take(q, n, batch)
			for try := 0; p.rx.options.Jumbo && try < n && len(batch) < cap(batch) && q.rx.available() > 0; try++ {
				batch = p.take(q, min(q.rx.available(), cap(batch)-len(batch), len(p.headers)), batch) // it stops where the kind changes
			}
			q.rx.consumed()
		}
		if q.wanted >= refillAt || n == 0 && q.wanted > 0 {
			p.refill(q)
		}
		// A driver that found the fill ring empty sleeps until it is woken.
		if n == 0 && (p.rx.options.BusyPoll || q.fill.needsWakeup()) {
			kick(unix.SYS_RECVFROM, q.fd)
		}
		if len(batch) == cap(batch) {
			break
		}
	}
	return batch
}

// take appends up to n received packets. It asks for all descriptors and headers
// before it touches one, so that their cache misses overlap.
func (p *Port) take(q *queue, n int, batch []*packet.Packet) []*packet.Packet {
	if p.rx.options.Jumbo && continues(q.rx.peek()) {
		return p.takeJumbos(q, n, batch)
	}
	var slots [len(p.headers)]unix.XDPDesc
	for i := range n {
		if slots[i] = *q.rx.peek(); continues(&slots[i]) {
			n = i
			break
		}
		q.rx.next()
		at := q.base + slots[i].Addr
		frame := int(at / FrameSize)
		p.filled[frame], p.headers[i], batch = false, &p.rx.memory[at], append(batch, p.pool.Frame(frame))
	}
	taken := batch[len(batch)-n:]
	prefetch.Write(taken)
	prefetch.Write(p.headers[:n])
	for i, pkt := range taken {
		pkt.Reset(int(slots[i].Addr%FrameSize), int(slots[i].Len))
	}
	q.wanted, p.inFill = q.wanted+n, p.inFill-n
	if q.window != nil && q.wanted-q.window.Free() > windowFrames/2 {
		p.moveOut(taken)
	}
	return batch
}

// moveOut copies packets to common frames. A backlog in the pipeline would
// otherwise hold all of a window, and its queue could receive nothing.
func (p *Port) moveOut(batch []*packet.Packet) {
	for i, from := range batch[:min(len(batch), p.pool.Free())] {
		batch[i] = p.pool.Take(1)[0]
		copy(batch[i].Reset(from.Headroom(), from.Len()), from.Bytes())
		p.pool.Put(from)
	}
}

func (p *Port) refill(q *queue) {
	var frames []*packet.Packet
	if n := min(q.wanted, len(q.fill.slots)-q.fill.unread()); q.window != nil {
		frames = q.window.Take(n)
	} else {
		frames = p.pool.Take(n)
	}
	if len(frames) == 0 {
		return
	}
	for _, pkt := range frames {
		*q.fill.next() = uint64(pkt.Frame())*FrameSize - q.base
		p.filled[pkt.Frame()] = true
	}
	q.fill.produced()
	q.wanted, p.inFill = q.wanted-len(frames), p.inFill+len(frames)
}

// Idle implements dataplane.Port.
func (p *Port) Idle(fds []int) ([]int, time.Duration) {
	p.holding.Store(int64(p.inFill))
	wait := time.Hour
	if p.rx == nil {
		return fds, wait
	}
	if p.rx.options.BusyPoll {
		return fds, 0 // the interrupts stay off only while the calls keep coming
	}
	for _, q := range p.rx.queues {
		fds = append(fds, q.fd)
		if q.wanted > 0 {
			wait = time.Millisecond // an empty fill ring would never wake the poll
		}
	}
	return fds, wait
}

// Send implements dataplane.Port.
func (p *Port) Send(_ time.Duration, batch []*packet.Packet) (n int, up bool) {
	if !p.canSend() {
		return 0, false
	}
	n = p.stage(batch)
	p.flush()
	return n, true
}

func (p *Port) canSend() bool { return p.tx != nil && !p.tx.broken.Load() }

// stage writes descriptors for as many packets as there is room for.
func (p *Port) stage(batch []*packet.Packet) int {
	if p.orphans {
		return 0
	}
	s := p.tx
	limit := min(txSlots, p.inTx+txSlots-s.tx.unread())
	for i, pkt := range batch {
		frame := pkt.Frame()
		switch {
		case p.inTx >= limit:
			return i
		case pkt.Headroom()+pkt.Len() <= FrameSize:
			*s.tx.next() = unix.XDPDesc{Addr: uint64(frame*FrameSize + pkt.Headroom()), Len: uint32(pkt.Len())}
			p.sending[frame] = pkt
			p.inTx++
		case p.inTx+wideChunks > limit || !p.stageWide(pkt):
			return i
		}
		if p.staged = true; !s.zeroCopy {
			prefetch.Bytes(pkt.Bytes()) // the kernel is about to copy it on this core
		}
	}
	return len(batch)
}

// flush hands the staged descriptors to the kernel.
func (p *Port) flush() {
	if p.staged {
		p.staged = false
		p.tx.tx.produced()
		p.tx.kick()
	}
}

// kick has the kernel take what is in the transmit ring. In copy mode it sends
// inside the call, a limited number of frames each time.
func (s *Sockets) kick() {
	for unread := s.tx.unread(); unread > 0 && !s.broken.Load(); {
		if s.zeroCopy && !s.tx.needsWakeup() && !s.options.BusyPoll {
			return
		}
		switch kick(unix.SYS_SENDTO, s.txFD) {
		case unix.EBUSY:
			s.refused.Add(1)
		case unix.ENETDOWN, unix.ENXIO:
			s.broken.Store(true)
		}
		before := unread
		if unread = s.tx.unread(); unread == before || s.zeroCopy {
			return // Reap tries again
		}
	}
}

// Reap implements dataplane.Port.
func (p *Port) Reap(done []*packet.Packet) (_ []*packet.Packet, pending bool) {
	s := p.tx
	if len(p.unsendable) > 0 {
		done, p.unsendable = append(done, p.unsendable...), p.unsendable[:0]
	}
	if p.inTx == 0 || s == nil {
		return done, false
	}
	if p.orphans {
		for chunk := range p.sending {
			done = p.sent(chunk, done)
		}
		p.inTx, p.orphans = 0, false
		return done, false
	}
	s.kick()
	if n := s.done.available(); n > 0 {
		for range n {
			done = p.sent(int(*s.done.next()/FrameSize), done)
		}
		s.done.consumed()
		p.inTx -= n
	}
	return done, p.inTx > 0 && !s.broken.Load()
}

// sent appends the packet that ends in a chunk, if one does.
func (p *Port) sent(chunk int, done []*packet.Packet) []*packet.Packet {
	if pkt := p.sending[chunk]; pkt != nil {
		p.sending[chunk], done = nil, append(done, pkt)
	}
	return done
}
