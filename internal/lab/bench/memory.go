package bench

import (
	"context"
	"fmt"

	"braid/internal/base/thread"
	"braid/internal/config"
	"braid/internal/lab/memlab"
	"braid/scheduler"
	"braid/telemetry"
)

const rounds = 7

// Memory runs the suite that leaves the kernel out, and reports each row as it
// is done.
func Memory(ctx context.Context, report func(Result)) error {
	rows := []func(context.Context, load) ([]Result, error){forward64, twoCPUs, elephant, esp1400, xfrm1400, manyRules, manyTunnels, manyFlows, manyConnections, modelCosts}
	for _, name := range scheduler.Names() {
		rows = append(rows, func(ctx context.Context, l load) ([]Result, error) { return roles(ctx, l, name) })
	}
	lab, err := memlab.New()
	if err != nil {
		return err
	}
	cpus := thread.Allowed()
	base := load{lab: lab, cfg: config.Default(), pattern: memlab.Pattern(1000, 64)}
	base.cfg.CPUs = cpus[max(len(cpus)-2, 0):]
	// The large table comes last, so that the other rows' memory is their own.
	for _, row := range append(rows, manyRoutes6, manyRoutes) {
		results, err := row(ctx, base)
		if err != nil {
			return err
		}
		for _, r := range results {
			report(r)
		}
	}
	return nil
}

func forward64(ctx context.Context, l load) ([]Result, error) {
	return compare(ctx, Result{Name: "forward-64", What: "64 bytes, 1,000 flows", Baseline: "inline", Target: 0.6}, l.pipeline, l.inline)
}

func twoCPUs(ctx context.Context, two load) ([]Result, error) {
	one := two
	one.cfg.CPUs = two.cfg.CPUs[:1]
	return compare(ctx, Result{Name: "two-cpus", What: "as forward-64, with the default settings", Baseline: "one-cpu", Target: 0.95}, two.pipeline, one.pipeline)
}

func elephant(ctx context.Context, l load) ([]Result, error) {
	l.pattern.Flows, l.cfg.Emulate.Fixed, l.reordered = 1, 5000, new(uint64)
	// Of the ways to place a lone flow, the best: its worker has a core to itself.
	hashed := l
	hashed.cfg.Scheduler, hashed.cfg.Workers = "flowhash", 1
	r := Result{Name: "elephant-5us", What: "one flow, 5 µs a packet", Baseline: "flowhash", Target: 1.8, Reordered: l.reordered}
	return compare(ctx, r, l.pipeline, hashed.pipeline)
}

func manyFlows(ctx context.Context, few load) ([]Result, error) {
	many := few
	many.pattern.Flows, many.resident, few.resident = 1_000_000, new(float64), new(float64)
	results, err := compare(ctx, Result{Name: "flows-1m", What: "a million flows", Baseline: "flows-1k", Target: 0.9}, many.pipeline, few.pipeline)
	if err == nil {
		results[0].Memory, results[0].BaselineMemory = *many.resident, *few.resident
	}
	return results, err
}

// roles measures the two serial roles, which have one core between them here,
// and two workers on another.
func roles(ctx context.Context, l load, name string) ([]Result, error) {
	l.cfg.Scheduler = name
	// These workers are the limit, so the frames wait in the scheduler's own queues.
	backlogged := l
	backlogged.cfg.Emulate.Fixed = 500
	var dispatcher, transmitter, queueing []float64
	perPacket := func(seconds float64, s telemetry.Snapshot) float64 {
		return seconds * 1e9 / float64(max(s.Ports[1].TxPackets, 1))
	}
	for range 3 {
		s, err := l.serial(ctx, frames)
		if err != nil {
			return nil, err
		}
		dispatcher, transmitter = append(dispatcher, perPacket(s.DispatcherBusy, s)), append(transmitter, perPacket(s.TransmitterBusy, s))
		if s, err = backlogged.serial(ctx, l.cfg.QueueLimit); err != nil {
			return nil, err
		}
		queueing = append(queueing, perPacket(s.DispatcherBusy, s))
	}
	row := func(role, what string, ns float64) Result {
		return Result{Name: fmt.Sprintf("%s/%s", role, name), What: what, PPS: 1e9 / ns, Nanoseconds: ns}
	}
	return []Result{
		row("dispatcher", "generate, parse and schedule", median(dispatcher)),
		row("dispatcher-backlog", "the same, while 1,500 packets wait for slower workers", median(queueing)),
		row("transmitter", "restore order, send and recycle", median(transmitter)),
	}, nil
}
