package papers

import (
	"flag"
	"math/rand/v2"
	"testing"
	"time"

	"braid/internal/config/yamlfile"
	"braid/internal/lab/labtest"
	"braid/internal/offline/sim"
)

var (
	variations = flag.Int("variations", 3, "how many variations of the mixed scenario to try")
	firstSeed  = flag.Int("seed", 100, "the seed of the first")
	load       = flag.Float64("load", 0, "the load after the slowdown; 0 draws one from 0.8 to 1")
)

// vary draws other speeds, costs, popularities and shares of the load.
func vary(t *testing.T, seed int) (*sim.Scenario, float64) {
	root, err := yamlfile.Read("../../../examples/mixed.yaml")
	labtest.Check(t, err)
	s, err := sim.Load(root)
	labtest.Check(t, err)
	random := rand.New(rand.NewPCG(uint64(seed), 0))
	between := func(least, most float64) float64 { return least + (most-least)*random.Float64() }
	s.Seed, s.Workers.Speeds = seed, nil
	change, capacity := &s.Workers.Changes[0], 0.0
	change.Worker, change.Speed = random.IntN(16), between(0.1, 0.3)
	for w := range 16 {
		if s.Workers.Speeds = append(s.Workers.Speeds, between(0.4, 1.2)); w != change.Worker {
			capacity += s.Workers.Speeds[w]
		}
	}
	cheap, offered := between(2000, 10000), *load
	if offered == 0 {
		offered = between(0.8, 1)
	}
	s.Classes[0].Costs[0].Fixed, s.Classes[1].Costs[0].Fixed = 100*cheap, cheap
	s.Duration = time.Duration(20_000 * cheap)
	s.WarmUp, change.At = s.Duration/10, s.Duration/2
	work, elephant, costly := offered*(capacity+change.Speed)*1e9/cheap, between(0.15, 0.4), between(0.15, 0.4)
	for i, share := range []float64{elephant, 0.99 - elephant - costly, costly / 100, 0.01} {
		s.Traffic[i].Rate = share * work
	}
	s.Traffic[1].Zipf = between(0.8, 1.3)
	return s, offered
}

func TestAutoOnMixedTraffic(t *testing.T) {
	labtest.Long(t)
	for seed := *firstSeed; seed < *firstSeed+*variations; seed++ {
		s, offered := vary(t, seed)
		results, err := sim.Run(t.Context(), nil, s)
		labtest.Check(t, err)
		own := of(results[0], "auto", 0)
		most, least := of(results[0], "snm", 0), of(results[0], "snm", 0)
		for _, r := range results[0] {
			if r.Scheduler != "auto" && r.Throughput > most.Throughput {
				most = r
			}
			if r.Scheduler != "auto" && r.Sources[3].P99 < least.Sources[3].P99 {
				least = r
			}
		}
		throughput, delay := own.Throughput/most.Throughput, own.Sources[3].P99/least.Sources[3].P99
		t.Logf("seed %d, load %.2f: throughput %.3f of %s's, sparse p99 %.2f of %s's", seed, offered, throughput, most.Scheduler, delay, least.Scheduler)
		if throughput < 0.95 || delay > 1.05 || throughput <= 1 && delay >= 1 || own.Reordered != 0 {
			t.Errorf("seed %d: auto does not lead", seed)
		}
	}
}
