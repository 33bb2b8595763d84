package scheduler

import (
	"math"
	"math/bits"
	"slices"
	"time"

	"braid/packet"
)

const (
	// leeway is the lead, in the costliest packets, that a class may take on a
	// worker that is e times as good at it. The leads settle where they act as
	// the prices of LP-M's linear program, with no program to solve.
	leeway = 64
	// mostLever bounds that lead, in nanoseconds, where there are links. On a slow one a packet's
	// charge is nearly all link time, and noise in the CPU costs would keep a class waiting for seconds.
	mostLever = 20e6
	// alike is the difference in handicap that may be noise.
	alike = 0.1
	// leastQuantum keeps the turns of cheap flows long enough to be efficient.
	leastQuantum = 5_000
)

// sharing is auto's answer to "which packet next": the class that has had the
// least for its weight and, within it, the flow whose turn it is.
type sharing struct {
	host      Host
	predictor *predictor // nil without links
	all       []share
	mix       mix
	buffer    *buffer
	flowCosts flowCosts
	now       time.Duration

	waiting, active classSet
	clock           float64   // the least service of any class that waits
	leeway, lever   float64   // the lever is the leeway that a handicap gives
	speed           []float64 // scratch: each worker's mean log cost
}

type share struct {
	queue
	tariff
	flows []*codelQueue // what queue is made of
	// service is the CPU and link time that the class has had, over its weight.
	service, perWeight float64

	// A packet is charged its cost on a typical worker, wherever it goes. That is
	// fixed + perByte × length or, if the flows differ, typical × its price.
	fixed, perByte, typical, largest float64
	// cost is that of the usual packet on each worker, and pace on all together.
	cost []float64
	pace float64
	// handicap is the log of how much worse a worker is at this class than its
	// speed on the others would suggest.
	handicap []float64
}

func (s *sharing) init(cfg Config, host Host) {
	*s = sharing{
		host: host, all: make([]share, len(cfg.Classes)), mix: newMix(cfg),
		buffer: newBuffer(cfg.QueueLimit), active: 1<<len(cfg.Classes) - 1, speed: make([]float64, cfg.Workers),
	}
	if len(cfg.Links) > 1 {
		s.predictor = newPredictor(cfg, host)
	}
	shares := classShares(cfg)
	marks, _ := host.(markCounter)
	for i := range s.all {
		c := &s.all[i]
		c.perWeight, c.cost, c.handicap = slices.Max(shares)/shares[i], make([]float64, cfg.Workers), make([]float64, cfg.Workers)
		c.tariff, c.largest = newTariff(&s.flowCosts, cfg.Workers), leastQuantum
		c.queue = perLink(cfg, host, func() queue {
			q := &codelQueue{now: &s.now, largest: &c.largest, tariff: &c.tariff, marks: marks}
			q.init(cfg, s.buffer, host.Drop)
			c.flows = append(c.flows, q)
			return q
		})
	}
	s.measure()
	s.active = 0
}

// sample notes a packet's class and length. One in a run is enough.
func (s *sharing) sample(p *packet.Packet) {
	s.active |= 1 << p.Class
	s.mix.add(p)
}

// age forgets the classes that have fallen silent, and what is past of the others.
func (s *sharing) age() {
	s.mix.age()
	for set := s.active; set != 0; set &= set - 1 {
		c := &s.all[set.first()]
		c.largest *= 0.99
		c.anchor()
	}
	s.measure()
	s.active = s.waiting
}

// measure takes in the latest costs of the classes that have had packets.
func (s *sharing) measure() {
	if s.active == 0 {
		return
	}
	clear(s.speed)
	for set := s.active; set != 0; set &= set - 1 {
		s.measureClass(set.first())
	}
	s.leeway = 0
	for set := s.active; set != 0; set &= set - 1 {
		c := &s.all[set.first()]
		for w := range c.handicap {
			c.handicap[w] -= s.speed[w] / float64(bits.OnesCount64(uint64(s.active)))
		}
		s.leeway = max(s.leeway, leeway*c.largest*c.perWeight)
	}
	if s.lever = s.leeway; s.predictor != nil {
		s.lever = min(s.leeway, mostLever)
	}
}

func (s *sharing) measureClass(id int) {
	c, logs, rate := &s.all[id], 0.0, 0.0
	for w := range c.cost {
		c.cost[w] = s.usualCost(id, w)
		c.handicap[w] = math.Log(c.cost[w])
		logs, rate = logs+c.handicap[w]/float64(len(c.cost)), rate+1/c.cost[w]
	}
	for w := range c.cost {
		c.handicap[w] -= logs
		s.speed[w] += c.handicap[w]
	}
	const long = 1500
	usual := math.Exp(logs)
	scale := usual / c.cost[0]
	c.fixed = scale * s.host.Cost(uint8(id), 0, 0)
	c.perByte = (scale*s.host.Cost(uint8(id), long, 0) - c.fixed) / long
	c.typical, c.pace, c.largest = scale*c.slowness[0], 1/rate, max(c.largest, usual, leastQuantum)
	for _, q := range c.flows {
		q.unit = usual
	}
}

