package policy

import (
	"math/rand/v2"

	"braid/dataplane"
	"braid/internal/config"
	"braid/internal/stage/esp"
	"braid/internal/stage/forward"
	"braid/packet"
	"braid/workers"
)

// These are the classes that braid adds on a host, in this order. No config can have such a name.
const relayClass, sealClass, openClass = "host:relay", "xfrm:out", "xfrm:in"

var dropNoClass = packet.NewDrop("xfrm_no_class")

func ownClasses(cfg *config.Config, env Env) []string {
	switch {
	case env.IPsec:
		return []string{relayClass, sealClass, openClass}
	case env.Live && len(cfg.Tunnels) > 0:
		return []string{relayClass}
	}
	return nil
}

// CarriesIPsec reports whether a policy has the classes for Linux's associations, which a
// config with very many kinds of class leaves no room for.
func CarriesIPsec(p *dataplane.Policy) bool { return p.Classes[len(p.Classes)-1].Name == openClass }

// connect gives the gate what it needs to run. The config's classes have some slots, and braid's own the next.
func (g *gate) connect(cfg *config.Config, env Env, slots, own int) {
	g.router, g.bridge, g.live, g.input = env.Router, env.Bridge, env.Live, env.Router.Input().NewProcessor(0)
	g.cut, g.fresh = make([]*packet.Packet, 0, mostCut), make([]*packet.Packet, 0, 2*atOnce)
	g.key, g.identification = packet.NewKey(1), rand.Uint32()
	if env.Live {
		g.key = packet.NewKey(rand.Uint64())
	}
	for i := range g.views {
		g.views[i].Init(0, make([]byte, viewBytes))
	}
	if env.Live && (len(cfg.Tunnels) > 0 || env.IPsec) {
		g.arrivals, g.captures = newAssembly(false), newAssembly(true)
	}
	if env.Router.Connections != nil && (g.firstByDst < g.last || g.closed) {
		g.inside = newInside(env.Router.Connections)
	}
	g.relay = &target{slot: g.targets[g.last].slot}
	if own > 0 {
		g.relay.slot = uint8(slots)
	}
	if g.seal, g.ipsecVerdict = g.relay, dropNoClass; own > 1 {
		g.seal, g.open, g.ipsecVerdict = &target{slot: uint8(slots + 1)}, &target{slot: uint8(slots + 2)}, packet.Forward
	}
}

// routing returns what the route stage of a slot must mind.
func (g *gate) routing(slot int) forward.Options {
	o := forward.Options{Inside: g.inside.reader != nil}
	if len(g.tunnels.all) > 0 {
		o.Takes = g.takes
	}
	// Without a class of its own, the last one relays.
	o.Careful = slot == int(g.relay.slot) && g.live && g.arrivals.Reassembler != nil
	return o
}

// ownClass returns one of braid's own, which has the share of the config's last class.
func (g *gate) ownClass(cfg *config.Config, env Env, name string) dataplane.Class {
	last := &cfg.Classes[len(cfg.Classes)-1]
	from := config.Class{Claim: last.Claim, Rates: last.Rates}
	from.Name, from.Floor = name, 0
	class := classOf(cfg, &from, env, nil, g.routing(int(g.relay.slot)))
	// All but the route stage.
	end, slots := len(class.Stages)-1, &env.Router.IPsec.Slots
	replace := func(name string, stage workers.Stage) {
		class.StageNames, class.Stages, class.Confidential = append(class.StageNames[:end], name), append(class.Stages[:end], stage), true
		end++
	}
	switch name {
	case sealClass:
		replace("encrypt", &esp.SharedEncrypter{Slots: slots, Host: env.Router})
		replace("route", env.Router.Output())
	case openClass:
		replace("decrypt", &esp.SharedDecrypter{Slots: slots, Host: env.Router})
	}
	return class
}
