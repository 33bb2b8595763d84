// Package traffic makes numbered test packets, and counts them where they arrive.
package traffic

import (
	"encoding/binary"
	"time"

	"braid/internal/base/quantile"
	"braid/reorder"
)

// StampLen is the shortest payload.
const StampLen = 16

var le = binary.LittleEndian

// Stamp writes a packet's flow, its number in the flow, and when it was sent.
func Stamp(payload []byte, flow, seq uint32, sent time.Duration) {
	le.PutUint64(payload, uint64(flow)|uint64(seq)<<32)
	le.PutUint64(payload[8:], uint64(sent))
}

// ReadStamp returns a packet's flow, and when it was sent.
func ReadStamp(payload []byte) (flow uint32, sent time.Duration) {
	return le.Uint32(payload), time.Duration(le.Uint64(payload[8:]))
}

// Sink checks the order of all packets, and counts those that arrive in a window.
type Sink struct {
	from, to time.Duration
	flows    []flow
	result   Result
	last     time.Duration
	delay    quantile.Sketch
}

type flow struct {
	meter reorder.Meter
	// seen has a bit for each of the latest numbers, to find duplicates.
	seen             [recent / 64]uint64
	highest          uint32
	first, end, hits uint32 // the span of numbers, and the packets, in the window
}

const recent, mostLate = 4096, 256

// Result is what a Sink saw.
type Result struct {
	// Sent and Received count all packets.
	Sent, Received        uint64
	Reordered, Duplicated uint64
	// Late has the times at which packets began to arrive out of order, up to mostLate.
	Late []time.Duration
	// Extent is the largest reordering extent of RFC 4737.
	Extent uint64
	// Rate and ByteRate are per second, in the window.
	Rate, ByteRate float64
	// Loss is the share of the numbers in the window that did not arrive.
	Loss float64
	// Outage is the longest time between two arrivals.
	Outage         time.Duration
	P50, P99, P999 time.Duration
}

// NewSink returns a sink for flows numbered below flows, with a window in time.
func NewSink(flows int, from, to time.Duration) *Sink {
	return &Sink{from: from, to: to, flows: make([]flow, flows)}
}

// Count takes a packet of the given length that has a stamped payload.
func (s *Sink) Count(now time.Duration, payload []byte, length int) {
	if len(payload) < StampLen || int(le.Uint32(payload)) >= len(s.flows) {
		return
	}
	f, seq := &s.flows[le.Uint32(payload)], le.Uint32(payload[4:])
	if f.duplicate(seq) {
		s.result.Duplicated++
		return
	}
	if late := s.result.Late; seq < f.highest && len(late) < mostLate && (len(late) == 0 || now-late[len(late)-1] > 100*time.Millisecond) {
		s.result.Late = append(s.result.Late, now)
	}
	f.meter.Observe(uint64(seq))
	if s.last > 0 {
		s.result.Outage = max(s.result.Outage, now-s.last)
	}
	if s.last = now; now < s.from || now >= s.to {
		return
	}
	if f.hits++; f.hits == 1 {
		f.first = seq
	}
	f.first, f.end = min(f.first, seq), max(f.end, seq+1)
	s.result.ByteRate += float64(length)
	s.delay.Add(now - time.Duration(le.Uint64(payload[8:])))
}

func (f *flow) duplicate(seq uint32) bool {
	if seq > f.highest+recent {
		f.highest = seq - recent
	}
	for ; f.highest < seq; f.highest++ {
		f.seen[(f.highest+1)%recent/64] &^= 1 << ((f.highest + 1) % 64)
	}
	if f.highest-seq >= recent {
		return false
	}
	word, bit := &f.seen[seq%recent/64], uint64(1)<<(seq%64)
	was := *word&bit != 0
	*word |= bit
	return was
}

// Result sums up, given the number of packets that were sent.
func (s *Sink) Result(sent uint64) Result {
	r, hits, span := s.result, 0.0, 0.0
	for i := range s.flows {
		f := &s.flows[i]
		r.Received += f.meter.Received
		r.Reordered += f.meter.Reordered
		r.Extent = max(r.Extent, f.meter.MaxExtent)
		hits, span = hits+float64(f.hits), span+float64(f.end-f.first)
	}
	window := (s.to - s.from).Seconds()
	r.Sent, r.Rate, r.ByteRate, r.Loss = sent, hits/window, r.ByteRate/window, 1-hits/max(span, 1)
	r.P50, r.P99, r.P999 = s.delay.Quantile(0.5), s.delay.Quantile(0.99), s.delay.Quantile(0.999)
	return r
}
