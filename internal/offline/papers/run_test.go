package papers

import (
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"braid/internal/lab/labtest"
	"braid/internal/offline/sim"
)

func TestClaimsAreSummedUpOverSeedsAndVariants(t *testing.T) {
	p := Paper{
		experiments: func(int) ([]*sim.Scenario, judge) {
			varied, fixed := Scenario("pte"), Scenario("pte")
			for i, s := range []*sim.Scenario{varied, fixed} {
				s.Duration, s.WarmUp, s.Schedulers, s.Workers.Counts = time.Millisecond, 0, []string{"rr"}, []int{4 - 3*i}
			}
			return []*sim.Scenario{varied, fixed}, func(o *Outcome, results [][]sim.Result) {
				o.below("for 18 seeds", 19, float64(fixed.Seed)).ifNot("unused")
				o.below("for 17 seeds", 18, float64(fixed.Seed)).ifNot("too high")
				o.above("workers", 4, float64(results[0][0].Workers+results[1][0].Workers))
			}
		},
		open: []parameter{{"count", func(s *sim.Scenario, by float64) bool {
			return s.Workers.Counts[0] > 1 && multiply(&s.Workers.Counts[0], by)
		}}},
	}
	outcomes, err := Run(t.Context(), nil, []Paper{p}, Seeds)
	labtest.Check(t, err)
	want := []Claim{
		{Name: "for 18 seeds", Paper: 19, Tolerance: "below", Finding: Finding{Spread{10.5, 1, 20}, 20, 18, true}},
		{Name: "for 17 seeds", Paper: 18, Tolerance: "below", Finding: Finding{Spread{10.5, 1, 20}, 20, 17, false}, Reason: "too high"},
		{Name: "workers", Paper: 4, Tolerance: "above", Finding: Finding{Spread{5, 5, 5}, 20, 20, true}, Variants: []Variant{
			{"count", 0.5, Finding{Spread{3, 3, 3}, 5, 0, false}}, {"count", 2, Finding{Spread{9, 9, 9}, 5, 5, true}},
		}},
	}
	if diff := cmp.Diff(want, outcomes[0].Claims); diff != "" {
		t.Error(diff)
	}
}

func TestALossIsShownAsALoss(t *testing.T) {
	var o Outcome
	own, other := sim.Result{Overtaken: 0.75, Remapped: 0.0001, Gini: 0.1}, sim.Result{Overtaken: 0.13, Gini: 0.3}
	own.Throughput, other.Throughput, own.P99, other.P99 = 90, 100, 1.01, 1
	o.compare("", own, other)
	var got []string
	for i := range o.Comparisons {
		got = append(got, comparisonOf([]Outcome{o}, i).Verdict)
	}
	if diff := cmp.Diff([]string{"loses", "ties", "ties", "wins", "loses", "ties"}, got); diff != "" {
		t.Error(diff)
	}
}
