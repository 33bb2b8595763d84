package dataplane_test

import (
	"sync/atomic"
	"testing"
	"time"

	"braid/dataplane"
	"braid/internal/base/thread"
	"braid/internal/lab/memlab"
	"braid/internal/stage/emulate"
	"braid/packet"
	"braid/telemetry"
	"braid/workers"
)

// switchable costs 100 µs a packet while it is dear, and otherwise nothing.
type switchable struct{ dear atomic.Bool }

func (s *switchable) NewProcessor(int) workers.Processor {
	burn := emulate.Stage{{Fixed: 100_000}}.NewProcessor(0)
	return workers.Func(func(batch []*packet.Packet) {
		if s.dear.Load() {
			burn.Process(batch)
		}
	})
}

func TestRolesGatherAndSpreadInOrder(t *testing.T) {
	cpus := thread.Allowed()
	first, last := cpus[0], cpus[len(cpus)-1]
	for _, placement := range []dataplane.Placement{
		{Dispatcher: first, Transmitter: last, Workers: []int{first, last}},
		{Dispatcher: first, Transmitter: last, Workers: []int{last, last}},
	} {
		stage := new(switchable)
		r := newRig(memlab.Pattern(3, 100), 0, 2, 2, stage)
		r.config.Placement, r.policy.Gather, r.in.Rate = placement, true, 50_000
		r.start(t)
		for range 4 {
			before := r.Snapshot()
			stage.dear.Store(true)
			r.await(t, "dear packets to spread", func(s telemetry.Snapshot) bool {
				return !s.Gathered && s.Workers[1].Packets > before.Workers[1].Packets+100
			})
			stage.dear.Store(false)
			r.await(t, "cheap packets to stay with one worker", func(s telemetry.Snapshot) bool {
				time.Sleep(20 * time.Millisecond)
				after := r.Snapshot()
				return after.Gathered && after.Workers[1].Packets == s.Workers[1].Packets && after.Workers[0].Packets > s.Workers[0].Packets
			})
		}
		// The dear packets are an overload, so on a busy machine the scheduler drops some.
		if result, s := r.finish(t); result.Reordered != 0 || result.Received+s.Dropped["codel"]+s.Dropped["queue_full"] != result.Sent {
			t.Errorf("%+v: %+v, dropped %v", placement, result, s.Dropped)
		}
	}
}

// inOrder is a gated stage with an in-order step.
type inOrder struct{ gated }

func (*inOrder) Before([]*packet.Packet) {}

func TestASlowSubclassHoldsUpNoOther(t *testing.T) {
	cpus := thread.Allowed()
	if len(cpus) < 2 {
		t.Skip("the slow worker needs a CPU of its own")
	}
	stage := new(inOrder)
	stage.shut.Store(true)
	r := newRig(memlab.Pattern(2, 100), 200, 2, 2, stage)
	r.config.Placement = dataplane.Placement{Dispatcher: cpus[0], Transmitter: cpus[0], Workers: cpus[:2]}
	r.policy.Scheduler, r.policy.Classes[0].Subclasses = "flowhash", []string{"quick", "slow"}
	r.policy.Classify = func(batch []*packet.Packet, _ *dataplane.Pool) []*packet.Packet {
		for _, p := range batch {
			flow, _ := stampOf(p)
			p.Subclass, p.Hash = uint16(1+flow), flow<<31
		}
		return batch
	}
	r.start(t)
	r.await(t, "the quick subclass", func(s telemetry.Snapshot) bool { return s.Classes[0].TxPackets == 100 && s.Classes[1].TxPackets == 0 })
	stage.shut.Store(false)
	if result, s := r.finish(t); result.Reordered != 0 || len(s.Classes) != 2 || s.Classes[1].Name != "slow" || s.Classes[1].TxPackets != 100 {
		t.Errorf("%+v\n%+v", result, s.Classes)
	}
}
