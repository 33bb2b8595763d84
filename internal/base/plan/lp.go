package plan

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/optimize/convex/lp"
)

// LP is the linear program of Mohanty and Bhuyan, solved.
type LP struct {
	Throughput float64   `json:"throughput"`
	ClassRates []float64 `json:"class_rates"`
	// Fractions is X: the part of each worker's time, by class and then worker.
	Fractions [][]float64 `json:"fractions"`
}

// InfeasibleError says that the workers cannot serve all floors at once.
type InfeasibleError struct {
	// Fits is the part of the floors that they can serve.
	Fits float64
}

func (e InfeasibleError) Error() string {
	return fmt.Sprintf("the floors are infeasible: the workers can serve only %.1f%% of them; lower the floors or add workers", math.Floor(1000*e.Fits)/10)
}

// SolveLP gives each class its floor, and shares what is left in proportion to
// the weights, at the highest throughput: (1), (2) and (5). With nil floors that
// is the elastic program (3). rates has a row for each class and a column for
// each worker. A class with no weight and no floor gets nothing.
func SolveLP(rates [][]float64, weights, floors []float64) (LP, error) {
	if floors == nil {
		floors = make([]float64, len(rates))
	}
	if err := checkLP(rates, weights, floors); err != nil {
		return LP{}, err
	}
	p := newProgram(rates)
	if slices.Max(floors) > 0 {
		_, fits, err := p.solve(floors, make([]float64, len(floors)))
		if err != nil {
			return LP{}, err
		}
		if fits < 1-1e-6 {
			return LP{}, InfeasibleError{fits}
		}
		// Floors that use the last bit of capacity must not fail on rounding.
		floors = floats.ScaleTo(make([]float64, len(floors)), min(1, fits*(1-1e-8)), floors)
	}
	x, _, err := p.solve(weights, floors)
	if err != nil {
		return LP{}, err
	}
	solution := LP{Fractions: p.ungroup(x)}
	for c, row := range solution.Fractions {
		solution.ClassRates = append(solution.ClassRates, floats.Dot(row, rates[c]))
	}
	solution.Throughput = floats.Sum(solution.ClassRates)
	return solution, nil
}

func checkLP(rates [][]float64, weights, floors []float64) error {
	if len(weights) != len(rates) || len(floors) != len(rates) {
		return fmt.Errorf("the rate matrix has %d rows; give one weight, or one floor and one target, for each", len(rates))
	}
	if len(rates) == 0 || slices.Max(weights) <= 0 {
		return errors.New("no class has a weight or a target; make one positive")
	}
	for c, row := range rates {
		if len(row) != len(rates[0]) || len(row) == 0 {
			return fmt.Errorf("the rate matrix is ragged: row %d has %d rates and row 1 has %d; give one for each worker", c+1, len(row), len(rates[0]))
		}
		if slices.Max(row) <= 0 && weights[c]+floors[c] > 0 {
			return fmt.Errorf("class %d has rate 0 on every worker; give it a positive rate on one", c+1)
		}
	}
	return nil
}

// program treats workers that have the same rates as one, which keeps it small.
type program struct {
	rates  [][]float64
	groups [][]int
}

func newProgram(rates [][]float64) program {
	p := program{rates: rates}
	for w := range rates[0] {
		g := slices.IndexFunc(p.groups, func(group []int) bool {
			return !slices.ContainsFunc(rates, func(row []float64) bool { return row[w] != row[group[0]] })
		})
		if g < 0 {
			g, p.groups = len(p.groups), append(p.groups, nil)
		}
		p.groups[g] = append(p.groups[g], w)
	}
	return p
}

// solve finds the highest level at which each class gets floor + level × weight.
// x is in whole workers, by class and then group.
func (p program) solve(weights, floors []float64) (x [][]float64, level float64, err error) {
	// Rates often tie, and the simplex method can then fail. Rates that are off
	// in the seventh digit do not.
	noise := rand.New(rand.NewPCG(1, 1))
	for _, jitter := range []float64{0, 1e-9, 1e-8, 1e-7, 1e-6} {
		if x, level, err = p.simplex(weights, floors, func() float64 { return 1 + jitter*noise.Float64() }); err == nil {
			return x, level, nil
		}
	}
	return nil, 0, fmt.Errorf("the solver failed: %w; round the rates to fewer digits", err)
}

// The variables are x by class and group, the level, and a slack for each row.
// A class's row is in units of its best worker, so that all entries are near 1.
func (p program) simplex(weights, floors []float64, jitter func() float64) (x [][]float64, level float64, err error) {
	classes, groups := len(p.rates), len(p.groups)
	rows, levelAt := classes+groups, classes*groups
	a, b, objective := mat.NewDense(rows, levelAt+1+rows, nil), make([]float64, rows), make([]float64, levelAt+1+rows)
	best, unit := make([]float64, classes), 0.0
	for c, row := range p.rates {
		best[c] = max(slices.Max(row), math.SmallestNonzeroFloat64)
		unit += weights[c] / best[c]
	}
	for c, row := range p.rates {
		for g, group := range p.groups {
			a.Set(c, c*groups+g, -row[group[0]]/best[c]*jitter())
			a.Set(classes+g, c*groups+g, 1)
			b[classes+g] = float64(len(group))
		}
		a.Set(c, levelAt, weights[c]/best[c]/unit)
		b[c] = -floors[c]/best[c] + (jitter()-1)/1000
	}
	var basis []int
	for row := range rows {
		a.Set(row, levelAt+1+row, 1)
		basis = append(basis, levelAt+1+row)
	}
	if slices.Min(b) < 0 {
		basis = nil // the solver must find where to start
	}
	objective[levelAt] = -1
	defer func() {
		if cause := recover(); cause != nil { // as it does on some singular bases
			err = fmt.Errorf("%v", cause)
		}
	}()
	_, solution, err := lp.Simplex(objective, a, b, 1e-10, basis)
	if err != nil {
		return nil, 0, err
	}
	level = solution[levelAt] / unit
	for c := range classes {
		row, rate := solution[c*groups:][:groups], 0.0
		for g, group := range p.groups {
			row[g] = max(row[g], 0)
			rate += row[g] * p.rates[c][group[0]]
		}
		// A class that has workers to itself could get more than its share, and
		// one that needs next to no time is lost in the solver's tolerance.
		if due := floors[c] + level*weights[c]; rate > due {
			floats.Scale(due/rate, row)
		} else {
			fastest := slices.IndexFunc(p.groups, func(group []int) bool { return p.rates[c][group[0]] == slices.Max(p.rates[c]) })
			row[fastest] += (due - rate) / best[c]
		}
		x = append(x, row)
	}
	return x, level, nil
}

// ungroup fills each group's workers one after another, so that a class is on
// as few as it can be.
func (p program) ungroup(x [][]float64) (fractions [][]float64) {
	for range x {
		fractions = append(fractions, make([]float64, len(p.rates[0])))
	}
	for g, group := range p.groups {
		i, free := 0, 1.0
		for c := range x {
			left := x[c][g]
			for ; left > free+1e-9 && i+1 < len(group); i, free = i+1, 1 {
				if free > 1e-9 {
					fractions[c][group[i]], left = free, left-free
				}
			}
			fractions[c][group[i]], free = left, free-left
		}
	}
	return fractions
}
