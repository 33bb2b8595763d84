// Package policy turns a configuration into what the pipeline runs.
package policy

import (
	"net/netip"
	"slices"
	"time"

	"braid/dataplane"
	"braid/internal/base/units"
	"braid/internal/config"
	"braid/internal/stage/emulate"
	"braid/internal/stage/esp"
	"braid/internal/stage/forward"
	"braid/packet"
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
	// Live says that there is a Linux behind the router, and IPsec that it has associations to carry.
	Live, IPsec bool
}

// Build returns the policy of a finished config.
func Build(cfg *config.Config, env Env) (dataplane.Policy, error) {
	p := dataplane.Policy{Scheduler: cfg.Scheduler, Tuning: cfg.Tuning, Order: cfg.Order, QueueLimit: cfg.QueueLimit, Rates: map[string]float64{}}
	p.Lines = map[string]dataplane.Line{}
	for _, port := range cfg.Ports {
		p.Rates[port.Name], p.Lines[port.Name] = port.Rate, dataplane.Line{Overhead: port.FrameOverhead, MPU: port.MPU}
	}
	p.Gather, p.Confidential = gathers(cfg, env), confidential(cfg, env)
	own := ownClasses(cfg, env)
	slots, err := cfg.Slots(config.MaxSlots - len(own))
	if err != nil {
		own = nil
		slots, err = cfg.Slots(config.MaxSlots)
	}
	if err != nil {
		return p, err
	}
	g, err := newGate(cfg, slots, env.Ports)
	if err != nil {
		return p, err
	}
	g.connect(cfg, env, len(slots), len(own))
	if g.matches || g.closed || env.Bridge || g.open != nil {
		p.Classify = g.admit
	}
	p.Readmit = g.readmit
	ciphers, err := g.ciphers(cfg, slots, env)
	if err != nil {
		return p, err
	}
	for slot, members := range slots {
		from := &cfg.Classes[members[0]]
		class := classOf(cfg, from, env, ciphers[slot], g.routing(slot))
		if len(members) > 1 {
			for _, c := range members {
				class.Subclasses = append(class.Subclasses, cfg.Classes[c].Name)
			}
		}
		p.Classes = append(p.Classes, class)
	}
	for _, name := range own {
		p.Classes = append(p.Classes, g.ownClass(cfg, env, name))
	}
	return p, nil
}

// Check returns the error that Build would give for the config's rules, and changes nothing.
func Check(cfg *config.Config) error {
	slots, err := cfg.Slots(config.MaxSlots)
	if err == nil {
		_, err = newGate(cfg, slots, append(cfg.PortNames(), "")[:max(len(cfg.Ports), 1)])
	}
	return err
}

// ciphers returns each slot's stage that encrypts or decrypts, or nil.
func (g *gate) ciphers(cfg *config.Config, slots [][]int, env Env) (stages []workers.Stage, err error) {
	stages, g.encrypters = make([]workers.Stage, len(slots)), make([]*esp.Encrypter, config.MaxSlots)
	var all []*esp.Tunnel
	for _, t := range g.tunnels.all {
		all = append(all, t.Tunnel)
	}
	if len(all) > 0 {
		err = env.Keyring.Open(all)
	}
	// The classes of one tunnel share its stage, and so its order.
	made := map[[2]string]workers.Stage{}
	for slot := 0; slot < len(slots) && err == nil; slot++ {
		class := &cfg.Classes[slots[slot][0]]
		group := esp.Group{First: g.targets[slots[slot][0]].subclass}
		direction := [2]string{class.Encrypt, class.Decrypt}
		if direction != [2]string{} && made[direction] == nil {
			for _, c := range slots[slot] {
				group.Tunnels = append(group.Tunnels, all[g.targets[c].tunnel])
			}
			if class.Decrypt != "" {
				made[direction] = env.Keyring.Decrypter(group, env.Router, g.filterInner)
			} else {
				made[direction] = env.Keyring.Encrypter(group, env.Router, !env.Bridge)
			}
		}
		stages[slot] = made[direction]
		if g.encrypters[slot], _ = stages[slot].(*esp.Encrypter); g.encrypters[slot] != nil && g.live {
			g.encrypters[slot].AllowSplits()
		}
	}
	return stages, err
}

// confidential returns the test for what traces must leave out.
func confidential(cfg *config.Config, env Env) func(*packet.Packet) bool {
	tunnels := make([]*esp.Tunnel, len(cfg.Tunnels))
	for i := range tunnels {
		tunnels[i] = &cfg.Tunnels[i].Tunnel
	}
	return func(p *packet.Packet) bool {
		linux := env.Router.IPsec.View()
		return (len(tunnels) > 0 || linux.InUse) && esp.Reveals(p, func(a, b netip.Addr, protocol uint8) bool {
			return esp.Covers(tunnels, a, b, protocol) || protocol != esp.Protocol && linux.Covers(a, b)
		})
	}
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
	return slices.DeleteFunc(classOf(cfg, class, Env{}, nil, forward.Options{}).StageNames, func(name string) bool { return name == turnStage })
}

func classOf(cfg *config.Config, from *config.Class, env Env, cipher workers.Stage, routing forward.Options) dataplane.Class {
	class := dataplane.Class{Class: from.Class, Confidential: cipher != nil}
	add := func(name string, stage workers.Stage) {
		class.StageNames, class.Stages = append(class.StageNames, name), append(class.Stages, stage)
	}
	for _, rate := range from.Rates {
		class.Costs = append(class.Costs, units.Cost{PerByte: float64(time.Second) / rate})
	}
	if env.Live && from.Encrypt != "" {
		add("check", env.Router.Entrance())
	} else if !env.Bridge || cipher != nil {
		add("check", env.Router.Input())
	}
	if from.Decrypt != "" {
		add("decrypt", cipher)
	}
	if costs := cfg.Emulated(from, len(env.Placement.Workers)); costs != nil {
		add("emulate", emulate.Stage(costs))
	}
	for i, stage := range from.Stages {
		add(from.StageNames[i], stage)
	}
	if from.Inspects() && len(cfg.Tunnels) > 0 {
		add(turnStage, workers.Func(turn))
	}
	if from.Encrypt != "" {
		if e, ok := cipher.(*esp.Encrypter); ok && len(from.Stages) > 0 {
			e.CheckNetworks() // a stage may have changed the addresses since the gate saw them
		}
		add("encrypt", cipher)
	}
	switch {
	case env.Bridge:
	case from.Encrypt != "":
		add("route", env.Router.Output())
	default:
		routing.Inner = from.Decrypt != ""
		add("route", env.Router.Route(routing))
	}
	return class
}
