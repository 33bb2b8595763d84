package survey

import (
	"context"
	"math"
	"slices"

	"braid/internal/offline/sim"
)

// cbcs gives a class's weight to each of its flows, and auto to the class as a whole,
// so equal weights ask different things of the two. This file finds the weight at
// which cbcs is asked the same as auto. It never looks at what auto did.

// The weight is searched for between 2^-weightRange and 2^weightRange.
const weightRange, weightSteps = 10, 8

// due returns the part of the CPU time that a class is due if all have equal weights:
// an equal part of what the classes that need less leave over, or what it needs.
func due(needs []float64, class int) float64 {
	left := 1.0
	for i, need := range slices.Sorted(slices.Values(needs)) {
		if equal := left / float64(len(needs)-i); need > equal {
			return min(needs[class], equal)
		}
		left -= need
	}
	return needs[class]
}

// matchedCBCS runs cbcs with the least weight for the cheap flows' class at which that
// class gets what it is due. If no weight gives it that much, the result is the run
// that was best for the cheap flows. Either way the error is in favour of cbcs.
func (c Case) matchedCBCS(ctx context.Context, s sim.Scenario) (sim.Result, error) {
	class := s.Traffic[c.cheap].Class
	s.Schedulers, s.Classes = []string{"cbcs"}, slices.Clone(s.Classes)
	var best sim.Result
	least, most, reached := -float64(weightRange), float64(weightRange), false
	for step := range weightSteps {
		middle := (least + most) / 2
		s.Classes[class].Weight = math.Exp2(middle)
		results, err := sim.Run(ctx, nil, &s)
		if err != nil {
			return best, err
		}
		r := results[0][0]
		if classShare(&s, r, class) >= c.due {
			best, most, reached = r, middle, true
			continue
		}
		if least = middle; step == 0 || !reached && r.Sources[c.cheap].PPS > best.Sources[c.cheap].PPS {
			best = r
		}
	}
	return best, nil
}
