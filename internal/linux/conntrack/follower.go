// Package conntrack keeps a track.Table in step with Linux's connection tracking
// and its firewall. Workers report the flows that they keep handing to Linux. The
// follower reads each one's conntrack entry, has the ruleset judged for it, enters
// it in the table, and keeps Linux's entry alive for as long as braid carries it.
package conntrack

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/linux/firewall"
	"braid/internal/stage/track"
	"braid/packet"
)

const (
	// DefaultConnections is the table's capacity unless the Config gives another.
	DefaultConnections = 1 << 20
	// StallLimit is how long connections are carried after the follower last
	// knew of every change.
	StallLimit = 500 * time.Millisecond

	pollPeriod = 400 * time.Millisecond
	// The follower looks for reports this often: the first while they come, and
	// the second once they have stopped.
	shortNap, longNap = time.Millisecond, 16 * time.Millisecond
	reportsPerTurn    = 1024
)

// Router is what the follower asks of braid's copy of Linux's links, routes and
// IPsec policies. Its methods are called from several goroutines.
type Router interface {
	firewall.Routes
	// Device returns nil for an unknown interface. The result must never change.
	Device(index int) *firewall.Device
	// Egress says where a flow leaves, or that braid cannot forward it. Linux routes
	// by the source of arrives and the destination of leaves, and then picks an
	// IPsec policy by leaves.
	Egress(in track.Side, arrives, leaves track.Tuple) (out track.Side, ok bool)
}

// Config sets a Follower up. Router and Legacy are required.
type Config struct {
	Router Router
	// Legacy lists the chains of legacy iptables that transit traffic meets.
	Legacy func() ([]string, error)
	// Changed is called from Run after every change of the ruleset or of the
	// Policy. Nothing is carried while it takes longer than StallLimit.
	Changed func(Policy)
	// Connections is the table's capacity.
	Connections int
	// EventBuffer is the room for conntrack's events in bytes; 8 MiB by default.
	EventBuffer int
	// Idle is how long an unused connection keeps its place; 30 s by default.
	Idle time.Duration
}

// Counts describe the table. Connections are as of the last judgement.
type Counts struct {
	Capacity, Known int
	// Carried counts the connections of which either direction is carried.
	Carried int
	// Left counts the other judged connections, by the name of the reason to punt.
	Left map[string]int
	// The rest only rise. Refused counts the reports that found the table full,
	// and Overruns the times that events were lost.
	Reports, Refused, Events, Overruns, Rulesets uint64
}

// Follower is the table's writer. Its methods are safe from any goroutine.
type Follower struct {
	config Config
	table  *track.Table
	host   atomic.Pointer[host]
	// relinked says that links have changed, and usedRoutes that a judgement of
	// this ruleset has looked at routes.
	relinked, usedRoutes atomic.Bool

	mutex     sync.Mutex // for the next two
	published Counts
	side      *socket // for callers other than Run

	// The rest belongs to Run.
	watch            *firewall.Watch
	requests, events *socket
	overrun          bool
	readError        error // of the ruleset
	askError         error // of conntrack
	polled           time.Duration
	connections      []connection    // by ID
	due              []time.Duration // by ID; apart, so that a sweep reads little
	unswept          int             // how many this sweep has yet to pass
	sweepStarted     time.Duration
	jobs             []job
	epoch            uint32   // of the tallies, and of the jobs at hand
	tallies          [256]int // connections by verdict
	counts           Counts
}

