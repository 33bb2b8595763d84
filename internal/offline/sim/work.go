package sim

import (
	"slices"
	"time"

	y "braid/internal/config/yamlfile"
)

// These bound a scenario, so that a slip of a unit is refused at once and does not
// run for weeks. mostPackets takes about an hour.
const (
	mostPackets = 1e10
	mostRuns    = 10_000
	mostSources = 1024
)

// checkWork refuses a scenario whose runs together are too long.
func (s *Scenario) checkWork(at y.Position) error {
	if runs := len(s.Schedulers) * len(s.Workers.Counts); runs > mostRuns {
		return at.Errorf("the schedulers and the counts of workers make %d runs, which is more than %d; list fewer", runs, mostRuns)
	}
	packets := 0.0
	for _, workers := range s.Workers.Counts {
		packets += s.perSecond(workers) * s.Duration.Seconds() * float64(len(s.Schedulers))
	}
	if packets > mostPackets {
		return at.Errorf("the runs would simulate about %.2g packets, which is more than %.0g; shorten the duration, lower the rates, or list fewer schedulers", packets, mostPackets)
	}
	return nil
}

// perSecond estimates the packets in a simulated second. A step of a walk or of
// hrw counts as one, since it takes as long to simulate.
func (s *Scenario) perSecond(workers int) (packets float64) {
	if s.Tuning.Interval > 0 {
		packets = float64(time.Second) / float64(s.Tuning.Interval)
	}
	speed := slices.Max(s.Workers.Speeds)
	for _, c := range s.Workers.Changes {
		speed = max(speed, c.Speed)
	}
	backlogged := 0.0
	for _, src := range s.Traffic {
		if packets += max(src.Rate, src.Walk.Most) * float64(src.Copies); src.Walk.Every > 0 {
			packets += float64(src.Copies) * float64(time.Second) / float64(src.Walk.Every)
		}
		if src.Rate > 0 {
			continue
		}
		// A backlogged source sends what the slowest part of the machine takes.
		length, costs := int(src.Size.mean()), src.Costs
		if len(costs) == 0 {
			costs = s.Classes[src.Class].Costs
		}
		rate := 0.0
		for w := range workers {
			rate += 1e9 / max(costs[w%len(costs)].Of(length)/speed, 1)
		}
		backlogged = max(backlogged, min(rate, 1e9/s.Dispatcher.Of(length), 1e9/s.Transmitter.Of(length)))
	}
	return packets + backlogged
}
