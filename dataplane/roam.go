package dataplane

import (
	"time"

	"braid/internal/base/thread"
)

const (
	// roamEvery is how often a thread that has all the roles checks whether it was
	// kept waiting. It is crowded if that was so for a tenth of the time.
	roamEvery, crowdedFrom = 20 * time.Millisecond, 2 * time.Millisecond
	// settleAfter is how long it must have had little to do before it is pinned again.
	settleAfter = time.Second
)

// roamer lets Linux choose among braid's CPUs for the one thread that is in use,
// when another process or the kernel's softirq needs that thread's own CPU. Linux
// sees all the run queues, and so also keeps two braids apart.
type roamer struct {
	cpus    []int
	roaming bool
	// checked is the time of the last check. ran and busy are the thread's CPU time and
	// the core's working time then, and slept is how long it has slept since.
	checked, ran, busy, slept time.Duration
	needed                    time.Duration // when it last had much to do
}

// roam pins or unpins the dispatcher's core. If Linux refuses, it stays as it is.
func (c *core) roam(now time.Duration, gathered bool) {
	r := &c.roamer
	if r.roaming && (!gathered || now-r.needed > settleAfter) {
		r.roaming = thread.Confine(c.cpu) != nil
	}
	elapsed := now - r.checked
	if elapsed < roamEvery || len(r.cpus) < 2 {
		return
	}
	ran := thread.CPUTime()
	if 10*(c.busy-r.busy) > elapsed {
		r.needed = now
		if waited := elapsed - r.slept - (ran - r.ran); gathered && !r.roaming && waited > crowdedFrom {
			r.roaming = thread.Confine(r.cpus...) == nil
		}
	}
	r.checked, r.ran, r.busy, r.slept = now, ran, c.busy, 0
}
