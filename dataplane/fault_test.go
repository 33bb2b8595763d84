package dataplane_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"braid/dataplane"
	"braid/internal/base/thread"
	"braid/internal/lab/memlab"
	"braid/internal/stage/emulate"
	"braid/packet"
	"braid/reorder"
	"braid/scheduler"
	"braid/telemetry"
	"braid/workers"
)

func TestReloadKeepsOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := newRig(memlab.Pattern(8, 60, 1400), 4000, 2, 2, emulate.Stage{{Fixed: 2000}, {Fixed: 5000}})
		draw := func() dataplane.Policy {
			p := r.policy
			p.Scheduler = rapid.SampledFrom(scheduler.Names()).Draw(t, "scheduler")
			p.Order = rapid.SampledFrom([]reorder.Mode{reorder.Flow, reorder.Strict, reorder.Round}).Draw(t, "order")
			p.Gather = rapid.Bool().Draw(t, "gather")
			p.Rates = rapid.SampledFrom([]map[string]float64{nil, {"out": 2e8}}).Draw(t, "rates")
			return p
		}
		policies := []dataplane.Policy{draw(), draw(), draw()}
		r.start(t)
		for _, p := range policies {
			drained, err := r.Reload(context.Background(), p)
			if err != nil {
				t.Fatal(err)
			}
			<-drained
		}
		if result, s := r.finish(t); result.Reordered != 0 || s.Scheduler != policies[2].Scheduler {
			t.Fatalf("under %s: %+v", s.Scheduler, result)
		}
	})
}

// gated is a stage at which worker 1 waits while the gate is shut.
type gated struct{ shut atomic.Bool }

func (g *gated) NewProcessor(worker int) workers.Processor {
	return workers.Func(func([]*packet.Packet) {
		for worker == 1 && g.shut.Load() {
			time.Sleep(time.Millisecond)
		}
	})
}

func TestEverySchedulerWorksAroundAStalledWorker(t *testing.T) {
	cpus := thread.Allowed()
	if len(cpus) < 2 {
		t.Skip("the worker that stalls needs a CPU of its own")
	}
	for _, name := range scheduler.Names() {
		gate := new(gated)
		r := newRig(memlab.Pattern(64, 100), 0, 2, 2, emulate.Stage{{Fixed: 100_000}, {Fixed: 100_000}}, gate)
		r.config.Placement = dataplane.Placement{Dispatcher: cpus[0], Transmitter: cpus[0], Workers: cpus[:2]}
		r.config.StallAfter, r.in.Rate, r.policy.Scheduler, r.policy.QueueLimit = 50*time.Millisecond, 15_000, name, 128
		r.start(t)
		gate.shut.Store(true)
		r.await(t, name+" to give up", func(s telemetry.Snapshot) bool { return !s.Workers[1].Up })
		before := r.Snapshot()
		r.await(t, name+" to carry on", func(s telemetry.Snapshot) bool { return s.Ports[1].TxPackets > before.Ports[1].TxPackets+300 })
		if err := r.Health(); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		gate.shut.Store(false)
		r.await(t, name+" to take it back", func(s telemetry.Snapshot) bool { return s.Workers[1].Packets > before.Workers[1].Packets+300 })
		if result, s := r.finish(t); result.Reordered != 0 || s.Dropped["worker_stalled"] == 0 {
			t.Errorf("%s: %+v, dropped %v", name, result, s.Dropped)
		}
	}
}
