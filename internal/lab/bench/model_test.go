package bench

import (
	"testing"

	"braid/internal/base/thread"
	"braid/internal/config"
	"braid/internal/lab/labtest"
	"braid/internal/lab/memlab"
)

// These are two rows of the memory suite, without the wait for the others.
func BenchmarkModelCosts(b *testing.B) {
	lab, err := memlab.New()
	labtest.Check(b, err)
	l, cpus := load{lab: lab, cfg: config.Default(), pattern: memlab.Pattern(1000, 64)}, thread.Allowed()
	l.cfg.CPUs = cpus[max(len(cpus)-2, 0):]
	for b.Loop() {
		results, err := modelCosts(b.Context(), l)
		labtest.Check(b, err)
		for _, r := range results {
			b.ReportMetric(r.Nanoseconds, r.Name+"-ns")
		}
	}
}
