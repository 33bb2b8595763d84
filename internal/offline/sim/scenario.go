// Package sim is a deterministic discrete-event model of the dispatcher, the
// workers, the transmitter and a link. The schedulers, the rings, the cost
// estimates and the reorder buffer in it are the ones that forward packets.
package sim

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"braid/internal/base/units"
	"braid/internal/config"
	y "braid/internal/config/yamlfile"
	"braid/internal/pipeline/board"
	"braid/reorder"
	"braid/scheduler"
)

// DropCost and MoveCost are the defaults, in nanoseconds: what "braid bench" measures
// as dispatcher-drop and flow-move. docs/simulator.md names the machine.
const DropCost, MoveCost = 25, 140

// Scenario is a machine, its traffic, and the schedulers to compare.
type Scenario struct {
	Title            string
	Seed             int
	Duration, WarmUp time.Duration
	// Samples is the number of points in a result's timeline.
	Samples int

	Schedulers []string
	Tuning     scheduler.Tuning
	Order      reorder.Mode
	QueueLimit int
	// Stated tells the schedulers each class's cost on each worker.
	Stated bool

	Workers                 Workers
	Dispatcher, Transmitter units.Cost
	// DropCost is the dispatcher's time for a packet that the scheduler drops.
	// MoveCost is a worker's extra time for a packet whose flow was last on another.
	DropCost, MoveCost units.Cost
	Link               Link
	Classes            []Class
	Traffic            []Source

	costs []units.Cost // of the classes that have none
}

// Workers describes the workers. Lists that are shorter than their number repeat.
type Workers struct {
	// Counts has the numbers of workers to try.
	Counts  []int
	Speeds  []float64
	Ring    int
	Horizon time.Duration
	// Exclusive is the machine of the ORR paper, where a worker does one thing
	// at a time: it receives a batch, processes all of it, and then sends it.
	Exclusive bool
	Changes   []Change
}

// Change gives a worker a new speed. With 0 it is lost.
type Change struct {
	At     time.Duration
	Worker int
	Speed  float64
	where  y.Position
}

// Link is the link after the transmitter. With no rate it takes no time.
type Link struct {
	Rate    float64
	Queue   int
	Horizon time.Duration
}

// Class is a traffic class, with its cost on each worker of speed 1.
type Class struct {
	config.Claim
	Costs   []units.Cost
	costsAt y.Position
}

// Load reads and checks a scenario.
func Load(root *y.Node) (*Scenario, error) {
	s := &Scenario{
		Seed: 1, Duration: time.Second, WarmUp: -1, Samples: 100,
		Schedulers: scheduler.Names(), QueueLimit: config.DefaultQueueLimit,
		Workers:  Workers{Speeds: []float64{1}, Ring: board.Slots, Horizon: board.Horizon},
		Link:     Link{Queue: board.EgressSlots},
		DropCost: units.Cost{Fixed: DropCost}, MoveCost: units.Cost{Fixed: MoveCost},
		costs: []units.Cost{{Fixed: 1000}},
	}
	var durationAt, warmUpAt y.Position
	if err := (y.Fields{
		"title":       y.Text(&s.Title),
		"seed":        y.Value(&s.Seed, y.IntIn(0, math.MaxInt32)),
		"duration":    y.At(&durationAt, y.Value(&s.Duration, units.ParseDuration)),
		"warm_up":     y.At(&warmUpAt, y.Value(&s.WarmUp, units.ParseDuration)),
		"schedulers":  y.List(&s.Schedulers, config.ParseScheduler),
		"tuning":      config.TuningFields(&s.Tuning),
		"order":       y.Value(&s.Order, reorder.ParseMode),
		"queue_limit": y.Value(&s.QueueLimit, y.IntIn(1, 1<<20)),
		"costs":       y.Value(&s.Stated, y.OneOf("source of costs", map[string]bool{"stated": true, "measured": false})),
		"workers":     s.Workers.read,
		"cost":        y.List(&s.costs, config.ParseEmulated),
		"dispatcher":  y.Value(&s.Dispatcher, config.ParseEmulated),
		"transmitter": y.Value(&s.Transmitter, config.ParseEmulated),
		"drop_cost":   y.Value(&s.DropCost, config.ParseEmulated),
		"move_cost":   y.Value(&s.MoveCost, config.ParseEmulated),
		"link":        s.Link.read,
		"classes":     y.Each(s.readClass),
		"traffic":     y.Each(s.readSource),
	}).Read(root); err != nil {
		return nil, err
	}
	if s.WarmUp < 0 {
		s.WarmUp = s.Duration / 10
	}
	switch {
	case s.Duration < time.Microsecond || s.Duration > 24*time.Hour:
		return nil, durationAt.Errorf("duration: give from 1us to 24h")
	case s.WarmUp >= s.Duration:
		return nil, warmUpAt.Errorf("warm_up: it leaves no time to measure; make it shorter than the duration")
	case len(s.Traffic) == 0:
		return nil, root.Errorf(`the scenario has no traffic; add a source, like "traffic: [{rate: 100kpps, flows: 100, size: imix}]"`)
	}
	if err := s.finish(); err != nil {
		return nil, err
	}
	return s, s.checkWork(cmp.Or(durationAt, s.Traffic[0].at))
}

