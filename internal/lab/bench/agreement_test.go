package bench

import (
	"fmt"
	"testing"
	"time"

	"braid/internal/base/units"
	"braid/internal/config"
	"braid/internal/config/yamlfile"
	"braid/internal/lab/labtest"
	"braid/internal/lab/memlab"
	"braid/internal/offline/sim"
)

// The live pipeline's throughput over the simulator's, on the same two workers.
func BenchmarkLiveOverSimulated(b *testing.B) {
	for _, name := range []string{"porr", "snm", "rr", "cbcs", "lp-m", "pte"} {
		b.Run(name, func(b *testing.B) {
			root, err := yamlfile.Parse("", fmt.Appendf(nil,
				"{schedulers: %s, workers: {speeds: [1, 0.5]}, cost: 50us+100ns/byte, traffic: {rate: 30kpps, flows: 64, size: imix}}", name))
			labtest.Check(b, err)
			scenario, err := sim.Load(root)
			labtest.Check(b, err)
			simulated, err := sim.Run(b.Context(), nil, scenario)
			labtest.Check(b, err)
			lab, err := memlab.New()
			labtest.Check(b, err)
			cfg := config.Default()
			cfg.Scheduler, cfg.Workers, cfg.WorkerSpeeds, cfg.Emulate = name, 2, []float64{1, 0.5}, units.Cost{Fixed: 50_000, PerByte: 100}
			for b.Loop() {
				live, err := lab.Stream(b.Context(), &cfg, memlab.Pattern(64, units.IMIX...), 30e3, 500*time.Millisecond, time.Second)
				labtest.Check(b, err)
				b.ReportMetric(live.Rate, "live-pps")
				b.ReportMetric(live.Rate/simulated[0][0].PPS, "ratio")
			}
		})
	}
}
