package scheduler_test

import (
	"math"
	"slices"
	"testing"
	"time"

	"braid/packet"
	"braid/scheduler"
)

// workersOf returns the worker of each of the first n flows. No time passes.
func workersOf(b *bench, n int) (workers []int) {
	b.onSend = func(_ *packet.Packet, w int) { workers = append(workers, w) }
	for flow := range n {
		b.offer(b.packet(flowHash(flow), 0, 100))
		b.dispatch(0)
		b.finishAll()
	}
	return workers
}

// After one interval the filter has a third of the offered loads. The weights beyond
// the threshold then change by one factor, (26), and the highest is scaled back to 1.
func TestHRWScalesItsWeightsByOneMultiplier(t *testing.T) {
	lowered, raised := math.Pow(0.85/1.0, 1.0/4), math.Pow(1.25/1.0, 1.0/4)
	for _, c := range []struct{ loads, want []float64 }{
		{[]float64{1.4, 1.0, 0.3, 0.1}, []float64{lowered, lowered, 1, 1}},
		{[]float64{2.5, 2.0, 1.0, 0.5}, []float64{1 / raised, 1 / raised, 1, 1}},
	} {
		cfg := oneAtATime(setup(4, 1), 100, 100, 100, 100) // 10 µs a packet
		homes := workersOf(newBench("hrw-static", cfg), 100)
		cfg = oneAtATime(setup(4, 1), 100, 100, 100, 100)
		cfg.Scheduler.Tuning.Interval = time.Millisecond
		b := newBench("hrw", cfg)
		for w, load := range c.loads {
			for range int(math.Round(3 * 100 * load)) {
				b.offer(b.packet(flowHash(slices.Index(homes, w)), 0, 100))
			}
		}
		b.dispatch(time.Millisecond)
		for w, g := range b.Scheduler.(scheduler.Reporter).Gauges() {
			if math.Abs(g.Value()-c.want[w]) > 1e-9 {
				t.Errorf("loads %v: worker %d has the weight %v, want %v", c.loads, w, g.Value(), c.want[w])
			}
		}
	}
}

func TestFlowHashSpreadsALostWorkersFlowsAndMovesNoOthers(t *testing.T) {
	b := newBench("flowhash", setup(4, 1))
	before := workersOf(b, 2000)
	b.lanes[1].Stalled.Store(true)
	var taken [4]int
	for flow, w := range workersOf(b, 2000) {
		if was := before[flow]; (was == 1) == (w == was) {
			t.Fatalf("flow %d went from worker %d to %d", flow, was, w)
		} else if was == 1 {
			taken[w]++
		}
	}
	if min(taken[0], taken[2], taken[3]) < 80 {
		t.Errorf("flows taken over by each worker: %v", taken)
	}
}
