package papers

import (
	"math"
	"slices"

	"braid/internal/offline/sim"
	"braid/reorder"
)

// bursts are the paper's probabilities that a packet is of the same flow as the one before.
var bursts = []float64{0, 0.25, 0.5, 0.75, 1}

var pteOpen = []parameter{
	{"flows", func(s *sim.Scenario, by float64) bool {
		return s.Traffic[0].Flows > 1 && multiply(&s.Traffic[0].Flows, by)
	}},
	{"packets waiting", func(s *sim.Scenario, by float64) bool { return multiply(&s.Traffic[0].Backlog, by) }},
}

func pte(seed int) ([]*sim.Scenario, judge) {
	alone := func(errorRate float64, order reorder.Mode) func(*sim.Scenario) {
		return func(s *sim.Scenario) {
			s.Schedulers, s.Workers.Counts, s.Order = []string{"pte"}, []int{20}, order
			s.Traffic[0].ErrorRate, s.Traffic[0].ErrorSize = errorRate, 0.1
		}
	}
	var scenarios []*sim.Scenario
	for _, vary := range []func(*sim.Scenario){func(*sim.Scenario) {}, alone(0, reorder.Off), alone(0.1, reorder.Flow), alone(0.5, reorder.Flow)} {
		for _, p := range bursts {
			s := Scenario("pte")
			if s.Traffic[0].SameFlow = p; seed > 1 {
				s.Workers.Counts = []int{2, 20} // the others are for the charts
			}
			vary(s)
			scenarios = append(scenarios, s)
		}
	}
	own := Scenario("orr")
	own.Schedulers, own.Workers.Counts, own.Traffic[0].Size.Least = []string{"porr"}, []int{20}, 50
	return append(scenarios, own), func(o *Outcome, all [][]sim.Result) {
		var means [][]sim.Result
		for group := range slices.Chunk(all[:len(scenarios)], len(bursts)) {
			means = append(means, average(group))
		}
		results, exact, worst := means[0], of(means[0], "pte", 20), means[3][0]
		o.near("Exact estimates, order off: packets reordered", 0, float64(means[1][0].Reordered), 0)
		busy := func(r sim.Result) float64 { return 100 * r.Utilisation }
		o.near("20 workers: utilisation of pte, %", 80, busy(exact), 5)
		o.near("20 workers: utilisation of flowhash, %", 60, busy(of(results, "flowhash", 20)), 10)
		o.near("20 workers: utilisation of porr, %", 32, busy(of(results, "porr", 20)), 10).ifNot(
			"On the machine that the other schedulers get, passing packets on takes no time, and porr keeps the workers much busier. " +
				"The paper's figure appears when porr alone runs on the ORR paper's machine, whose dispatcher can feed only eight workers.")
		o.near("20 workers: the same on the ORR paper's machine, %", 32, busy(all[len(scenarios)][0]), 10)
		o.near("snm: utilisation of 20 workers over that of 2", 1, busy(of(results, "snm", 20))/busy(of(results, "snm", 2)), 0.02)
		for _, other := range []string{"snm", "porr"} {
			o.below("Buffering, pte with 50% errors over "+other, 0.5, worst.Occupancy/of(results, other, 20).Occupancy)
		}
		change := func(value func(sim.Result) float64) float64 {
			return 100 * max(math.Abs(value(means[2][0])/value(exact)-1), math.Abs(value(worst)/value(exact)-1))
		}
		o.near("Errors on 10 to 50% of packets: change in rate, %", 0, change(func(r sim.Result) float64 { return r.PPS }), 5)
		o.near("Errors on 10 to 50% of packets: change in utilisation, %", 0, change(busy), 5)
		o.Charts = append(o.Charts, sim.Compare(results, "Utilisation, mean of five burst probabilities", "%", busy),
			sim.Compare(results, "Output buffer", "packets", func(r sim.Result) float64 { return r.Occupancy }))
	}
}

// average takes the mean over scenarios of the figures that the claims use.
func average(group [][]sim.Result) []sim.Result {
	means, n := make([]sim.Result, len(group[0])), float64(len(group))
	for _, results := range group {
		for i, r := range results {
			m := &means[i]
			m.Scheduler, m.Workers, m.Reordered = r.Scheduler, r.Workers, m.Reordered+r.Reordered
			m.Utilisation, m.Occupancy, m.PPS = m.Utilisation+r.Utilisation/n, m.Occupancy+r.Occupancy/n, m.PPS+r.PPS/n
		}
	}
	return means
}
