package xsk

import (
	"golang.org/x/sys/unix"

	"braid/packet"
)

// A jumbo frame comes from the kernel in several chunks, which lie anywhere. They
// are copied into one wide frame, so that the stages see a packet like any other.
// The chunks of a wide frame are consecutive, so sending it takes no copy.

// wideHeadroom leaves room for a tunnel's headers. It is so small that a packet
// which has shrunk to an ordinary size still lies in the first chunk.
const wideHeadroom = 128

func continues(d *unix.XDPDesc) bool { return d.Options&unix.XDP_PKT_CONTD != 0 }

// takeJumbos appends up to n packets, for as long as they are in several chunks.
// The kernel publishes all descriptors of a packet at once.
func (p *Port) takeJumbos(q *queue, n int, batch []*packet.Packet) []*packet.Packet {
	for ; n > 0 && q.rx.available() > 0 && continues(q.rx.peek()); n-- {
		var room []byte
		pkt, length := p.pool.TakeWide(), 0
		if pkt != nil {
			room = pkt.Reset(wideHeadroom, wideChunks*FrameSize-wideHeadroom)
		}
		for more := true; more && q.rx.available() > 0; {
			d := q.rx.next()
			at := q.base + d.Addr
			copy(room[min(length, len(room)):], p.rx.memory[at:][:d.Len])
			length, more = length+int(d.Len), continues(d)
			p.filled[at/FrameSize] = false
			p.pool.Put(p.pool.Frame(int(at / FrameSize)))
			q.wanted, p.inFill = q.wanted+1, p.inFill-1
		}
		if length <= len(room) {
			pkt.Reset(wideHeadroom, length)
			batch = append(batch, pkt)
			continue
		}
		if q.starved.Add(1); pkt != nil {
			p.pool.Put(pkt)
		}
	}
	return batch
}

// stageWide writes a descriptor for each chunk that a packet lies in, and reports
// whether it has taken the packet.
func (p *Port) stageWide(pkt *packet.Packet) bool {
	s := p.tx
	at, left := pkt.Frame()*FrameSize+pkt.Headroom(), pkt.Len()
	switch {
	case s.options.Jumbo:
	case left <= FrameSize:
		at = pkt.Frame() * FrameSize
		copy(s.memory[at:], pkt.Bytes())
	case len(p.unsendable) == cap(p.unsendable):
		return false
	default: // the MTU has changed since the packet was routed
		s.refused.Add(1)
		p.unsendable = append(p.unsendable, pkt)
		return true
	}
	for left > 0 {
		n := min(left, FrameSize-at%FrameSize)
		d := s.tx.next()
		if *d = (unix.XDPDesc{Addr: uint64(at), Len: uint32(n)}); n < left {
			d.Options = unix.XDP_PKT_CONTD
		} else {
			p.sending[at/FrameSize] = pkt
		}
		at, left, p.inTx = at+n, left-n, p.inTx+1
	}
	return true
}
