package scheduler_test

import (
	"context"
	"testing"
	"time"

	"braid/dataplane"
	"braid/internal/base/units"
	"braid/internal/lab/labtest"
	"braid/internal/lab/memlab"
	"braid/packet"
	"braid/reorder"
	"braid/scheduler"
	"braid/workers"
)

// The long packet is said to take 150 ms and the short one behind it 10, so the
// router's worker may not begin the short one for 140 ms. A busy machine can only
// make it later.
func TestTheRoutersWorkersKeepToPTEsStartTimes(t *testing.T) {
	lab, err := memlab.New()
	labtest.Check(t, err)
	setup, release, err := lab.Connect(memlab.Pattern(1, 1500, 100), 256)
	labtest.Check(t, err)
	defer release()
	lab.In.Limit = 2
	setup.Placement, err = dataplane.Place(2, nil)
	labtest.Check(t, err)

	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	var waited time.Duration
	start, cost := time.Now(), units.Cost{PerByte: 100_000}
	stage := workers.Func(func(batch []*packet.Packet) {
		if batch[len(batch)-1].Len() == 100 {
			waited = time.Since(start)
			stop()
		}
	})
	pipeline, err := dataplane.New(setup, dataplane.Policy{
		Scheduler: "pte", Order: reorder.Off, QueueLimit: 64,
		Classes: []dataplane.Class{{Class: scheduler.Class{Name: "all", Weight: 1}, Stages: []workers.Stage{stage}, Costs: []units.Cost{cost, cost}}},
	})
	labtest.Check(t, err)
	labtest.Check(t, pipeline.Run(ctx))
	if waited < 140*time.Millisecond {
		t.Errorf("the short packet began after %v", waited)
	}
}
