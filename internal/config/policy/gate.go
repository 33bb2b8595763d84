package policy

import (
	"slices"

	"braid/dataplane"
	"braid/internal/config"
	"braid/internal/stage/classify"
	"braid/internal/stage/esp"
	"braid/packet"
	"braid/scheduler"
	"braid/workers"
)

var (
	dropFilter      = packet.NewDrop("filter")
	dropSourceRoute = packet.NewDrop("source_route")
	dropCleartext   = packet.NewDrop("esp_cleartext")
)

// gate decides on the dispatcher what class a packet is of, and whether it may
// pass. It comes before anything that could punt.
type gate struct {
	rules    *classify.Classifier
	last     uint8 // the class of what no rule matches
	drops    []bool
	protects []bool
	tunnels  []*tunnel
	tunnelOf []*tunnel // by class
	// closed says that the policy protects something, and bridge that malformed
	// packets otherwise pass.
	closed, bridge bool

	input workers.Processor
	one   [1]*packet.Packet
	cut   []*packet.Packet
}

type tunnel struct {
	*esp.Tunnel
	encrypter         *esp.Encrypter
	decrypter         *esp.Decrypter
	outClass, inClass uint8
}

// mostCut bounds a batch with its fragments.
const mostCut = 1024

func newGate(cfg *config.Config, env Env) (_ *gate, err error) {
	g := &gate{
		last: uint8(len(cfg.Classes) - 1), tunnelOf: make([]*tunnel, len(cfg.Classes)), closed: cfg.FailsClosed(), bridge: env.Bridge,
		input: env.Router.Input().NewProcessor(0), cut: make([]*packet.Packet, 0, mostCut),
	}
	for i := range cfg.Tunnels {
		t := &tunnel{Tunnel: &cfg.Tunnels[i].Tunnel}
		if t.Out != nil {
			t.encrypter, err = env.Keyring.Encrypter(t.Tunnel, env.Router, !env.Bridge)
		}
		if t.In != nil && err == nil {
			t.decrypter, err = env.Keyring.Decrypter(t.Tunnel, g.filterInner)
		}
		if err != nil {
			return nil, err
		}
		g.tunnels = append(g.tunnels, t)
	}
	for c, class := range cfg.Classes {
		g.drops, g.protects = append(g.drops, class.Drop), append(g.protects, class.Protects())
		i := slices.IndexFunc(g.tunnels, func(t *tunnel) bool { return t.Name == class.Encrypt+class.Decrypt })
		if i < 0 {
			continue
		}
		if g.tunnelOf[c] = g.tunnels[i]; class.Decrypt != "" {
			g.tunnels[i].inClass = uint8(c)
		} else if len(class.Matches) == 0 {
			g.tunnels[i].outClass = uint8(c)
		}
	}
	return g, nil
}

func (g *gate) admit(batch []*packet.Packet, pool *dataplane.Pool) []*packet.Packet {
	for _, p := range batch {
		verdict := g.judge(p)
		// What cannot be read may be what the policy is about.
		passes := g.bridge && !g.protects[p.Class] && (!g.closed || p.Version() != 0 || p.Verdict == packet.DropNotIP)
		if p.Verdict == packet.Forward || passes {
			p.Verdict = verdict
		}
	}
	if len(g.tunnels) == 0 {
		return batch
	}
	return g.fragment(batch, pool)
}

// judge sets the class, and returns the verdict of the policy.
func (g *gate) judge(p *packet.Packet) packet.Verdict {
	p.Class = uint8(g.rules.Class(p))
	if !g.closed {
		return packet.Forward
	}
	if p.IsSourceRouted() {
		return dropSourceRoute
	}
	for _, t := range g.tunnels {
		if t.Owns(p) {
			p.Class = t.inClass
			return packet.Forward
		}
	}
	if g.drops[p.Class] {
		return dropFilter
	}
	if t := g.tunnelOf[p.Class]; t != nil && t.Sends(p) {
		return packet.Forward
	}
	// An earlier class cannot take a tunnel's traffic around it.
	for _, t := range g.tunnels {
		switch {
		case t.Sends(p) && t.Out != nil:
			p.Class = t.outClass
			return packet.Forward
		case t.Sends(p):
			return esp.DropPolicy
		case t.Receives(p):
			return dropCleartext
		}
	}
	return packet.Forward
}

// filterInner applies the drop rules to a packet from a tunnel, on a worker. A
// last class that drops the rest does not count: the tunnel itself allows the packet.
func (g *gate) filterInner(p *packet.Packet) packet.Verdict {
	switch class := uint8(g.rules.Class(p)); {
	case p.IsSourceRouted():
		return dropSourceRoute
	case g.drops[class] && class != g.last:
		return dropFilter
	}
	// It cannot be encrypted again, and must not leave in the clear.
	for _, t := range g.tunnels {
		if t != g.tunnelOf[p.Class] && t.Sends(p) {
			return esp.DropPolicy
		}
	}
	return packet.Forward
}

// fragment cuts the packets that are too big for their tunnel, where that is
// allowed. It is done here because only the dispatcher has spare frames.
func (g *gate) fragment(batch []*packet.Packet, pool *dataplane.Pool) []*packet.Packet {
	var current *tunnel
	out, mtu := g.cut[:0], 0
	for i, p := range batch {
		out = append(out, p)
		t := g.tunnelOf[p.Class]
		if t == nil || t.In != nil && p.Class == t.inClass || p.Verdict != packet.Forward {
			continue
		}
		if t != current {
			current, mtu = t, t.encrypter.MTU()
		}
		more := esp.Fragments(p, mtu) - 1
		if more == 0 {
			continue
		}
		if more > pool.Free() || len(out)+more+len(batch)-i > mostCut {
			p.Verdict = scheduler.DropQueueFull
			continue
		}
		// A checksum that the sender left open can only be finished on the whole.
		g.one[0] = p
		if g.input.Process(g.one[:]); p.Verdict == packet.Forward {
			rest := pool.Take(more)
			esp.Fragment(p, mtu, rest)
			out = append(out, rest...)
		}
	}
	return out
}
