package router

import (
	"context"
	"errors"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
)

// run forwards until ctx ends, and then hands the traffic back to Linux.
func (r *router) run(ctx context.Context) error {
	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	exited := make(chan error, 1)
	go func() {
		exited <- r.pipeline.Run(running)
		stop()
	}()
	err := r.supervise(ctx, running)
	r.stopping.Store(true)
	notify(daemon.SdNotifyStopping)
	// Linux takes over first, so that nothing is lost while the pipeline drains.
	for _, p := range r.ports {
		err = errors.Join(err, p.claim(false))
		p.stopSteering()
	}
	r.awaitQuiet()
	stop()
	exit := <-exited
	r.stopIPsec()
	err = errors.Join(err, r.captures.handBack(exit == nil))
	if r.busy = exit != nil; r.cfg.FailsClosed() {
		r.log.Warn(`transit traffic is dropped until braid is back; "braid detach" on the ports would let Linux forward it, unfiltered and in the clear`)
	}
	return errors.Join(err, exit)
}

// awaitQuiet waits until the dispatcher has emptied the receive rings.
func (r *router) awaitQuiet() {
	for last, tries := uint64(0), 0; tries < 50; tries++ {
		time.Sleep(10 * time.Millisecond)
		var received uint64
		for _, p := range r.pipeline.Snapshot().Ports {
			received += p.RxPackets
		}
		if received == last {
			return
		}
		last = received
	}
}
