package bench

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"braid/dataplane"
	"braid/internal/base/thread"
	"braid/scheduler"
)

// modelCosts measures the two costs that the simulator takes as its defaults.
func modelCosts(ctx context.Context, l load) ([]Result, error) {
	var drops, moves []float64
	for range rounds {
		drop, err := dropCost(ctx, l)
		if err != nil {
			return nil, err
		}
		if drops = append(drops, drop); len(l.cfg.CPUs) > 1 {
			move, err := moveCost(l.cfg.CPUs)
			if err != nil {
				return nil, err
			}
			moves = append(moves, move)
		}
	}
	row := func(name, what string, ns []float64) Result {
		return Result{Name: name, What: what, PPS: 1e9 / median(ns), Nanoseconds: median(ns)}
	}
	results := []Result{row("dispatcher-drop", "generate, parse and drop at a full queue", drops)}
	if len(moves) > 0 {
		results = append(results, row("flow-move", "fetch a flow's cache line from another core", moves))
	}
	return results, nil
}

// dropCost floods a worker so slow that the dispatcher does little but drop.
func dropCost(ctx context.Context, l load) (float64, error) {
	l.cfg.Scheduler, l.cfg.Emulate.Fixed = "snm", 20_000
	s, err := l.serial(ctx, dataplane.FramesNeeded(2, 2, l.cfg.QueueLimit))
	if err != nil {
		return 0, err
	}
	dropped := s.Dropped[scheduler.DropQueueFull.String()]
	if dropped == 0 {
		return 0, errors.New("the flood filled no queue")
	}
	return s.DispatcherBusy * 1e9 / float64(dropped), nil
}

// flowState is what a stage might keep for a flow. It uses one cache line, and
// pads it so that the CPU does not fetch the next flow's along with it.
type flowState struct {
	next    *flowState
	packets uint64
	_       [112]byte
}

const movedFlows, movePasses = 128, 2000

// newFlowStates links the flows in a random circle, which no prefetcher can follow.
func newFlowStates() *flowState {
	states, order := make([]flowState, movedFlows), rand.Perm(movedFlows)
	for i, at := range order {
		states[at].next = &states[order[(i+1)%movedFlows]]
	}
	return &states[0]
}

// visit counts a packet for each flow, and returns how long that took.
func (s *flowState) visit() float64 {
	start := time.Now()
	for range movedFlows {
		s.packets++
		s = s.next
	}
	return float64(time.Since(start))
}

// moveCost has two cores take turns. Each updates flows of its own, and flows that
// the other has just updated. It returns the difference for one flow.
func moveCost(cpus []int) (float64, error) {
	var (
		turn  atomic.Int64
		extra [movePasses]float64
		group errgroup.Group
	)
	shared := newFlowStates()
	for side, cpu := range cpus[:2] {
		group.Go(func() error {
			// A side that cannot be pinned still takes its turns, or the other would wait for ever.
			err, own := thread.Pin(cpu), newFlowStates()
			for pass := side; pass < movePasses; pass += 2 {
				for turn.Load() != int64(pass) {
				}
				extra[pass] = shared.visit() - own.visit()
				turn.Add(1)
			}
			return err
		})
	}
	err := group.Wait()
	return max(median(extra[:])/movedFlows, 1), err
}
