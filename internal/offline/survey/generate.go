// Package survey draws scenarios for the simulator from seeds, and judges auto
// on them against all other schedulers.
package survey

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"time"
)

// packets is about how many arrive in a scenario.
const packets = 40_000

// Case is a scenario, with what the judge must know of how it was drawn.
type Case struct {
	Seed int `json:"seed"`
	// Load is the work that arrives, over what the workers can do if each gets
	// the same mix of packets.
	Load float64 `json:"load"`
	// YAML is the scenario's file.
	YAML string `json:"scenario"`
	// cheap is the source whose packets cost least, or -1 if none costs twice as much.
	cheap int
	// due is the part of the CPU time that its class is due.
	due float64
}

type class struct {
	cost    float64   // nanoseconds for a packet of mean size
	perByte float64   // the part of the cost that grows with the length
	factors []float64 // by worker, or one for all
}

type source struct {
	class        int
	cost         float64 // like the class's
	share        float64 // of the packets
	flows, burst int
	zipf, spread float64
	size         size
}

type size struct {
	text string
	mean float64
}

var sizes = []size{{"64", 64}, {"1500", 1500}, {"64-1500", 782}, {"[64, 64, 576, 1500]", 551}}

type dice struct{ *rand.Rand }

func (d dice) chance(p float64) bool               { return d.Float64() < p }
func (d dice) between(least, most float64) float64 { return least + (most-least)*d.Float64() }

// scale draws evenly on a logarithmic scale.
func (d dice) scale(least, most float64) float64 { return least * math.Pow(most/least, d.Float64()) }

// Generate draws the scenario of a seed. docs/simulator.md lists the ranges.
func Generate(seed int) Case {
	d := dice{rand.New(rand.NewPCG(uint64(seed), 0x6272616964))}
	c := Case{Seed: seed, Load: d.between(0.1, 0.95)}
	if d.chance(0.5) {
		c.Load = d.scale(1.05, 3)
	}
	speeds := d.speeds()
	classes := d.classes(len(speeds))
	sources := d.sources(classes)
	rate := c.Load * capacity(speeds, classes, sources)
	if c.cheap = cheapest(sources); c.cheap >= 0 {
		needs := make([]float64, len(classes))
		for i := range needs {
			own := slices.DeleteFunc(slices.Clone(sources), func(s source) bool { return s.class != i })
			needs[i] = rate / capacity(speeds, classes, own)
		}
		c.due = due(needs, sources[c.cheap].class)
	}

	var text strings.Builder
	fmt.Fprintf(&text, "title: Seed %d, load %.2f\nseed: %d\n", seed, c.Load, seed)
	fmt.Fprintf(&text, "duration: %dus\n", time.Duration(packets/rate*1e9).Microseconds())
	fmt.Fprintf(&text, "workers: {count: %d, speeds: %s}\nclasses:\n", len(speeds), list(speeds, func(speed float64) string { return fmt.Sprint(speed) }))
	for i := range classes {
		fmt.Fprintf(&text, "  - {name: c%d}\n", i)
	}
	text.WriteString("traffic:\n")
	for i, s := range sources {
		class := classes[s.class]
		costs := list(class.factors, func(factor float64) string {
			cost := s.cost * factor
			if class.perByte == 0 {
				return fmt.Sprintf("%.0fns", cost)
			}
			return fmt.Sprintf("%.0fns+%.3fns/byte", cost*(1-class.perByte), cost*class.perByte/s.size.mean)
		})
		fmt.Fprintf(&text, "  - {name: s%d, class: c%d, rate: %.0fpps, flows: %d, zipf: %.2f, burst: %d, size: %s, cost_spread: %.2f, cost: %s}\n",
			i, s.class, max(rate*s.share, 1), s.flows, s.zipf, s.burst, s.size.text, s.spread, costs)
	}
	c.YAML = text.String()
	return c
}

func (d dice) speeds() []float64 {
	speeds, unequal := make([]float64, int(d.scale(2, 17))), d.chance(0.5)
	for w := range speeds {
		if speeds[w] = 1; unequal {
			speeds[w] = math.Round(100*d.scale(0.25, 2)) / 100
		}
	}
	return speeds
}

func (d dice) classes(workers int) []class {
	classes, specialised := make([]class, 1), false
	if d.chance(0.5) {
		classes, specialised = make([]class, 2+d.IntN(3)), d.chance(0.25)
	}
	for i := range classes {
		c := &classes[i]
		if c.cost, c.factors = d.scale(500, 20_000), []float64{1}; d.chance(1.0 / 3) {
			c.perByte = d.between(0.2, 0.9)
		}
		if specialised {
			c.factors = make([]float64, workers)
			for w := range c.factors {
				c.factors[w] = d.scale(0.5, 2)
			}
		}
	}
	return classes
}

// sources gives each class one source at the class's cost and, half of the time,
// one or two with dearer flows.
func (d dice) sources(classes []class) (sources []source) {
	total := 0.0
	for i, c := range classes {
		kinds, size := 1, sizes[d.IntN(len(sizes))]
		if d.chance(0.5) {
			kinds += 1 + d.IntN(2)
		}
		for kind := range kinds {
			s := source{class: i, cost: c.cost, size: size, flows: int(d.scale(1, 5000)), burst: 1}
			if kind > 0 {
				s.cost *= d.scale(2, 50)
			}
			if d.chance(0.5) {
				s.zipf = d.between(0.5, 1.5)
			}
			if d.chance(0.5) {
				s.burst = int(d.scale(2, 33))
			}
			if d.chance(0.25) {
				s.spread = d.between(0.1, 0.5)
			}
			s.share = d.scale(1, 10) / s.cost
			sources, total = append(sources, s), total+s.share
		}
	}
	for i := range sources {
		sources[i].share /= total
	}
	return sources
}

// capacity returns the packets per second of workers that all get the same mix.
func capacity(speeds []float64, classes []class, sources []source) (rate float64) {
	for w, speed := range speeds {
		cost := 0.0
		for _, s := range sources {
			factors := classes[s.class].factors
			cost += s.share * s.cost * factors[w%len(factors)]
		}
		rate += 1e9 * speed / cost
	}
	return rate
}

func cheapest(sources []source) int {
	least, most := 0, 0.0
	for i, s := range sources {
		if most = max(most, s.cost); s.cost < sources[least].cost {
			least = i
		}
	}
	if most < 2*sources[least].cost {
		return -1
	}
	return least
}

func list(values []float64, format func(float64) string) string {
	texts := make([]string, len(values))
	for i, v := range values {
		texts[i] = format(v)
	}
	return "[" + strings.Join(texts, ", ") + "]"
}
