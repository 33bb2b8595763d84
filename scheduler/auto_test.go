package scheduler_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"braid/packet"
)

// learning hosts auto with no stated costs, and gives a worker a packet only when it is idle.
func learning(workers int, cost func(p *packet.Packet, w int) float32) *bench {
	cfg := setup(workers, 1)
	cfg.Depth, cfg.Horizon = 1, 0
	b := newBench("auto", cfg)
	b.cost = cost
	return b
}

// cpuShares keeps each flow backlogged for some rounds, and returns each one's part
// of the CPU time in the second half of them, times the number of flows.
func cpuShares(b *bench, rounds int, lengths ...int) []float64 {
	flows := map[uint32]int{}
	for flow := range lengths {
		flows[flowHash(flow)] = flow
	}
	used, total, waiting := make([]float64, len(lengths)), 0.0, make([]int, len(lengths))
	for round := range rounds {
		b.onSend = func(p *packet.Packet, _ int) {
			flow, cost := flows[p.Hash], float64(b.cost(p, 0))
			if waiting[flow]--; round >= rounds/2 {
				used[flow], total = used[flow]+cost, total+cost
			}
		}
		for flow, length := range lengths {
			for ; waiting[flow] < 400; waiting[flow]++ {
				b.offer(b.packet(flowHash(flow), 0, length))
			}
		}
		b.dispatch(100)
		b.finishAll()
	}
	for b.onSend = nil; b.Queued() > 0; b.finishAll() {
		b.dispatch(100)
	}
	for flow := range used {
		used[flow] *= float64(len(used)) / total
	}
	return used
}

func even(t *testing.T, what string, shares []float64) {
	t.Helper()
	if slices.Min(shares) < 0.9 || slices.Max(shares) > 1.1 {
		t.Errorf("%s: the flows have %.2f of an equal share of CPU time", what, shares)
	}
}

func TestAutoSharesCPUTimeBetweenTheFlowsOfAClass(t *testing.T) {
	costs := map[uint32]float32{flowHash(0): 1000, flowHash(1): 7000, flowHash(2): 50_000, flowHash(3): 3000, flowHash(4): 20_000}
	b := learning(2, func(p *packet.Packet, w int) float32 { return costs[p.Hash] * float32(1+w) })
	even(t, "on unequal workers", cpuShares(b, 10_000, 200, 200, 200, 200, 200))
	costs[flowHash(0)], costs[flowHash(2)] = 50_000, 1000
	even(t, "after two flows swap costs", cpuShares(b, 10_000, 200, 200, 200, 200, 200))
}

func TestAutoNoticesAFlowThatTurnsDear(t *testing.T) {
	costs := map[uint32]float32{flowHash(0): 2000, flowHash(1): 2000}
	b := learning(1, func(p *packet.Packet, _ int) float32 { return costs[p.Hash] })
	even(t, "at equal costs", cpuShares(b, 20_000, 200, 200))
	costs[flowHash(1)] = 40_000
	even(t, "at unequal costs", cpuShares(b, 10_000, 200, 200))
}

// Timing a packet alone takes time, so auto asks for it only where flows differ and
// the work is dear enough to bear it.
func TestAutoTimesFewPackets(t *testing.T) {
	for _, c := range []struct{ even, odd, interrupted, least, most float32 }{
		{40, 40, 0, 0, 0}, {40, 300, 0, 0, 0}, {5000, 5000, 0, 0.001, 0.01}, {1000, 1000, 0.1, 0, 0.02},
		{100, 1500, 0, 0.1, 0.5}, {5000, 20_000, 0, 0.9, 1},
	} {
		b, timed := learning(1, nil), float32(0)
		random := rand.New(rand.NewPCG(1, 2))
		b.cost = func(p *packet.Packet, _ int) float32 {
			if random.Float32() < c.interrupted {
				return 10_000
			}
			return []float32{c.even, c.odd}[p.Hash%2]
		}
		const packets = 50_000
		for i := range 2 * packets {
			b.offer(b.packet(flowHash(i%100), 0, 200))
			b.dispatch(20 * time.Microsecond)
			if lane := b.lanes[0]; i >= packets && lane.Jobs(lane.Done.Load(), lane.Sent.Load())[0].Timed() {
				timed++
			}
			b.finishAll()
		}
		if share := timed / packets; share < c.least || share > c.most {
			t.Errorf("%+v: %.3f of the packets are timed", c, share)
		}
	}
}

func TestAutoTellsTheHostWhatAFlowCosts(t *testing.T) {
	cost := func(p *packet.Packet, w int) float32 {
		return float32((1 + w) * (1 + 9*int(p.Hash%2)) * (1000 + 4*p.Len()))
	}
	b, worst := learning(2, cost), 0.0
	for i := range 5000 {
		b.offer(b.packet(flowHash(i%7), 0, 64+i*331%1400), b.packet(flowHash(i%11), 0, 64+i*577%1400))
		b.dispatch(100 * time.Microsecond)
		for w, lane := range b.lanes {
			for _, job := range lane.Jobs(lane.Done.Load(), lane.Sent.Load()) {
				if i > 4000 {
					worst = max(worst, math.Abs(float64(job.Estimate/cost(job.Packet, w))-1))
				}
			}
		}
		b.finishAll()
	}
	if worst == 0 || worst > 0.1 {
		t.Errorf("an estimate is off by %.2f of the cost", worst)
	}
}

