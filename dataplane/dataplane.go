// Package dataplane is the pipeline:
//
//	ports -> dispatcher  => workers 1..M => transmitter -> ports
//	         (serial)       (parallel)      (serial)
//	         parse          stages          restore order
//	         classify                       pace, punt
//	         schedule                       recycle frames
//
// Each role is a poll step, and each CPU runs one pinned goroutine that polls
// the roles placed on it. dispatcher.go, worker.go and transmitter.go follow a
// packet from left to right. gather.go has the short cut for when one core is enough.
package dataplane

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"

	"braid/internal/base/ring"
	"braid/internal/pipeline/board"
	"braid/packet"
	"braid/scheduler"
)

const (
	// batchSize is the most packets that a port or a stage gets at once.
	batchSize = 64
	// laneSlots is the size of a worker's ring.
	laneSlots = board.Slots
	// maxPorts and maxClasses fit one bit each into a word.
	maxPorts, maxClasses = 64, 64
	maxWorkers           = 256
	planEvery            = 20 * time.Millisecond
	// drainTimeout bounds the wait for the last packets when the pipeline stops.
	drainTimeout = 5 * time.Second
)

// Config is what stays the same while a pipeline runs.
type Config struct {
	// Ports are numbered by their place here, as in Packet.In and Packet.Out.
	Ports []Port
	// Pool has all frames. It belongs to the pipeline until Run returns.
	Pool      *Pool
	Placement Placement
	// Key is the secret of the flow hash.
	Key packet.Key
	// Lossless says that the ports wait for the pipeline, which then drops
	// nothing for lack of room or time.
	Lossless bool
	// StallAfter is how long a worker may make no progress before its packets
	// are given up. Zero waits for ever.
	StallAfter time.Duration
	// Punt hands a packet to Linux, and reports whether it could. If it is
	// nil, packets to punt are dropped under their reason.
	Punt func(*packet.Packet) bool
	// LimitedPunts are the reasons for which Linux would only send an error.
	// Each has a rate limit.
	LimitedPunts []packet.Verdict
	// If there is a Retry, a packet with the verdict Parked waits in the
	// transmitter, for up to a second, until Retry gives it another. So does one
	// with a verdict of QueuedPunts, unless its flow has long had no punt.
	Parked      packet.Verdict
	QueuedPunts []packet.Verdict
	Retry       func(*packet.Packet) packet.Verdict
	// GiveUp, if it is set, is asked about a packet that has waited for too long. It returns
	// Again, or Forward to have the packet dropped.
	GiveUp func(*packet.Packet) packet.Verdict
	// Again, unless it is Forward, is a punt's verdict that sends a packet back to the
	// dispatcher in its place in the order, and there to Policy.Readmit.
	Again packet.Verdict
	// Captured, if it is set, gives packets that Linux was about to send, which go to
	// Policy.Readmit too. Each has its In set, and counts as received on that port.
	Captured Source
}

// Pipeline is the three roles on their CPUs.
type Pipeline struct {
	cfg   Config
	start time.Time
	lanes []*board.Lane
	// spare carries frames from the transmitter back to the dispatcher.
	spare *ring.SPSC[*packet.Packet]
	loop  *loop
	// program is what the workers and the transmitter run. The dispatcher
	// changes it only while no packet is between dispatch and release.
	program atomic.Pointer[program]

	dispatcher  *dispatcher
	workers     []*worker
	transmitter *transmitter
	cores       []*core
	// seats say where the roles run, and so whom to wake. They are kept here, among
	// what is mostly read, and off the cache lines that the roles write.
	seats struct {
		dispatcher, transmitter seat
		workers                 []seat
		gathered                atomic.Bool
	}
	stopping atomic.Bool
	tracer   atomic.Pointer[tracer]

	_        cpu.CacheLinePad
	counters counters
	control  sync.Mutex // one task at a time for the roles
	stopped  chan struct{}
}

// New builds a pipeline that will run the policy.
func New(cfg Config, policy Policy) (*Pipeline, error) {
	if len(cfg.Ports) == 0 || len(cfg.Ports) > maxPorts {
		return nil, fmt.Errorf("%d ports; give from 1 to %d", len(cfg.Ports), maxPorts)
	}
	p := &Pipeline{
		cfg:     cfg,
		start:   time.Now(),
		lanes:   board.NewLanes(len(cfg.Placement.Workers), laneSlots),
		spare:   ring.NewSPSC[*packet.Packet](cfg.Pool.Size()),
		loop:    newLoop(cfg.Pool.Size()),
		stopped: make(chan struct{}),
	}
	p.counters.init(len(cfg.Ports), len(p.lanes))
	prog, err := p.compile(policy)
	if err != nil {
		return nil, err
	}
	p.program.Store(prog)
	p.dispatcher, p.transmitter = newDispatcher(p, prog), newTransmitter(p, prog)
	for i := range p.lanes {
		p.workers = append(p.workers, newWorker(p, i))
	}
	p.placeRoles()
	return p, nil
}

