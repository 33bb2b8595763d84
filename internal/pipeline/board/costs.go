package board

import "braid/internal/base/units"

const (
	// unknownCost is assumed for a class that no worker has run yet. It is
	// high, so that few packets are committed before the first measurement.
	unknownCost = 20_000
	// memory is about how much work, in nanoseconds, an estimate averages over.
	memory = 2e6
	// lengthNoise keeps a line from being fitted through packets of one length.
	lengthNoise = 16 * 16
)

// costs knows what each class costs on each worker, as a fixed part and a part
// per byte.
type costs struct {
	workers int
	lines   []units.Cost // by class, then worker
	fits    []fit        // beside lines; nil if the costs are stated
}

// fit is a least-squares line of cost over length that forgets old samples.
type fit struct {
	samples              float64
	length, cost         float64 // means
	variance, covariance float64
}

func newCosts(classes, workers int, stated [][]units.Cost) costs {
	c := costs{workers: workers, lines: make([]units.Cost, classes*workers)}
	if stated == nil {
		c.fits = make([]fit, len(c.lines))
	}
	for i := range c.lines {
		c.lines[i].Fixed = unknownCost
		if stated != nil {
			c.lines[i] = stated[i/workers][i%workers]
		}
	}
	return c
}

// of is never below 1, so that it can be divided by.
func (c *costs) of(class uint8, length, w int) float64 {
	if cost := c.lines[int(class)*c.workers+w].Of(length); cost > 1 {
		return cost
	}
	return 1
}

func (c *costs) learn(w int, s Sample) {
	first := int(s.Class) * c.workers
	if first >= len(c.fits) {
		return
	}
	f, line := &c.fits[first+w], &c.lines[first+w]
	length, cost := float64(s.Bytes)/float64(s.Packets), float64(s.Cost)/float64(s.Packets)
	if f.samples++; f.samples > 4 {
		// An interrupt or another process can stretch one sample a thousandfold.
		// A lasting change still gets through, a few samples later.
		cost = min(cost, 4*max(line.Fixed+line.PerByte*length, f.cost, 1))
	}
	gain := max(1/f.samples, min(max(cost*float64(s.Packets)/memory, 1.0/128), 1.0/8))
	dx, dy := length-f.length, cost-f.cost
	f.length += gain * dx
	f.cost += gain * dy
	f.variance = (1 - gain) * (f.variance + gain*dx*dx)
	f.covariance = (1 - gain) * (f.covariance + gain*dx*dy)
	line.PerByte = min(max(f.covariance/(f.variance+lengthNoise), 0), f.cost/max(f.length, 1))
	line.Fixed = f.cost - line.PerByte*f.length

	// A worker that has never run the class is taken to be like one that has.
	if f.samples <= 64 {
		for i := first; i < first+c.workers; i++ {
			if c.fits[i].samples == 0 {
				c.lines[i] = *line
			}
		}
	}
}
