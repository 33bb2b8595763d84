package scheduler_test

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"braid/internal/pipeline/board"
	"braid/packet"
	"braid/scheduler"
)

func forEach(t *testing.T, test func(t *testing.T, name string)) {
	for _, name := range scheduler.Names() {
		t.Run(name, func(t *testing.T) { test(t, name) })
	}
}

// Whatever happens, each packet is sent or dropped once, a flow's packets are
// sent in order and never to a lost worker, and the backlog is bounded and drains.
func TestConformance(t *testing.T) {
	forEach(t, func(t *testing.T, name string) {
		rapid.Check(t, func(t *rapid.T) { conform(t, name) })
	})
}

func conform(t *rapid.T, name string) {
	workers, weights := rapid.IntRange(1, 6).Draw(t, "workers"), rapid.SliceOfN(rapid.Float64Range(0.1, 50), 1, 4).Draw(t, "weights")
	cfg := setup(workers, weights...)
	cfg.Lanes, cfg.Window = board.NewLanes(workers, rapid.IntRange(2, 64).Draw(t, "slots")), rapid.IntRange(1, 200).Draw(t, "window")
	limit, lossless := rapid.IntRange(64, 300).Draw(t, "limit"), rapid.Bool().Draw(t, "lossless")
	if cfg.Scheduler.QueueLimit = limit; lossless {
		cfg.Scheduler.QueueLimit, cfg.Scheduler.Lossless = 1<<14, true
	} else if rapid.Bool().Draw(t, "paced") {
		cfg.Links = []*board.Link{board.NewLink(1e7)}
	}
	b := newBench(name, cfg)
	inside, last, serial := map[*packet.Packet]int{}, map[uint64]int{}, 0
	leave := func(p *packet.Packet) int {
		number, ok := inside[p]
		if !ok {
			t.Fatal("a packet left the scheduler twice")
		}
		delete(inside, p)
		return number
	}
	b.onSend = func(p *packet.Packet, w int) {
		stream := uint64(p.Hash)<<8 | uint64(p.Class)
		if lossless {
			stream = uint64(p.Class)
		}
		number := leave(p)
		if number < last[stream] || b.Room(w) == 0 {
			t.Fatalf("packet %d went to worker %d, which has room for %d, after packet %d", number, w, b.Room(w), last[stream])
		}
		last[stream] = number
	}
	b.cost = func(p *packet.Packet, w int) float32 { return float32((1 + w) * (50 + p.Len()*int(p.Class)*30)) }
	step := func(elapsed time.Duration) {
		b.now += elapsed
		for w := range workers {
			b.Poll(b.now, w)
		}
		b.Dispatch(b.now)
		for _, p := range b.Dropped {
			if leave(p); lossless || p.Verdict == packet.Forward {
				t.Fatalf("a packet was dropped as %v", p.Verdict)
			}
		}
		if b.Queued() != len(inside) || !lossless && len(inside) > limit {
			t.Fatalf("%d packets are inside, and the limit is %d", len(inside), limit)
		}
		for w := range workers {
			b.Publish(w)
		}
		b.Dropped = b.Dropped[:0]
		b.plan()
	}
	random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
	flows := rapid.SampledFrom([]int{1, 5, 5000}).Draw(t, "flows")
	for range 60 {
		for range random.IntN(64) {
			length := []int{20, 64, 1500, 1 + random.IntN(1500), 1 + random.IntN(1500), 9000}[random.IntN(6)]
			p := b.packet(flowHash(random.IntN(flows)), uint8(random.IntN(len(weights))), length)
			serial++
			inside[p] = serial
			b.offer(p)
		}
		b.lanes[random.IntN(workers)].Stalled.Store(random.IntN(5) == 0)
		b.finish(random.IntN(workers), random.IntN(80))
		step(time.Duration(random.IntN(3e6)))
	}
	// One worker is enough to drain it all.
	b.lanes[random.IntN(workers)].Stalled.Store(false)
	for rounds := 0; len(inside) > 0; rounds++ {
		if rounds > 10_000 {
			t.Fatalf("%d packets are stuck", len(inside))
		}
		b.finishAll()
		step(time.Millisecond)
	}
}

// With a backlog of many flows, no worker is left without work.
func TestAllWorkersAreUsed(t *testing.T) {
	forEach(t, func(t *testing.T, name string) {
		b, counts := newBench(name, setup(4, 1)), make([]int, 4)
		b.onSend = func(_ *packet.Packet, w int) { counts[w]++ }
		b.cost = func(*packet.Packet, int) float32 { return 10_000 }
		for i := range 20_000 {
			if b.offer(b.packet(flowHash(i%1000), 0, 500)); i%100 == 99 {
				b.finishAll()
				b.dispatch(250 * time.Microsecond)
			}
		}
		if slices.Min(counts) < 3000 {
			t.Errorf("packets for each worker: %v", counts)
		}
	})
}

// A full link holds back its own packets and no others.
func TestAFullLinkBlocksNoOther(t *testing.T) {
	forEach(t, func(t *testing.T, name string) {
		cfg := setup(2, 1)
		cfg.Links = []*board.Link{board.NewLink(1e5), nil}
		b, sent := newBench(name, cfg), map[uint32]int{}
		b.onSend = func(p *packet.Packet, _ int) { sent[p.Hash]++ }
		slow, fast := flowHash(1), flowHash(2)
		b.egress = map[uint32]uint8{slow: 0, fast: 1}
		for range 1000 {
			b.offer(b.packet(slow, 0, 1000), b.packet(fast, 0, 1000))
			b.dispatch(time.Millisecond)
			b.finishAll()
		}
		// drr-split is the baseline that does not look at the link.
		if sent[fast] < 995 || sent[slow] < 95 || sent[slow] > 115 && name != "drr-split" {
			t.Errorf("in a second, %d packets went towards a link that takes 100, and %d of 1000 towards the other", sent[slow], sent[fast])
		}
	})
}

// steady has a batch come, go and finish, with a standing backlog.
func steady(name string, flows int) func() {
	b, next := newBench(name, setup(4, 1)), 0
	b.cost = func(*packet.Packet, int) float32 { return 12_500 }
	batch := make([]*packet.Packet, 8192)
	for i := range batch {
		batch[i] = b.packet(0, 0, 0)
	}
	b.free, batch = append(b.free, batch...), batch[:64]
	round := func() {
		for i := range batch {
			batch[i], next = b.packet(flowHash(next), 0, 200), (next+1)%flows
		}
		b.offer(batch...)
		b.dispatch(200 * time.Microsecond)
		b.finishAll()
	}
	for range 500 {
		round()
	}
	return round
}

func TestNoAllocation(t *testing.T) {
	forEach(t, func(t *testing.T, name string) {
		if n := testing.AllocsPerRun(300, steady(name, 1000)); n != 0 {
			t.Errorf("%v allocations for each batch", n)
		}
	})
}

// The cost includes the host's part. The ratio is that of 100,000 flows to 100.
func BenchmarkPerPacket(b *testing.B) {
	for _, name := range scheduler.Names() {
		b.Run(name, func(b *testing.B) {
			rounds, spent := []func(){steady(name, 100), steady(name, 100_000)}, [2]time.Duration{}
			b.ReportAllocs()
			for b.Loop() {
				for i, round := range rounds {
					start := time.Now()
					for range 100 {
						round()
					}
					spent[i] += time.Since(start)
				}
			}
			b.ReportMetric(float64(spent[0])/float64(b.N*6400), "ns/packet")
			b.ReportMetric(float64(spent[1])/float64(spent[0]), "ratio")
		})
	}
}
