package dataplane

import (
	"encoding/binary"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"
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

// core is one pinned goroutine and the roles that it polls in turn.
type core struct {
	pipeline    *Pipeline
	cpu         int
	dispatcher  *dispatcher
	workers     []*worker
	transmitter *transmitter

	bell    bell
	late    time.Duration // how long it has lately taken to wake
	beat    atomic.Int64  // when the core last went round
	fds     []int
	polls   []unix.PollFd
	timeout unix.Timespec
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
		if worked {
			lastWork, earned = now, min(earned+spinPerWork*(now-last), spinPerLate*c.late, longestSpin)
		} else if now-lastWork > spinFor {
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
func (c *core) poll(now time.Duration) (worked bool) {
	if d := c.dispatcher; d != nil && d.step(now) {
		began := now
		now, worked = c.pipeline.now(), true
		d.busy += now - began
	}
	for _, w := range c.workers {
		if after := w.step(now); after != now {
			now, worked = after, true
		}
	}
	if t := c.transmitter; t != nil && t.step(now) {
		c.pipeline.counters.transmitterBusy.Add(uint64(c.pipeline.now() - now))
		worked = true
	}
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
		due = min(due, w.due)
	}
	if c.transmitter != nil {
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
	return false
}

// The states of a core.
const (
	awake uint32 = iota
	sleeping
	waitingForRoom // asleep, with a dispatcher that wants to hear of any progress
)

// bell wakes a core. While the core is awake, ringing costs one load.
type bell struct {
	_      cpu.CacheLinePad
	state  atomic.Uint32
	fd     int
	opened time.Time
	rung   atomic.Int64
	count  [8]byte
	_      cpu.CacheLinePad
}

func (b *bell) open() (err error) {
	b.opened = time.Now()
	if b.fd, err = unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC); err != nil {
		return fmt.Errorf("create an eventfd: %w", err)
	}
	return nil
}

func (b *bell) close() { _ = unix.Close(b.fd) }

var one = binary.NativeEndian.AppendUint64(nil, 1)

// ring announces new work.
func (b *bell) ring() {
	if b.state.Load() != awake && b.state.Swap(awake) != awake {
		b.rung.Store(int64(time.Since(b.opened)))
		_, _ = unix.Write(b.fd, one) // fails only if the counter is full, and so rung already
	}
}

// nudge announces that room has become free.
func (b *bell) nudge() {
	if b.state.Load() == waitingForRoom {
		b.ring()
	}
}

// silence returns how long ago the bell was rung.
func (b *bell) silence() time.Duration {
	_, _ = unix.Read(b.fd, b.count[:])
	return time.Since(b.opened) - time.Duration(b.rung.Load())
}
