package scheduler_test

import (
	"slices"
	"testing"
	"time"

	"braid/internal/base/units"
	"braid/packet"
	"braid/scheduler"
)

func gaugeValues(b *bench) (values []float64) {
	for _, g := range b.Scheduler.(scheduler.Reporter).Gauges() {
		values = append(values, g.Value())
	}
	return values
}

// The worker has 1000 MB/s. Floors that it cannot meet are scaled down together.
func TestLPMPlansForTheFloors(t *testing.T) {
	for _, c := range []struct{ floor, share, infeasible float64 }{{700e6, 0.8, 0}, {1900e6, 0.95, 1}} {
		cfg := oneAtATime(setup(1, 1, 1), 1)
		cfg.Scheduler.Classes[0].Floor, cfg.Scheduler.Classes[1].Floor = c.floor, 100e6
		gauges := gaugeValues(newBench("lp-m", cfg))
		about(t, "the first class's share", gauges[0], c.share, 1e-6)
		about(t, "infeasible", gauges[2], c.infeasible, 0)
	}
}

func TestLPMSolvesAgainWhenACostChanges(t *testing.T) {
	b := newBench("lp-m", setup(1, 1, 1))
	for _, costs := range [][2]float32{{10_000, 30_000}, {30_000, 10_000}} {
		b.cost = func(p *packet.Packet, _ int) float32 { return costs[p.Class] }
		for range 1000 {
			b.offer(b.packet(0, 0, 1000), b.packet(0, 1, 1000))
			b.dispatch(time.Millisecond)
			b.finishAll()
			b.plan()
		}
		about(t, "the first class's share", gaugeValues(b)[0], float64(costs[0]/40_000), 0.15)
	}
}

// The costly class has 0.8 of the time, which gives it the same bytes as the other.
func TestLPMWeighsTheClassesByBytesAndNotByTime(t *testing.T) {
	cfg := oneAtATime(setup(1, 1, 1), 1)
	cfg.Stated[1] = []units.Cost{{PerByte: 4}}
	b, sent := newBench("lp-m", cfg), make([]int, 2)
	b.onSend = func(p *packet.Packet, _ int) { sent[p.Class]++ }
	for range 10 {
		b.offer(b.packet(0, 0, 1500), b.packet(0, 1, 1500))
	}
	for range 10 {
		b.dispatch(time.Microsecond)
		b.finishAll()
	}
	if !slices.Equal(sent, []int{5, 5}) {
		t.Errorf("packets of each class: %v", sent)
	}
}

// Each class is ten times as fast on its own worker, so the plan has it on no other.
// Only the packets that still go there can show that this has changed.
func TestLPMKeepsMeasuringWhereAClassIsNotPlanned(t *testing.T) {
	cfg := setup(2, 1, 1)
	cfg.Depth, cfg.Horizon = 1, 0
	b, waiting, astray := newBench("lp-m", cfg), [2]int{}, [2]int{}
	b.cost = func(p *packet.Packet, w int) float32 { return []float32{1000, 10_000}[int(p.Class)^w] }
	const rounds = 100_000
	for round := range rounds {
		b.onSend = func(p *packet.Packet, w int) {
			if waiting[p.Class]--; round > rounds/2 && int(p.Class) != w {
				astray[p.Class]++
			}
		}
		for class := range waiting {
			for ; waiting[class] < 10; waiting[class]++ {
				b.offer(b.packet(0, uint8(class), 1000))
			}
		}
		b.dispatch(10 * time.Microsecond)
		b.finishAll()
		b.plan()
	}
	// A 256th of the time, at a tenth of the speed, is 20 of the 50,000 packets.
	if min(astray[0], astray[1]) < 10 || max(astray[0], astray[1]) > 100 {
		t.Errorf("the classes have %v packets on the worker that is bad at them", astray)
	}
}
