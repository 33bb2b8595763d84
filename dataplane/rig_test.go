package dataplane_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"time"

	"braid/dataplane"
	"braid/internal/base/thread"
	"braid/internal/lab/memlab"
	"braid/internal/lab/traffic"
	"braid/packet"
	"braid/scheduler"
	"braid/telemetry"
	"braid/workers"
)

// fataler is what testing.T and rapid.T have in common.
type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

// rig is a pipeline from a source in memory to a sink that checks the order.
type rig struct {
	*dataplane.Pipeline
	in, out *memlab.Port
	config  dataplane.Config
	policy  dataplane.Policy
	stop    func() error
}

var toOut = workers.Func(func(batch []*packet.Packet) {
	for _, p := range batch {
		p.Out = 1
	}
})

// newRig has the workers and the other roles on as many CPUs as it can get.
func newRig(pattern traffic.Pattern, packets uint64, nWorkers, cpus int, stages ...workers.Stage) *rig {
	r := &rig{
		in:  &memlab.Port{Label: "in", Source: traffic.NewSource(pattern), Limit: packets},
		out: &memlab.Port{Label: "out", Sink: traffic.NewSink(pattern.Flows, 0, time.Hour)},
	}
	allowed := thread.Allowed()
	placement, _ := dataplane.Place(nWorkers, allowed[:min(cpus, len(allowed))])
	r.config = dataplane.Config{
		Ports:     []dataplane.Port{r.in, r.out},
		Pool:      newPool(1024),
		Placement: placement,
		Key:       packet.NewKey(1),
	}
	r.policy = dataplane.Policy{Scheduler: scheduler.Default, QueueLimit: 8192, Classes: []dataplane.Class{class("default", stages...)}}
	return r
}

func newPool(frames int) *dataplane.Pool { return dataplane.NewPool(make([]byte, frames*2048), 2048) }

func class(name string, stages ...workers.Stage) dataplane.Class {
	return dataplane.Class{Class: scheduler.Class{Name: name, Weight: 1}, Stages: append([]workers.Stage{toOut}, stages...)}
}

func (r *rig) start(t fataler) {
	t.Helper()
	var err error
	if r.Pipeline, err = dataplane.New(r.config, r.policy); err != nil {
		t.Fatalf("%v", err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	exited := make(chan error)
	go func() { exited <- r.Run(ctx) }()
	r.stop = func() error {
		cancel()
		return <-exited
	}
}

func (r *rig) await(t fataler, what string, done func(telemetry.Snapshot) bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !done(r.Snapshot()); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s: %+v", what, r.Snapshot())
		}
	}
}

// finish lets the source run out, stops the pipeline, and checks what must
// always hold: each packet met one fate, and every frame came home.
func (r *rig) finish(t fataler) (traffic.Result, telemetry.Snapshot) {
	t.Helper()
	r.await(t, "the source", func(s telemetry.Snapshot) bool { return s.Ports[0].RxPackets >= r.in.Limit })
	if err := r.stop(); err != nil {
		t.Fatalf("%v", err)
	}
	s, result := r.Snapshot(), r.out.Sink.Result(r.in.Source.Sent)
	fates := sum(s.Dropped) + sum(s.Punted)
	for _, port := range s.Ports {
		fates += port.TxPackets
	}
	if fates != result.Sent || s.Ports[0].RxPackets != result.Sent || s.Ports[1].TxPackets != result.Received || result.Duplicated != 0 {
		t.Fatalf("the packets do not add up: %s", fmt.Sprintf("%+v\n%+v", result, s))
	}
	if pool := r.config.Pool; pool.Free() != pool.Size() {
		t.Fatalf("%d of %d frames came home", pool.Free(), pool.Size())
	}
	return result, s
}

func sum(counts map[string]uint64) (total uint64) {
	for _, n := range counts {
		total += n
	}
	return total
}

func stampOf(p *packet.Packet) (flow, seq uint32) {
	payload := p.Bytes()[traffic.HeaderLen:]
	return binary.LittleEndian.Uint32(payload), binary.LittleEndian.Uint32(payload[4:])
}
