package dataplane_test

import (
	"runtime"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"braid/dataplane"
	"braid/internal/base/units"
	"braid/internal/config"
	"braid/internal/lab/memlab"
	"braid/internal/stage/emulate"
	"braid/packet"
	"braid/reorder"
	"braid/scheduler"
	"braid/telemetry"
	"braid/workers"
)

var (
	dropByTest = packet.NewDrop("by_test")
	puntByTest = packet.NewPunt("by_test")
)

func TestOrderHoldsAndEveryFrameComesHome(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		costs := make(emulate.Stage, rapid.IntRange(1, 5).Draw(t, "workers"))
		for w := range costs {
			costs[w] = units.Cost{Fixed: rapid.Float64Range(0, 8000).Draw(t, "fixed"), PerByte: rapid.Float64Range(0, 5).Draw(t, "per byte")}
		}
		every := rapid.Uint32Range(2, 50).Draw(t, "drop every")
		dropper := workers.Func(func(batch []*packet.Packet) {
			for _, p := range batch {
				if flow, seq := stampOf(p); (flow+seq)%every == 0 {
					p.Verdict = dropByTest
				}
			}
		})
		pattern := memlab.Pattern(rapid.IntRange(1, 20).Draw(t, "flows"), rapid.SliceOfN(rapid.IntRange(60, 1514), 1, 9).Draw(t, "sizes")...)
		r := newRig(pattern, 3000, len(costs), rapid.IntRange(1, 8).Draw(t, "cpus"), costs, dropper)
		r.policy.Scheduler = rapid.SampledFrom(scheduler.Names()).Draw(t, "scheduler")
		r.policy.Order = rapid.SampledFrom([]reorder.Mode{reorder.Flow, reorder.Strict, reorder.Round}).Draw(t, "order")
		r.policy.QueueLimit = rapid.SampledFrom([]int{64, 8192}).Draw(t, "queue limit")
		r.policy.Gather = rapid.Bool().Draw(t, "gather")
		r.config.Key = packet.NewKey(rapid.Uint64().Draw(t, "key"))
		r.start(t)
		if result, _ := r.finish(t); result.Reordered != 0 || result.Received == 0 {
			t.Fatalf("%d of %d packets were reordered", result.Reordered, result.Received)
		}
	})
}

// This is what shows that the test above can fail.
func TestOrderOffReorders(t *testing.T) {
	r := newRig(memlab.Pattern(1, 64), 3000, 2, 2, emulate.Stage{{Fixed: 20_000}, {Fixed: 1000}})
	r.policy.Scheduler, r.policy.Order = "snm", reorder.Off
	r.start(t)
	if result, _ := r.finish(t); result.Reordered == 0 || result.Received != 3000 {
		t.Errorf("%+v", result)
	}
}

func TestNoAllocationPerPacket(t *testing.T) {
	if testing.Short() {
		t.Skip("under the race detector this runs so long that the control plane's allocations count")
	}
	for _, name := range scheduler.Names() {
		lab, err := memlab.New()
		if err != nil {
			t.Fatal(err)
		}
		cfg := config.Default()
		if cfg.Scheduler = name; name == "lp-m" {
			// Its solver allocates, off the packet path, when measured rates move.
			cfg.Classes[0].Rates = []float64{1e9, 1e9}
		}
		r := newRig(memlab.Pattern(100, units.IMIX...), 0, 2, 2)
		if r.policy, err = lab.Policy(&cfg, 2); err != nil {
			t.Fatal(err)
		}
		r.start(t)
		r.await(t, "a warm-up", func(s telemetry.Snapshot) bool { return s.Ports[1].TxPackets > 20_000 })
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		const packets = 100_000
		for end := r.out.Sent() + packets; r.out.Sent() < end; {
			time.Sleep(5 * time.Millisecond)
		}
		runtime.ReadMemStats(&after)
		r.finish(t)
		// One for each batch would be over 1,500. The runtime makes a few of its own.
		if n := after.Mallocs - before.Mallocs; n > 200 {
			t.Errorf("%s: %d allocations in %d packets", name, n, packets)
		}
	}
}

func TestPlacement(t *testing.T) {
	for _, c := range []struct {
		workers int
		cpus    []int
		want    dataplane.Placement
	}{
		{0, []int{3}, dataplane.Placement{Dispatcher: 3, Transmitter: 3, Workers: []int{3}}},
		{0, []int{0, 1}, dataplane.Placement{Dispatcher: 0, Transmitter: 1, Workers: []int{0, 1}}},
		{1, []int{0, 1}, dataplane.Placement{Dispatcher: 0, Transmitter: 0, Workers: []int{1}}},
		{3, []int{0, 1}, dataplane.Placement{Dispatcher: 0, Transmitter: 1, Workers: []int{0, 1, 0}}},
		{0, []int{2, 3, 4, 8}, dataplane.Placement{Dispatcher: 2, Transmitter: 8, Workers: []int{3, 4}}},
	} {
		if diff := cmp.Diff(c.want, dataplane.PlaceUnchecked(c.workers, c.cpus)); diff != "" {
			t.Errorf("%d workers on %v:\n%s", c.workers, c.cpus, diff)
		}
	}
}
