// Package reorder puts packets back in order after the workers, and measures
// how far a stream is out of order.
//
// The dispatcher takes a Ticket from a Stamper for every packet that it hands
// to a worker. The transmitter gives each ticket back to a Buffer exactly once,
// also when the packet was dropped, so nothing ever waits on a timer.
package reorder

import (
	"strings"

	"braid/internal/base/suggest"
)

// Mode says which earlier packets a packet waits for.
type Mode uint8

const (
	// Flow holds a packet only for earlier packets of its own flow bucket.
	Flow Mode = iota
	// Strict restores the order of dispatch.
	Strict
	// Round restores the order of dispatch by visiting the workers turn by
	// turn, as P-ORR does, with one ID for all packets of a turn.
	Round
	// Off sends packets as the workers finish them.
	Off
)

var modeNames = []string{"flow", "strict", "round", "off"}

// String returns the mode's name, as users type it.
func (m Mode) String() string { return modeNames[m] }

// ParseMode returns the mode with the given name, in any case.
func ParseMode(name string) (Mode, error) {
	for m, known := range modeNames {
		if strings.EqualFold(name, known) {
			return Mode(m), nil
		}
	}
	return 0, suggest.Unknown("order", name, modeNames)
}

const (
	flowBuckets        = 4096
	groups, subclasses = 256, 1 << 15
	buckets            = flowBuckets + groups + subclasses
	unordered          = buckets
)

// Ticket is a packet's place in the order.
type Ticket struct {
	seq    uint32 // within the bucket, or in Round mode the ID of the turn
	bucket uint16 // in Round mode, the worker
	last   bool   // in Round mode, the packet ends its turn
}

// Stamper issues tickets.
type Stamper struct {
	mode Mode
	next [buckets]uint32
	open *Ticket // the latest ticket of a turn that has not ended
}

// New returns the two ends of one order. At most window tickets may be out at
// a time, and workers are numbered below workers.
func New(mode Mode, workers, window int) (*Stamper, *Buffer) {
	return newAt(mode, workers, window, 0)
}

// newAt starts all sequence numbers at first.
func newAt(mode Mode, workers, window int, first uint32) (*Stamper, *Buffer) {
	s, b := &Stamper{mode: mode}, newBuffer(mode, workers, window)
	for i := range buckets {
		s.next[i], b.buckets[i].next = first, first
	}
	return s, b
}

// Stamp writes the next ticket to t, for a packet with the given flow hash
// that goes to the given worker. Packets of the same nonzero group stay in
// order among themselves in every mode, whatever their flows.
//
// The Stamper may change *t until the next Flush.
func (s *Stamper) Stamp(t *Ticket, hash uint32, group uint8, worker int) {
	var bucket uint16
	switch {
	case s.mode == Round:
		if s.open != nil && int(s.open.bucket) != worker {
			s.Flush()
		}
		*t, s.open = Ticket{seq: s.next[0], bucket: uint16(worker)}, t
		return
	case s.mode == Strict:
	case group != 0:
		bucket = flowBuckets + uint16(group)
	case s.mode == Off:
		*t = Ticket{bucket: unordered}
		return
	default:
		bucket = uint16(hash % flowBuckets)
	}
	*t = Ticket{seq: s.next[bucket], bucket: bucket}
	s.next[bucket]++
}

// StampSubclass is like Stamp for a packet of a group, but each subclass, from 1 to
// 32767, is a group of its own.
func (s *Stamper) StampSubclass(t *Ticket, subclass uint16, worker int) {
	if s.mode == Round || s.mode == Strict {
		s.Stamp(t, 0, 0, worker)
		return
	}
	bucket := flowBuckets + groups + subclass%subclasses
	*t = Ticket{seq: s.next[bucket], bucket: bucket}
	s.next[bucket]++
}

// Flush makes all tickets final. In Round mode it marks the end of the turn,
// which an empty ring would not tell the transmitter.
func (s *Stamper) Flush() {
	if s.open != nil {
		s.open.last, s.open = true, nil
		s.next[0]++
	}
}
