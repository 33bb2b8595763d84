package dataplane

import (
	"math"
	"time"
)

const (
	// The governor looks at the counters once in lookEvery, and compares rates over compareOver.
	lookEvery, compareOver = 2 * time.Millisecond, 10 * time.Millisecond
	// Packets are dear if their stages take dearCost, in nanoseconds, and a quarter of
	// a core, or else veryDearCost. One look that finds them so may have met an
	// interrupt, so it takes dearLooks in a row. They then count as dear for dearFor.
	dearCost, veryDearCost = 2_000, 50_000
	dearLooks, dearFor     = 3, 100 * time.Millisecond
	// noise is the change in a packet's cost that means nothing.
	noise = 20
	// A core is full from this share of its time on.
	full = 0.9
	// Spreading must deliver worthwhile times what one core did. At under hopeless
	// times, a trial ends early.
	worthwhile, hopeless = 1.1, 0.8
	// After a trial that failed, the next waits for a pause, which grows each time.
	firstPause, longestPause = 100 * time.Millisecond, 6400 * time.Millisecond
)

// One core may have been measured at a bad moment, as with cold caches. So spreading
// that wins is interrupted after each of these times, to measure that core again.
var recheckAfter = [...]time.Duration{2 * compareOver, 20 * compareOver}

// tally is what the pipeline has done up to some time.
type tally struct {
	at time.Duration
	// busy is the time that the dispatcher's core has worked, in any role.
	busy time.Duration
	// handled counts the packets that were filtered out or have left their stages.
	handled uint64
	// staged and stageTime are the workers' packets and nanoseconds.
	staged, stageTime uint64
}

// rate returns the packets handled in a nanosecond, since an earlier tally.
func (t tally) rate(since tally) float64 {
	return float64(t.handled-since.handled) / float64(t.at-since.at)
}

// governor decides whether all roles are gathered on the dispatcher's core, or
// spread as the placement says. Passing a packet between cores can cost more than
// its work, and another core may have other work to do. Neither can be foretold, so
// the governor gathers until one core is full, and then spreads for as long as that
// delivers more. Dear packets are always spread. It is a pure state machine.
type governor struct {
	spread bool
	// cost is what a packet's stages took at the last look, in nanoseconds.
	cost float64

	looked, compared tally
	dearLooks        int
	dearUntil        time.Duration

	// alone and aloneCost are the rate of one full core and the cost of its packets,
	// from before the roles were spread at the time began.
	alone, aloneCost float64
	began            time.Duration
	pause, notBefore time.Duration
	rechecks         int
}

// look takes in the latest tally, and may change g.spread.
func (g *governor) look(now tally) {
	g.priceStages(now)
	elapsed := now.at - g.compared.at
	switch {
	case now.at < g.dearUntil:
		g.spread, g.alone, g.pause, g.notBefore, g.rechecks = true, math.Inf(1), 0, 0, 0
	case g.spread && now.at-g.began < compareOver && elapsed >= 2*lookEvery && now.rate(g.compared) < hopeless*g.alone:
		g.gather(now.at)
	case elapsed < compareOver:
		return
	// If packets have become much cheaper, one core may now do more than it did.
	case g.spread && (now.rate(g.compared) < worthwhile*g.alone || g.cost+noise < g.aloneCost/2):
		g.gather(now.at)
	case g.spread:
		if g.rechecks < len(recheckAfter) && now.at-g.began >= recheckAfter[g.rechecks] {
			g.spread = false
			g.rechecks++
		}
	default:
		g.measureAlone(now)
	}
	g.compared = now
}

// measureAlone starts a trial if the one core is full.
func (g *governor) measureAlone(now tally) {
	busy := float64(now.busy-g.compared.busy) / float64(now.at-g.compared.at)
	if busy < full || now.at < g.notBefore || now.handled == g.compared.handled {
		g.rechecks = 0
		return
	}
	if g.rechecks == 0 {
		g.alone = 0
	}
	g.spread, g.began, g.alone, g.aloneCost = true, now.at, max(g.alone, now.rate(g.compared)/busy), g.cost
}

func (g *governor) priceStages(now tally) {
	last := g.looked
	if g.looked = now; now.staged == last.staged {
		return
	}
	spent := float64(now.stageTime - last.stageTime)
	g.cost = spent / float64(now.staged-last.staged)
	if g.dearLooks++; g.cost < veryDearCost && (g.cost < dearCost || 4*spent < float64(now.at-last.at)) {
		g.dearLooks = 0
	}
	if g.dearLooks >= dearLooks {
		g.dearUntil = now.at + dearFor
	}
}

func (g *governor) gather(now time.Duration) {
	// Spreading that paid for a while has ended with the load, or by chance.
	if now-g.began > 4*compareOver || math.IsInf(g.alone, 1) {
		g.pause = 0
	} else {
		g.pause = min(max(4*g.pause, firstPause), longestPause)
	}
	g.spread, g.notBefore, g.rechecks = false, now+g.pause, 0
}
