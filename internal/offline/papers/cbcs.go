package papers

import (
	"math"
	"slices"

	"braid/internal/offline/sim"
)

const table2 = "In Table 2's setting the link is nearly full too, and CBCS serves it first come, first served. " +
	"drr-split's second round robin lets the small decrypted packets pass the large encrypted ones there. " +
	"The paper gives neither its flows' rates nor their arrival process."

var cbcsOpen = []parameter{
	{"queue sizes", func(s *sim.Scenario, by float64) bool {
		multiply(&s.Tuning.AdmitUpper, by)
		multiply(&s.Tuning.AdmitLower, by)
		multiply(&s.Link.Horizon, by)
		return multiply(&s.Link.Queue, by)
	}},
	{"rates in overload", func(s *sim.Scenario, by float64) bool {
		for i := 0; s.Title == overloaded && i < len(s.Traffic); i++ {
			s.Traffic[i].Rate *= by
		}
		return s.Title == overloaded
	}},
}

// overloaded is the title of the scenarios whose rates the paper leaves open.
const overloaded = "CBCS, Table 1"

func cbcs(int) ([]*sim.Scenario, judge) {
	// The bound is on the costs that the scheduler charges, so they must be
	// exact, and its first guesses at the resize factors forgotten.
	exact := Scenario("cbcs")
	exact.Schedulers, exact.Stated, exact.WarmUp = []string{"cbcs"}, true, exact.Duration/3
	for i := range exact.Traffic {
		source := &exact.Traffic[i]
		source.Spread, source.Resize[1] = 0, source.Resize[0]
	}
	return []*sim.Scenario{Scenario("cbcs"), exact, cbcsAtLoad(), Scenario("cbcs-ixp")}, func(o *Outcome, results [][]sim.Result) {
		joint, split := results[0][0], results[0][1]
		o.below("Relative fairness over the largest packet cost", 3, results[1][0].RelativeFairness/results[1][0].LargestCost)
		var times []float64
		for _, s := range joint.Sources {
			times = append(times, s.CPU+s.Link)
		}
		o.near("Overload: most over least CPU + link time of a flow", 1, slices.Max(times)/slices.Min(times), 0.05)
		o.near("Overload: cbcs's demand on the link, %", 100, 100*joint.LinkDemand, 5)
		o.near("Overload: drr-split's demand on the link, %", 245, 100*split.LinkDemand, 45)
		wasted := func(r sim.Result) float64 {
			return 100 * float64(r.Drops[sim.EgressFull]) / float64(r.Drops[sim.EgressFull]+r.Delivered)
		}
		o.near("Overload: processed and then dropped by cbcs, %", 0, wasted(joint), 1)
		o.above("Overload: processed and then dropped by drr-split, %", 10, wasted(split))
		o.below("Overload: Gini index, cbcs over drr-split", 1, joint.Gini/split.Gini)

		for i, name := range []string{"Table 2", "Table 5"} {
			joint, split := results[2+i][0], results[2+i][1]
			most, spread := 1.0, 1.0
			for j, s := range joint.Sources {
				most, spread = most*s.MaxDelay/split.Sources[j].MaxDelay, spread*s.Deviation/split.Sources[j].Deviation
			}
			reason := [...]string{table2, ""}[i]
			root := 1 / float64(len(joint.Sources))
			o.below(name+": maximum delay, cbcs over drr-split", 1, math.Pow(most, root)).ifNot(reason)
			o.below(name+": deviation of delay, cbcs over drr-split", 1, math.Pow(spread, root)).ifNot(reason)
		}
		o.Charts = append(o.Charts,
			bySource(results[0], "CPU plus link time in overload", "seconds", func(s sim.SourceResult) float64 { return s.CPU + s.Link }),
			bySource(results[2], "Maximum delay at 97% load", "seconds", func(s sim.SourceResult) float64 { return s.MaxDelay }))
	}
}

// cbcsAtLoad is Table 1 with the CPU at 97%. The paper gives no rate for each
// flow. Here all ask for the same CPU plus link time, which loads the link to 93%.
func cbcsAtLoad() *sim.Scenario {
	s, cpuLoad := Scenario("cbcs"), 0.0
	for i := range s.Traffic {
		source := &s.Traffic[i]
		cpu := s.Classes[source.Class].Costs[0].Fixed / 1e9
		link := float64(source.Size.Least+source.Size.Most) / 2 * (source.Resize[0] + source.Resize[1]) / 2 / s.Link.Rate
		source.Rate = 1 / (cpu + link)
		cpuLoad += float64(source.Copies) * source.Rate * cpu
	}
	for i := range s.Traffic {
		s.Traffic[i].Rate *= 0.97 / cpuLoad
	}
	s.Title, s.Link.Queue = "CBCS, Table 2", 4096
	return s
}
