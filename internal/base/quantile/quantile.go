// Package quantile summarises any number of durations in fixed memory.
package quantile

import (
	"math"
	"math/bits"
	"time"
)

// fine is the number of leading bits that tell values apart: 1 part in 64.
const fine = 6

// Sketch has quantiles to within 1%, and the exact mean, deviation and
// maximum. The zero value is empty.
type Sketch struct {
	counts       [(64 - fine) << fine]uint32
	n            uint64
	sum, squares float64
	max          time.Duration
}

// Add records a value.
func (s *Sketch) Add(d time.Duration) {
	d = max(d, 0)
	shift := max(bits.Len64(uint64(d))-fine-1, 0)
	s.counts[shift<<fine+int(d>>shift)]++
	s.n++
	s.sum += float64(d)
	s.squares += float64(d) * float64(d)
	s.max = max(s.max, d)
}

// Quantile returns the value that the fraction q of all values do not exceed.
func (s *Sketch) Quantile(q float64) time.Duration {
	rank := max(uint64(math.Ceil(q*float64(s.n))), 1)
	for i, n := range s.counts[:] {
		if uint64(n) >= rank {
			shift := max(i>>fine-1, 0)
			return min(time.Duration(i-shift<<fine)<<shift+1<<shift>>1, s.max)
		}
		rank -= uint64(n)
	}
	return 0
}

// Max returns the largest value.
func (s *Sketch) Max() time.Duration { return s.max }

// Mean returns the mean.
func (s *Sketch) Mean() time.Duration { return time.Duration(s.sum / float64(max(s.n, 1))) }

// Deviation returns the standard deviation.
func (s *Sketch) Deviation() time.Duration {
	n := float64(max(s.n, 1))
	return time.Duration(math.Sqrt(max(s.squares/n-s.sum*s.sum/n/n, 0)))
}
