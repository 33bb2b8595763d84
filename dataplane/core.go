package dataplane

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"braid/internal/base/thread"
)

const (
	// An idle core polls for spinFor before it sleeps, which is about what waking
	// costs. On a busy hypervisor it can cost milliseconds, and two cores that
	// wait for each other then do little else. So a core that was woken late polls
	// for longer: up to spinPerLate times the delay and longestSpin, but no more
	// than spinPerWork times as long as it has worked.
	spinFor, longestSpin     = 50 * time.Microsecond, 5 * time.Millisecond
	spinPerLate, spinPerWork = 8, 32
	// longestSleep keeps the heartbeat and the gauges fresh.
	longestSleep = 250 * time.Millisecond
	never        = time.Duration(1<<63 - 1)
)

// core is one pinned goroutine. It polls in turn those of its roles whose seats it holds.
type core struct {
	pipeline    *Pipeline
	cpu         int
	dispatcher  *dispatcher
	workers     []*worker
	transmitter *transmitter

	bell      bell
	roamer    roamer
	busy      time.Duration // how long it has worked
	lastRound time.Duration // how long it worked in the last poll
	late      time.Duration // how long it has lately taken to wake
	beat      atomic.Int64  // when the core last went round
	fds       []int
	polls     []unix.PollFd
	timeout   unix.Timespec
}

func newCore(p *Pipeline, cpu int) *core {
	const sockets = 1024 // more would allocate, once
	return &core{pipeline: p, cpu: cpu, fds: make([]int, 0, sockets), polls: make([]unix.PollFd, 0, sockets+1)}
}

func (c *core) run() error {
	if err := thread.Pin(c.cpu); err != nil {
		return err
	}
	var last, lastWork, lastBeat, earned time.Duration
	for worked := true; !c.pipeline.stopping.Load(); {
		now := c.pipeline.now()
		if now-lastBeat > longestSleep/4 {
			lastBeat = now
			c.beat.Store(int64(now))
		}
		switch {
		case worked && c.pipeline.seats.gathered.Load():
			lastWork, earned = now, 0 // no other core waits for this one
		case worked:
			lastWork, earned = now, min(earned+spinPerWork*(now-last), spinPerLate*c.late, longestSpin)
		case now-lastWork > spinFor:
			earned = max(earned-(now-last), 0)
		}
		last = now
		if worked = c.poll(now); !worked && now-lastWork > spinFor && earned == 0 {
			worked = c.sleep(now)
		}
	}
	return nil
}

// poll gives each role a step. The clock is read only after one that has worked.
func (c *core) poll(start time.Duration) (worked bool) {
	p, now := c.pipeline, start
	if d := c.dispatcher; d != nil && d.step(now) {
		now, worked = p.now(), true
		d.busy, d.ended = d.busy+now-start, now
	}
	for _, w := range c.workers {
		if !p.seats.workers[w.id].keep(c) {
			continue
		}
		if after := w.step(now); after != now {
			now, worked = after, true
		}
	}
	if t := c.transmitter; t != nil && p.seats.transmitter.keep(c) && t.step(now) {
		began := now
		now, worked = p.now(), true
		p.counters.transmitterBusy.Add(uint64(max(now-began, 0)))
	}
	c.busy, c.lastRound = c.busy+now-start, now-start
	return worked
}

// sleep blocks until a packet, a peer or a deadline needs the core. It reports
// whether there was work after all.
func (c *core) sleep(now time.Duration) (worked bool) {
	state := sleeping
	if c.dispatcher != nil && c.dispatcher.waitsForRoom() {
		state = waitingForRoom
	}
	// Announce first and look again, so that work published in between is
	// either seen here or rings the bell.
	c.bell.state.Store(state)
	defer c.bell.state.Store(awake)
	if c.poll(now) || c.pipeline.stopping.Load() {
		return true
	}
	due := now + longestSleep
	c.fds = append(c.fds[:0], c.bell.fd)
	if c.dispatcher != nil {
		var at time.Duration
		c.fds, at = c.dispatcher.idle(now, c.fds)
		due = min(due, at)
	}
	for _, w := range c.workers {
		if c.pipeline.seats.workers[w.id].heldBy(c) {
			due = min(due, w.due)
		}
	}
	if c.pipeline.seats.transmitter.heldBy(c) {
		due = min(due, c.transmitter.due)
	}
	if due-now < spinFor {
		return false
	}
	c.polls = c.polls[:0]
	for _, fd := range c.fds {
		c.polls = append(c.polls, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
	}
	c.timeout = unix.NsecToTimespec(int64(due - now))
	// After an error, EINTR above all, the loop simply goes round again.
	if _, err := unix.Ppoll(c.polls, &c.timeout, nil); err == nil && c.polls[0].Revents != 0 {
		c.late += (min(c.bell.silence(), longestSpin) - c.late) / 4
	}
	c.roamer.slept += c.pipeline.now() - now
	return false
}
