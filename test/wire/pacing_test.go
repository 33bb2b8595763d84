package wire_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"
)

// Does P-ORR keep a flow in order by itself? Two equal workers need 200 ns for a
// byte, and one flow overloads them. A dispatch_cost has porr pace its turns.
func BenchmarkOrderWithoutTheTransmitter(b *testing.B) {
	const stated = "classes: [{name: all, rates: [5 MB/s, 5 MB/s]}]\n"
	line, mixed, random := newLine(b, 1), make([]int, 1009), rand.New(rand.NewPCG(1, 1))
	for i := range mixed {
		mixed[i] = 22 + random.IntN(1451)
	}
	warm(b, line)
	for _, traffic := range []struct {
		name, classes string
		sizes         []int
		rate          float64
	}{
		{"full-measured", "", []int{1472}, 8000}, {"full-stated", stated, []int{1472}, 8000},
		{"mixed-measured", "", mixed, 15_000}, {"mixed-stated", stated, mixed, 15_000},
	} {
		for _, c := range []struct {
			scheduler string
			pace      int
		}{{"porr", 0}, {"porr", 10}, {"porr", 50}, {"porr", 100}, {"srr", 0}, {"rr", 0}, {"pte", 0}} {
			b.Run(fmt.Sprintf("%s/%s/%dns", traffic.name, c.scheduler, c.pace), func(b *testing.B) {
				config := writeFile(b, "braid.yaml", traffic.classes+fmt.Sprintf("tuning: {dispatch_cost: %dns/byte, transmit_cost: %[1]dns/byte}", c.pace))
				r := startRouter(b, line.Router, "--config", config, "--scheduler", c.scheduler, "--order", "off", "--workers", "2", "--emulate", "200ns/byte")
				defer r.stop()
				s := stream(line, time.Second)
				s.Flows, s.Sizes, s.Rate, s.WarmUp, s.Linger = 1, traffic.sizes, traffic.rate, 200*time.Millisecond, 30*time.Millisecond
				for b.Loop() {
					result := send(b, s)
					b.ReportMetric(result.Rate, "pps")
					b.ReportMetric(100*float64(result.Reordered)/float64(result.Received), "reordered-%")
				}
			})
		}
	}
}
