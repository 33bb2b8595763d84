// Package policy turns a configuration into what the pipeline runs.
package policy

import (
	"slices"
	"time"

	"braid/dataplane"
	"braid/internal/base/units"
	"braid/internal/config"
	"braid/internal/stage/classify"
	"braid/internal/stage/emulate"
	"braid/internal/stage/esp"
	"braid/internal/stage/forward"
	"braid/scheduler"
	"braid/workers"
)

// Env is what a policy runs in.
type Env struct {
	Placement dataplane.Placement
	// Ports has the name of each port, for the rules that match on it.
	Ports  []string
	Router *forward.Router
	// Bridge leaves out routing: packets that no stage changes come out as they
	// went in, even if they are malformed.
	Bridge bool
	// Keyring may be nil if there are no tunnels.
	Keyring *esp.Keyring
}

// Build returns the policy of a finished config.
func Build(cfg *config.Config, env Env) (dataplane.Policy, error) {
	p := dataplane.Policy{Scheduler: cfg.Scheduler, Tuning: cfg.Tuning, Order: cfg.Order, QueueLimit: cfg.QueueLimit, Rates: map[string]float64{}}
	for _, port := range cfg.Ports {
		p.Rates[port.Name] = port.Rate
	}
	p.Gather = gathers(cfg, env)
	g, err := newGate(cfg, env)
	if err != nil {
		return p, err
	}
	var rules []classify.Rule
	for i := range cfg.Classes {
		from := &cfg.Classes[i]
		class := classOf(cfg, from, env, g.tunnelOf[i])
		for _, rate := range from.Rates {
			class.Costs = append(class.Costs, units.Cost{PerByte: float64(time.Second) / rate})
		}
		for _, m := range cfg.MatchesOf(from) {
			rules = append(rules, classify.Rule{Match: m, Class: uint16(i), Protective: from.Protects()})
		}
		p.Classes = append(p.Classes, class)
	}
	if g.rules, err = classify.New(rules, uint16(g.last), env.Ports); len(rules) > 0 || g.closed || env.Bridge {
		p.Classify = g.admit
	}
	return p, err
}

// gathers reports whether the pipeline may run on one CPU while that is enough.
func gathers(cfg *config.Config, env Env) bool {
	// The papers' schedulers are chosen for how they spread packets.
	if cfg.Scheduler != scheduler.Default || cfg.AlwaysSpread {
		return false
	}
	// A stage from elsewhere might hang, and must not take with it a dispatcher
	// that was given a CPU without a worker.
	return slices.Contains(env.Placement.Workers, env.Placement.Dispatcher) || !slices.ContainsFunc(cfg.Classes, func(class config.Class) bool {
		return slices.ContainsFunc(class.StageNames, func(name string) bool { return name != "inspect" })
	})
}

// StageNames returns the stages that a class's packets pass, in order, on a router.
func StageNames(cfg *config.Config, class *config.Class) []string {
	return classOf(cfg, class, Env{}, new(tunnel)).StageNames
}

func classOf(cfg *config.Config, from *config.Class, env Env, t *tunnel) dataplane.Class {
	class := dataplane.Class{Class: from.Class, Confidential: t != nil}
	add := func(name string, stage workers.Stage) {
		class.StageNames, class.Stages = append(class.StageNames, name), append(class.Stages, stage)
	}
	if !env.Bridge || t != nil {
		add("check", env.Router.Input())
	}
	if from.Decrypt != "" {
		add("decrypt", t.decrypter)
	}
	if costs := cfg.Emulated(from, len(env.Placement.Workers)); costs != nil {
		add("emulate", emulate.Stage(costs))
	}
	for i, stage := range from.Stages {
		add(from.StageNames[i], stage)
	}
	if from.Encrypt != "" {
		add("encrypt", t.encrypter)
	}
	switch {
	case env.Bridge:
	case from.Encrypt != "":
		add("route", env.Router.Output())
	case from.Decrypt != "":
		add("route", env.Router.Inner())
	default:
		add("route", env.Router.Route())
	}
	return class
}
