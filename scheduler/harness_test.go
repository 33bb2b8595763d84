package scheduler_test

import (
	"fmt"
	"time"

	"braid/internal/base/units"
	"braid/internal/pipeline/board"
	"braid/packet"
	"braid/reorder"
	"braid/scheduler"
)

// bench hosts a scheduler, with workers that finish when the test says so.
type bench struct {
	*board.Board
	lanes []*board.Lane
	now   time.Duration
	free  []*packet.Packet
	// egress gives the port of each flow that does not leave by port 0.
	egress map[uint32]uint8
	// cost is what a packet is reported to have taken.
	cost func(p *packet.Packet, w int) float32
	// onSend sees the packets in the order of dispatch.
	onSend func(p *packet.Packet, w int)
	sample [1]board.Sample
}

type spy struct {
	scheduler.Host
	bench *bench
}

func (s spy) Send(p *packet.Packet, w int) (float64, bool) { return s.SendAt(p, w, 0) }

func (s spy) SendAt(p *packet.Packet, w int, start time.Duration) (float64, bool) {
	if s.bench.onSend != nil {
		s.bench.onSend(p, w)
	}
	return s.Host.SendAt(p, w, start)
}

func (s spy) CountMark() { s.bench.CountMark() }

var anyBytes = make([]byte, 1<<18)

func setup(workers int, weights ...float64) board.Config {
	cfg := board.Config{
		Scheduler: scheduler.Config{QueueLimit: 4096, MaxPacket: 1500},
		Order:     reorder.Off, Lanes: board.NewLanes(workers, 256), Window: 4096, Depth: 2, Horizon: 200 * time.Microsecond,
	}
	for i, weight := range weights {
		cfg.Scheduler.Classes = append(cfg.Scheduler.Classes, scheduler.Class{Name: fmt.Sprint(i), Weight: weight})
	}
	return cfg
}

// oneAtATime gives a worker a packet only when it is idle, at the stated
// nanoseconds per byte.
func oneAtATime(cfg board.Config, perByte ...float64) board.Config {
	cfg.Depth, cfg.Horizon = 1, 0
	var row []units.Cost
	for _, cost := range perByte {
		row = append(row, units.Cost{PerByte: cost})
	}
	for range cfg.Scheduler.Classes {
		cfg.Stated = append(cfg.Stated, row)
	}
	return cfg
}

func newBench(name string, cfg board.Config) *bench {
	b := &bench{lanes: cfg.Lanes, cost: func(p *packet.Packet, _ int) float32 { return float32(100 + p.Len()) }}
	factory, err := scheduler.Find(name)
	if err != nil {
		panic(err)
	}
	cfg.Factory = func(c scheduler.Config, h scheduler.Host) (scheduler.Scheduler, error) { return factory(c, spy{h, b}) }
	if b.Board, err = board.New(cfg); err != nil {
		panic(err)
	}
	return b
}

func (b *bench) packet(hash uint32, class uint8, length int) *packet.Packet {
	if len(b.free) == 0 {
		more := make([]packet.Packet, b.Queued()+64)
		for i := range more {
			more[i].Init(0, anyBytes)
			b.free = append(b.free, &more[i])
		}
	}
	p := b.free[len(b.free)-1]
	b.free = b.free[:len(b.free)-1]
	p.Reset(0, length)
	p.Hash, p.Class = hash, class
	return p
}

func (b *bench) offer(packets ...*packet.Packet) { b.Enqueue(b.now, packets) }

// dispatch lets some time pass, and runs the scheduler.
func (b *bench) dispatch(elapsed time.Duration) {
	b.now += elapsed
	for w := range b.lanes {
		b.Poll(b.now, w)
	}
	b.Dispatch(b.now)
	for w := range b.lanes {
		b.Publish(w)
	}
	b.free, b.Dropped = append(b.free, b.Dropped...), b.Dropped[:0]
}

// finish has a worker finish up to n packets.
func (b *bench) finish(w, n int) {
	lane := b.lanes[w]
	done, sent := lane.Done.Load(), lane.Sent.Load()
	for ; n > 0 && done != sent; n, done = n-1, done+1 {
		p := lane.Jobs(done, sent)[0].Packet
		r := scheduler.Completion{Hash: p.Hash, Class: p.Class, Cost: b.cost(p, w), InLen: int32(p.Len()), OutLen: int32(p.Len())}
		if b.egress != nil {
			r.Out = b.egress[p.Hash]
		}
		lane.Results(done, 1)[0], b.sample[0] = r, board.Sample{Class: r.Class, Cost: r.Cost, Packets: 1, Bytes: r.InLen}
		b.free = append(b.free, p)
		b.Release(1)
		if done%32 == 0 || n == 1 || done+1 == sent {
			lane.Report(b.sample[:])
		}
	}
	lane.Done.Store(done)
	lane.Taken.Store(done)
}

func (b *bench) finishAll() {
	for w := range b.lanes {
		b.finish(w, 1<<30)
	}
}

func (b *bench) plan() {
	if planner, ok := b.Scheduler.(scheduler.Planner); ok {
		planner.Plan()
	}
}

func flowHash(flow int) uint32 {
	h := uint64(flow+1) * 0x9e3779b97f4a7c15
	return uint32((h ^ h>>31) * 0xbf58476d1ce4e5b9 >> 32)
}
