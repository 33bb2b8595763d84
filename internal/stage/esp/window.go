package esp

import "sync/atomic"

// MaxWindow is the largest anti-replay window.
const MaxWindow = windowWords*64 - 64

const windowWords = 1024

// window remembers which numbers have arrived, in a ring of words (RFC 6479).
// The transmitter writes it.
type window struct {
	top uint64 // the highest so far
	// floor and all below it are taken to have arrived before a restart.
	floor uint64
	// published is top, for the workers and for the state file.
	published atomic.Uint64
	// failures counts the packets that were refused since the last good one. The workers add to it.
	failures atomic.Uint64
	counts   counts
	seen     [windowWords]uint64
}

func newWindow(floor uint64) *window {
	w := &window{top: floor, floor: floor}
	w.publish()
	return w
}

func (w *window) publish() { w.published.Store(w.top) }

// accept reports whether seq is new, and among the latest size numbers.
func (w *window) accept(seq, size uint64) bool {
	if seq > w.top {
		for i := range min(seq/64-w.top/64, windowWords) {
			w.seen[(seq/64-i)%windowWords] = 0
		}
		w.top = seq
	}
	word, bit := &w.seen[seq/64%windowWords], uint64(1)<<(seq%64)
	if seq <= w.floor || w.top-seq >= size || *word&bit != 0 {
		return false
	}
	*word |= bit
	return true
}
