package papers

import (
	"fmt"

	"braid/internal/base/plan"
	"braid/internal/offline/sim"
)

var lpmOpen = []parameter{
	{"packets waiting", func(s *sim.Scenario, by float64) bool {
		for i := range s.Traffic {
			multiply(&s.Traffic[i].Backlog, by)
		}
		return multiply(&s.QueueLimit, by)
	}},
}

func lpm(int) ([]*sim.Scenario, judge) {
	return []*sim.Scenario{Scenario("lp-m")}, func(o *Outcome, all [][]sim.Result) {
		rates := [][]float64{{0.8, 0.6, 0.4}, {0.6, 0.5, 0.8}, {0.5, 0.9, 0.6}, {0.8, 0.6, 0.5}}
		program := func(name string, weights, floors []float64, throughput float64, classRates ...float64) {
			solution, err := plan.SolveLP(rates, weights, floors)
			if o.near(name+": throughput", throughput, solution.Throughput, 0.0001); err != nil {
				return
			}
			for c, rate := range classRates {
				o.near(fmt.Sprintf("%s: rate of class %d", name, c+1), rate, solution.ClassRates[c], 0.0001)
			}
		}
		program("Elastic", []float64{40, 25, 20, 15}, nil, 2.2630, 0.9052, 0.5658, 0.4526, 0.3395)
		// The paper prints 0.4310 for class 4, and its own X gives 0.4130.
		program("Floors", []float64{1, 0.8, 0.7, 0.6}, []float64{0.6, 0.4, 0.4, 0.3}, 2.2838, 0.7883, 0.5506, 0.5318, 0.4130)

		results := all[0]
		planned, deficit, smoothed := results[0], results[1], results[2]
		for c, s := range planned.Sources {
			other := max(deficit.Sources[c].Throughput, smoothed.Sources[c].Throughput)
			o.near(fmt.Sprintf("Gain of class %d over the better baseline, %%", c+1), 25, 100*(s.Throughput/other-1), 3)
		}
		reason := fmt.Sprintf("Over all packets lp-m does better than the claim, since two classes never reorder. The paper compares "+
			"only the twenty worst flows. For the worst class, the ratios are %.2f and %.2f.",
			planned.Sources[0].ReorderedRatio/deficit.Sources[0].ReorderedRatio, planned.Sources[0].ReorderedRatio/smoothed.Sources[0].ReorderedRatio)
		for _, other := range results[1:] {
			o.near("Reordered ratio, lp-m over "+other.Scheduler, 0.5, planned.ReorderedRatio/other.ReorderedRatio, 0.15).ifNot(reason)
		}
		o.near("Packets reordered in classes 2 and 3", 0, float64(planned.Sources[1].Reordered+planned.Sources[2].Reordered), 0)
		o.Charts = append(o.Charts,
			bySource(results, "Throughput of each class", "MB/s", func(s sim.SourceResult) float64 { return s.Throughput / 1e6 }),
			bySource(results, "Reordered, order off", "%", func(s sim.SourceResult) float64 { return 100 * s.ReorderedRatio }))
	}
}
