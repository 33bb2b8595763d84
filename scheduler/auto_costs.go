package scheduler

import (
	"math"

	"braid/packet"
)

const (
	// worthTiming is the mean cost, in nanoseconds, from which a class has any
	// packet timed alone. Below it the timing would cost as much as the work.
	worthTiming = 250
	// A packet is odd if its cost is off its class's by oddRatio and by oddBy nanoseconds.
	oddRatio, oddBy = 1.25, 600
	// While a class's flows cost alike, its timed packets thin out to one in
	// checkPackets, or to one in checkWork nanoseconds if that is fewer.
	checkPackets, checkWork = 256, 400_000
	// While they differ, the class may have one timed for each timeEvery
	// nanoseconds of its work, and may save up for timeBurst.
	timeEvery, timeBurst = 2_000, 256
	// A class stays varied while the differences between its flows, over the latest
	// evidenceMemory timed packets, add up to the cost of leastEvidence usual ones.
	evidenceMemory, leastEvidence = 256, 4
	// A flow that has three times been proofRatio times as dear as usual keeps its class
	// varied for proofLasts timed packets. Under fair shares, such a flow sends about one
	// packet in a round of thousands, and the evidence would fade in between.
	proofRatio, proofLasts = 4, 16384
	// After each trial that finds none, the class goes untimed for twice as many
	// nanoseconds of work, so that a noisy machine does not keep it on trial.
	leastPause, mostPause = 1e6, 256e6
	// costSlots bounds the flows whose costs are known.
	costSlots = 1 << 14
	// usualLength is the length, in bytes, that a flow's cost is kept for.
	usualLength = 500
)

// flowCosts has the flows of all classes. A newcomer takes its slot from the flow in it.
type flowCosts [costSlots]flowCost

type flowCost struct {
	cost    float32
	tag     uint16
	samples uint16 // 0 in a slot that is unused
}

// of returns a flow's slot, and the tag that the slot has if the flow is in it.
func (t *flowCosts) of(hash uint32, class uint8) (*flowCost, uint16) {
	return &t[(hash+uint32(class)*97)%costSlots], uint16(hash >> 16)
}

func (f *flowCost) is(tag uint16) bool { return f.tag == tag && f.samples != 0 }

// tariff is what auto has learnt of one class from the packets that were timed
// alone. The host's estimate for the class serves until they show that it does not
// fit. Then a packet costs its flow's figure × shape(length) × slowness[worker].
type tariff struct {
	table *flowCosts
	// varied says that the class's flows differ in cost. evidence is what recent
	// packets say for that.
	varied   bool
	evidence float64
	proven   int
	pause    float64

	// mean is the figure of the usual packet, and fresh that of a flow with no slot.
	mean, fresh runningMean
	slope       float64 // the part of the cost at usualLength that grows with the length
	slowness    []float64
	samples     []float64 // of each worker

	// skip is the packets to send before one needs a look, and gap its usual value.
	skip   int
	gap    float64
	credit float64 // in nanoseconds of work, towards the next timed packet
}

type runningMean struct{ value, samples float64 }

func (m *runningMean) add(value, memory float64) {
	m.samples = min(m.samples+1, memory)
	m.value += (value - m.value) / m.samples
}

func newTariff(table *flowCosts, workers int) tariff {
	t := tariff{table: table, slowness: make([]float64, workers), samples: make([]float64, workers), credit: timeBurst * timeEvery}
	for w := range t.slowness {
		t.slowness[w] = 1
	}
	return t
}

func (t *tariff) shape(length int) float64 { return 1 + t.slope*(float64(length)/usualLength-1) }

// price returns p's cost on a worker whose slowness is 1, and whether its flow is known.
func (t *tariff) price(p *packet.Packet) (cost float64, known bool) {
	if f, tag := t.table.of(p.Hash, p.Class); f.is(tag) {
		return float64(f.cost) * t.shape(p.Len()), true
	}
	return t.fresh.value * t.shape(p.Len()), false
}

// against returns the cost of p's flow over that of the class's usual packet, or 0
// if the flows cost alike.
func (t *tariff) against(p *packet.Packet) float32 {
	if !t.varied {
		return 0
	}
	cost, _ := t.price(p)
	return float32(cost / t.mean.value)
}

// wantsTimed reports whether to time a packet of a varied class. Half of the
// credit is kept for the flows that are not known yet.
func (t *tariff) wantsTimed(cost float64, known bool) bool {
	t.credit = min(t.credit+cost, timeBurst*timeEvery)
	if t.credit < timeEvery || known && cost < timeEvery && t.credit < timeBurst*timeEvery/2 {
		return false
	}
	t.credit -= timeEvery
	return true
}