// Open reads the ruleset and makes an empty table. It does not call Changed.
func Open(config Config) (_ *Follower, err error) {
	config.Connections = cmp.Or(config.Connections, DefaultConnections)
	config.Idle = cmp.Or(config.Idle, 30*time.Second)
	f := &Follower{config: config, jobs: make([]job, 0, batchSize)}
	defer func() {
		if err != nil {
			f.Close()
		}
	}()
	if f.table, err = track.New(config.Connections); err != nil {
		return nil, err
	}
	if f.watch, err = firewall.NewWatch(); err != nil {
		return nil, err
	}
	var errs [3]error
	f.requests, errs[0] = openSocket(1 << 20)
	f.side, errs[1] = openSocket(64 << 10)
	f.events, errs[2] = openSocket(cmp.Or(config.EventBuffer, 8<<20))
	if err = errors.Join(errs[:]...); err != nil {
		return nil, err
	}
	if err = f.events.filter(eventFilter(f.requests.port)); err != nil {
		return nil, err
	}
	ruleset, err := firewall.Read()
	if err != nil {
		return nil, err
	}
	f.survey(ruleset)
	f.publish()
	return f, nil
}

// Close frees everything, once Run has returned and no reader is in use.
func (f *Follower) Close() {
	f.requests.close()
	f.side.close()
	f.events.close()
	if f.watch != nil {
		f.watch.Close()
	}
	if f.table != nil {
		f.table.Close()
	}
}

// Table returns the table, for readers to be made of it.
func (f *Follower) Table() *track.Table { return f.table }

// Policy returns what the host's firewall asks of the router now.
func (f *Follower) Policy() Policy { return f.host.Load().Policy }

// Ruleset returns the ruleset as last read.
func (f *Follower) Ruleset() *firewall.Ruleset { return f.host.Load().ruleset }

// Counts returns figures as of the last sweep, of which there are ten a second.
func (f *Follower) Counts() Counts {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	counts := f.published
	counts.Left = maps.Clone(counts.Left)
	return counts
}

// Invalidate hands every connection back to Linux until it is judged again. Call
// it once the Router's answers reflect a change of links or IPsec policies.
func (f *Follower) Invalidate() {
	f.relinked.Store(true)
	f.table.Invalidate()
}

// RoutesChanged is like Invalidate, for a change of routes, rules or addresses.
// It does nothing unless the ruleset looks at those, as workers notice a new
// egress by themselves.
func (f *Follower) RoutesChanged() {
	if f.usedRoutes.Load() {
		f.table.Invalidate()
	}
}

// Run follows Linux until the context ends. Nothing is carried before or after.
func (f *Follower) Run(ctx context.Context) {
	defer f.table.Vouch(0, packet.Forward)
	waits := []unix.PollFd{{Fd: int32(f.watch.FD()), Events: unix.POLLIN}, {Fd: int32(f.events.fd), Events: unix.POLLIN}}
	for nap := shortNap; ctx.Err() == nil; {
		reports, more := f.turn()
		switch {
		case more:
			continue
		case reports > 0:
			nap = shortNap
		case f.Policy().Track:
			nap = min(2*nap, longNap)
		default:
			nap = sweepPeriod
		}
		_, _ = unix.Poll(waits, int(nap.Milliseconds()))
	}
}

// turn does a bounded share of each kind of work. What is carried comes before
// what might be, so that a flood of reports cannot starve it.
func (f *Follower) turn() (reports int, more bool) {
	began := f.table.Now()
	f.followHost(began)
	current := f.readEvents()
	if f.Policy().Unreadable != "" {
		f.table.Vouch(0, track.PuntUnreadable)
	} else if current {
		f.table.Vouch(began+StallLimit, packet.Forward)
	}
	more = f.sweep() || !current
	limit := reportsPerTurn
	if more {
		limit = batchSize
	}
	for ; reports < limit; reports++ {
		report, ok := f.table.NextReport()
		if !ok {
			break
		}
		f.take(report)
	}
	f.flush()
	return reports, more || reports == limit
}

func (f *Follower) publish() {
	f.enterEpoch()
	counts := f.counts
	counts.Capacity, counts.Known, counts.Carried = f.config.Connections, f.table.Len(), f.tallies[packet.Forward]
	counts.Left = map[string]int{}
	for verdict, n := range f.tallies {
		if n > 0 && verdict != int(packet.Forward) {
			counts.Left[packet.Verdict(verdict).String()] = n
		}
	}
	f.mutex.Lock()
	defer f.mutex.Unlock()
	f.published = counts
}
