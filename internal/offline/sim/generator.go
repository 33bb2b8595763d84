package sim

import (
	"math"
	"math/rand/v2"
	"sort"
	"time"

	"braid/internal/base/plan"
	"braid/reorder"
)

// flow is one flow's state, at the source and at the receiver.
type flow struct {
	hash, sent uint32
	collected  uint32 // the highest number that the transmitter has seen
	// For the count of remapped flows.
	interval          int32
	worker            int16 // of the latest packet, or -1
	persistent, moved bool
	// tracked is the flow's place in the fairness bookkeeping, from 1, or 0.
	tracked int32
	meter   reorder.Meter
}

// generator is one copy of a Source. It has its own random numbers, so every
// scheduler meets the same arrivals.
type generator struct {
	*Source
	index, copy int
	random      *rand.Rand
	workers     int
	hrw         plan.HRW

	flows   []*flow // by popularity; the second half is the biased ones
	cdf     []float64
	current int // the flow of the present burst
	left    int // packets in that burst

	position int // in the trace

	rate     float64
	nextStep time.Duration
	clock    float64 // the time of the latest arrival, unrounded
	waiting  int     // packets in the scheduler
	// window is how many packets a backlogged source keeps there. It shrinks by one
	// with each drop and grows back slowly, as TCP's does. To replace each drop at
	// once would flood a scheduler that holds fewer than Backlog.
	window float64
}

// served notes that a packet has gone from the scheduler to a worker.
func (g *generator) served() {
	if g.waiting--; g.window < float64(g.Backlog) {
		g.window += 1 / g.window
	}
}

// refused notes that a packet was dropped before it reached a worker.
func (g *generator) refused() { g.waiting, g.window = g.waiting-1, max(g.window-1, 1) }

func newGenerator(s *Scenario, index, copy, workers int) *generator {
	g := &generator{
		Source: &s.Traffic[index], index: index, copy: copy, workers: workers, current: -1,
		random: rand.New(rand.NewPCG(uint64(s.Seed), uint64(index)<<32|uint64(copy))),
	}
	g.flows, g.rate, g.window = make([]*flow, g.Flows), g.Rate, float64(g.Backlog)
	if g.Bias.Peak > 0 {
		g.flows, g.hrw = make([]*flow, 2*g.Flows), plan.NewHRW(workers, s.Tuning.Fibonacci)
	}
	if g.Walk.Every > 0 {
		g.rate = g.between(g.Walk.Least, g.Walk.Most)
	}
	for sum := 0.0; g.Zipf > 0 && len(g.cdf) < g.Flows; g.cdf = append(g.cdf, sum) {
		sum += math.Pow(float64(len(g.cdf)+1), -g.Zipf)
	}
	if g.Steady && g.rate > 0 {
		g.clock = -g.random.Float64() * 1e9 / g.rate
	}
	return g
}

func (g *generator) between(least, most float64) float64 {
	return least + (most-least)*g.random.Float64()
}

// nextArrival returns the time of the next packet.
func (g *generator) nextArrival() time.Duration {
	if g.Trace != nil && !g.hasRate {
		return g.Trace.time(g.position)
	}
	for w := g.Walk; w.Every > 0 && g.clock >= float64(g.nextStep); g.nextStep += w.Every {
		g.rate = g.between(max(g.rate-w.Step, w.Least), min(g.rate+w.Step, w.Most))
	}
	gap := 1e9 / g.rate
	if !g.Steady {
		gap *= g.random.ExpFloat64()
	}
	g.clock += gap
	return time.Duration(g.clock)
}

// next returns the flow and the length of the next packet.
func (g *generator) next(now time.Duration) (_ *flow, length int) {
	if g.Trace != nil {
		p := g.Trace.packets[g.position%len(g.Trace.packets)]
		g.position++
		g.current, g.left, length = int(p.flow), 1, int(p.length)
	} else {
		length = g.Size.draw(g.random)
	}
	if g.left == 0 {
		if g.current < 0 || g.SameFlow == 0 || g.random.Float64() >= g.SameFlow {
			g.current = g.pick(now)
		}
		g.left = 1 + g.random.IntN(g.Burst)
	}
	g.left--
	f := g.flows[g.current]
	if f == nil || g.FlowLength > 0 && g.random.Float64()*g.FlowLength < 1 {
		f = &flow{hash: g.key(g.current >= g.Flows), interval: -2, worker: -1}
		g.flows[g.current] = f
	}
	return f, length
}

func (g *generator) pick(now time.Duration) (i int) {
	if g.cdf == nil {
		i = g.random.IntN(g.Flows)
	} else {
		i = sort.SearchFloat64s(g.cdf, g.random.Float64()*g.cdf[len(g.cdf)-1])
	}
	if b := g.Bias; b.Peak > 0 && g.random.Float64() < b.Peak*(1-math.Cos(2*math.Pi*float64(now)/float64(b.Period)))/2 {
		i += g.Flows
	}
	return i
}

func (g *generator) key(biased bool) uint32 {
	if g.Keys == LinkKeys {
		return uint32((float64(g.copy%g.workers) + 0.5) / float64(g.workers) * (1 << 32))
	}
	for tries := 0; ; tries++ {
		key := g.random.Uint32()
		if g.Keys == normalKeys {
			// The key space is three deviations to each side.
			x := g.random.NormFloat64()/6 + 0.5
			if key = uint32(x * (1 << 32)); x < 0 || x >= 1 {
				continue
			}
		}
		if !biased || tries > 1<<16 || g.hrw.Pick(key) == g.Bias.Worker {
			return key
		}
	}
}

func (z *Sizes) draw(random *rand.Rand) int {
	switch {
	case len(z.List) > 0:
		return z.List[random.IntN(len(z.List))]
	case z.Mean > 0:
		return min(max(int(z.Mean*random.ExpFloat64()), z.Least), z.Most)
	}
	return z.Least + random.IntN(z.Most-z.Least+1)
}

func (z *Sizes) mean() float64 {
	if z.Mean > 0 { // of an exponential that is clamped at both ends
		return float64(z.Least) + z.Mean*(math.Exp(-float64(z.Least)/z.Mean)-math.Exp(-float64(z.Most)/z.Mean))
	}
	sum := float64(z.Least+z.Most) / 2
	for _, length := range z.List {
		sum += float64(length) / float64(len(z.List))
	}
	return sum
}

// factor returns by how much a packet's cost differs from the usual one.
func (g *generator) factor() float64 {
	factor := 1.0
	if g.Spread > 0 {
		factor = g.between(1-g.Spread, 1+g.Spread)
	}
	if g.ErrorRate > 0 && g.random.Float64() < g.ErrorRate {
		factor *= 1 + g.ErrorSize*float64(2*g.random.IntN(2)-1)
	}
	return factor
}

func (g *generator) resized(length int) int {
	if g.Resize == [2]float64{1, 1} {
		return length
	}
	return max(int(float64(length)*g.between(g.Resize[0], g.Resize[1])), 1)
}
