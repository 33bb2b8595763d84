package dataplane

import (
	"errors"
	"fmt"
	"time"

	"braid/packet"
	"braid/telemetry"
	"braid/workers"
)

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
		Marked:          c.marked.Load(),
		Gathered:        p.seats.gathered.Load(),
		Panics:          c.panics.Load(),
		Frames:          telemetry.Frames{Total: int64(p.cfg.Pool.Size()), Free: c.free.Load()},
		Batches:         c.batches.read(),
		Delay:           c.delay.read(),
	}
	for _, v := range packet.Reasons() {
		if v.IsPunt() && p.cfg.Punt != nil && v != p.cfg.Again {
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
	for _, a := range prog.accounts {
		if !a.listed {
			continue
		}
		class, n := &prog.Classes[a.class], a.counters
		s.Classes = append(s.Classes, telemetry.Class{
			Name: a.name, Weight: class.Weight,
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
		vital := c.dispatcher != nil || p.seats.transmitter.heldBy(c)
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
