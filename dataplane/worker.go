package dataplane

import (
	"fmt"
	"math/bits"
	"runtime/debug"
	"time"

	"golang.org/x/sys/cpu"

	"braid/internal/base/prefetch"
	"braid/internal/pipeline/board"
	"braid/internal/pipeline/chain"
	"braid/packet"
	"braid/scheduler"
)

const (
	// sliceCost bounds the work that a worker takes in one step, in
	// nanoseconds, so that the roles which share its core stay fed.
	sliceCost = 50_000
	// timedAlone is the cost from which a packet is worth a clock read of its
	// own, when the scheduler wants each packet's cost.
	timedAlone = 4_000
	// benchFor is how long a worker gets no packets after a panic.
	benchFor = 100 * time.Millisecond
)

var dropPanic = packet.NewDrop("stage_panic")

// worker runs the stages on the jobs in its lane.
type worker struct {
	pipeline *Pipeline
	id       int
	lane     *board.Lane
	counters *workerCounters

	done, sent uint32
	due        time.Duration // the start time of a job that is too early
	all, batch [batchSize]*packet.Packet
	headers    [batchSize]*byte
	samples    []board.Sample
	_          cpu.CacheLinePad
}

func newWorker(p *Pipeline, id int) *worker {
	return &worker{pipeline: p, id: id, lane: p.lanes[id], counters: &p.counters.workers[id], samples: make([]board.Sample, 0, maxClasses)}
}

// step returns the time after its work, which is later than now if it did any.
func (w *worker) step(now time.Duration) time.Duration {
	w.due = never
	// The bound is in packets and not in slices, since a packet that is timed is a slice by itself.
	for until, first := now+sliceCost/2, w.done; w.done-first < receiveRounds*batchSize && now < until; {
		if w.sent-w.done < batchSize {
			if w.sent = w.lane.Sent.Load(); w.sent == w.done {
				break
			}
		}
		// In this order: jobs that predate the program have been given up.
		prog, jobs := w.pipeline.program.Load(), w.lane.Jobs(w.done, w.sent)
		if w.lane.Stalled.Load() {
			for i := range jobs {
				jobs[i].Packet.Verdict = dropStalled
			}
			clear(w.lane.Results(w.done, len(jobs)))
			now++
		} else if jobs = w.slice(prog, jobs, now); len(jobs) > 0 {
			now = max(w.process(prog, jobs, now), now+1)
		} else {
			break
		}
		w.done += uint32(len(jobs))
		w.lane.Done.Store(w.done)
		w.pipeline.seats.transmitter.ring()
		w.pipeline.seats.dispatcher.home.bell.nudge()
	}
	return now
}

// slice returns the jobs to do at once.
func (w *worker) slice(prog *program, jobs []board.Job, now time.Duration) []board.Job {
	jobs = jobs[:min(len(jobs), batchSize)]
	var cost float32
	for i := range jobs {
		if jobs[i].Start > now {
			w.due = jobs[i].Start
			return jobs[:i]
		}
		cost += jobs[i].Estimate
		if cost > sliceCost || jobs[i].Timed() || prog.detailed && jobs[i].Estimate >= timedAlone {
			return jobs[:max(i, 1)]
		}
	}
	return jobs
}

// process runs the jobs, reports what they cost, and returns the time at its end.
func (w *worker) process(prog *program, jobs []board.Job, start time.Duration) time.Duration {
	all, classes, bytes := w.fetch(jobs)
	var results []scheduler.Completion
	detailed := prog.detailed || jobs[0].Timed()
	if detailed {
		results = w.lane.Results(w.done, len(jobs))
		for i, p := range all {
			results[i] = scheduler.Completion{Hash: p.Hash, Class: p.Class, InLen: int32(p.Len())}
		}
	}
	now := w.work(prog, all, classes, bytes, start)
	if detailed {
		for _, s := range w.samples {
			apportion(s, jobs, results)
		}
	}
	if t := w.pipeline.tracer.Load(); t != nil {
		t.stamp(jobs, w.id, atBegun, start)
		t.stamp(jobs, w.id, atProcessed, now)
	}
	// A stall says nothing of what packets cost, and would keep the worker idle.
	if !w.lane.Stalled.Load() {
		w.lane.Report(w.samples)
	}
	return now
}

