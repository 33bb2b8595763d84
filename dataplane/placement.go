package dataplane

import (
	"fmt"
	"slices"

	"braid/internal/base/thread"
	"braid/internal/base/units"
)

// defaultCPUs is the most CPUs that braid takes unasked.
const defaultCPUs = 10

// Placement gives the CPU of each role.
type Placement struct {
	Dispatcher, Transmitter int
	Workers                 []int
}

// Place spreads the roles over the CPUs. With no CPUs it takes them from those
// that the process may use, and with 0 workers it picks their number.
func Place(workers int, cpus []int) (Placement, error) {
	if workers < 0 || workers > maxWorkers {
		return Placement{}, fmt.Errorf("%d workers; give from 1 to %d", workers, maxWorkers)
	}
	allowed := thread.Allowed()
	if len(cpus) == 0 {
		// The last ones, since Linux does its own chores on the first.
		want := defaultCPUs
		if workers > 0 {
			want = workers + 2
		}
		cpus = allowed[max(len(allowed)-want, 0):]
	}
	for _, cpu := range cpus {
		// An isolated CPU is not among the allowed ones, but can be asked for.
		if !slices.Contains(allowed, cpu) && !canPin(cpu) {
			return Placement{}, fmt.Errorf("CPU %d is not there, or not open to this process; choose --cpus from %s", cpu, units.FormatCPUs(allowed))
		}
	}
	return place(workers, cpus), nil
}

func place(workers int, cpus []int) Placement {
	if workers == 0 {
		if workers = len(cpus); workers >= 4 {
			workers = min(workers-2, maxWorkers)
		}
	}
	p := Placement{Dispatcher: cpus[0], Transmitter: cpus[len(cpus)-1]}
	switch {
	case len(cpus) >= workers+2:
		p.Transmitter, p.Workers = cpus[workers+1], cpus[1:workers+1]
	case len(cpus) == workers+1:
		p.Transmitter, p.Workers = cpus[0], cpus[1:]
	default:
		for w := range workers {
			p.Workers = append(p.Workers, cpus[w%len(cpus)])
		}
	}
	return p
}

func canPin(cpu int) bool {
	ok := make(chan bool)
	go func() { ok <- thread.Pin(cpu) == nil }()
	return <-ok
}

func (p *Pipeline) placeRoles() {
	on := func(cpu int) *core {
		i := slices.IndexFunc(p.cores, func(c *core) bool { return c.cpu == cpu })
		if i < 0 {
			i, p.cores = len(p.cores), append(p.cores, newCore(p, cpu))
		}
		return p.cores[i]
	}
	first, seats := on(p.cfg.Placement.Dispatcher), &p.seats
	p.dispatcher.core, p.dispatcher.inbox.seat, p.transmitter.inbox.seat = first, &seats.dispatcher, &seats.transmitter
	seats.dispatcher.place(first)
	// The dispatcher's core is also ready to run the roles that can be gathered on it.
	first.dispatcher, first.workers, first.transmitter = p.dispatcher, []*worker{p.workers[0]}, p.transmitter
	seats.workers = make([]seat, len(p.workers))
	for i, cpu := range p.cfg.Placement.Workers {
		c := on(cpu)
		if seats.workers[i].place(c); i > 0 || c != first {
			c.workers = append(c.workers, p.workers[i])
		}
	}
	c := on(p.cfg.Placement.Transmitter)
	c.transmitter = p.transmitter
	seats.transmitter.place(c)
	for _, c := range p.cores {
		first.roamer.cpus = append(first.roamer.cpus, c.cpu)
	}
}
