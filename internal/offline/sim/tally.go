package sim

import (
	"cmp"
	"time"

	"braid/internal/base/quantile"
)

// Result is what one run measured after the warm-up. Rates are per second,
// times are seconds, and bytes are counted before any resizing.
type Result struct {
	Scheduler string `json:"scheduler"`
	Workers   int    `json:"workers"`
	Traffic
	// Utilisation is the part of their time in which the workers process.
	Utilisation       float64   `json:"utilisation"`
	WorkerUtilisation []float64 `json:"worker_utilisation"`
	// LinkDemand is the link time of all processed packets, sent or not.
	LinkDemand      float64           `json:"link_demand"`
	LinkUtilisation float64           `json:"link_utilisation"`
	Drops           map[string]uint64 `json:"drops"`
	// Occupancy is the packets in the reorder buffer, over time.
	Occupancy    float64 `json:"reorder_occupancy_mean"`
	MaxOccupancy int     `json:"reorder_occupancy_max"`
	// Overtaken is the share of the packets that reach the transmitter after a later
	// one of their flow, whether or not it then restores the order.
	Overtaken float64 `json:"overtaken_ratio"`
	// Remapped is the share of the flows with packets in two intervals running
	// that changed workers in the second.
	Remapped float64 `json:"remapped_ratio"`
	// RelativeFairness is the largest difference in CPU plus link time, over
	// weight, that two flows were given while both were backlogged.
	RelativeFairness float64 `json:"relative_fairness_seconds"`
	// Gini is 0 if all flows got the same such time, and near 1 if one got all.
	Gini float64 `json:"gini"`
	// LargestCost is the most CPU plus link time of any packet.
	LargestCost float64        `json:"largest_cost_seconds"`
	Sources     []SourceResult `json:"sources"`
	Timeline    []Sample       `json:"-"`
}

// Traffic is what became of some packets.
type Traffic struct {
	Throughput float64 `json:"throughput_bytes_per_second"`
	PPS        float64 `json:"pps"`
	Offered    uint64  `json:"offered"`
	Delivered  uint64  `json:"delivered"`
	Dropped    uint64  `json:"dropped"`
	DropRatio  float64 `json:"drop_ratio"`
	P50        float64 `json:"delay_p50_seconds"`
	P99        float64 `json:"delay_p99_seconds"`
	P999       float64 `json:"delay_p999_seconds"`
	MaxDelay   float64 `json:"delay_max_seconds"`
	MeanDelay  float64 `json:"delay_mean_seconds"`
	// Deviation is the delay's standard deviation.
	Deviation      float64 `json:"delay_deviation_seconds"`
	Reordered      uint64  `json:"reordered"`
	ReorderedRatio float64 `json:"reordered_ratio"`
	Extent         uint64  `json:"reorder_extent"`
}

// SourceResult is one source's part of a Result.
type SourceResult struct {
	Name string `json:"name"`
	Traffic
	// CPU and Link are the time that its packets took of each.
	CPU  float64 `json:"cpu_seconds"`
	Link float64 `json:"link_seconds"`
}

// Sample is the packets of one stretch of time, which ends At.
type Sample struct {
	At                          time.Duration
	Offered, Delivered, Dropped uint64
}

type tally struct {
	from, to time.Duration
	interval time.Duration
	result   Result
	all      counts
	sources  []counts
	busy     []time.Duration
	fairness fairness
	current  Sample

	held                 int
	heldSince            time.Duration
	persistent, remaps   uint64
	collected, overtaken uint64
}

type counts struct {
	Traffic
	cpu, link float64
	delay     quantile.Sketch
}

func (t *tally) init(s *Scenario, workers int) {
	t.from, t.to, t.interval = s.WarmUp, s.Duration, cmp.Or(s.Tuning.Interval, time.Millisecond)
	t.sources, t.busy = make([]counts, len(s.Traffic)), make([]time.Duration, workers)
	t.result.Drops = map[string]uint64{}
	t.fairness.init(s)
}

// both returns the counts that a packet goes into, which is none in the warm-up.
func (t *tally) both(now time.Duration, it *item) []*counts {
	both := [2]*counts{&t.all, &t.sources[it.source.index]}
	if now < t.from {
		return nil
	}
	return both[:]
}

func (t *tally) offer(now time.Duration, it *item) {
	t.current.Offered++
	t.fairness.arrive(it)
	for _, c := range t.both(now, it) {
		c.Offered++
	}
}

func (t *tally) leaveQueue(it *item) { t.fairness.leave(it.flow) }

