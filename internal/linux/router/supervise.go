package router

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"braid/internal/base/units"
	"braid/internal/linux/hostcheck"
)

const (
	// superviseEvery is the longest that a broken socket or a new queue goes
	// unnoticed. No link event tells of either.
	superviseEvery = 200 * time.Millisecond
	// slowEvery is for what is costly to check or must not flood the log.
	slowEvery = 3 * time.Second
)

// supervise keeps the ports working until ctx ends. running is the pipeline's life.
func (r *router) supervise(ctx, running context.Context) error {
	devices := <-r.devices
	for i, p := range r.ports {
		if err := p.reconcile(running, devices[i].Device); err != nil {
			return err
		}
	}
	r.police(devices)
	r.atExit(r.policers.detach)
	supervising, stop := context.WithCancel(running)
	defer stop()
	r.carryIPsec(supervising)
	r.started.Store(true)
	r.log.Info("forwarding", "scheduler", r.cfg.Scheduler, "order", r.cfg.Order.String(), "dispatcher_cpu", r.placement.Dispatcher,
		"worker_cpus", units.FormatCPUs(r.placement.Workers), "transmitter_cpu", r.placement.Transmitter)

	notify(daemon.SdNotifyReady)
	go r.feedWatchdog(running)
	stalls := make([]uint64, len(r.placement.Workers))
	fast, slow := time.NewTicker(superviseEvery), time.NewTicker(slowEvery)
	defer fast.Stop()
	defer slow.Stop()
	for bypassed := r.warnOfBypass(nil); ; {
		select {
		case <-ctx.Done():
			r.log.Info("stopping")
			return nil
		case <-running.Done():
			return nil
		case devices = <-r.devices:
		case <-r.hangUp:
			_ = r.reload(running) // which logs
		case result := <-r.reloadRequests:
			result <- r.reload(running)
		case result := <-r.ipsecRequests:
			result <- r.addIPsecClasses(running)
		case <-fast.C:
		case <-slow.C:
			r.followUplinks(true, r.cfg)
			bypassed = r.warnOfBypass(bypassed)
			for i, w := range r.pipeline.Snapshot().Workers {
				if w.Stalls > stalls[i] {
					r.log.Error("a worker stalled, and its packets were dropped", "worker", i, "times", w.Stalls-stalls[i], "recovered", w.Up)
				}
				stalls[i] = w.Stalls
			}
			if report, ok := r.pipeline.TakePanic(); ok {
				r.log.Error("a stage panicked, and its packets were dropped", "panic", report)
			}
		}
		for i, p := range r.ports {
			p.report(errors.Join(p.reconcile(running, devices[i].Device), p.checkMTU()))
		}
		r.police(devices)
		r.followUplinks(false, r.cfg)
	}
}

// notify tells systemd, if that started braid.
func notify(state string) { _, _ = daemon.SdNotify(false, state) }

// feedWatchdog stops vouching for a router that is not healthy.
func (r *router) feedWatchdog(ctx context.Context) {
	for interval, _ := daemon.SdWatchdogEnabled(false); interval > 0; {
		if r.healthy() == nil {
			notify(daemon.SdNotifyWatchdog)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(interval / 4):
		}
	}
}

// warnOfBypass logs the policies that were not there the last time.
func (r *router) warnOfBypass(known []string) []string {
	bypassed, err := hostcheck.Bypassed(r.cfg.PortNames())
	if err != nil {
		return known
	}
	for _, policy := range bypassed {
		if !slices.Contains(known, policy) && (r.cfg.Host.Bypass || r.connections == nil && !strings.HasPrefix(policy, "tc ")) {
			r.log.Warn("forwarded traffic bypasses the host's " + policy)
		}
	}
	return bypassed
}

// ready returns an error unless every port is attached and the tables are mirrored.
func (r *router) ready() error {
	switch {
	case r.stopping.Load():
		return errors.New("stopping")
	case !r.started.Load():
		return errors.New("starting")
	}
	for _, p := range r.ports {
		if p.steering.Load() == nil {
			return fmt.Errorf("port %s is not attached", p.name)
		}
	}
	return nil
}

func (r *router) healthy() error {
	if !r.started.Load() || r.stopping.Load() {
		return nil
	}
	return r.pipeline.Health()
}
