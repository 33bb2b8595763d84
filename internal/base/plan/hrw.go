package plan

import (
	"cmp"
	"math"
	"slices"
)

// golden is 2^32 over the golden ratio.
const golden = 0x9e3779b9

// HRW is weighted rendezvous hashing: Definition 2 of Kencl and Le Boudec.
type HRW struct {
	// Weights is x. A worker of weight 0 gets no key.
	Weights   []float64
	fibonacci bool
	order     []int
}

// NewHRW returns a mapping with equal weights. With fibonacci it uses the
// paper's hash (30), which shares keys out less evenly.
func NewHRW(workers int, fibonacci bool) HRW {
	return HRW{Weights: slices.Repeat([]float64{1}, workers), fibonacci: fibonacci, order: make([]int, workers)}
}

// Pick returns the worker for a key.
func (h *HRW) Pick(key uint32) (worker int) {
	var best uint64
	for w, x := range h.Weights {
		g := (key ^ uint32(w+1)*golden) * golden
		if !h.fibonacci {
			g = (g ^ g>>15) * 0x85ebca6b
			g = (g ^ g>>13) * 0xc2b2ae35
		}
		// The bits of a positive float order like the float, and integers let
		// the compiler do without a branch that cannot be predicted.
		if score := math.Float64bits(x * float64(g|1)); score > best {
			worker, best = w, score
		}
	}
	return worker
}

// WeightsFor writes the weights that give each worker its share of the keys.
// The shares add up to 1. This is Ross's recursion, from the smallest share up.
func (h *HRW) WeightsFor(shares, weights []float64) {
	for w := range h.order {
		h.order[w] = w
	}
	slices.SortFunc(h.order, func(a, b int) int { return cmp.Compare(shares[a], shares[b]) })
	product, share, weight := 1.0, 0.0, 0.0
	for i, w := range h.order {
		k := float64(len(shares) - i)
		weight = math.Pow(k*(shares[w]-share)/product+math.Pow(weight, k), 1/k)
		weights[w], share, product = weight, shares[w], product*weight
	}
}
