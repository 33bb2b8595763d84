package dataplane

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	"braid/internal/base/units"
	"braid/internal/pipeline/board"
	"braid/internal/pipeline/chain"
	"braid/packet"
	"braid/reorder"
	"braid/scheduler"
	"braid/workers"
)

// standardFrame is the largest Ethernet frame at an MTU of 1500.
const standardFrame = 1514

// Policy is what the pipeline does with packets.
type Policy struct {
	Scheduler string
	Tuning    scheduler.Tuning
	Order     reorder.Mode
	// QueueLimit is the most packets that wait in the scheduler.
	QueueLimit int
	Classes    []Class
	// Classify runs on the dispatcher, after parsing. It sets Packet.Class and
	// Packet.Subclass, and may change Packet.Verdict.
	// It returns the batch, to which it may add
	// fragments in frames from the pool. If it is nil, all packets are of class 0.
	Classify func(batch []*packet.Packet, pool *Pool) []*packet.Packet
	// Readmit is Classify for packets that come again or were captured. It parses them itself.
	Readmit func(batch []*packet.Packet, pool *Pool) []*packet.Packet
	// Confidential, if it is set, reports whether a trace must leave out a packet's payload,
	// whatever its class. It gets a copy of the packet, and runs on the trace's goroutine.
	Confidential func(p *packet.Packet) bool
	// Rates has bytes per second for the ports that are paced, by name.
	Rates map[string]float64
	// Lines may say more about those ports.
	Lines map[string]Line
	// Gather lets the pipeline run all roles on the dispatcher's CPU, with one worker,
	// for as long as that does as well as the placement. While no packet waits there,
	// packets do not meet the scheduler.
	Gather bool
}

// Line describes what is behind a paced port.
type Line struct {
	// A frame counts as its length plus Overhead, and as at least MPU bytes.
	Overhead, MPU int
	// Settle is nil unless another sender shares the line, and keeps to its rate with a
	// token bucket. The transmitter calls it with the time to take out of that bucket,
	// and is told the time that the other has used since the last call. It must not block.
	Settle func(claimed time.Duration) (used time.Duration)
}

// Class is a traffic class and the work that its packets get.
type Class struct {
	scheduler.Class
	Stages []workers.Stage
	// StageNames are for traces, which show no payload of a Confidential class.
	StageNames   []string
	Confidential bool
	// Costs states the cost on each worker. Unless every class has them, all
	// costs are measured.
	Costs []units.Cost
	// Subclasses names the kinds of traffic that share the class, if it is shared.
	// Packet.Subclass numbers them from 1, through all the classes. Each is counted
	// as a class, and has an order of its own for a stage with in-order steps.
	Subclasses []string
}

// program is a Policy made ready to run.
type program struct {
	Policy
	board *board.Board
	// buffer and detailed are the board's, whose own cache lines are the dispatcher's.
	buffer   *reorder.Buffer
	detailed bool
	chains   [][]chain.Chain // by worker, then class
	// groups gives each class its index in ordered, the stages that have
	// in-order steps. Index 0 is for the classes without one.
	groups   [maxClasses]uint8
	ordered  []orderedStage
	links    []*board.Link      // by port
	fair     []*board.LinkQueue // by port
	paced    bool               // some port has a link
	accounts []account
	active   chan struct{} // closed when a reload has come to this program
	gauges   []*scheduler.Gauge
}

type orderedStage struct {
	before workers.Before
	after  workers.After
}

