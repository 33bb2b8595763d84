package esp

import (
	"math"
	"sync/atomic"

	"braid/packet"
)

// reserveAhead is how many numbers the state file is ahead of their use, and so
// the most that a crash skips. At 10 Mpps, half of them last 200 ms.
const reserveAhead = 1 << 22

// sequence hands out an outbound key's numbers, on the dispatcher.
type sequence struct {
	last word
	// reserved is on the disk: no number above it may be used.
	reserved atomic.Uint64
	// wanted is what the dispatcher would like it to be.
	wanted atomic.Uint64
	// wake tells the keyring of that, once in two million packets.
	wake   chan<- struct{}
	counts counts
	_      [32]byte // to 128 bytes, so that all which a packet needs is in one cache line
}

func newSequence(last, reserved uint64, wake chan<- struct{}) *sequence {
	s := &sequence{last: word(last), wake: wake}
	s.wanted.Store(reserved)
	s.reserved.Store(reserved)
	return s
}

func ahead(of uint64) uint64 { return of + min(reserveAhead, math.MaxUint64-of) }

func (s *sequence) take(esn bool) (uint64, packet.Verdict) {
	last := uint64(s.last)
	if last >= lastSequence(esn) {
		return 0, dropExhausted
	}
	if wanted := s.wanted.Load(); wanted-last < reserveAhead/2 && wanted != math.MaxUint64 {
		s.wanted.Store(ahead(last))
		select {
		case s.wake <- struct{}{}:
		default:
		}
	}
	if last >= s.reserved.Load() {
		return 0, dropUnreserved
	}
	s.last.add(1)
	return last + 1, packet.Forward
}
