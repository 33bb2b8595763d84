package papers

import (
	"context"
	"runtime"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"braid/internal/offline/report"
	"braid/internal/offline/sim"
)

// Seeds is how many seeds a claim is tested on, unless the user says otherwise.
const Seeds = 20

// factors are applied to each open parameter, on one seed in variedEvery.
var factors = []float64{0.5, 2}

const variedEvery = 4

// Outcome is what a paper's experiments showed. Its charts are of the first seed.
type Outcome struct {
	Paper
	Claims      []Claim
	Comparisons []Comparison
	Charts      []report.Chart
}

// Run runs the papers' experiments with the seeds from 1 to seeds.
func Run(ctx context.Context, progress sim.Progress, papers []Paper, seeds int) ([]Outcome, error) {
	var outcomes []Outcome
	for i, p := range papers {
		o, err := p.run(ctx, seeds, func(done float64) {
			if progress != nil {
				progress((float64(i) + done) / float64(len(papers)))
			}
		})
		if err != nil {
			return nil, err
		}
		outcomes = append(outcomes, o)
	}
	return outcomes, nil
}

func (p Paper) run(ctx context.Context, seeds int, progress sim.Progress) (Outcome, error) {
	// The first row is the paper's own setting, and the others are its variants.
	outcomes, varied := [][]Outcome{make([]Outcome, seeds)}, seeds/variedEvery
	for range len(p.open) * len(factors) {
		outcomes = append(outcomes, make([]Outcome, varied))
	}
	var mu sync.Mutex
	done, trials := 0, seeds+varied*(len(outcomes)-1)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(max(2, runtime.GOMAXPROCS(0)/4)) // each seed has several runs at once
	for i := range seeds {
		group.Go(func() (err error) {
			var usual [][]sim.Result
			for v, row := range outcomes {
				if i >= len(row) {
					break
				}
				if v == 0 {
					row[i], usual, err = p.try(ctx, i+1, nil, nil)
				} else {
					open, factor := p.variant(v)
					row[i], _, err = p.try(ctx, i+1, usual, func(s *sim.Scenario) bool { return open.scale(s, factor) })
				}
				if err != nil {
					return err
				}
				mu.Lock()
				done++
				progress(float64(done) / float64(trials))
				mu.Unlock()
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return Outcome{}, err
	}
	return p.sumUp(outcomes), nil
}

// variant returns what the v-th row of outcomes varies, counting from 1.
func (p Paper) variant(v int) (parameter, float64) {
	return p.open[(v-1)/len(factors)], factors[(v-1)%len(factors)]
}

// try runs the experiments with one seed. If there is a vary, the scenarios that it
// leaves alone keep their usual results.
func (p Paper) try(ctx context.Context, seed int, usual [][]sim.Result, vary func(*sim.Scenario) bool) (Outcome, [][]sim.Result, error) {
	scenarios, judge := p.experiments(seed)
	var needed []*sim.Scenario
	for _, s := range scenarios {
		if s.Seed = seed; vary == nil || vary(s) {
			needed = append(needed, s)
		}
	}
	fresh, err := sim.Run(ctx, nil, needed...)
	if err != nil {
		return Outcome{}, nil, err
	}
	results := make([][]sim.Result, len(scenarios))
	copy(results, usual)
	for i, s := range needed {
		results[slices.Index(scenarios, s)] = fresh[i]
	}
	o := Outcome{Paper: p}
	judge(&o, results)
	return o, results, nil
}

func (p Paper) sumUp(outcomes [][]Outcome) Outcome {
	usual := outcomes[0]
	sum := Outcome{Paper: p, Charts: usual[0].Charts}
	for i, c := range usual[0].Claims {
		if c.Finding = findingOf(usual, i); c.Holds {
			c.Reason = ""
		}
		for first := 1; first < len(outcomes); first += len(factors) {
			rows := outcomes[first : first+len(factors)]
			moves := slices.ContainsFunc(rows, func(row []Outcome) bool {
				return len(row) > 0 && findingOf(row, i) != findingOf(usual[:len(row)], i)
			})
			for j := 0; moves && j < len(rows); j++ {
				open, factor := p.variant(first + j)
				c.Variants = append(c.Variants, Variant{Parameter: open.name, Factor: factor, Finding: findingOf(rows[j], i)})
			}
		}
		sum.Claims = append(sum.Claims, c)
	}
	for i := range usual[0].Comparisons {
		sum.Comparisons = append(sum.Comparisons, comparisonOf(usual, i))
	}
	return sum
}
