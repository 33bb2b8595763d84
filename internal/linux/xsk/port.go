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

// refillAt is the number of missing frames that is worth a write to the fill ring.
const refillAt = 32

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
	tx      *Sockets
	sending []bool // by frame
	inTx    int
	orphans bool // sending names frames of sockets that are gone
}

// NewPort returns a port that has no sockets yet.
func NewPort(name string, pool *dataplane.Pool) *Port {
	return &Port{name: name, pool: pool, filled: make([]bool, pool.Size()), sending: make([]bool, pool.Size())}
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
			q.rx.consumed()
			q.wanted, p.inFill = q.wanted+n, p.inFill-n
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

// take appends n received frames. It asks for all descriptors and headers
// before it touches one, so that their cache misses overlap.
func (p *Port) take(q *queue, n int, batch []*packet.Packet) []*packet.Packet {
	var slots [len(p.headers)]unix.XDPDesc
	for i := range n {
		slots[i] = *q.rx.next()
		frame := int(slots[i].Addr / FrameSize)
		p.filled[frame], p.headers[i], batch = false, &p.rx.memory[slots[i].Addr], append(batch, p.pool.Frame(frame))
	}
	taken := batch[len(batch)-n:]
	prefetch.Write(taken)
	prefetch.Write(p.headers[:n])
	for i, pkt := range taken {
		pkt.Reset(int(slots[i].Addr%FrameSize), int(slots[i].Len))
	}
	return batch
}

func (p *Port) refill(q *queue) {
	frames := p.pool.Take(min(q.wanted, len(q.fill.slots)-q.fill.unread()))
	if len(frames) == 0 {
		return
	}
	for _, pkt := range frames {
		*q.fill.next() = uint64(pkt.Frame()) * FrameSize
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
	s := p.tx
	if s == nil || s.broken.Load() {
		return 0, false
	}
	if p.orphans {
		return 0, true
	}
	batch = batch[:min(len(batch), txSlots-p.inTx, txSlots-s.tx.unread())]
	for _, pkt := range batch {
		*s.tx.next() = unix.XDPDesc{Addr: uint64(pkt.Frame()*FrameSize + pkt.Headroom()), Len: uint32(pkt.Len())}
		p.sending[pkt.Frame()] = true
		if !s.zeroCopy {
			prefetch.Bytes(pkt.Bytes()) // the kernel is about to copy it on this core
		}
	}
	if len(batch) > 0 {
		s.tx.produced()
		p.inTx += len(batch)
		s.kick()
	}
	return len(batch), true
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
	if p.inTx == 0 || s == nil {
		return done, false
	}
	if p.orphans {
		for frame, sending := range p.sending {
			if sending {
				p.sending[frame], done = false, append(done, p.pool.Frame(frame))
			}
		}
		p.inTx, p.orphans = 0, false
		return done, false
	}
	s.kick()
	if n := s.done.available(); n > 0 {
		for range n {
			frame := int(*s.done.next() / FrameSize)
			p.sending[frame], done = false, append(done, p.pool.Frame(frame))
		}
		s.done.consumed()
		p.inTx -= n
	}
	return done, p.inTx > 0 && !s.broken.Load()
}
