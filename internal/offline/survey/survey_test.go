package survey

import (
	"math"
	"testing"

	"braid/internal/lab/labtest"
	"braid/internal/offline/sim"
)

func TestEverySeedGivesItsOwnValidScenario(t *testing.T) {
	seen, overloaded := map[string]bool{}, 0
	for seed := range 500 {
		c := Generate(seed)
		if _, err := c.load(); err != nil || c != Generate(seed) || seen[c.YAML] {
			t.Fatalf("seed %d is invalid, unstable or a repeat: %v\n%s", seed, err, c.YAML)
		}
		if seen[c.YAML] = true; c.Load > 1 {
			overloaded++
		}
	}
	if overloaded < 200 || overloaded > 300 {
		t.Errorf("%d of 500 scenarios are overloaded", overloaded)
	}
}

// With equal workers, the load is the part of their time that they work, but for
// what moving flows between them costs.
func TestTheLoadIsTheWorkersUtilisation(t *testing.T) {
	for seed, tried := 0, 0; tried < 5; seed++ {
		c := Generate(seed)
		s, err := c.load()
		labtest.Check(t, err)
		if c.Load > 1 || len(s.Traffic[0].Costs) > 1 || s.Workers.Speeds[0] != 1 || s.Traffic[0].Costs[0].Fixed < 2000 {
			continue
		}
		s.Schedulers, tried = []string{"snm"}, tried+1
		results, err := sim.Run(t.Context(), nil, s)
		labtest.Check(t, err)
		if got := results[0][0].Utilisation; math.Abs(got/c.Load-1) > 0.1 {
			t.Errorf("seed %d: a load of %.2f keeps the workers %.2f busy", seed, c.Load, got)
		}
	}
}

func TestTheDelayCriterion(t *testing.T) {
	result := func(name string, p99 float64, delivered, dropped uint64) sim.Result {
		return sim.Result{Scheduler: name, Traffic: sim.Traffic{P99: p99 * 1e-6, Offered: 1000, Delivered: delivered, Dropped: dropped}}
	}
	rivals := []sim.Result{result("drops", 1, 999, 1), result("hoards", 1, 900, 0), result("slow", 50, 1000, 0), result("best", 10, 1000, 0)}
	for _, c := range []struct {
		own   sim.Result
		holds bool
	}{{result("auto", 16.9, 1000, 0), true}, {result("auto", 17.1, 1000, 0), false}, {result("auto", 1, 999, 1), false}} {
		if got := delay(c.own, rivals); got.Holds != c.holds || got.Rival != "best" {
			t.Errorf("%+v for %+v", got, c.own.Traffic)
		}
	}
}

func TestTheCriteriaInOverload(t *testing.T) {
	s := &sim.Scenario{Classes: make([]sim.Class, 2), Traffic: []sim.Source{{Class: 0}, {Class: 1}}}
	result := func(name string, pps, gini, firstShare float64) sim.Result {
		return sim.Result{Scheduler: name, Traffic: sim.Traffic{PPS: pps}, Gini: gini, Sources: []sim.SourceResult{
			{CPU: firstShare, Traffic: sim.Traffic{PPS: pps * firstShare}}, {CPU: 1 - firstShare},
		}}
	}
	rivals := []sim.Result{result("starves flows", 200, 0.3, 0.5), result("starves a class", 200, 0.1, 0.8), result("cbcs", 100, 0.205, 0.5)}
	for pps, holds := range map[float64]bool{96: true, 94: false} {
		if got := throughput(s, result("auto", pps, 0.2, 0.5), rivals); got.Holds != holds || got.Rival != "cbcs" {
			t.Errorf("%+v", got)
		}
	}
	for pps, holds := range map[float64]bool{91: true, 89: false} {
		if got := cheap(s, 0, result("auto", pps, 0.2, 0.5), rivals[2]); got.Holds != holds || got.Note != "" {
			t.Errorf("%+v", got)
		}
	}
	if got := cheap(s, 0, result("auto", 200, 0.2, 0.5), rivals[1]); got.Holds || got.Note == "" {
		t.Errorf("a loss to the class's weight must count, and be noted: %+v", got)
	}
}

func TestAClassIsDueAnEqualPartOfWhatOthersLeave(t *testing.T) {
	needs := []float64{2, 0.1, 0.35, 0.25}
	for class, want := range []float64{0.325, 0.1, 0.325, 0.25} {
		if got := due(needs, class); math.Abs(got-want) > 1e-9 {
			t.Errorf("class %d is due %v, not %v", class, got, want)
		}
	}
}

// In this scenario cbcs gives the cheap flows' class far more than its share.
func TestMatchedWeightsGiveAClassWhatItIsDue(t *testing.T) {
	c := Generate(4031)
	s, err := c.load()
	labtest.Check(t, err)
	r, err := c.matchedCBCS(t.Context(), *s)
	labtest.Check(t, err)
	if share := classShare(s, r, s.Traffic[c.cheap].Class); share < c.due || share > 1.1*c.due {
		t.Errorf("the class is due %.2f, and has %.2f", c.due, share)
	}
	verdicts, err := Judge(t.Context(), nil, c.Seed, 1)
	if labtest.Check(t, err); verdicts[0].Holds || !verdicts[0].HoldsMatched {
		t.Errorf("only the second count may gain by it: %+v", verdicts[0])
	}
}
