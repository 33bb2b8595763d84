// Package scheduler decides which packet goes to which worker next.
//
// A scheduler is a pure state machine: it owns no goroutine, clock or I/O, so
// the router, replay and the simulator all run the same code. Times are on the
// host's clock, which starts near zero. Costs are in nanoseconds.
package scheduler

import (
	"math"
	"sync/atomic"
	"time"

	"braid/packet"
)

// Scheduler holds the backlog. Its methods are called from one goroutine, and
// must not allocate, lock or block.
type Scheduler interface {
	// Enqueue takes over packets that have just arrived. Each must in the end
	// go to Host.Send or Host.Drop, once. Enqueue may drop but not send.
	Enqueue(now time.Duration, batch []*packet.Packet)
	// Dispatch sends what the workers can take. It is called after arrivals,
	// after completions, and when a busy link becomes free.
	Dispatch(now time.Duration)
}

// Host is a scheduler's view of the workers, which are numbered from 0.
type Host interface {
	// Up reports whether the worker is in service.
	Up(worker int) bool
	// Room returns how many more packets the worker's ring takes: 0 if it is down.
	Room(worker int) int
	// Hungry reports whether the worker has room and too little work to last
	// until the next Dispatch. Feeding only hungry workers keeps the backlog
	// in the scheduler, where it can be treated fairly.
	Hungry(worker int) bool
	// Backlog returns the estimated cost of the worker's unfinished packets.
	Backlog(worker int) float64
	// Cost estimates what a packet of this class and length costs on the
	// worker: from the config if it says, and otherwise from measurement.
	Cost(class uint8, length, worker int) float64
	// LinkBusy reports whether packets with this Packet.Link should wait.
	LinkBusy(link uint8) bool

	// Send hands p to a worker that has room, and returns what Backlog and
	// Hungry then would. The order of the Send calls is the order that the
	// transmitter restores.
	Send(p *packet.Packet, worker int) (backlog float64, hungry bool)
	// SendAt is like Send, but the worker does not begin p before start.
	SendAt(p *packet.Packet, worker int, start time.Duration) (backlog float64, hungry bool)
	// Drop discards p and counts it under the reason.
	Drop(p *packet.Packet, reason packet.Verdict)
}

// Ticker is a Scheduler that has periodic work.
type Ticker interface {
	// Tick returns when it wants to be called next. An idle host may be late.
	Tick(now time.Duration) (next time.Duration)
}

// Observer is a Scheduler that wants to hear of every finished packet.
type Observer interface {
	// Observe gets one worker's packets in the order they were sent to it.
	Observe(now time.Duration, worker int, done []Completion)
}

// Planner is a Scheduler with work that is too slow for the packet path.
type Planner interface {
	// Plan is called every few milliseconds from another goroutine, and may
	// allocate. It must share state with the other methods through atomics.
	Plan()
}

// Reporter is a Scheduler that shows its state as metrics.
type Reporter interface {
	// Gauges is called once.
	Gauges() []*Gauge
}

// Gauge is a number that is published as braid_scheduler_NAME.
type Gauge struct {
	Name, Help string
	// Labels are name, value, name, value.
	Labels []string
	bits   atomic.Uint64
}

// Set changes the value.
func (g *Gauge) Set(value float64) { g.bits.Store(math.Float64bits(value)) }

// Value may be called from any goroutine.
func (g *Gauge) Value() float64 { return math.Float64frombits(g.bits.Load()) }

// Completion is what became of a packet at its worker.
type Completion struct {
	Hash uint32
	// Cost is the measured time, or 0 if the packet was given up. Cheap packets
	// are timed as a batch, and each gets a part in proportion to its estimate.
	Cost float32
	// InLen and OutLen are the lengths before and after; OutLen is 0 for a
	// packet that will not be transmitted.
	InLen, OutLen int32
	Class         uint8
	// Out is the egress port.
	Out uint8
}

// DropQueueFull is the reason to give for a packet that finds no room.
var DropQueueFull = packet.NewDrop("queue_full")

// Config is what a scheduler is built from.
type Config struct {
	// Workers is the number of workers, from 1 to 256.
	Workers int
	// Slots is the size of each worker's ring.
	Slots int
	// Classes has at least one entry, and is indexed by Packet.Class.
	Classes []Class
	// QueueLimit is the most packets that the scheduler may hold.
	QueueLimit int
	// Lossless says that the source waits, so the backlog stays far below
	// QueueLimit. No packet may be dropped, and those of one class should be
	// sent in the order they arrived.
	Lossless bool
	// MaxPacket is the usual largest packet, in bytes. Larger ones may come.
	MaxPacket int
	// Links gives the nanoseconds per byte of each link, indexed by
	// Packet.Link. Entry 0 stands for all ports without a rate, and is 0.
	Links []float64
	// Stated says that Host.Cost comes from the config and never changes.
	Stated bool
	Tuning Tuning
}

// Class is a traffic class's claim on the router.
type Class struct {
	Name string
	// Weight is the class's share in relation to the other weights.
	Weight float64
	// Floor is a guaranteed rate, and Target weighs what is left after all
	// floors. Both are in bytes per second, and 0 if the config has none.
	Floor, Target float64
}

// Tuning has the constants that the papers leave to the user. Zero means the default.
type Tuning struct {
	// Granularity is m, the multiple of the smallest batch that makes a round of P-ORR.
	Granularity int
	// DispatchCost and TransmitCost are P-ORR's z_r and z_s, in nanoseconds per byte.
	// With a DispatchCost, P-ORR gives each turn a start time.
	DispatchCost, TransmitCost float64
	// Interval is the time between two adaptations of HRW.
	Interval time.Duration
	// Fibonacci makes HRW use the paper's hash function, and not a better mixer.
	Fibonacci bool
	// AdmitUpper is the work in a flow's queue at which CBCS stops admitting its
	// packets, and AdmitLower that at which it starts again.
	AdmitUpper, AdmitLower time.Duration
}
