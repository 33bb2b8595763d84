package board

import "braid/scheduler"

// flowTimer is a Scheduler that learns what flows cost from the packets it picks.
// Unlike an Observer, it pays nothing for the others.
type flowTimer interface {
	// UseReviser is called once. revise changes the estimate of the packet that was
	// last sent to a worker, may have it timed alone, and returns what Send does.
	UseReviser(revise func(worker int, cost float64, timed bool) (backlog float64, hungry bool))
	// Timed reports on a packet that was timed alone.
	Timed(worker int, c scheduler.Completion)
}

// timedStart is the Start of a job that is to be timed. A job has no room for a
// flag, and this time has always passed.
const timedStart = -1

// Timed reports whether the worker must run the job alone, and fill in its result.
func (j *Job) Timed() bool { return j.Start == timedStart }

func (b *Board) revise(w int, cost float64, timed bool) (float64, bool) {
	l := b.lanes[w]
	job, estimate := &l.jobs[(l.head-1)&l.mask], float32(max(cost, 1))
	l.backlog += float64(estimate) - float64(job.Estimate)
	if job.Estimate = estimate; timed {
		job.Start = timedStart
		l.timed++
	}
	return l.backlog, b.hungry(l)
}

// reportTimed passes on the results of the timed ones among worker w's oldest jobs.
func (b *Board) reportTimed(w int, jobs []Job) {
	l := b.lanes[w]
	for i := 0; i < len(jobs) && l.timed > 0; i++ {
		if jobs[i].Timed() {
			l.timed--
			b.timer.Timed(w, l.Results(l.settled, len(jobs))[i])
		}
	}
}
