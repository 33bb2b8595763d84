package dataplane

import (
	"math/bits"
	"sync/atomic"

	"braid/telemetry"
)

// histogramBuckets reaches past four seconds in nanoseconds.
const histogramBuckets = 34

// histogram counts values in buckets that double in size. One goroutine may
// write it while others read. The zero value is empty.
type histogram struct {
	counts [histogramBuckets]atomic.Uint64
	sum    atomic.Uint64
}

// observe counts a value n times.
func (h *histogram) observe(value uint64, n int) {
	h.counts[min(bits.Len64(max(value, 1)-1), histogramBuckets-1)].Add(uint64(n))
	h.sum.Add(value * uint64(n))
}

// read returns a copy of the counts.
func (h *histogram) read() telemetry.Distribution {
	d := telemetry.Distribution{Counts: make([]uint64, histogramBuckets), Sum: h.sum.Load()}
	for i := range d.Counts {
		d.Counts[i] = h.counts[i].Load()
	}
	return d
}
