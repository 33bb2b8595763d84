package bench

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"braid/internal/base/units"
	"braid/internal/config"
	"braid/internal/config/yamlfile"
	"braid/internal/lab/labtest"
	"braid/internal/lab/memlab"
	"braid/internal/offline/sim"
	"braid/reorder"
)

// The live pipeline beside the simulator, with one flow on the same two workers and
// the order off. They can process 17,700 packets a second. The aims are a ratio of
// throughputs within 15% of 1, and shares reordered within 15 points of each other.
func BenchmarkLiveOverSimulated(b *testing.B) {
	// The source takes its sizes in turn, and the simulator draws them at random.
	sizes, random := make([]int, 4099), rand.New(rand.NewPCG(1, 1))
	for i := range sizes {
		sizes[i] = units.IMIX[random.IntN(len(units.IMIX))]
	}
	for _, rate := range []float64{30e3, 12e3} {
		for _, name := range []string{"auto", "porr", "snm", "rr", "cbcs", "lp-m", "pte", "flowhash"} {
			b.Run(fmt.Sprintf("%.0fkpps/%s", rate/1e3, name), func(b *testing.B) { agree(b, name, rate, sizes) })
		}
	}
}

func agree(b *testing.B, name string, rate float64, sizes []int) {
	const warmUp, duration = 200 * time.Millisecond, 600 * time.Millisecond
	speeds := []float64{1, 0.5}
	if name == "flowhash" {
		speeds[0], speeds[1] = 0.75, 0.75 // or the hash would decide the rate
	}
	root, err := yamlfile.Parse("", fmt.Appendf(nil, `{schedulers: %s, order: "off", warm_up: %v, duration: %v, workers: {speeds: [%v, %v]},
  cost: 50us+100ns/byte, traffic: {rate: %.0fpps, arrivals: steady, size: imix}}`, name, warmUp, warmUp+duration, speeds[0], speeds[1], rate))
	labtest.Check(b, err)
	scenario, err := sim.Load(root)
	labtest.Check(b, err)
	results, err := sim.Run(b.Context(), nil, scenario)
	labtest.Check(b, err)
	lab, err := memlab.New()
	labtest.Check(b, err)
	cfg, simulated := config.Default(), results[0][0]
	cfg.Scheduler, cfg.Order, cfg.Workers, cfg.WorkerSpeeds, cfg.Emulate = name, reorder.Off, 2, speeds, units.Cost{Fixed: 50_000, PerByte: 100}
	for b.Loop() {
		live, err := lab.Stream(b.Context(), &cfg, memlab.Pattern(1, sizes...), rate, warmUp, duration)
		labtest.Check(b, err)
		b.ReportMetric(live.Rate, "live-pps")
		b.ReportMetric(live.Rate/simulated.PPS, "ratio")
		b.ReportMetric(100*float64(live.Reordered)/float64(live.Received), "live-reordered-%")
		b.ReportMetric(100*simulated.ReorderedRatio, "simulated-reordered-%")
	}
}
