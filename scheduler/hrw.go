package scheduler

import (
	"math"
	"slices"
	"strconv"
	"time"

	"braid/internal/base/plan"
	"braid/packet"
)

const (
	hrwFilter     = 3    // r in (7)
	hrwHysteresis = 0.01 // ε_h
	// Unless the config fixes the interval, it lasts until each worker has had
	// about hrwSample packets, within these bounds. Fewer would be noise.
	hrwSample               = 128
	hrwShortest, hrwLongest = time.Millisecond, 100 * time.Millisecond
	// hrwSmallest is about the least part of its share that a worker keeps. One
	// huge flow cannot be balanced, and would drive a weight to zero.
	hrwSmallest = 1.0 / 64
	// hrwDrift is the change in a worker's share of the capacity that is worth
	// moving flows for.
	hrwDrift = 0.15
)

// hrw is adaptive highest-random-weight hashing (Kencl and Le Boudec). A flow
// goes to the worker with the highest weighted hash, and a feedback loop moves
// the weights. It keeps no state for any flow. Equation numbers are the paper's.
type hrw struct {
	pinned
	mapping  plan.HRW
	adaptive bool
	interval time.Duration
	mix      mix

	capacity []float64 // μ, adding up to 1, as measured
	planned  []float64 // the capacities that base was computed for
	base     []float64 // the weights that share flows by capacity
	trim     []float64 // what adaptation has multiplied them by
	offered  []float64 // work mapped to each worker in this interval, dropped or not
	load     []float64 // filtered utilisation
	packets  int
	since    time.Duration
	gauges   []*Gauge
}

func newHRW(cfg Config, host Host) (Scheduler, error) {
	s := buildHRW(cfg, host)
	s.adaptive = true
	return s, nil
}

func newStaticHRW(cfg Config, host Host) (Scheduler, error) { return buildHRW(cfg, host), nil }

func buildHRW(cfg Config, host Host) *hrw {
	s := &hrw{mapping: plan.NewHRW(cfg.Workers, cfg.Tuning.Fibonacci), interval: cfg.Tuning.Interval, mix: newMix(cfg)}
	for _, v := range []*[]float64{&s.capacity, &s.planned, &s.base, &s.trim, &s.offered, &s.load} {
		*v = make([]float64, cfg.Workers)
	}
	for w := range cfg.Workers {
		s.trim[w] = 1
		s.gauges = append(s.gauges, &Gauge{Name: "hrw_weight", Help: "A worker's weight in the hash.", Labels: []string{"worker", strconv.Itoa(w)}})
	}
	s.pinned = newPinned(cfg, host, func(p *packet.Packet) int { return s.mapping.Pick(p.Hash) })
	s.measureCapacity()
	s.weigh()
	return s
}

func (s *hrw) Gauges() []*Gauge { return s.gauges }

func (s *hrw) Enqueue(_ time.Duration, batch []*packet.Packet) {
	for _, p := range batch {
		w := s.mapping.Pick(p.Hash)
		s.offered[w] += s.host.Cost(p.Class, p.Len(), w)
		s.mix.add(p)
		s.queueOf(w).push(p)
	}
	s.packets += len(batch)
}

func (s *hrw) Dispatch(now time.Duration) {
	if s.checkWorkers() {
		s.weigh()
	}
	s.pinned.Dispatch(now)
}

// weigh gives a lost worker no weight, which moves its flows and no others.
func (s *hrw) weigh() {
	changed := false
	for w, old := range s.mapping.Weights {
		x := 0.0
		if s.up[w] {
			x = s.base[w] * s.trim[w]
		}
		if x != old {
			s.mapping.Weights[w], changed = x, true
		}
		s.gauges[w].Set(x)
	}
	if changed {
		s.remap()
	}
}

func (s *hrw) Tick(now time.Duration) time.Duration {
	elapsed, next := now-s.since, now+s.interval
	if s.interval == 0 {
		if next = now + hrwShortest; s.packets < hrwSample*len(s.load) && elapsed < hrwLongest {
			return next
		}
	}
	if elapsed <= 0 {
		return next
	}
	s.measureCapacity()
	var work, capacity float64
	for w := range s.load {
		s.load[w] += (s.offered[w]/float64(elapsed) - s.load[w]) / hrwFilter
		if s.up[w] {
			work, capacity = work+s.load[w]*s.capacity[w], capacity+s.capacity[w]
		}
	}
	if s.adaptive && capacity > 0 {
		s.adapt(work / capacity)
	}
	s.weigh()
	clear(s.offered)
	s.packets, s.since = 0, now
	return next
}

func (s *hrw) measureCapacity() {
	s.mix.age()
	sum, drifted := 0.0, false
	for w := range s.capacity {
		s.capacity[w] = 1 / s.mix.perByte(s.host, w)
		sum += s.capacity[w]
	}
	for w := range s.capacity {
		s.capacity[w] /= sum
		drifted = drifted || math.Abs(s.capacity[w]-s.planned[w]) > hrwDrift*s.planned[w]
	}
	if drifted {
		copy(s.planned, s.capacity)
		s.mapping.WeightsFor(s.planned, s.base)
	}
}

// adapt scales the weights of all workers beyond the threshold by one factor,
// which moves the fewest flows (Proposition 2). Below full load it lowers those
// that are overloaded, and above it raises those that are not.
func (s *hrw) adapt(total float64) {
	threshold, side := max((1+total)/2, (1+hrwHysteresis)*total), 1.0 // (10)
	if total > 1 {
		threshold, side = min((1+total)/2, (1-hrwHysteresis)*total), -1 // (11)
	}
	beyond := func(w int) bool { return s.up[w] && side*(s.load[w]-threshold) > 0 }
	nearest := math.Inf(int(side))
	for w, load := range s.load {
		if beyond(w) && side*load < side*nearest {
			nearest = load
		}
	}
	if math.IsInf(nearest, 0) {
		return
	}
	m := float64(len(s.load))
	c := math.Pow(threshold/max(nearest, hrwSmallest), 1/m) // (26)
	for w := range s.trim {
		if beyond(w) {
			s.trim[w] *= c
		}
	}
	// A share goes with about the (m-1)th power of its weight.
	top, least := slices.Max(s.trim), math.Pow(hrwSmallest, 1/max(m-1, 1))
	for w := range s.trim {
		s.trim[w] = max(s.trim[w]/top, least)
	}
}
