package sim

import "slices"

const (
	// followed is about how many flows the fairness figures rest on: the first
	// to appear, the same number from each source. The Gini index takes all of
	// them, and relative fairness, which compares pairs, the first paired.
	followed, paired = 1024, 32
)

// fairness measures how evenly flows get CPU plus link time, over their weights.
type fairness struct {
	weights []float64 // by class; the smallest is 1
	seen    []int     // by source
	flows   []account
	pairs   []int // the flows whose pairs are compared
	// lead[i][j] is the least that the i-th of those has been ahead of the j-th
	// since both became backlogged.
	lead   [paired][paired]float64
	widest float64

	gini    float64
	samples int
	sorted  []float64
}

type account struct {
	weight, granted, used float64
	waiting               int
	pair                  int // the place in pairs, or -1
}

func (f *fairness) init(s *Scenario) {
	for _, c := range s.Classes {
		f.weights = append(f.weights, c.Weight)
	}
	smallest := slices.Min(f.weights)
	for c := range f.weights {
		f.weights[c] /= smallest
	}
	f.seen = make([]int, len(s.Traffic))
}

func (f *fairness) arrive(it *item) {
	if seen := &f.seen[it.source.index]; it.seq == 0 && *seen < max(followed/len(f.seen), 1) {
		a := account{weight: f.weights[it.Class], pair: -1}
		if *seen < max(paired/len(f.seen), 1) && len(f.pairs) < paired {
			a.pair, f.pairs = len(f.pairs), append(f.pairs, len(f.flows))
		}
		*seen++
		f.flows = append(f.flows, a)
		it.flow.tracked = int32(len(f.flows))
	}
	if it.flow.tracked == 0 {
		return
	}
	a := &f.flows[it.flow.tracked-1]
	if a.waiting++; a.waiting == 1 && a.pair >= 0 {
		for j, other := range f.pairs {
			ahead := a.granted - f.flows[other].granted
			f.lead[a.pair][j], f.lead[j][a.pair] = ahead, -ahead
		}
	}
}

func (f *fairness) leave(fl *flow) {
	if fl.tracked != 0 {
		f.flows[fl.tracked-1].waiting--
	}
}

// grant counts a packet when it is dispatched.
func (f *fairness) grant(fl *flow, cost float64) {
	if fl.tracked == 0 || f.flows[fl.tracked-1].pair < 0 {
		return
	}
	a := &f.flows[fl.tracked-1]
	a.granted += cost / a.weight
	for j, i := range f.pairs {
		if other := &f.flows[i]; other.waiting > 0 && other != a {
			ahead := a.granted - other.granted
			f.widest = max(f.widest, ahead-f.lead[a.pair][j])
			f.lead[j][a.pair] = min(f.lead[j][a.pair], -ahead)
		}
	}
}

// use counts time that a packet has really taken.
func (f *fairness) use(fl *flow, cost float64) {
	if fl.tracked != 0 {
		a := &f.flows[fl.tracked-1]
		a.used += cost / a.weight
	}
}

// sample adds the Gini index at this moment: the area between the flows' Lorenz
// curve and that of equal service, over the area under the latter.
func (f *fairness) sample() {
	f.sorted = f.sorted[:0]
	total := 0.0
	for _, a := range f.flows {
		f.sorted, total = append(f.sorted, a.used), total+a.used
	}
	if total == 0 {
		return
	}
	slices.Sort(f.sorted)
	n, sum := float64(len(f.sorted)), 0.0
	for i, used := range f.sorted {
		sum += used
		f.gini += 2 * max(float64(i+1)/n-sum/total, 0) / n
	}
	f.samples++
}