func (p *Pipeline) compile(policy Policy) (*program, error) {
	factory, err := scheduler.Find(policy.Scheduler)
	if err != nil {
		return nil, err
	}
	if len(policy.Classes) == 0 || len(policy.Classes) > maxClasses {
		return nil, fmt.Errorf("%d classes; give from 1 to %d", len(policy.Classes), maxClasses)
	}
	if policy.Readmit == nil && (p.cfg.Again != packet.Forward || p.cfg.Captured != nil) {
		return nil, errors.New("packets may come again, but the policy has no Readmit; give it one")
	}
	policy.Scheduler = strings.ToLower(policy.Scheduler)
	prog := &program{Policy: policy, ordered: make([]orderedStage, 1), chains: make([][]chain.Chain, len(p.lanes))}
	cfg := board.Config{
		Scheduler: scheduler.Config{QueueLimit: policy.QueueLimit, Lossless: p.cfg.Lossless, MaxPacket: standardFrame, Tuning: policy.Tuning},
		Factory:   factory,
		Order:     policy.Order,
		Groups:    prog.groups[:],
		Lanes:     p.lanes,
		Window:    window(len(p.lanes)),
		Depth:     board.Depth,
		Horizon:   board.Horizon,
		Shared:    slices.Contains(p.cfg.Placement.Workers, p.cfg.Placement.Dispatcher) || slices.Contains(p.cfg.Placement.Workers, p.cfg.Placement.Transmitter),
	}
	for c, class := range policy.Classes {
		if prog.groups[c], err = prog.group(class); err != nil {
			return nil, err
		}
		for w := range prog.chains {
			prog.chains[w] = append(prog.chains[w], chain.New(class.Stages, w))
		}
		cfg.Scheduler.Classes = append(cfg.Scheduler.Classes, class.Class)
		if len(class.Costs) == len(p.lanes) {
			cfg.Stated = append(cfg.Stated, class.Costs)
		}
	}
	if len(cfg.Stated) < len(policy.Classes) {
		cfg.Stated = nil
	}
	for _, port := range p.cfg.Ports {
		var link *board.Link
		if rate := policy.Rates[port.Name()]; rate > 0 {
			link, prog.paced = board.NewLink(rate), true
			line := policy.Lines[port.Name()]
			link.Overhead, link.MPU, link.Settle, link.Burst = line.Overhead, line.MPU, line.Settle, paceBurst
		}
		prog.links = append(prog.links, link)
	}
	cfg.Links = prog.links
	if prog.board, err = board.New(cfg); err != nil {
		return nil, fmt.Errorf("scheduler %s: %w", policy.Scheduler, err)
	}
	prog.buffer, prog.detailed = prog.board.Buffer, prog.board.Detailed
	prog.fair = make([]*board.LinkQueue, len(prog.links))
	for port, link := range prog.links {
		if link != nil {
			prog.fair[port] = prog.board.NewLinkQueue(fairSlots)
		}
	}
	if r, ok := prog.board.Scheduler.(scheduler.Reporter); ok {
		prog.gauges = r.Gauges()
	}
	prog.accounts, err = openAccounts(policy.Classes, p.program.Load())
	return prog, err
}

// group returns the reorder group of a class. Classes that share a stage with
// in-order steps share a group.
func (prog *program) group(class Class) (uint8, error) {
	group := 0
	for _, stage := range class.Stages {
		var steps orderedStage
		steps.before, _ = stage.(workers.Before)
		steps.after, _ = stage.(workers.After)
		if steps.before == nil && steps.after == nil {
			continue
		}
		if group != 0 {
			return 0, fmt.Errorf("class %q has two stages with in-order steps; keep one", class.Name)
		}
		if !reflect.TypeOf(stage).Comparable() {
			return 0, fmt.Errorf("class %q: stage type %T has in-order steps, so classes must be able to share it; make it a pointer", class.Name, stage)
		}
		if group = slices.Index(prog.ordered, steps); group < 0 {
			group, prog.ordered = len(prog.ordered), append(prog.ordered, steps)
		}
	}
	return uint8(group), nil
}

// eachGroup calls f for each run of packets that have the same stage with
// in-order steps.
func (prog *program) eachGroup(batch []*packet.Packet, f func(orderedStage, []*packet.Packet)) {
	for len(batch) > 0 {
		group, n := prog.groups[batch[0].Class], 1
		for n < min(len(batch), batchSize) && prog.groups[batch[n].Class] == group {
			n++
		}
		f(prog.ordered[group], batch[:n])
		batch = batch[n:]
	}
}
