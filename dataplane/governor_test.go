package dataplane

import (
	"testing"
	"time"
)

// model is a machine as the governor sees it. Rates are in packets a second.
type model struct {
	offered, alone, spread float64
	cost                   float64 // of a packet's stages, in nanoseconds
}

// run returns the part of the time for which the roles were spread.
func (m model) run(g *governor, t *tally, duration time.Duration) float64 {
	spread := time.Duration(0)
	for end := t.at + duration; t.at < end; {
		capacity := m.alone
		if g.spread {
			capacity, spread = m.spread, spread+lookEvery
		}
		rate := min(m.offered, capacity)
		packets := uint64(rate * lookEvery.Seconds())
		t.at, t.busy = t.at+lookEvery, t.busy+time.Duration(float64(lookEvery)*rate/capacity)
		t.handled, t.staged, t.stageTime = t.handled+packets, t.staged+packets, t.stageTime+uint64(m.cost*float64(packets))
		g.look(*t)
	}
	return float64(spread) / float64(duration)
}

func TestAColdStartDoesNotMakeSpreadingLookGood(t *testing.T) {
	var g governor
	var now tally
	model{1e9, 2e6, 6e6, 10}.run(&g, &now, compareOver)
	if share := (model{1e9, 12e6, 6e6, 10}).run(&g, &now, time.Second); share > 0.05 {
		t.Errorf("spread for %.1f%% of the time", 100*share)
	}
}

func TestTheGovernorSpreadsOnlyWhereThatPays(t *testing.T) {
	var g governor
	var now tally
	// Each phase begins in the state that the one before has left.
	for _, phase := range []struct {
		what string
		model
		spread bool
	}{
		{"a light load", model{1e6, 30e6, 60e6, 10}, false},
		{"a full core, with another that helps", model{1e9, 2e6, 3e6, 300}, true},
		{"packets that have become cheap", model{1e9, 30e6, 10e6, 10}, false},
		{"dear packets below capacity", model{1e5, 2e5, 4e5, 5000}, true},
		{"a few packets that are slow for cold caches", model{1e3, 2e5, 4e5, 5000}, false},
		{"a few very dear packets", model{1e3, 1e4, 2e4, 1e5}, true},
		{"a full core, with another that is taken", model{1e9, 4e5, 3.5e5, 50}, false},
	} {
		if share := phase.run(&g, &now, 5*time.Second); phase.spread && share < 0.97 || !phase.spread && share > 0.03 {
			t.Errorf("%s: spread for %.1f%% of the time", phase.what, 100*share)
		}
	}
}
