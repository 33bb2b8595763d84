package conntrack

import (
	"time"

	"braid/internal/stage/track"
	"braid/packet"
)

const (
	sweepPeriod = 100 * time.Millisecond
	// duePerTurn bounds the connections that one turn looks into.
	duePerTurn = 2048
)

// connection is what the follower keeps beside the table. Times are the table's.
type connection struct {
	added     time.Duration
	reported  time.Duration
	checked   time.Duration // when the entry was last read
	refreshed time.Duration // when its timeout was last written
	closed    time.Duration // when a worker's close was noticed
	lease     time.Duration
	entryID   uint32
	stateless bool
	// probed says that it is known whether the entry announces its changes.
	probed, announces bool
}

func (f *Follower) used(id track.ID) time.Duration {
	return max(f.table.Used(id, 0), f.table.Used(id, 1))
}

func (f *Follower) idleAt(id track.ID) time.Duration {
	return max(f.used(id), f.connections[id].reported) + f.config.Idle
}

// schedule has a connection looked at halfway to the end of its lease, so that
// one in use is renewed in good time, and at the latest when it turns idle.
func (f *Follower) schedule(id track.ID, now time.Duration) {
	f.due[id] = min(f.idleAt(id), now+f.config.Idle)
	if lease := f.connections[id].lease; lease > now {
		f.due[id] = min(f.due[id], now+max((lease-now)/2, sweepPeriod))
	}
}

// sweep looks at the connections that are due, and reports whether more are.
func (f *Follower) sweep() (more bool) {
	defer f.flush()
	now := f.table.Now()
	if f.unswept == 0 && now-f.sweepStarted >= sweepPeriod {
		f.unswept, f.sweepStarted = len(f.due), now
		f.publish()
	}
	for budget := duePerTurn; f.unswept > 0 && budget > 0; {
		if f.unswept--; f.due[f.unswept] <= now {
			budget--
			f.visit(track.ID(f.unswept), now)
		}
	}
	return f.unswept > 0
}

func (f *Follower) visit(id track.ID, now time.Duration) {
	c, used, idle := &f.connections[id], f.used(id), now >= f.idleAt(id)
	j := job{query: query{tuple: f.table.Tuple(id, 0)}, retiring: idle}
	switch {
	case idle && (c.stateless || used <= c.refreshed):
		f.remove(id)
	case idle || c.closed != 0 || !c.stateless && used > c.checked:
		f.enqueue(j)
	default:
		f.schedule(id, now)
	}
}

func (f *Follower) remove(id track.ID) {
	f.tally(id, -1)
	f.table.Remove(id)
	f.due[id] = forever
}

// enterEpoch starts the tallies afresh if the table has been invalidated.
func (f *Follower) enterEpoch() {
	if epoch := f.table.Epoch(); epoch != f.epoch {
		f.epoch, f.tallies = epoch, [256]int{}
	}
}

// tally counts a connection under the better of its two verdicts.
func (f *Follower) tally(id track.ID, n int) {
	a, b := f.table.Judgement(id, 0), f.table.Judgement(id, 1)
	if a.Epoch != f.epoch || b.Epoch == f.epoch && b.Verdict == packet.Forward {
		a = b
	}
	if a.Epoch == f.epoch {
		f.tallies[a.Verdict] += n
	}
}
