package bench

import (
	"context"
	"fmt"
	"regexp"
	"strconv"

	"golang.org/x/sys/unix"

	"braid/dataplane"
)

var eventdev = dpdkProgram{name: "DPDK's DSW", packages: "dpdk-dev and librte-event-dsw23", command: "dpdk-test-eventdev"}

// handOver measures passing packets to one worker on another core.
func handOver(ctx context.Context, l load) ([]Result, error) {
	first, second := l.cfg.CPUs[0], l.cfg.CPUs[1]
	l.cfg.AlwaysSpread = true
	subject := func(ctx context.Context) (float64, error) {
		return l.measure(ctx, func(ctx context.Context, setup dataplane.Config) error {
			setup.Placement = dataplane.Placement{Dispatcher: first, Transmitter: first, Workers: []int{second}}
			p, err := l.lab.Pipeline(setup, &l.cfg)
			if err != nil {
				return err
			}
			return p.Run(ctx)
		})
	}
	peer := func(ctx context.Context) (float64, error) { return dsw(ctx, first, second, l.pattern.Flows) }
	r := Result{Name: "schedule", What: "to a worker on another core; only braid parses, routes and sends", Baseline: "dsw"}
	return compare(ctx, r, subject, peer)
}

// eventdevRate matches the rate that the program prints each second.
var eventdevRate = regexp.MustCompile(`(\d+\.\d+) mpps avg`)

// dsw returns the events that DSW passes in its second second. The program's
// main thread only prints, but spins on the producer's CPU and would halve the
// rate. It gets the lowest priority after the first second, by when the other
// threads have started and cannot inherit that.
func dsw(ctx context.Context, producer, worker, flows int) (float64, error) {
	var rates [][]string
	var niceErr error
	output, err := eventdev.run(ctx, fmt.Sprintf(`--lcores 0@%d,1@%[1]d,2@%d --vdev event_dsw0 --
		--test=perf_queue --plcores=1 --wlcores=2 --stlist=a --nb_flows=%d --nb_pkts=0 --prod_enq_burst_sz=32`, producer, worker, flows),
		func(pid int, output string) bool {
			if rates = eventdevRate.FindAllStringSubmatch(output, -1); len(rates) == 1 {
				niceErr = unix.Setpriority(unix.PRIO_PROCESS, pid, 19)
			}
			return len(rates) > 1
		})
	switch {
	case err != nil:
		return 0, err
	case len(rates) < 2:
		return 0, fmt.Errorf("%s gave no rate:\n%s", eventdev.command, output)
	case niceErr != nil:
		return 0, fmt.Errorf("lower the priority of %s's main thread: %w", eventdev.command, niceErr)
	}
	millions, err := strconv.ParseFloat(rates[1][1], 64)
	return millions * 1e6, err
}
