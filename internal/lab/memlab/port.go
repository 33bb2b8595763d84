package memlab

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"

	"braid/dataplane"
	"braid/internal/base/prefetch"
	"braid/internal/lab/traffic"
	"braid/packet"
)

// headroom keeps a short frame on one cache line.
const headroom = 128

// Port is a dataplane.Port in memory: it receives from a source, and sends to a sink.
type Port struct {
	Label string
	// Source may be nil. It runs at Rate packets per second, or with 0 as fast
	// as frames come back, and stops after Limit packets unless that is 0.
	Source *traffic.Source
	Rate   float64
	Limit  uint64
	// memory, if it is set, is where to prefetch the frames from.
	memory  []byte
	headers [64]*byte
	behind  bool // the source has packets due

	_ cpu.CacheLinePad
	// Sink may be nil. Packets are then counted and not looked at.
	Sink *traffic.Sink
	sent atomic.Uint64
	done []*packet.Packet
	_    cpu.CacheLinePad
}

// Name implements dataplane.Port.
func (p *Port) Name() string { return p.Label }

// StayOnOneCore says that no other core will touch the frames, so none needs prefetching.
func (p *Port) StayOnOneCore() { p.memory = nil }

// Sent returns the number of packets that the port has sent.
func (p *Port) Sent() uint64 { return p.sent.Load() }

// Receive implements dataplane.Port.
func (p *Port) Receive(now time.Duration, pool *dataplane.Pool, batch []*packet.Packet) []*packet.Packet {
	if p.Source == nil {
		return batch
	}
	n := uint64(min(cap(batch)-len(batch), len(p.headers)))
	if p.Rate > 0 {
		n = min(n, uint64(p.Rate*now.Seconds())-p.Source.Sent)
	}
	if p.Limit > 0 {
		n = min(n, p.Limit-p.Source.Sent)
	}
	frames := pool.Take(int(n))
	if p.memory != nil {
		prefetch.Write(frames)
		headers := p.headers[:len(frames)]
		for i, pkt := range frames {
			headers[i] = &p.memory[pkt.Frame()*frameSize+headroom]
		}
		prefetch.Write(headers)
	}
	for _, pkt := range frames {
		p.Source.Next(pkt, headroom, now)
	}
	p.behind = len(frames) < int(n)
	return append(batch, frames...)
}

// Idle implements dataplane.Port.
func (p *Port) Idle(fds []int) ([]int, time.Duration) {
	if p.Rate > 0 && !p.behind {
		return fds, time.Duration(1e9 / p.Rate)
	}
	return fds, time.Hour
}

// Send implements dataplane.Port.
func (p *Port) Send(now time.Duration, batch []*packet.Packet) (n int, up bool) {
	if p.Sink != nil {
		for _, pkt := range batch {
			p.Sink.Count(now, pkt.Bytes()[traffic.HeaderLen:], pkt.Len())
		}
	}
	p.done = append(p.done, batch...)
	p.sent.Add(uint64(len(batch)))
	return len(batch), true
}

// Reap implements dataplane.Port.
func (p *Port) Reap(done []*packet.Packet) (_ []*packet.Packet, pending bool) {
	done = append(done, p.done...)
	p.done = p.done[:0]
	return done, false
}
