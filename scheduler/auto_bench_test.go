package scheduler_test

import (
	"testing"
	"time"

	"braid/packet"
)

// Every packet goes through the flows' queues, behind 2000 others. The cost includes
// the host's part. With "varied", every other flow costs four times as much.
func BenchmarkAutoUnderBacklog(b *testing.B) {
	for _, c := range []struct {
		name  string
		extra float32
	}{{"alike", 0}, {"varied", 600}} {
		b.Run(c.name, func(b *testing.B) {
			host, next, batch := newBench("auto", setup(4, 1)), 0, make([]*packet.Packet, 0, 64)
			host.cost = func(p *packet.Packet, _ int) float32 { return 1000 + c.extra*(2*float32(p.Hash%2)-1) }
			b.ReportAllocs()
			for b.Loop() {
				for host.Queued() < 2000 {
					for batch = batch[:0]; len(batch) < cap(batch); next++ {
						batch = append(batch, host.packet(flowHash(next%200), 0, 200))
					}
					host.offer(batch...)
				}
				host.dispatch(10 * time.Microsecond)
				host.finishAll()
			}
			b.ReportMetric(float64(b.Elapsed())/float64(next), "ns/packet")
		})
	}
}
