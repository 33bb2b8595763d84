package plan

import (
	"errors"
	"math"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"
	"pgregory.net/rapid"
)

func TestBatchIsNotRoundedUpWhereItIsWhole(t *testing.T) {
	for m := 1; m <= 256; m++ {
		var o ORR
		o.Solve(ORRInput{W: slices.Repeat([]float64{6}, m), Zr: 1, Zs: 1, MaxPacket: 1500, MinReservation: 1, Granularity: 1})
		if gap := float64(max(8-m, 0) * 1500); o.Batch != float64(1500*m) || math.Abs(o.Gap-gap) > 1e-6 {
			t.Fatalf("%d workers: batch %v, gap %v", m, o.Batch, o.Gap)
		}
	}
}

// One worker has no choice: equal weights give each class the same rate.
func TestLPWithRatesTwelveOrdersApart(t *testing.T) {
	s, err := SolveLP([][]float64{{1}, {1e9}, {1e-3}}, []float64{1, 1, 1}, nil)
	if err != nil {
		t.Fatal(err)
	}
	if want := 3 / (1 + 1e-9 + 1e3); math.Abs(s.Throughput/want-1) > 1e-5 {
		t.Errorf("throughput %v, want %v", s.Throughput, want)
	}
}

// The rates tie often and span nine orders of magnitude.
func TestLPMeetsItsConstraints(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		classes, workers := rapid.IntRange(1, 6).Draw(t, "classes"), rapid.IntRange(1, 8).Draw(t, "workers")
		var rates [][]float64
		for range classes {
			row := rapid.SliceOfN(rapid.SampledFrom([]float64{1, 1, 2, 0.5, 0.6, 1e-3, 0}), workers, workers).Draw(t, "rates")
			row[0] = max(row[0], 1e-3)
			floats.Scale(rapid.SampledFrom([]float64{1, 1, 1e3, 1e9}).Draw(t, "scale"), row)
			rates = append(rates, row)
		}
		weights := rapid.SliceOfN(rapid.SampledFrom([]float64{1, 1, 2, 40}), classes, classes).Draw(t, "weights")
		elastic, err := SolveLP(rates, weights, nil)
		if err != nil {
			t.Fatal(err)
		}
		// Every class on every worker in one proportion is a solution too.
		plain := 0.0
		for c, row := range rates {
			plain += weights[c] / floats.Sum(row)
		}
		if elastic.Throughput < floats.Sum(weights)/plain*(1-1e-5) {
			t.Fatalf("throughput %v is below %v", elastic.Throughput, floats.Sum(weights)/plain)
		}
		part := rapid.SampledFrom([]float64{0, 0.5, 1, 1.1}).Draw(t, "floors")
		floors := floats.ScaleTo(make([]float64, classes), part, elastic.ClassRates)
		s, err := SolveLP(rates, weights, floors)
		if infeasible := errors.As(err, new(InfeasibleError)); infeasible != (part > 1) || err != nil && !infeasible {
			t.Fatalf("floors at %v of the capacity: %v", part, err)
		} else if infeasible {
			return
		}
		busy := make([]float64, workers)
		for c, row := range s.Fractions {
			floats.Add(busy, row)
			if want := elastic.Throughput * weights[c] / floats.Sum(weights); math.Abs(s.ClassRates[c]/want-1) > 1e-3 || slices.Min(row) < 0 {
				t.Fatalf("class %d gets %v, and its share is %v: %v", c, s.ClassRates[c], want, s.Fractions)
			}
		}
		if slices.Max(busy) > 1+1e-6 {
			t.Fatalf("the workers are %v busy", busy)
		}
	})
}
