package bench

import (
	"context"
	"errors"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/prometheus/procfs"

	"braid/dataplane"
	"braid/internal/base/thread"
	"braid/internal/config"
	"braid/internal/lab/memlab"
	"braid/internal/lab/traffic"
	"braid/internal/pipeline/chain"
	"braid/packet"
	"braid/telemetry"
	"braid/workers"
)

const (
	// frames is below the queue limit, so the source waits and nothing is dropped.
	frames           = 1024
	warmUp, duration = 30 * time.Millisecond, 200 * time.Millisecond
)

// load is traffic and the work to do on it, in memory.
type load struct {
	lab     *memlab.Lab
	cfg     config.Config
	pattern traffic.Pattern
	// reordered, unless it is nil, has the sink check the order and add up here.
	reordered *uint64
	// resident, unless it is nil, is raised to the bytes that the process has in memory.
	resident *float64
}

// pipeline runs the load through the whole pipeline.
func (l load) pipeline(ctx context.Context) (float64, error) {
	pps, _, err := l.through(ctx, func([]dataplane.Port) {})
	return pps, err
}

// through is pipeline for a caller that replaces a port, and wants the counters.
func (l load) through(ctx context.Context, replace func([]dataplane.Port)) (float64, telemetry.Snapshot, error) {
	placement, err := dataplane.Place(l.cfg.Workers, l.cfg.CPUs)
	if err != nil {
		return 0, telemetry.Snapshot{}, err
	}
	var p *dataplane.Pipeline
	pps, err := l.measure(ctx, func(ctx context.Context, setup dataplane.Config) (err error) {
		setup.Placement = placement
		replace(setup.Ports)
		if p, err = l.lab.Pipeline(setup, &l.cfg); err != nil {
			return err
		}
		return p.Run(ctx)
	})
	if err != nil {
		return 0, telemetry.Snapshot{}, err
	}
	return pps, p.Snapshot(), nil
}

// serial runs the load briefly, with the dispatcher and the transmitter on one
// CPU and two workers on the other.
func (l load) serial(ctx context.Context, frames int) (telemetry.Snapshot, error) {
	setup, release, err := l.lab.Connect(l.pattern, frames)
	if err != nil {
		return telemetry.Snapshot{}, err
	}
	l.cfg.AlwaysSpread = true
	first, last := l.cfg.CPUs[0], l.cfg.CPUs[len(l.cfg.CPUs)-1]
	setup.Placement = dataplane.Placement{Dispatcher: first, Transmitter: first, Workers: []int{last, last}}
	p, err := l.lab.Pipeline(setup, &l.cfg)
	if err != nil {
		return telemetry.Snapshot{}, err
	}
	running, stop := context.WithTimeout(ctx, duration/2)
	defer stop()
	if err := p.Run(running); err != nil {
		return telemetry.Snapshot{}, err
	}
	release()
	return p.Snapshot(), ctx.Err()
}

// inline runs the same parsing and stages in one batched loop on one core, with
// no scheduler, rings, clock or counters.
func (l load) inline(ctx context.Context) (float64, error) {
	return l.measure(ctx, func(ctx context.Context, setup dataplane.Config) error {
		if err := thread.Pin(l.cfg.CPUs[0]); err != nil {
			return err
		}
		l.lab.In.StayOnOneCore()
		var stop atomic.Bool
		context.AfterFunc(ctx, func() { stop.Store(true) })
		policy, err := l.lab.Policy(&l.cfg, 1)
		if err != nil {
			return err
		}
		stages := chain.New(policy.Classes[0].Stages, 0)
		var before workers.Before
		for _, stage := range policy.Classes[0].Stages {
			if b, ok := stage.(workers.Before); ok {
				before = b
			}
		}
		var received, passing, done [64]*packet.Packet
		for !stop.Load() {
			batch := l.lab.In.Receive(0, setup.Pool, received[:0])
			for _, p := range batch {
				p.In, p.Verdict = 0, p.Parse(&setup.Key)
			}
			if policy.Classify != nil {
				batch = policy.Classify(batch, setup.Pool)
			}
			if before != nil {
				before.Before(batch)
			}
			stages.Run(append(passing[:0], batch...))
			if len(chain.Passing(batch)) != len(batch) {
				return errors.New("the inline loop dropped a packet")
			}
			l.lab.Out.Send(0, batch)
			sent, _ := l.lab.Out.Reap(done[:0])
			setup.Pool.Put(sent...)
		}
		return nil
	})
}

// measure counts the packets that leave while run forwards.
func (l load) measure(ctx context.Context, run func(context.Context, dataplane.Config) error) (float64, error) {
	runtime.GC() // so that no collection falls into this one
	setup, release, err := l.lab.Connect(l.pattern, frames)
	if err != nil {
		return 0, err
	}
	if l.reordered != nil {
		l.lab.Out.Sink = traffic.NewSink(l.pattern.Flows, 0, 0)
	}
	running, stop := context.WithCancel(ctx)
	exited := make(chan error, 1)
	go func() { exited <- run(running, setup) }()
	for l.lab.Out.Sent() < 2*frames && len(exited) == 0 {
		time.Sleep(time.Millisecond)
	}
	time.Sleep(warmUp)
	before, start := l.lab.Out.Sent(), time.Now()
	time.Sleep(duration)
	pps := float64(l.lab.Out.Sent()-before) / time.Since(start).Seconds()
	if self, err := procfs.Self(); err == nil && l.resident != nil {
		stat, _ := self.Stat()
		*l.resident = max(*l.resident, float64(stat.ResidentMemory()))
	}
	stop()
	if err := <-exited; err != nil {
		return 0, err
	}
	release()
	if l.reordered != nil {
		*l.reordered += l.lab.Out.Sink.Result(0).Reordered
	}
	return pps, ctx.Err()
}