// FramesNeeded returns how many frames the pipeline's own queues can hold. A
// pool must be larger by what the ports hold, or a full queue starves them.
func FramesNeeded(ports, workers, queueLimit int) int {
	return queueLimit + window(workers) + workers*laneSlots + ports*egressSlots + puntSlots + parkingSlots + 4*batchSize
}

// window is the most packets between dispatch and release.
func window(workers int) int { return board.Window(workers) }

func (p *Pipeline) now() time.Duration { return time.Since(p.start) }

// Run forwards packets until ctx ends, then stops receiving and sends what it
// still holds. After an error the frames may still be in use.
func (p *Pipeline) Run(ctx context.Context) error {
	// Spinning goroutines keep their Ps, and the control plane needs one too.
	if procs := len(p.cores) + 2; runtime.GOMAXPROCS(0) < procs {
		runtime.GOMAXPROCS(procs)
	}
	exits := make(chan error, len(p.cores))
	for _, c := range p.cores {
		if err := c.bell.open(); err != nil {
			close(p.stopped)
			return err
		}
	}
	for _, c := range p.cores {
		go func() { exits <- c.run() }()
	}
	go p.plan()
	running := len(p.cores)
	var err error
	select {
	case err = <-exits:
		running--
	case <-ctx.Done():
		err = p.drain()
	}
	close(p.stopped)
	p.stopping.Store(true)
	for _, c := range p.cores {
		c.bell.ring()
	}
	for timeout := time.After(drainTimeout); running > 0; running-- {
		select {
		case exit := <-exits:
			err = errors.Join(err, exit)
		case <-timeout:
			return errors.Join(err, errors.New("a stage has not returned, so its worker cannot stop"))
		}
	}
	for _, c := range p.cores {
		c.bell.close()
	}
	p.dispatcher.reclaim()
	return err
}

// plan does a scheduler's slow work, off the packet path.
func (p *Pipeline) plan() {
	for {
		wait := longestSleep
		if planner, ok := p.program.Load().board.Scheduler.(scheduler.Planner); ok {
			planner.Plan()
			wait = planEvery
		}
		select {
		case <-p.stopped:
			return
		case <-time.After(wait):
		}
	}
}

func (p *Pipeline) drain() error {
	deadline, cancel := context.WithCancel(context.Background())
	defer cancel()
	if !p.cfg.Lossless {
		defer time.AfterFunc(drainTimeout, cancel).Stop()
	}
	err := p.do(deadline, &p.dispatcher.inbox, func() { p.dispatcher.closed = true })
	for ; err == nil; err = deadline.Err() {
		if p.counters.inside() == 0 && p.transmitter.settled.Load() {
			return nil
		}
		time.Sleep(200 * time.Microsecond)
	}
	return fmt.Errorf("%d packets were still queued %v after the stop, and are lost", p.counters.inside(), drainTimeout)
}

// Between runs receive on the dispatcher and then send on the transmitter, each
// between two polls. That is how a port changes its state without a lock.
// Either may be nil.
func (p *Pipeline) Between(ctx context.Context, receive, send func()) error {
	if err := p.do(ctx, &p.dispatcher.inbox, receive); err != nil {
		return err
	}
	return p.do(ctx, &p.transmitter.inbox, send)
}

var errStopped = errors.New("the pipeline has stopped")

// inbox passes a function from the control plane to a role.
type inbox struct {
	task atomic.Pointer[task]
	seat *seat
}

type task struct {
	run  func()
	done chan struct{}
}

func (p *Pipeline) do(ctx context.Context, to *inbox, f func()) error {
	if f == nil {
		return nil
	}
	p.control.Lock()
	defer p.control.Unlock()
	t := &task{f, make(chan struct{})}
	to.task.Store(t)
	to.seat.ring()
	var err error
	select {
	case <-t.done:
		return nil
	case <-ctx.Done():
		err = ctx.Err()
	case <-p.stopped:
		err = errStopped
	}
	if to.task.CompareAndSwap(t, nil) {
		return err
	}
	<-t.done // the role has just taken it
	return nil
}

func (in *inbox) poll() {
	if in.task.Load() == nil {
		return
	}
	if t := in.task.Swap(nil); t != nil {
		t.run()
		close(t.done)
	}
}
