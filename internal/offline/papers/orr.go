package papers

import (
	"fmt"
	"math"
	"slices"

	"braid/internal/base/plan"
	"braid/internal/base/units"
	"braid/internal/offline/sim"
)

const sameQuanta = "On equal workers srr-orr has the quanta of srr, and differs from it only by the start times and the gap between rounds. " +
	"Here every worker processes its whole turn before it sends any of it, whatever the scheduler, and that is what keeps the order. " +
	"The paper's result would follow if only the ORR schedulers had such workers."

var orrOpen = []parameter{
	{"batch granularity", func(s *sim.Scenario, by float64) bool { return multiply(&s.Tuning.Granularity, by) }},
}

// orrUnequal is the paper's heterogeneous system.
func orrUnequal() *sim.Scenario {
	s := Scenario("orr")
	s.Classes[0].Costs = []units.Cost{{PerByte: 4000}, {PerByte: 6000}, {PerByte: 8000}, {PerByte: 10000}}
	return s
}

func orr(int) ([]*sim.Scenario, judge) {
	unequal := orrUnequal()
	unequal.Schedulers, unequal.Workers.Counts = []string{"porr"}, []int{4}
	return []*sim.Scenario{Scenario("orr"), unequal, Scenario("orr-reservations")}, func(o *Outcome, results [][]sim.Result) {
		orrFluid(o)
		orrPackets(o, results[0], results[1])
		reserved, worst := results[2][0], 0.0
		for i, share := range []float64{0.3, 0.3, 0.1, 0.1, 0.1, 0.1} {
			worst = max(worst, math.Abs(reserved.Sources[i].Throughput/reserved.Throughput/share-1))
		}
		o.near("Reservations 3:3:1:1:1:1: worst error of a share, %", 0, 100*worst, 1)
		o.Charts = append(o.Charts, bySource(results[2], "Service under reservations", "kB/s", func(s sim.SourceResult) float64 { return s.Throughput / 1e3 }))
	}
}

// fluid returns the plan for workers of the given µs per byte, and its kB/s.
func fluid(w ...float64) (plan.ORR, float64) {
	var o plan.ORR
	o.Solve(plan.ORRInput{W: w, Zr: 1, Zs: 1, MaxPacket: 1500, MinReservation: 1, Granularity: 1})
	return o, o.Batch / o.Period * 1e3
}

func orrFluid(o *Outcome) {
	worst := 0.0
	for m := 1; m <= 20; m++ {
		_, rate := fluid(slices.Repeat([]float64{6}, m)...)
		worst = max(worst, math.Abs(rate-125*float64(min(m, 8))))
	}
	o.near("Fluid: worst distance from min(M, 8) × 125 kB/s", 0, math.Round(worst*1e6)/1e6, 0.001)
	o.near("Fluid: workers at saturation", 8, float64(plan.Saturation(6, 1, 1)), 0)
	unequal, _ := fluid(4, 6, 8, 10)
	for i, alpha := range []float64{0.3671, 0.2622, 0.2039, 0.1668} {
		o.near(fmt.Sprintf("w = 4, 6, 8, 10: share of worker %d", i+1), alpha, unequal.Alpha[i], 0.0001)
	}
	o.near("w = 4, 6, 8, 10: batch, bytes", 9000, unequal.Batch, 0)
}

func orrPackets(o *Outcome, equal, unequal []sim.Result) {
	peak := of(equal, "porr", 20).Throughput
	knee := equal[slices.IndexFunc(equal, func(r sim.Result) bool { return r.Scheduler == "porr" && r.Throughput >= 0.95*peak })]
	o.near("Packets: workers that reach 95% of the peak", 9, float64(knee.Workers), 1)
	o.near("Packets: peak, kB/s", 1000, peak/1e3, 50)
	_, rate := fluid(4, 6, 8, 10)
	o.near("Unequal workers: throughput of 4 over the fluid model's", 1, of(unequal, "porr", 4).Throughput/1e3/rate, 0.15)

	mean := func(scheduler string, value func(sim.Result) float64) (sum float64) {
		for _, r := range equal {
			if r.Scheduler == scheduler && r.Workers > 1 {
				sum += value(r)
			}
		}
		return sum
	}
	reordered := func(r sim.Result) float64 { return 100 * r.ReorderedRatio }
	throughput := func(r sim.Result) float64 { return r.Throughput / 1e3 }
	for _, pair := range [][2]string{{"porr", "srr-orr"}, {"srr-orr", "srr"}, {"srr-orr", "rr"}} {
		c := o.below(fmt.Sprintf("Reordering, 2 to 20 workers: %s over %s", pair[0], pair[1]), 1, mean(pair[0], reordered)/mean(pair[1], reordered))
		if pair[1] == "srr" {
			c.ifNot(sameQuanta)
		}
	}
	o.below("Throughput: rr over the next lowest", 1, mean("rr", throughput)/min(mean("porr", throughput), mean("srr-orr", throughput), mean("srr", throughput)))
	o.Charts = append(o.Charts, sim.Compare(equal, "Throughput, equal workers", "kB/s", throughput), sim.Compare(equal, "Reordered, order off", "%", reordered))
}
