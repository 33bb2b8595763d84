package papers

import (
	"fmt"
	"slices"
	"time"

	"braid/internal/offline/report"
	"braid/internal/offline/sim"
	"braid/reorder"
)

// A ground is a paper's machine and traffic, with the figures that the paper is about.
type ground struct {
	name, rival string
	scenario    *sim.Scenario
	aims        []aim
}

type aim struct {
	name   string
	value  func(sim.Result) float64
	reason string
}

// comparedWorkers is where a ground with several numbers of workers is compared in
// full. The ORR paper's machine saturates there.
const comparedWorkers = 8

func grounds() []ground {
	bytes := func(r sim.Result) float64 { return r.Throughput }
	throughput, delivered := aim{name: "throughput", value: bytes}, aim{name: "packets delivered", value: bytes}
	evenness := aim{name: "evenness (1 − Gini)", value: func(r sim.Result) float64 { return 1 - r.Gini }}
	// A user seldom writes a class for each kind of flow.
	oneClass := Scenario("cbcs")
	for i := range oneClass.Traffic {
		source := &oneClass.Traffic[i]
		source.Class, source.Costs = 0, oneClass.Classes[source.Class].Costs
	}
	oneClass.Classes = oneClass.Classes[:1]
	// The bias falls as it has risen, so the first half shows every share of it.
	biased := Scenario("hrw-biased")
	biased.Duration /= 2
	all := []ground{
		{"ORR, equal workers", "porr", Scenario("orr"), []aim{throughput}},
		{"ORR, unequal workers", "porr", orrUnequal(), []aim{throughput}},
		{"ORR, reservations", "porr", Scenario("orr-reservations"), []aim{evenness}},
		{"HRW, 26 links", "hrw", Scenario("hrw"), []aim{delivered}},
		{"HRW, biased", "hrw", biased, []aim{delivered}},
		{"CBCS, overload", "cbcs", Scenario("cbcs"), []aim{evenness, throughput}},
		{"CBCS, one class", "cbcs", oneClass, []aim{evenness}},
		{"LP-M", "lp-m", Scenario("lp-m"), []aim{throughput}},
	}
	for _, p := range bursts {
		s := Scenario("pte")
		s.Traffic[0].SameFlow, s.Workers.Counts = p, []int{20}
		busy := aim{name: "utilisation", value: func(r sim.Result) float64 { return r.Utilisation }}
		all = append(all, ground{fmt.Sprintf("PTE, bursts %.2f", p), "pte", s, []aim{busy}})
	}
	return all
}

// auto and the paper's scheduler both run as the router would run them: in flow
// order, with costs that they must measure, and paying for drops and moved flows.
func auto(int) ([]*sim.Scenario, judge) {
	all := grounds()
	var scenarios []*sim.Scenario
	for _, g := range all {
		s := g.scenario
		s.Schedulers, s.Order, s.Stated = []string{"auto", g.rival}, reorder.Flow, false
		s.DropCost.Fixed, s.MoveCost.Fixed = sim.DropCost, sim.MoveCost
		if s.Workers.Exclusive {
			// Packets take milliseconds here, and what was sent before the first of them
			// was measured takes seconds to leave.
			s.WarmUp, s.Duration = s.WarmUp+3*time.Second, s.Duration+3*time.Second
		}
		scenarios = append(scenarios, s)
	}
	return scenarios, func(o *Outcome, results [][]sim.Result) {
		var reordered uint64
		for i, g := range all {
			for _, a := range g.aims {
				var ratios []float64
				for pair := range slices.Chunk(results[i], 2) {
					ratios = append(ratios, a.value(pair[0])/a.value(pair[1]))
				}
				o.above(fmt.Sprintf("%s: %s over %s's", g.name, a.name, g.rival), 0.95, slices.Min(ratios)).ifNot(a.reason)
			}
			for pair := range slices.Chunk(results[i], 2) {
				if reordered += pair[0].Reordered; len(results[i]) == 2 || pair[0].Workers == comparedWorkers {
					o.compare(g.name, pair[0], pair[1])
				}
			}
		}
		o.near("Packets reordered in all of these", 0, float64(reordered), 0)
		o.Charts = []report.Chart{sim.Compare(results[0], "Throughput on the ORR paper's machine", "kB/s", func(r sim.Result) float64 { return r.Throughput / 1e3 })}
	}
}
