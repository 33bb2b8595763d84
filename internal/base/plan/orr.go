// Package plan has the fluid models behind the schedulers: what share of the
// work each worker should get if packets could be cut at any byte.
package plan

import "math"

// ORR is one round of Ordered Round-Robin (Yao, Guo and Bhuyan). Equation
// numbers are the paper's. Times are in the unit of the rates given to Solve.
type ORR struct {
	// Alpha is each worker's share of a round.
	Alpha []float64
	// Batch is the bytes in a round, B.
	Batch float64
	// Gap is how long the dispatcher idles between rounds, Gap_d.
	Gap float64
	// Period is the time from one round to the next.
	Period float64
}

// ORRInput describes the machine.
type ORRInput struct {
	// W is each worker's time per byte. An infinite one takes no part.
	W []float64
	// Zr and Zs are the time per byte to reach a worker and to leave it.
	Zr, Zs float64
	// MaxPacket is L, in bytes.
	MaxPacket int
	// MinReservation is the smallest share of any class: 1 without classes.
	MinReservation float64
	// Granularity is m.
	Granularity int
}

// Solve fills in the plan. It reuses Alpha, and so allocates only once.
func (o *ORR) Solve(in ORRInput) {
	// (1): a worker finishes sending just as the next one finishes its work.
	o.Alpha = o.Alpha[:0]
	sum, span := 0.0, 0.0
	for _, w := range in.W {
		alpha := 0.0
		if !math.IsInf(w, 1) {
			alpha = 1
			if span > 0 {
				alpha = span / (in.Zr + w)
			}
			span = alpha * (w + in.Zs)
		}
		o.Alpha, sum = append(o.Alpha, alpha), sum+alpha
	}
	smallest, longest, first := in.MinReservation, 0.0, -1.0
	for i, w := range in.W {
		if o.Alpha[i] == 0 {
			continue
		}
		o.Alpha[i] /= sum
		smallest = min(smallest, o.Alpha[i])
		longest = max(longest, o.Alpha[i]*(in.Zr+w+in.Zs))
		if first < 0 {
			first = o.Alpha[i] * (in.Zr + w)
		}
	}
	// (5) and (22). Where 1/α is whole, rounding must not push it up by one.
	o.Batch = float64(in.Granularity*in.MaxPacket) * math.Ceil(1/smallest-1e-9)
	// (12)
	o.Gap = o.Batch * max(longest-in.Zr, span/sum-first, 0)
	o.Period = o.Batch*in.Zr + o.Gap
}

// Saturation returns how many workers of time per byte w keep a dispatcher and
// a transmitter busy, (18). It is 0 if those two cost nothing.
func Saturation(w, zr, zs float64) int {
	if max(zr, zs) == 0 {
		return 0
	}
	return int(math.Ceil((zr+w+zs)/max(zr, zs) - 1e-9))
}
