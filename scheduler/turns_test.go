package scheduler_test

import (
	"slices"
	"testing"
	"time"

	"braid/internal/pipeline/board"
	"braid/packet"
)

// firstWorkers returns where the first n packets of a backlog go.
func firstWorkers(name string, cfg board.Config, length, n int) (workers []int) {
	b := newBench(name, cfg)
	b.onSend = func(_ *packet.Packet, w int) { workers = append(workers, w) }
	for range 4 * n {
		b.offer(b.packet(0, 0, length))
	}
	for range n {
		b.dispatch(time.Microsecond)
		b.finishAll()
	}
	return workers[:min(n, len(workers))]
}

// A quantum is 1500 bytes times the granularity, and a packet has 1100.
func TestEachRuleEndsATurnInItsOwnPlace(t *testing.T) {
	for _, c := range []struct {
		name        string
		granularity int
		want        []int
	}{
		{"rr", 1, []int{0, 1, 0, 1, 0, 1, 0, 1}},
		{"porr", 1, []int{0, 1, 0, 0, 1, 1, 0, 1}},
		{"srr-orr", 1, []int{0, 0, 1, 1, 0, 1, 0, 0}},
		{"srr", 1, []int{0, 0, 1, 1, 0, 1, 0, 0}},
		{"porr", 2, []int{0, 0, 0, 1, 1, 1, 0, 0}},
		{"srr", 2, []int{0, 0, 0, 1, 1, 1, 0, 0}},
	} {
		cfg := oneAtATime(setup(2, 1), 1, 1)
		cfg.Scheduler.Tuning.Granularity = c.granularity
		if got := firstWorkers(c.name, cfg, 1100, len(c.want)); !slices.Equal(got, c.want) {
			t.Errorf("%s at granularity %d: got %v, want %v", c.name, c.granularity, got, c.want)
		}
	}
}

func TestPORRKeepsATurnWithinTheRing(t *testing.T) {
	cfg := oneAtATime(setup(2, 1), 1, 1)
	cfg.Lanes, cfg.Scheduler.Tuning.Granularity = board.NewLanes(2, 8), 100
	if got, want := firstWorkers("porr", cfg, 750, 8), []int{0, 0, 0, 0, 1, 1, 1, 1}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

// With w = 6 and z = 1, a turn of 1500 bytes takes 1500 ns to hand over, and by (15)
// the gap after a round of two is 9000 ns.
func TestPORRPacesItsTurnsOnlyWithADispatchCost(t *testing.T) {
	for z, want := range map[float64][]time.Duration{0: {0, 0, 0, 0}, 1: {1500, 3000, 13_500, 15_000}} {
		cfg := oneAtATime(setup(2, 1), 6, 6)
		cfg.Depth, cfg.Scheduler.Tuning.DispatchCost, cfg.Scheduler.Tuning.TransmitCost = 2, z, z
		b := newBench("porr", cfg)
		for range 5 {
			b.offer(b.packet(0, 0, 1500))
		}
		b.dispatch(0)
		var got []time.Duration
		for i := range 4 {
			got = append(got, b.lanes[i%2].Jobs(0, 2)[i/2].Start)
		}
		if !slices.Equal(got, want) {
			t.Errorf("with z = %v: got %v, want %v", z, got, want)
		}
	}
}

func TestSNMPicksTheLeastLoadedWorker(t *testing.T) {
	cfg := oneAtATime(setup(2, 1), 1, 1)
	cfg.Horizon = time.Millisecond
	b, bytes := newBench("snm", cfg), make([]int, 2)
	b.onSend = func(p *packet.Packet, w int) { bytes[w] += p.Len() }
	b.offer(b.packet(0, 0, 1500), b.packet(0, 0, 500), b.packet(0, 0, 500), b.packet(0, 0, 500))
	if b.dispatch(0); bytes[0] != bytes[1] {
		t.Errorf("bytes for each worker: %v", bytes)
	}
}

// What is in a ring can no longer be treated fairly.
func TestTheBacklogStaysInTheScheduler(t *testing.T) {
	forEach(t, func(t *testing.T, name string) {
		b := newBench(name, setup(2, 1))
		for flow := range 500 {
			b.offer(b.packet(flowHash(flow), 0, 1000))
		}
		if b.dispatch(0); b.Out() < 2 || b.Out() > 50 {
			t.Errorf("%d packets of 20 µs went to two workers at once", b.Out())
		}
	})
}

// By (22), a round is long enough for the smallest reservation to have a whole packet.
func TestPORRLengthensItsRoundForASmallClass(t *testing.T) {
	got := firstWorkers("porr", oneAtATime(setup(2, 5, 1), 1, 1), 1500, 7)
	if want := []int{0, 0, 0, 1, 1, 1, 0}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

// The quantum is the cost of the longer packet.
func TestCBCSOverdrawsAndItsBaselineDoesNot(t *testing.T) {
	for name, want := range map[string][]int{"cbcs": {1000, 600, 600, 1000}, "drr-split": {1000, 600, 1000, 600}} {
		b := newBench(name, oneAtATime(setup(1, 1), 1))
		var got []int
		b.onSend = func(p *packet.Packet, _ int) { got = append(got, p.Len()) }
		for range want {
			b.offer(b.packet(1, 0, 1000), b.packet(2, 0, 600))
		}
		for range want {
			b.dispatch(time.Microsecond)
			b.finishAll()
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", name, got, want)
		}
	}
}