// apportion divides a class's measured cost between its jobs, by their estimates.
func apportion(s board.Sample, jobs []board.Job, results []scheduler.Completion) {
	var estimate float32
	for i := range results {
		if results[i].Class == s.Class {
			estimate += jobs[i].Estimate
		}
	}
	for i := range results {
		if r, p := &results[i], jobs[i].Packet; r.Class == s.Class {
			r.Cost, r.Out = s.Cost*jobs[i].Estimate/estimate, p.Out
			if p.Verdict == packet.Forward {
				r.OutLen = int32(p.Len())
			}
		}
	}
}

// work runs the stages class by class, which gives each stage a whole batch and
// each class a measurement in w.samples. It returns the time at its end.
func (w *worker) work(prog *program, all []*packet.Packet, classes uint64, bytes int, start time.Duration) time.Duration {
	now, mixed := start, classes&(classes-1) != 0
	for w.samples = w.samples[:0]; classes != 0; classes &= classes - 1 {
		class, batch := uint8(bits.TrailingZeros64(classes)), w.batch[:0]
		if mixed {
			bytes = 0
			for _, p := range all {
				if p.Class == class {
					batch, bytes = append(batch, p), bytes+p.Len()
				}
			}
		} else {
			batch = append(batch, all...)
		}
		w.run(prog, class, batch, all)
		began := now
		now = w.pipeline.now()
		w.samples = append(w.samples, board.Sample{Class: class, Cost: float32(max(now-began, 1)), Packets: int32(len(batch)), Bytes: int32(bytes)})
	}
	w.counters.packets.Add(uint64(len(all)))
	w.counters.busy.Add(uint64(max(now-start, 0)))
	return now
}

// fetch brings the packets to this core, and returns them with their classes and bytes.
func (w *worker) fetch(jobs []board.Job) (all []*packet.Packet, classes uint64, bytes int) {
	all = w.all[:len(jobs)]
	for i := range all {
		all[i] = jobs[i].Packet
	}
	prefetch.Write(all)
	headers := w.headers[:len(all)]
	for i, p := range all {
		frame := p.Bytes()
		if classes, bytes = classes|1<<(p.Class%maxClasses), bytes+len(frame); len(frame) > 0 {
			headers[i] = &frame[0]
		}
	}
	prefetch.Write(headers)
	return all, classes, bytes
}

// run contains a panic to the packets of one class in one slice. The chain's
// state may be broken after it, so the worker gets a new one.
func (w *worker) run(prog *program, class uint8, batch, all []*packet.Packet) {
	defer func() {
		cause := recover()
		if cause == nil {
			return
		}
		w.pipeline.notePanic(fmt.Sprint(cause))
		for _, p := range all {
			if p.Class == class {
				p.Verdict = dropPanic
			}
		}
		prog.chains[w.id][class] = chain.New(prog.Classes[class].Stages, w.id)
		w.lane.BenchedUntil.Store(int64(w.pipeline.now() + benchFor))
	}()
	prog.chains[w.id][class].Run(batch)
}

// contain, when deferred, drops the batch of an in-order step that panics.
func (p *Pipeline) contain(batch []*packet.Packet) {
	if cause := recover(); cause != nil {
		p.notePanic(fmt.Sprint(cause))
		for _, pkt := range batch {
			pkt.Verdict = dropPanic
		}
	}
}

// notePanic leaves the report for the control plane to log.
func (p *Pipeline) notePanic(cause string) {
	p.counters.panics.Add(1)
	if p.counters.lastPanic.Load() == nil {
		report := cause + "\n" + string(debug.Stack())
		p.counters.lastPanic.Store(&report)
	}
}