func (t *tally) drop(now time.Duration, it *item, reason string) {
	t.current.Dropped++
	for _, c := range t.both(now, it) {
		c.Dropped++
	}
	if now >= t.from {
		t.result.Drops[reason]++
	}
}

func (t *tally) dispatch(now time.Duration, it *item, w int, cost float64) {
	f := it.flow
	if interval := int32(now / t.interval); interval != f.interval {
		f.persistent, f.moved, f.interval = interval == f.interval+1 && now >= t.from, false, interval
		if f.persistent {
			t.persistent++
		}
	}
	if f.persistent && !f.moved && int(f.worker) != w {
		f.moved = true
		t.remaps++
	}
	if f.worker = int16(w); now >= t.from {
		t.result.LargestCost = max(t.result.LargestCost, cost/1e9)
		t.fairness.grant(f, cost)
	}
	t.fairness.leave(f)
}

func (t *tally) process(start time.Duration, it *item, w int, cost time.Duration) {
	if within := min(start+cost, t.to) - max(start, t.from); within > 0 {
		t.busy[w] += within
		t.sources[it.source.index].cpu += within.Seconds()
		t.fairness.use(it.flow, float64(within))
	}
}

func (t *tally) collect(now time.Duration, it *item) {
	if now >= t.from {
		if t.collected++; it.seq < it.flow.collected {
			t.overtaken++
		}
	}
	it.flow.collected = max(it.flow.collected, it.seq)
}

func (t *tally) hold(now time.Duration, held int) {
	if now >= t.from {
		t.result.Occupancy += float64(t.held) * float64(now-max(t.heldSince, t.from))
		t.result.MaxOccupancy = max(t.result.MaxOccupancy, held)
	}
	t.held, t.heldSince = held, now
}

func (t *tally) demand(now time.Duration, linkTime float64) {
	if now >= t.from {
		t.result.LinkDemand += linkTime
	}
}

func (t *tally) deliver(now time.Duration, it *item, linkTime float64) {
	t.current.Delivered++
	inOrder := it.flow.meter.Observe(uint64(it.seq))
	for _, c := range t.both(now, it) {
		c.Delivered++
		c.Throughput += float64(it.in)
		c.link += linkTime / 1e9
		if c.delay.Add(now - it.Arrived); !inOrder {
			c.Reordered++
			c.Extent = max(c.Extent, it.flow.meter.MaxExtent)
		}
	}
	if now >= t.from {
		t.fairness.use(it.flow, linkTime)
	}
}

func (t *tally) sample(now time.Duration) {
	t.current.At = now
	t.result.Timeline, t.current = append(t.result.Timeline, t.current), Sample{}
	if now > t.from {
		t.fairness.sample()
	}
}

func (t *tally) finish(s *Scenario) Result {
	t.hold(t.to, 0)
	r, span := t.result, t.to-t.from
	r.Workers, r.Traffic = len(t.busy), t.all.finish(span)
	for _, busy := range t.busy {
		r.WorkerUtilisation = append(r.WorkerUtilisation, float64(busy)/float64(span))
		r.Utilisation += float64(busy) / float64(span) / float64(len(t.busy))
	}
	r.Occupancy, r.LinkDemand, r.LinkUtilisation = r.Occupancy/float64(span), r.LinkDemand/float64(span), t.all.link/span.Seconds()
	r.Remapped, r.Overtaken = ratio(t.remaps, t.persistent), ratio(t.overtaken, t.collected)
	r.RelativeFairness, r.Gini = t.fairness.widest/1e9, t.fairness.gini/float64(max(t.fairness.samples, 1))
	for i := range t.sources {
		c := &t.sources[i]
		r.Sources = append(r.Sources, SourceResult{Name: s.Traffic[i].Name, Traffic: c.finish(span), CPU: c.cpu, Link: c.link})
	}
	return r
}

func (c *counts) finish(span time.Duration) Traffic {
	t, d := c.Traffic, &c.delay
	t.Throughput, t.PPS = t.Throughput/span.Seconds(), float64(t.Delivered)/span.Seconds()
	t.DropRatio, t.ReorderedRatio = ratio(t.Dropped, t.Offered), ratio(t.Reordered, t.Delivered)
	t.P50, t.P99, t.P999 = d.Quantile(0.5).Seconds(), d.Quantile(0.99).Seconds(), d.Quantile(0.999).Seconds()
	t.MaxDelay, t.MeanDelay, t.Deviation = d.Max().Seconds(), d.Mean().Seconds(), d.Deviation().Seconds()
	return t
}

func ratio(part, whole uint64) float64 { return float64(part) / float64(max(whole, 1)) }
