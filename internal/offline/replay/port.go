package replay

import (
	"sync"
	"time"

	"golang.org/x/sys/cpu"

	"braid/dataplane"
	"braid/internal/offline/capture"
	"braid/packet"
)

const (
	headroom  = 128
	frameSize = headroom + capture.MaxPacket + 64
	frames    = 768
	// A packet of fragmentBytes may need one more frame for a fragment, and the
	// longest IP packet spareFrames.
	fragmentBytes, spareFrames = 400, 65535/fragmentBytes + 2
)

// port receives from a capture and sends to another. A packet's Tag has its
// record, its number and its IP version as it was read.
type port struct {
	reader *capture.Reader
	frame  *packet.Packet
	room   func(length int) []byte
	read   uint64
	ended  bool
	// end is called once, with the reason that there is no more to read or write.
	end func(error)

	_         cpu.CacheLinePad
	writer    *capture.Writer // nil if there is no output
	relabel   bool
	done      []*packet.Packet
	reordered uint64
	latest    [1 << 16]struct{ flow, number uint64 }
}

func newPort(reader *capture.Reader, ended chan<- error) *port {
	var once sync.Once
	p := &port{reader: reader, end: func(err error) { once.Do(func() { ended <- err }) }, done: make([]*packet.Packet, 0, frames)}
	p.room = func(length int) []byte { return p.frame.Reset(headroom, length) }
	return p
}

func (p *port) Name() string { return "capture" }

func (p *port) Receive(_ time.Duration, pool *dataplane.Pool, batch []*packet.Packet) []*packet.Packet {
	// Wait for the source only with nothing in hand.
	for promised := 0; !p.ended && len(batch) < cap(batch) && pool.Free() > promised+spareFrames && (len(batch) == 0 || p.reader.Buffered()); {
		p.frame = pool.Take(1)[0]
		record, err := p.reader.Next(p.room)
		if err != nil {
			pool.Put(p.frame)
			p.ended = true
			p.end(err)
			break
		}
		p.reader.Interfaces()[record.Interface].Frame(p.frame)
		p.read++
		p.frame.Tag = [3]uint64{record.Ticks, uint64(record.Interface)<<32 | uint64(record.Missing), p.read << 4}
		// A tunnel rewrites an Ethernet header by itself.
		if p.relabel && !p.frame.IsEthernet() {
			p.frame.Parse(&packet.Key{})
			p.frame.Tag[2] |= uint64(p.frame.Version())
		}
		batch, promised = append(batch, p.frame), promised+min(p.frame.Len(), 65535)/fragmentBytes
	}
	return batch
}

func (p *port) Idle(fds []int) ([]int, time.Duration) { return fds, time.Millisecond }

func (p *port) Send(_ time.Duration, batch []*packet.Packet) (int, bool) {
	for _, pkt := range batch {
		flow, number := uint64(pkt.Class)<<32|uint64(pkt.Hash), pkt.Tag[2]>>4
		if latest := &p.latest[pkt.Hash%uint32(len(p.latest))]; latest.flow == flow && number < latest.number {
			p.reordered++
		} else {
			latest.flow, latest.number = flow, number
		}
		record := capture.Record{Ticks: pkt.Tag[0], Interface: uint32(pkt.Tag[1] >> 32), Missing: uint32(pkt.Tag[1])}
		if p.relabel && !pkt.IsEthernet() && int(pkt.Tag[2]&15) != pkt.Version() {
			p.reader.Interfaces()[record.Interface].Relabel(pkt)
		}
		if p.writer != nil {
			if err := p.writer.Write(record, pkt.Bytes()); err != nil {
				p.end(nil) // Flush reports it
			}
		}
	}
	p.done = append(p.done, batch...)
	return len(batch), true
}

func (p *port) Reap(done []*packet.Packet) ([]*packet.Packet, bool) {
	done, p.done = append(done, p.done...), p.done[:0]
	return done, false
}