func TestAutoForgivesAFlowOneInterruptedPacket(t *testing.T) {
	calls := 0
	b := learning(1, func(p *packet.Packet, _ int) float32 {
		if calls++; calls == 500 {
			return 1e9
		}
		return 2000 + 8000*float32(p.Len()/1000)
	})
	even(t, "after the interrupt", cpuShares(b, 3000, 200, 200, 1000))
}

func TestAutoUsesAnIdleWorker(t *testing.T) {
	b, counts := newBench("auto", setup(4, 1)), make([]int, 4)
	b.cost = func(*packet.Packet, int) float32 { return 2000 }
	for round := range 1000 {
		if round == 500 {
			b.onSend = func(_ *packet.Packet, w int) { counts[w]++ }
		}
		for range 4 {
			b.offer(b.packet(flowHash(0), 0, 200))
			b.dispatch(100)
		}
		b.finishAll()
		b.dispatch(50 * time.Microsecond)
	}
	if !slices.Equal(counts, []int{500, 500, 500, 500}) {
		t.Errorf("500 bursts of four packets gave four idle workers %v", counts)
	}
}

func TestAutoLeavesAFlowOnItsWorkerWhileThatIsIdle(t *testing.T) {
	b, homes, used := newBench("auto", setup(4, 1)), map[uint32]int{}, map[int]bool{}
	b.cost = func(*packet.Packet, int) float32 { return 2000 }
	for i := range 4000 {
		b.onSend = func(p *packet.Packet, w int) {
			if i > 2000 && homes[p.Hash] != w {
				t.Fatalf("a flow moved from idle worker %d to %d", homes[p.Hash], w)
			}
			homes[p.Hash], used[w] = w, true
		}
		b.offer(b.packet(flowHash(i%100), 0, 200))
		b.dispatch(50 * time.Microsecond)
		b.finishAll()
	}
	if len(used) < 4 {
		t.Errorf("100 flows use %d of 4 workers", len(used))
	}
}

func TestAutoServesASparseFlowFirst(t *testing.T) {
	for _, class := range []uint8{0, 1} {
		b, last := newBench("auto", oneAtATime(setup(1, 1, 1), 100)), uint32(0)
		b.onSend = func(p *packet.Packet, _ int) { last = p.Hash }
		for i := range 3000 {
			b.offer(b.packet(flowHash(i%50), uint8(i%50)%(class+1), 1000))
		}
		for i := range 1000 {
			sparse := i > 200 && i%101 == 0
			if sparse {
				b.offer(b.packet(flowHash(99), class, 100))
			}
			if b.dispatch(10 * time.Microsecond); sparse && last != flowHash(99) {
				t.Fatalf("with %d busy classes, a sparse flow's packet waits for a busy flow's", class+1)
			}
			b.finishAll()
		}
	}
}

// Without its sparse flow, the light class would have one turn in eleven.
func TestAutoServesASparseFlowBeforeAnotherClass(t *testing.T) {
	b, last := newBench("auto", oneAtATime(setup(1, 10, 1), 100)), uint32(0)
	b.onSend = func(p *packet.Packet, _ int) { last = p.Hash }
	for i := range 3000 {
		b.offer(b.packet(flowHash(i%50), uint8(i%2), 1000))
	}
	for i := range 1000 {
		sparse := i > 400 && i%307 == 0
		if sparse {
			b.offer(b.packet(flowHash(100+i), 1, 100))
		}
		if b.dispatch(10 * time.Microsecond); sparse && last != flowHash(100+i) {
			t.Fatal("a sparse flow's packet waits for a busy class's")
		}
		b.finishAll()
	}
}

// The buffer would hold 400 ms of this flow.
func TestAutoKeepsAQueueShort(t *testing.T) {
	b, worst := newBench("auto", oneAtATime(setup(1, 1), 100)), time.Duration(0)
	b.onSend = func(p *packet.Packet, _ int) {
		if b.now > 2*time.Second {
			worst = max(worst, b.now-p.Arrived)
		}
	}
	for range 30_000 {
		b.offer(b.packet(flowHash(0), 0, 1000), b.packet(flowHash(0), 0, 1000))
		b.dispatch(100 * time.Microsecond)
		b.finish(0, 1)
	}
	if worst < 5*time.Millisecond || worst > 25*time.Millisecond {
		t.Errorf("at twice the worker's rate, a flow waits up to %v", worst)
	}
}

func TestAutoDropsNothingOfABriefBurst(t *testing.T) {
	b, sent := newBench("auto", oneAtATime(setup(1, 1), 100)), 0
	b.onSend = func(*packet.Packet, int) { sent++ }
	for range 800 {
		b.offer(b.packet(flowHash(0), 0, 1000))
	}
	for range 800 {
		b.dispatch(100 * time.Microsecond)
		b.finish(0, 1)
	}
	if sent != 800 {
		t.Errorf("%d of 800 packets were sent, in 80 ms", sent)
	}
}
