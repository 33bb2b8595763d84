package dataplane

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"

	"braid/packet"
	"braid/telemetry"
	"braid/workers"
)

// counters are written by the roles, once a batch, and read by anyone.
type counters struct {
	received, sent  []traffic // by port
	workers         []workerCounters
	dropped, punted [256]atomic.Uint64 // by verdict
	fragments       atomic.Uint64
	panics          atomic.Uint64
	lastPanic       atomic.Pointer[string]

	_               cpu.CacheLinePad
	queued, free    atomic.Int64 // the dispatcher's
	dispatcherBusy  atomic.Uint64
	batches         histogram
	_               cpu.CacheLinePad
	held            atomic.Int64 // the transmitter's
	transmitterBusy atomic.Uint64
	delay           histogram
}

type traffic struct {
	packets, bytes atomic.Uint64
	_              cpu.CacheLinePad
}

type workerCounters struct {
	packets, busy, stalls atomic.Uint64
	_                     cpu.CacheLinePad
}

type classCounters struct {
	sent    traffic
	dropped atomic.Uint64
}

func (c *counters) init(ports, lanes int) {
	c.received, c.sent = make([]traffic, ports), make([]traffic, ports)
	c.workers = make([]workerCounters, lanes)
}

func (t *traffic) add(packets, bytes int) {
	t.packets.Add(uint64(packets))
	t.bytes.Add(uint64(bytes))
}

// classCountersFor keeps the counters of the classes that the old program has too.
func classCountersFor(classes []Class, old *program) (all [maxClasses]*classCounters) {
	for c := range all {
		all[c] = new(classCounters)
		if old != nil && c < len(classes) {
			if i := slices.IndexFunc(old.Classes, func(o Class) bool { return o.Name == classes[c].Name }); i >= 0 {
				all[c] = old.counters[i]
			}
		}
	}
	return all
}

func (c *counters) countDrops(prog *program, batch []*packet.Packet) {
	for len(batch) > 0 {
		p, n := batch[0], 1
		for n < len(batch) && batch[n].Verdict == p.Verdict && batch[n].Class == p.Class {
			n++
		}
		if p.Version() != 0 {
			prog.counters[p.Class].dropped.Add(uint64(n))
		}
		c.dropped[p.Verdict].Add(uint64(n))
		batch = batch[n:]
	}
}

// countSent counts the batch by class, and returns its bytes.
func countSent(prog *program, batch []*packet.Packet) (total int) {
	var classes uint64
	for _, p := range batch {
		classes |= 1 << (p.Class % maxClasses)
		total += p.Len()
	}
	if classes&(classes-1) == 0 {
		prog.counters[batch[0].Class].sent.add(len(batch), total)
		return total
	}
	var sums [maxClasses]struct{ packets, bytes int32 }
	for _, p := range batch {
		sums[p.Class].packets++
		sums[p.Class].bytes += int32(p.Len())
	}
	for ; classes != 0; classes &= classes - 1 {
		c := bits.TrailingZeros64(classes)
		prog.counters[c].sent.add(int(sums[c].packets), int(sums[c].bytes))
	}
	return total
}

// inside returns the number of packets that have met no fate yet.
func (c *counters) inside() int64 {
	var gone, came uint64
	for v := range c.dropped {
		gone += c.dropped[v].Load() + c.punted[v].Load()
	}
	for i := range c.sent {
		gone += c.sent[i].packets.Load()
	}
	for i := range c.received {
		came += c.received[i].packets.Load()
	}
	return int64(came + c.fragments.Load() - gone)
}

// Snapshot reads the counters, without disturbing the roles.
func (p *Pipeline) Snapshot() telemetry.Snapshot {
	c, prog := &p.counters, p.program.Load()
	s := telemetry.Snapshot{
		Uptime:          p.now().Seconds(),
		Scheduler:       prog.Scheduler,
		Order:           prog.Order.String(),
		DispatcherCPU:   p.cfg.Placement.Dispatcher,
		TransmitterCPU:  p.cfg.Placement.Transmitter,
		DispatcherBusy:  time.Duration(c.dispatcherBusy.Load()).Seconds(),
		TransmitterBusy: time.Duration(c.transmitterBusy.Load()).Seconds(),
		Dropped:         map[string]uint64{},
		Punted:          map[string]uint64{},
		Queued:          c.queued.Load(),
		Held:            c.held.Load(),
		Fragments:       c.fragments.Load(),
		Panics:          c.panics.Load(),
		Frames:          telemetry.Frames{Total: int64(p.cfg.Pool.Size()), Free: c.free.Load()},
		Batches:         c.batches.read(),
		Delay:           c.delay.read(),
	}
	for _, v := range packet.Reasons() {
		if v.IsPunt() && p.cfg.Punt != nil {
			s.Punted[v.String()] += c.punted[v].Load()
		}
		if n := c.dropped[v].Load(); n > 0 || !v.IsPunt() {
			s.Dropped[v.String()] += n
		}
	}
	for i, port := range p.cfg.Ports {
		s.Ports = append(s.Ports, telemetry.Port{
			Name:      port.Name(),
			Rate:      prog.Rates[port.Name()],
			TxPackets: c.sent[i].packets.Load(), TxBytes: c.sent[i].bytes.Load(),
			RxPackets: c.received[i].packets.Load(), RxBytes: c.received[i].bytes.Load(),
		})
	}
	for i, lane := range p.lanes {
		s.Workers = append(s.Workers, telemetry.Worker{
			CPU:     p.cfg.Placement.Workers[i],
			Up:      !lane.Stalled.Load(),
			Packets: c.workers[i].packets.Load(),
			Busy:    time.Duration(c.workers[i].busy.Load()).Seconds(),
			Stalls:  c.workers[i].stalls.Load(),
		})
	}
	for i, class := range prog.Classes {
		n := prog.counters[i]
		s.Classes = append(s.Classes, telemetry.Class{
			Name: class.Name, Weight: class.Weight,
			TxPackets: n.sent.packets.Load(), TxBytes: n.sent.bytes.Load(), Dropped: n.dropped.Load(),
			Events: events(class.Stages),
		})
	}
	for _, g := range prog.gauges {
		s.Gauges = append(s.Gauges, telemetry.Gauge{Name: g.Name, Help: g.Help, Labels: g.Labels, Value: g.Value()})
	}
	return s
}

func events(stages []workers.Stage) map[string]uint64 {
	all := map[string]uint64{}
	for _, stage := range stages {
		if counter, ok := stage.(workers.Counter); ok {
			for name, n := range counter.Counts() {
				all[name] += n
			}
		}
	}
	return all
}

// Health returns an error if a core that the pipeline cannot do without has
// stopped going round. A stalled worker on a core of its own is no error.
func (p *Pipeline) Health() error {
	const patience = 8 * longestSleep
	for _, c := range p.cores {
		vital := c.dispatcher != nil || c.transmitter != nil
		if silent := p.now() - time.Duration(c.beat.Load()); vital && silent > patience {
			return fmt.Errorf("CPU %d has not polled for %v: a stage on it may be stuck", c.cpu, silent.Round(time.Millisecond))
		}
	}
	for _, lane := range p.lanes {
		if !lane.Stalled.Load() {
			return nil
		}
	}
	return errors.New("every worker has stalled")
}

// TakePanic returns the report of a stage's panic since the last call, if any.
func (p *Pipeline) TakePanic() (report string, ok bool) {
	if r := p.counters.lastPanic.Swap(nil); r != nil {
		return *r, true
	}
	return "", false
}
