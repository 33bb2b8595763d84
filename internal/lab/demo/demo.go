// Package demo shows in a few seconds what braid is for: one flow that is too
// costly for one core, under three ways to schedule it.
package demo

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/base/thread"
	"braid/internal/base/units"
	"braid/internal/config"
	"braid/internal/lab"
	"braid/internal/lab/memlab"
	"braid/internal/lab/traffic"
	"braid/internal/linux/hostcheck"
	"braid/reorder"
)

const (
	// Cost is the work for each packet, so one worker forwards 2,500 a second.
	Cost = 400 * time.Microsecond
	// Offered is the flow's packets per second, which two workers can just take.
	Offered = 4400
	// Workers is the number of workers.
	Workers = 2

	frameLen         = 1000
	warmUp, duration = time.Second, 3 * time.Second
)

// Row is the outcome of one way to schedule.
type Row struct {
	Scheduler string `json:"scheduler"`
	Order     string `json:"order"`
	// What it stands for.
	Label          string  `json:"label"`
	PPS            float64 `json:"pps"`
	Loss           float64 `json:"loss"`
	Reordered      uint64  `json:"reordered"`
	ReorderedRatio float64 `json:"reordered_ratio"`
	Extent         uint64  `json:"reorder_extent"`
}

// Demo is a network to run the flow through.
type Demo struct {
	// Fallback says why the ports are in memory. It is nil if they are AF_XDP.
	Fallback error
	// CPUs are those of the workers.
	CPUs []int
	line *lab.Line
}

// New builds the namespaces, if it may.
func New() *Demo {
	cpus := thread.Allowed()
	d := &Demo{CPUs: cpus[max(len(cpus)-Workers, 0):]}
	if hostcheck.Privileges() != nil || !hostcheck.HasCapability(unix.CAP_SYS_ADMIN) {
		d.Fallback = errors.New("not root")
	} else if line, err := lab.NewLine(1); err != nil {
		d.Fallback = err
	} else {
		d.line = line
	}
	return d
}

// Close removes the namespaces.
func (d *Demo) Close() {
	if d.line != nil {
		d.line.Close()
	}
}

// Run reports each row as soon as it is measured.
func (d *Demo) Run(ctx context.Context, report func(Row)) error {
	for _, c := range []struct {
		scheduler string
		order     reorder.Mode
		label     string
	}{
		{"flowhash", reorder.Flow, "one core a flow, like RSS"},
		{"snm", reorder.Off, "sprayed over the cores"},
		{"porr", reorder.Flow, "spread, and kept in order"},
	} {
		run := d.inMemory
		if d.line != nil {
			run = d.onWire
		}
		r, err := run(ctx, c.scheduler, c.order)
		if err != nil {
			return err
		}
		report(Row{
			Scheduler: c.scheduler, Order: c.order.String(), Label: c.label, PPS: r.Rate, Loss: r.Loss,
			Reordered: r.Reordered, ReorderedRatio: float64(r.Reordered) / float64(max(r.Received, 1)), Extent: r.Extent,
		})
	}
	return nil
}

func (d *Demo) onWire(ctx context.Context, scheduler string, order reorder.Mode) (traffic.Result, error) {
	router, err := d.line.Router.Braid(ctx, "--port", "r0", "--port", "r1", "--scheduler", scheduler, "--order", order.String(),
		"--workers", fmt.Sprint(Workers), "--cpus", units.FormatCPUs(d.CPUs), "--emulate", Cost.String())
	if err != nil {
		return traffic.Result{}, err
	}
	result, err := lab.Stream{
		From: d.line.Left, To: d.line.Right, Dst: netip.AddrPortFrom(lab.Right4, 9000),
		Sizes: []int{frameLen - traffic.HeaderLen}, Rate: Offered, WarmUp: warmUp, Duration: duration, Linger: 50 * time.Millisecond,
	}.Run(ctx)
	if stopErr := router.Stop(syscall.SIGTERM); stopErr != nil && err == nil {
		err = fmt.Errorf("the router failed: %w: %s", stopErr, router.Output())
	}
	return result, err
}

func (d *Demo) inMemory(ctx context.Context, scheduler string, order reorder.Mode) (traffic.Result, error) {
	l, err := memlab.New()
	if err != nil {
		return traffic.Result{}, err
	}
	cfg := config.Default()
	cfg.Scheduler, cfg.Order, cfg.Workers, cfg.CPUs, cfg.Emulate.Fixed = scheduler, order, Workers, d.CPUs, float64(Cost)
	return l.Stream(ctx, &cfg, memlab.Pattern(1, frameLen), Offered, warmUp, duration)
}