func (w *Workers) read(n *y.Node) error {
	counts := y.List(&w.Counts, y.IntIn(1, config.MaxWorkers))
	if !n.IsMapping() {
		return counts(n)
	}
	return y.Fields{
		"count":     counts,
		"speeds":    y.List(&w.Speeds, config.ParseSpeed),
		"ring":      y.Value(&w.Ring, y.IntIn(2, 4096)),
		"horizon":   y.Value(&w.Horizon, units.ParseDuration),
		"exclusive": y.Bool(&w.Exclusive),
		"changes": y.Each(func(n *y.Node) error {
			c := Change{where: n.Position, Speed: 1}
			err := y.Fields{
				"at":     y.Value(&c.At, units.ParseDuration),
				"worker": y.Value(&c.Worker, y.IntIn(0, config.MaxWorkers-1)),
				"speed":  y.Value(&c.Speed, y.NumberIn(0, 1000)),
			}.Read(n)
			w.Changes = append(w.Changes, c)
			return err
		}),
	}.Read(n)
}

func (l *Link) read(n *y.Node) error {
	rate := y.Value(&l.Rate, config.ParsePositiveRate)
	if !n.IsMapping() {
		return rate(n)
	}
	return y.Fields{"rate": rate, "queue": y.Value(&l.Queue, y.IntIn(1, 1<<20)), "horizon": y.Value(&l.Horizon, units.ParseDuration)}.Read(n)
}

func (s *Scenario) readClass(n *y.Node) error {
	if len(s.Classes) == config.MaxSlots {
		return fmt.Errorf("a scenario can have up to %d classes; merge some", config.MaxSlots)
	}
	c := Class{Claim: config.Claim{At: n.Position}}
	fields := c.Fields()
	maps.Copy(fields, y.Fields{
		"cost": y.At(&c.costsAt, y.List(&c.Costs, config.ParseEmulated)),
		"rates": y.At(&c.costsAt, y.List(&c.Costs, func(text string) (units.Cost, error) {
			rate, err := config.ParsePositiveRate(text)
			return units.Cost{PerByte: float64(time.Second) / rate}, err
		})),
	})
	err := fields.Read(n)
	s.Classes = append(s.Classes, c)
	return err
}

func (s *Scenario) finish() error {
	if len(s.Classes) == 0 {
		s.Classes = []Class{{Claim: config.Claim{Class: scheduler.Class{Name: "default"}}}}
	}
	width, claims := 0, make([]*config.Claim, len(s.Classes))
	if len(s.Workers.Counts) == 1 {
		width = s.Workers.Counts[0]
	}
	for i := range s.Classes {
		c := &s.Classes[i]
		if claims[i] = &c.Claim; len(c.Costs) > 1 {
			if width = cmp.Or(width, len(c.Costs)); len(c.Costs) != width || width > config.MaxWorkers {
				return c.costsAt.Errorf("the rate matrix is ragged: class %q has %d entries for %d workers; give one for each worker", c.Name, len(c.Costs), min(width, config.MaxWorkers))
			}
		} else if len(c.Costs) == 0 {
			c.Costs = s.costs
		}
	}
	if len(s.Workers.Counts) == 0 {
		s.Workers.Counts = []int{min(max(width, len(s.Workers.Speeds), len(s.costs)), config.MaxWorkers)}
	}
	fewest := slices.Min(s.Workers.Counts)
	for _, c := range s.Workers.Changes {
		if c.Worker >= fewest {
			return c.where.Errorf("there is no worker %d; they are numbered from 0 to %d", c.Worker, fewest-1)
		}
	}
	if err := config.Settle(claims); err != nil {
		return err
	}
	s.Tuning.DispatchCost = cmp.Or(s.Tuning.DispatchCost, s.Dispatcher.PerByte)
	s.Tuning.TransmitCost = cmp.Or(s.Tuning.TransmitCost, s.Transmitter.PerByte)
	if err := s.finishTraffic(fewest); err != nil {
		return err
	}
	var rates [][]float64
	for _, costs := range s.statedCosts(fewest) {
		var row []float64
		for _, cost := range costs {
			row = append(row, maxPacket*1e9/max(cost.Of(maxPacket), 1))
		}
		rates = append(rates, row)
	}
	return config.CheckFloors(claims, rates)
}

// statedCosts returns each class's cost on each of n workers, at the start.
func (s *Scenario) statedCosts(n int) (all [][]units.Cost) {
	for _, c := range s.Classes {
		row := make([]units.Cost, n)
		for w := range row {
			row[w] = c.Costs[w%len(c.Costs)].Scale(1 / s.Workers.Speeds[w%len(s.Workers.Speeds)])
		}
		all = append(all, row)
	}
	return all
}
