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
// pass. It comes before anything that could punt. It looks rules and tunnels up, so
// its cost does not grow with their number.
type gate struct {
	// rules gives the index of a class of the config, or last.
	rules   *classify.Classifier
	last    uint16
	targets []target // by the config's class
	// The config's class of each slot that has only one, and of each subclass.
	ofSlot, ofSubclass []uint16
	tunnels            tunnels
	// closed says that the policy protects something, and bridge that malformed
	// packets otherwise pass. matches says that there are rules.
	closed, bridge, matches bool

	encrypters []*esp.Encrypter // by slot
	input      workers.Processor
	one        [1]*packet.Packet
	cut        []*packet.Packet

	ruled, claimed [atOnce]uint16
}

// target is what the gate must know of a class of the config.
type target struct {
	subclass uint16
	tunnel   uint16
	slot     uint8
	verdict  packet.Verdict // of its action
	// narrows says that the class encrypts by a match of its own, which may take
	// packets that are not its tunnel's.
	protects, encrypts, narrows bool
}

const (
	// atOnce is how many packets are looked up together.
	atOnce = 64
	// mostCut bounds a batch with its fragments.
	mostCut = 1024
)

func newGate(cfg *config.Config, slots [][]int, ports []string) (_ *gate, err error) {
	g := &gate{last: uint16(len(cfg.Classes) - 1), targets: make([]target, len(cfg.Classes)), ofSubclass: []uint16{0}, closed: cfg.FailsClosed()}
	for slot, members := range slots {
		g.ofSlot = append(g.ofSlot, uint16(members[0]))
		for _, c := range members {
			class, t := &cfg.Classes[c], &g.targets[c]
			*t = target{slot: uint8(slot), protects: class.Protects(), encrypts: class.Encrypt != ""}
			if class.Drop {
				t.verdict = dropFilter
			}
			if t.narrows = t.encrypts && len(class.Matches) > 0; t.encrypts || class.Decrypt != "" {
				t.tunnel = uint16(cfg.TunnelIndex(class.Encrypt + class.Decrypt))
			}
			if len(members) > 1 {
				t.subclass, g.ofSubclass = uint16(len(g.ofSubclass)), append(g.ofSubclass, uint16(c))
			}
		}
	}
	var rules []classify.Rule
	for c := range cfg.Classes {
		// The classes that braid adds for tunnels come last, and are found by the tunnels' own look-up.
		if class := &cfg.Classes[c]; !class.Implied {
			for _, m := range cfg.MatchesOf(class) {
				rules = append(rules, classify.Rule{Match: m, Class: uint16(c), Protective: g.targets[c].protects})
			}
		}
	}
	if g.rules, err = classify.New(rules, g.last, ports); err == nil {
		g.tunnels, err = newTunnels(cfg, ports)
	}
	g.matches = len(rules) > 0
	return g, err
}

func (g *gate) admit(batch []*packet.Packet, pool *dataplane.Pool) []*packet.Packet {
	mayCut := false
	for part := range slices.Chunk(batch, atOnce) {
		ruled, targets, tunnelled := g.ruled[:len(part)], g.targets, len(g.tunnels.all) > 0
		if g.rules.Classify(part, ruled); tunnelled {
			g.tunnels.sendersFirst.Classify(part, g.claimed[:len(part)])
		}
		for i, p := range part {
			t := &targets[ruled[i]]
			verdict := t.verdict
			if tunnelled {
				t, verdict = g.judge(p, ruled[i], claim(g.claimed[i]))
				mayCut = mayCut || t.encrypts && esp.MayCut(p)
			}
			if p.Class, p.Subclass = t.slot, t.subclass; p.IsSourceRouted() && g.closed {
				verdict = dropSourceRoute
			}
			// What cannot be read may be what the policy is about.
			if p.Verdict == packet.Forward || g.bridge && !t.protects && (!g.closed || p.Version() != 0 || p.Verdict == packet.DropNotIP) {
				p.Verdict = verdict
			}
		}
	}
	if mayCut {
		return g.fragment(batch, pool)
	}
	return batch
}

// judge returns a packet's class and the policy's verdict, from what the rules and
// the tunnels' networks say of it.
func (g *gate) judge(p *packet.Packet, ruled uint16, c claim) (*target, packet.Verdict) {
	ts, t := &g.tunnels, &g.targets[ruled]
	if owner := ts.owner(p); owner != nil {
		return &g.targets[owner.inClass], packet.Forward
	}
	switch {
	case t.verdict == dropFilter && ruled != g.last:
		return t, dropFilter
	case t.encrypts && (!t.narrows || ts.all[t.tunnel].Sends(p)):
		return t, packet.Forward
	case c != 0 && ruled != g.last:
		// An earlier class cannot take a tunnel's traffic around it.
		c = claim(ts.inOrder.Class(p))
	}
	switch {
	case c != 0 && !c.receives() && ts.all[c.tunnel()].Out != nil:
		return &g.targets[ts.all[c.tunnel()].outClass], packet.Forward
	case t.verdict == dropFilter:
		return t, dropFilter
	case c.receives():
		return t, dropCleartext
	case c != 0 || t.encrypts:
		return t, esp.DropPolicy
	}
	return t, packet.Forward
}

func (g *gate) targetOf(p *packet.Packet) *target {
	if p.Subclass != 0 {
		return &g.targets[g.ofSubclass[p.Subclass]]
	}
	return &g.targets[g.ofSlot[p.Class]]
}

// filterInner applies the drop rules to packets from tunnels, on a worker. A last
// class that drops the rest does not count: the tunnel itself allows the packets.
func (g *gate) filterInner(batch []*packet.Packet) {
	var passed [atOnce]*packet.Packet
	var ruled, claimed [atOnce]uint16
	for part := range slices.Chunk(batch, atOnce) {
		// A packet that was dropped may have no readable header.
		inner := passed[:0]
		for _, p := range part {
			if p.Verdict == packet.Forward {
				inner = append(inner, p)
			}
		}
		g.rules.Classify(inner, ruled[:])
		g.tunnels.sendersFirst.Classify(inner, claimed[:])
		for i, p := range inner {
			switch {
			case p.IsSourceRouted():
				p.Verdict = dropSourceRoute
			case g.targets[ruled[i]].verdict == dropFilter && ruled[i] != g.last:
				p.Verdict = dropFilter
			case g.tunnels.otherSends(p, claim(claimed[i]), int(g.targetOf(p).tunnel)):
				p.Verdict = esp.DropPolicy // it cannot be encrypted again, and must not leave in the clear
			}
		}
	}
}

// fragment cuts the packets that are too big for their tunnel, where that is
// allowed. It is done here because only the dispatcher has spare frames.
func (g *gate) fragment(batch []*packet.Packet, pool *dataplane.Pool) []*packet.Packet {
	out := g.cut[:0]
	for i, p := range batch {
		if out = append(out, p); p.Verdict != packet.Forward || !g.targetOf(p).encrypts || !esp.MayCut(p) {
			continue
		}
		mtu := g.encrypters[p.Class].MTU(p)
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
