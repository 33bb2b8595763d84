package scheduler

import (
	"maps"
	"slices"
	"strings"

	"braid/internal/base/suggest"
)

// Default is the scheduler that runs when the user names none.
const Default = "auto"

// Factory builds a scheduler.
type Factory func(Config, Host) (Scheduler, error)

var factories = map[string]Factory{
	"auto":       newAuto,
	"cbcs":       newCBCS,
	"drr-m":      newDRRM,
	"drr-split":  newDRRSplit,
	"flowhash":   newFlowHash,
	"hrw":        newHRW,
	"hrw-static": newStaticHRW,
	"lp-m":       newLPM,
	"porr":       newPORR,
	"pte":        newPTE,
	"rr":         newRR,
	"snm":        newSNM,
	"srr":        newSRR,
	"srr-m":      newSRRM,
	"srr-orr":    newSRRORR,
}

// Register adds a scheduler under a name that must be new. Call it while the
// program initialises.
func Register(name string, f Factory) {
	name = strings.ToLower(name)
	if factories[name] != nil {
		panic("scheduler: " + name + " is registered twice")
	}
	factories[name] = f
}

// Names returns the names of all schedulers, sorted.
func Names() []string { return slices.Sorted(maps.Keys(factories)) }

// Find returns the factory with the given name, in any case.
func Find(name string) (Factory, error) {
	if f := factories[strings.ToLower(name)]; f != nil {
		return f, nil
	}
	return nil, suggest.Unknown("scheduler", name, Names())
}
