package papers

import (
	"fmt"
	"slices"

	"braid/internal/base/units"
	"braid/internal/offline/report"
	"braid/internal/offline/sim"
	"braid/reorder"
)

// auto runs with default settings and in flow order, and is told no costs. The
// paper's scheduler runs as in its own experiments.
func auto() ([]*sim.Scenario, func(*Outcome, [][]sim.Result)) {
	throughput := func(r sim.Result) float64 { return r.Throughput }
	evenness := func(r sim.Result) float64 { return 1 - r.Gini }
	type ground struct {
		name, rival string
		scenario    *sim.Scenario
		metric      func(sim.Result) float64
	}
	equal, unequal := Scenario("orr"), Scenario("orr")
	unequal.Classes[0].Costs = []units.Cost{{PerByte: 4000}, {PerByte: 6000}, {PerByte: 8000}, {PerByte: 10000}}
	grounds := []ground{
		{"ORR, equal workers: throughput", "porr", equal, throughput},
		{"ORR, unequal workers: throughput", "porr", unequal, throughput},
		{"ORR, reservations: evenness (1 − Gini)", "porr", Scenario("orr-reservations"), evenness},
		{"HRW, 26 links: packets delivered", "hrw", Scenario("hrw"), throughput},
		{"HRW, biased: packets delivered", "hrw", Scenario("hrw-biased"), throughput},
		{"CBCS, overload: evenness (1 − Gini)", "cbcs", Scenario("cbcs"), evenness},
		{"CBCS, overload: throughput", "cbcs", Scenario("cbcs"), throughput},
		{"LP-M: throughput", "lp-m", Scenario("lp-m"), throughput},
	}
	for _, p := range bursts {
		s := Scenario("pte")
		s.Traffic[0].SameFlow, s.Workers.Counts = p, []int{20}
		grounds = append(grounds, ground{fmt.Sprintf("PTE, bursts %.2f: utilisation", p), "pte", s, func(r sim.Result) float64 { return r.Utilisation }})
	}
	var scenarios []*sim.Scenario
	for _, g := range grounds {
		own := *g.scenario
		g.scenario.Schedulers, own.Schedulers, own.Order = []string{g.rival}, []string{"auto"}, reorder.Flow
		scenarios = append(scenarios, g.scenario, &own)
	}
	return scenarios, func(o *Outcome, results [][]sim.Result) {
		var reordered uint64
		for i, g := range grounds {
			var ratios []float64
			for j, own := range results[2*i+1] {
				ratios, reordered = append(ratios, g.metric(own)/g.metric(results[2*i][j])), reordered+own.Reordered
			}
			o.above(fmt.Sprintf("%s over %s's", g.name, g.rival), 0.95, slices.Min(ratios))
		}
		o.near("Packets reordered in all of these", 0, float64(reordered), 0)
		o.Charts = []report.Chart{sim.Compare(append(results[0], results[1]...), "Throughput on the ORR paper's machine", "kB/s", func(r sim.Result) float64 { return r.Throughput / 1e3 })}
	}
}
