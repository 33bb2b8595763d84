package papers

import (
	"math"
	"math/rand/v2"
	"time"

	"braid/internal/base/plan"
	"braid/internal/offline/report"
	"braid/internal/offline/sim"
)

var hrwOpen = []parameter{
	{"share of biased traffic", func(s *sim.Scenario, by float64) bool { return multiply(&s.Traffic[0].Bias.Peak, by) }},
	{"period of the bias", func(s *sim.Scenario, by float64) bool { return multiply(&s.Traffic[0].Bias.Period, by) }},
	{"queue size", func(s *sim.Scenario, by float64) bool { return multiply(&s.QueueLimit, by) }},
}

func hrw(seed int) ([]*sim.Scenario, judge) {
	shared, biased, unshared := Scenario("hrw"), Scenario("hrw-biased"), Scenario("hrw")
	unshared.Schedulers, unshared.Traffic[0].Keys = []string{"flowhash"}, sim.LinkKeys
	unshared.Traffic[0].Flows, unshared.Traffic[0].FlowLength = 1, 0 // which flow makes no difference there
	scenarios := []*sim.Scenario{shared, biased, unshared}
	for _, s := range scenarios {
		s.Samples = int(s.Duration / s.Tuning.Interval)
	}
	return scenarios, func(o *Outcome, results [][]sim.Result) {
		hrwMapping(o, seed)
		excess := func(s *sim.Scenario, r sim.Result) float64 { return 100 * (r.DropRatio - floorRatio(s, r)) }
		o.near("26 links: hrw's drops above the floor, % of packets", 0, excess(shared, results[0][0]), 1)
		o.near("26 links: hrw-static's drops above the floor, %", 0, excess(shared, results[0][1]), 1)
		o.above("26 links: drops above the floor without sharing, %", 5, excess(unshared, results[2][0]))
		o.near("Biased: hrw's drops above the floor, %", 0, excess(biased, results[1][0]), 1)
		o.above("Biased: hrw-static's drops above the floor, %", 5, excess(biased, results[1][1]))
		o.near("Biased: persistent flows remapped, %", 0.29, 100*results[1][0].Remapped, 0.15).ifNot(
			"Flows move only while the bias changes, and the paper does not say how fast its bias changed. " +
				"The scenario assumes a swell to half of the traffic and back in 600 ms, which moves fewer.")
		results[2][0].Scheduler = "no sharing"
		o.Charts = []report.Chart{
			dropChart("Drops, 26 links on 16 workers", shared, append(results[0], results[2]...)),
			dropChart("Drops, traffic biased to one worker", biased, results[1]),
		}
	}
}

// floor is max(0, λ − μ): the packets of one interval that no scheduler could serve.
func floor(s *sim.Scenario, r sim.Result, sample sim.Sample) float64 {
	return max(float64(sample.Offered)-float64(r.Workers)*float64(s.Tuning.Interval)/s.Classes[0].Costs[0].Fixed, 0)
}

func floorRatio(s *sim.Scenario, r sim.Result) (sum float64) {
	for _, sample := range r.Timeline {
		if sample.At > s.WarmUp {
			sum += floor(s, r, sample)
		}
	}
	return sum / float64(r.Offered)
}

func dropChart(title string, s *sim.Scenario, results []sim.Result) report.Chart {
	const step = 10 * time.Millisecond
	chart := report.Chart{Title: title, X: "ms", Y: "% of packets"}
	add := func(name string, r sim.Result, lost func(sim.Sample) float64) {
		var sum, offered float64
		for _, sample := range r.Timeline {
			if sum, offered = sum+lost(sample), offered+float64(sample.Offered); sample.At.Round(time.Millisecond)%step == 0 {
				chart.Add(name, sample.At.Seconds()*1e3, 100*sum/offered)
				sum, offered = 0, 0
			}
		}
	}
	for _, r := range results {
		add(r.Scheduler, r, func(sample sim.Sample) float64 { return float64(sample.Dropped) })
	}
	add("floor", results[0], func(sample sim.Sample) float64 { return floor(s, results[0], sample) })
	return chart
}

func hrwMapping(o *Outcome, seed int) {
	const workers, keys = 16, 200_000
	before, scaled, removed := plan.NewHRW(workers, true), plan.NewHRW(workers, true), plan.NewHRW(workers, true)
	for w := range 5 {
		scaled.Weights[w] = 0.9
	}
	removed.Weights[3] = 0
	var change [workers]float64
	var moved, strayed, least float64
	random := rand.New(rand.NewPCG(uint64(seed), 1))
	for range keys {
		key := random.Uint32()
		was, is := before.Pick(key), scaled.Pick(key)
		change[was]--
		if change[is]++; is != was {
			moved++
		}
		if was != 3 && removed.Pick(key) != was {
			strayed++
		}
	}
	for _, c := range change {
		least += math.Abs(c) / 2
	}
	o.near("Scaling some weights: keys moved over ½ Σ|p − p′|", 1, moved/least, 0)
	o.near("Removing a worker: other workers' keys that move", 0, strayed, 0)
}
