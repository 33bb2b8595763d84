package papers

import (
	"fmt"
	"math"

	"braid/internal/base/units"
	"braid/internal/offline/sim"
)

// Comparison is one metric of auto and of a paper's scheduler, on that paper's ground.
type Comparison struct {
	Ground string `json:"ground"`
	Metric string `json:"metric"`
	Rival  string `json:"rival"`
	Own    Spread `json:"auto"`
	Other  Spread `json:"other"`
	// Verdict is "wins", "ties" or "loses", for auto and by the medians.
	Verdict string `json:"verdict"`
}

// A metric is a figure of a result. Two values tie if they differ by less than
// tie of the larger, or by less than the metric's noise.
type metric struct {
	name       string
	value      func(sim.Result) float64
	format     func(float64) string
	noise      float64
	moreIsGood bool
}

const tie = 0.02

func percent(v float64) string { return fmt.Sprintf("%.3g%%", math.Round(1e4*v)/100) }

var metrics = []metric{
	{"throughput", func(r sim.Result) float64 { return r.Throughput }, func(v float64) string { return units.SI(8*v, "bit/s") }, 0, true},
	{"dropped", func(r sim.Result) float64 { return r.DropRatio }, percent, 0.001, false},
	{"p99 delay", func(r sim.Result) float64 { return r.P99 }, func(v float64) string { return units.Time(v * 1e9) }, 0, false},
	{"Gini index", func(r sim.Result) float64 { return r.Gini }, func(v float64) string { return fmt.Sprintf("%.3f", v) }, 0.005, false},
	{"reordered before the transmitter", func(r sim.Result) float64 { return r.Overtaken }, percent, 0.001, false},
	{"flows remapped", func(r sim.Result) float64 { return r.Remapped }, percent, 0.001, false},
}

// compare adds a comparison for every metric.
func (o *Outcome) compare(ground string, own, other sim.Result) {
	for _, m := range metrics {
		o.Comparisons = append(o.Comparisons, Comparison{
			Ground: ground, Metric: m.name, Rival: other.Scheduler, Own: Spread{Measured: m.value(own)}, Other: Spread{Measured: m.value(other)},
		})
	}
}

// comparisonOf sums up the i-th comparison of outcomes that have one seed each.
func comparisonOf(outcomes []Outcome, i int) Comparison {
	var own, other []float64
	for _, o := range outcomes {
		own, other = append(own, o.Comparisons[i].Own.Measured), append(other, o.Comparisons[i].Other.Measured)
	}
	c := outcomes[0].Comparisons[i]
	c.Own, c.Other = spreadOf(own), spreadOf(other)
	c.Verdict = metrics[i%len(metrics)].verdict(c.Own.Measured, c.Other.Measured)
	return c
}

func (m metric) verdict(own, other float64) string {
	switch {
	case math.Abs(own-other) <= max(tie*max(own, other), m.noise):
		return "ties"
	case own > other == m.moreIsGood:
		return "wins"
	}
	return "loses"
}