// check reports whether to time p, of a class that is not varied and has this mean
// cost, and chooses the next such packet. The hash keeps the choice out of step
// with any pattern in the traffic.
func (t *tariff) check(p *packet.Packet, cost float64) bool {
	if cost < worthTiming {
		t.skip = checkPackets
		return false
	}
	t.gap = min(t.gap+max(0.25, t.gap/64), max(checkPackets, checkWork/cost))
	t.skip = int(t.gap * (0.5 + float64(uint8(p.Hash>>8+uint32(p.Arrived)))/256))
	return true
}

func odd(a, b float64) bool { return max(a, b) > max(min(a, b)*oddRatio, min(a, b)+oddBy) }

// weigh decides whether the class is varied, from a timed packet and what the host
// expects of it. Two odd packets begin a trial. They may just have been interrupted,
// so the class stays varied only while the same flows are odd again and again.
func (t *tariff) weigh(w int, c Completion, expected float64) {
	scale := t.shape(int(c.InLen)) * t.slowness[w]
	measured, usual := float64(c.Cost), t.mean.value*scale
	t.evidence *= 1 - 1.0/evidenceMemory
	if !t.varied {
		if odd(measured, expected) && odd(measured, usual) {
			t.evidence++
		}
		if t.evidence > 1.5 {
			t.varied, t.evidence, t.skip = true, 4*leastEvidence, 0
		}
		return
	}
	if f, tag := t.table.of(c.Hash, c.Class); f.is(tag) && odd(measured, usual) {
		if before := float64(f.cost) * scale; odd(before, usual) && (before > usual) == (measured > usual) {
			t.evidence = min(t.evidence+min(math.Abs(before-usual), math.Abs(measured-usual))/usual, evidenceMemory)
			if f.samples >= 2 && measured > proofRatio*usual && !odd(before, measured) {
				t.proven = proofLasts
			}
		}
	}
	if t.proven = max(t.proven-1, 0); t.evidence < leastEvidence && t.proven == 0 {
		t.varied, t.evidence, t.pause = false, 0, min(max(2*t.pause, leastPause), mostPause)
		t.skip = int(t.pause / max(expected, worthTiming))
	} else if t.evidence > evidenceMemory/4 {
		t.pause = 0
	}
}

// learn takes in a packet that was timed on worker w. The flow, the worker and
// the slope each take a part of the error.
func (t *tariff) learn(w int, c Completion) {
	shape := t.shape(int(c.InLen))
	figure := float64(c.Cost) / (shape * t.slowness[w])
	f, tag := t.table.of(c.Hash, c.Class)
	if !f.is(tag) {
		// An interrupt can stretch one packet a thousandfold, hence the bounds here
		// and below. A flow that is that dear gets through a few packets later.
		if t.mean.samples > 0 {
			figure = min(figure, 32*t.mean.value)
		}
		*f = flowCost{cost: float32(figure), tag: tag, samples: 1}
		t.mean.add(figure, 256)
		t.fresh.add(figure, 64)
		t.blame(w, c, relative(figure, t.fresh.value)/16)
		return
	}
	before := float64(f.cost)
	figure = min(figure, 4*before)
	t.mean.add(figure, 256)
	t.blame(w, c, relative(figure, before))
	if f.samples = min(f.samples+1, 4); figure < before/4 {
		f.samples = 2
	}
	f.cost += float32(figure-before) / float32(f.samples)
}

// relative returns the difference over the mean, which is from -2 to 2.
func relative(a, b float64) float64 { return 2 * (a - b) / (a + b) }

func (t *tariff) blame(w int, c Completion, miss float64) {
	t.samples[w] += math.Abs(miss)
	gain := max(0.5/(1+t.samples[w]/8), 1.0/8)
	t.slowness[w] = min(max(t.slowness[w]*(1+gain*miss/2)/(1-gain*miss/2), 1e-3), 1e3)
	lever := (float64(c.InLen)/usualLength - 1) / t.shape(int(c.InLen))
	t.slope = min(max(t.slope+miss*lever/(1+lever*lever)/16, 0), 0.99)
}

// anchor keeps the workers' factors and the flows' figures from drifting apart,
// which their products alone would allow.
func (t *tariff) anchor() {
	logs := 0.0
	for _, slowness := range t.slowness {
		logs += math.Log(slowness)
	}
	pull := math.Exp(-logs / float64(len(t.slowness)) / 64)
	for w := range t.slowness {
		t.slowness[w] *= pull
	}
}
