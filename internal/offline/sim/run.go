package sim

import (
	"context"
	"fmt"
	"runtime"
	"sync"

	"golang.org/x/sync/errgroup"
)

// Progress hears what part of the work is done. It may be nil.
type Progress func(done float64)

// Run runs the scenarios, and returns for each a result for every number of
// workers and, within that, every scheduler. The runs share the CPUs.
func Run(ctx context.Context, progress Progress, scenarios ...*Scenario) ([][]Result, error) {
	results, runs := make([][]Result, len(scenarios)), 0
	for i, s := range scenarios {
		results[i] = make([]Result, len(s.Workers.Counts)*len(s.Schedulers))
		runs += len(results[i])
	}
	var mu sync.Mutex
	var total float64
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i, s := range scenarios {
		for j := range results[i] {
			group.Go(func() error {
				name, last := s.Schedulers[j%len(s.Schedulers)], 0.0
				report := func(done float64) {
					mu.Lock()
					defer mu.Unlock()
					if total, last = total+done-last, done; progress != nil {
						progress(total / float64(runs))
					}
				}
				e, err := newEngine(s, name, s.Workers.Counts[j/len(s.Schedulers)])
				if err != nil {
					return fmt.Errorf("scheduler %s: %w", name, err)
				}
				if err := e.run(ctx, report); err != nil {
					return err
				}
				report(1)
				results[i][j] = e.tally.finish(s)
				results[i][j].Scheduler = name
				return nil
			})
		}
	}
	return results, group.Wait()
}