// usualCost returns what a class's usual packet now costs on worker w.
func (s *sharing) usualCost(id, w int) float64 {
	c, length := &s.all[id], s.mix.length(id)
	if c.varied {
		return max(c.mean.value*c.shape(length)*c.slowness[w], 1)
	}
	return s.host.Cost(uint8(id), length, w)
}

// learn takes in a packet that was timed, and reports whether measure is due.
func (s *sharing) learn(w int, done Completion) (stale bool) {
	c := &s.all[done.Class]
	was := c.varied
	c.weigh(w, done, s.host.Cost(done.Class, int(done.InLen), w))
	c.learn(w, done)
	s.active |= 1 << done.Class
	return c.varied != was || math.Abs(relative(s.usualCost(int(done.Class), w), c.cost[w])) > alike
}

func (s *sharing) push(p *packet.Packet) {
	s.waiting |= 1 << p.Class
	s.all[p.Class].push(p)
}

// charge returns p's CPU and link time. It is asked when p leaves its queue, so
// that what is learnt of a flow applies to the packets that already wait.
func (s *sharing) charge(p *packet.Packet) float64 {
	c := &s.all[p.Class]
	charge := c.fixed + c.perByte*float64(p.Len())
	if c.varied {
		price, _ := c.price(p)
		charge = price * c.typical
	}
	if s.predictor != nil {
		_, length := s.predictor.predict(p, 0)
		charge += s.predictor.linkTime(p.Link, length)
	}
	return charge
}

func (c *share) count() (n int) {
	for _, q := range c.flows {
		n += q.count
	}
	return n
}

// wait returns how long all workers together need for the sorted packets.
func (s *sharing) wait() (ns float64) {
	for set := s.waiting; set != 0; set &= set - 1 {
		c := &s.all[set.first()]
		ns += float64(c.count()) * c.pace
	}
	return ns
}

// begin returns the classes that may have a packet to send.
func (s *sharing) begin(now time.Duration) classSet {
	s.now = now
	// A class that had nothing to send, or was held by its link, has no claim to
	// make up for it.
	for set := s.waiting; set != 0; set &= set - 1 {
		c := &s.all[set.first()]
		c.service = max(c.service, s.clock-s.leeway)
	}
	return s.waiting
}

// take returns the next packet for a worker, or nil. It removes the classes
// that have none from ready.
func (s *sharing) take(w int, ready *classSet) *packet.Packet {
	for *ready != 0 {
		id := s.pick(w, *ready)
		c := &s.all[id]
		if p := c.peek(); p != nil {
			return c.take(p, s.charge(p))
		}
		if *ready &^= 1 << id; c.count() == 0 {
			s.waiting &^= 1 << id
		}
	}
	return nil
}

// take removes the packet that peek has just returned, and charges for it.
func (c *share) take(p *packet.Packet, charge float64) *packet.Packet {
	if p.Mark = charge; charge > c.largest {
		c.largest = charge
	}
	c.pop()
	if p.Subclass == 0 {
		c.service += p.Mark * c.perWeight
		return p
	}
	// Each subclass that waits has the class's weight.
	waiting := 0
	for _, q := range c.flows {
		waiting += q.sparse.length + q.bulk.length
	}
	c.service += p.Mark * c.perWeight / float64(max(waiting, 1))
	return p
}

// cheapest returns the costs of the class that is done fastest.
func (s *sharing) cheapest(set classSet) []float64 {
	c := &s.all[set.first()]
	for ; set != 0; set &= set - 1 {
		if other := &s.all[set.first()]; other.pace < c.pace {
			c = other
		}
	}
	return c.cost
}

func (s *sharing) pick(w int, ready classSet) (best int) {
	if best = ready.first(); ready&(ready-1) == 0 {
		if service := s.all[best].service; service > s.clock {
			s.clock = service
		}
		return best
	}
	least, clock := math.Inf(1), math.Inf(1)
	for ; ready != 0; ready &= ready - 1 {
		c := &s.all[ready.first()]
		bid := c.service + s.lever*c.handicap[w]
		for _, q := range c.flows {
			// A sparse flow goes first, but its class pays, so a flood of new
			// flows gains a bounded lead and no more.
			if q.sparse.head != nil {
				bid -= 2 * s.leeway
				break
			}
		}
		if bid < least {
			best, least = ready.first(), bid
		}
		if c.service < clock {
			clock = c.service
		}
	}
	if clock > s.clock {
		s.clock = clock
	}
	return best
}
