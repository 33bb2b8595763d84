package scheduler

import (
	"errors"
	"math"
	"slices"
	"strconv"
	"sync/atomic"

	"braid/internal/base/plan"
)

// lpDrift is the change in a rate that is worth a fresh solution.
const lpDrift = 0.1

// lpPlanner solves LP-M's program off the packet path. state says who owns the
// other fields: Plan while a solution is wanted, and otherwise the dispatcher.
type lpPlanner struct {
	state    atomic.Uint32
	cfg      Config
	weights  []float64
	active   classSet
	rates    [][]float64 // by class, then worker
	matrices []weightMatrix

	fractions  [][]*Gauge
	infeasible Gauge
}

const (
	lpIdle = iota
	lpWanted
	lpSolved
)

func newLPPlanner(cfg Config, shares []float64) *lpPlanner {
	p := &lpPlanner{cfg: cfg, weights: shares, matrices: make([]weightMatrix, cfg.Workers), infeasible: Gauge{
		Name: "lp_floors_infeasible", Help: "Whether the workers are too slow for the floors.",
	}}
	for _, class := range cfg.Classes {
		var row []*Gauge
		for w := range cfg.Workers {
			row = append(row, &Gauge{Name: "lp_share_ratio", Help: "The planned part of a worker's time for a class.", Labels: []string{"class", class.Name, "worker", strconv.Itoa(w)}})
		}
		p.fractions, p.rates = append(p.fractions, row), append(p.rates, make([]float64, cfg.Workers))
	}
	return p
}

// Gauges implements Reporter.
func (p *lpPlanner) Gauges() []*Gauge { return append(slices.Concat(p.fractions...), &p.infeasible) }

// request asks for a solution, unless the last one still fits.
func (p *lpPlanner) request(active classSet, rate func(class, w int) float64) {
	if p.state.Load() != lpIdle {
		return
	}
	changed := active != p.active
	for c, row := range p.rates {
		for w, old := range row {
			changed = changed || active&(1<<c) != 0 && math.Abs(rate(c, w)-old) > lpDrift*old
		}
	}
	if !changed {
		return
	}
	for c, row := range p.rates {
		for w := range row {
			row[w] = rate(c, w)
		}
	}
	p.active = active
	p.state.Store(lpWanted)
}

// adopt gives the workers the new solution, if there is one.
func (p *lpPlanner) adopt(workers []smoothed) {
	if p.state.Load() == lpSolved {
		for w := range workers {
			workers[w].matrix = p.matrices[w]
		}
		p.state.Store(lpIdle)
	}
}

// Plan implements Planner. If there is no solution the old one stays.
func (p *lpPlanner) Plan() {
	if p.state.Load() != lpWanted {
		return
	}
	defer p.state.Store(lpSolved)
	rates, weights, floors := make([][]float64, len(p.rates)), make([]float64, len(p.rates)), make([]float64, len(p.rates))
	for c, class := range p.cfg.Classes {
		for _, rate := range p.rates[c] {
			if !p.cfg.Stated {
				// Steps of 3% let workers that are alike be solved for as one.
				rate = math.Exp2(math.Round(math.Log2(rate)*24) / 24)
			}
			rates[c] = append(rates[c], rate)
		}
		if p.active&(1<<c) != 0 {
			weights[c], floors[c] = p.weights[c], class.Floor/1e9
		}
	}
	solution, err := plan.SolveLP(rates, weights, floors)
	if p.infeasible.Set(0); errors.As(err, new(plan.InfeasibleError)) {
		p.infeasible.Set(1)
		solution, err = plan.SolveLP(rates, floors, nil)
	}
	if err == nil {
		p.weigh(solution)
	}
}

// weigh turns the solution into each worker's weights, X • R.
func (p *lpPlanner) weigh(solution plan.LP) {
	for w := range p.matrices {
		column := make([]float64, len(p.rates))
		for c, row := range p.rates {
			x := solution.Fractions[c][w]
			p.fractions[c][w].Set(x)
			switch {
			case solution.ClassRates[c] == 0 && row[w] == slices.Max(row):
				x = p.weights[c] // so that a class that returns is served at once
			case !p.cfg.Stated:
				x = max(x, 1.0/256) // a rate is only measured where the class runs
			}
			column[c] = x * row[w]
		}
		p.matrices[w] = newWeightMatrix(column)
	}
}
