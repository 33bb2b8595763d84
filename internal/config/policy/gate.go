package policy

import (
	"math"
	"slices"

	"braid/dataplane"
	"braid/internal/base/trail"
	"braid/internal/config"
	"braid/internal/stage/classify"
	"braid/internal/stage/esp"
	"braid/internal/stage/forward"
	"braid/internal/stage/ipsec"
	"braid/packet"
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

	// firstByDst is the first class that forwards by destination, which translation could give a packet.
	firstByDst uint16
	// inspects says that some class has stages that tunnels' packets must pass too.
	inspects bool

	router *forward.Router
	// live says that there is a Linux behind the router.
	live bool
	// relay is the class of the packets that need no stages, and seal and open are those for
	// Linux's associations. Without room for these, ipsecVerdict drops what would need them.
	relay, seal, open *target
	ipsecVerdict      packet.Verdict

	encrypters         []*esp.Encrypter // by slot
	input              workers.Processor
	one                [1]*packet.Packet
	cut, fresh         []*packet.Packet
	arrivals, captures assembly
	identification     uint32     // of the last encrypted packet that was cut
	key                packet.Key // for the packets that come again

	inside         inside
	views          [atOnce]packet.Packet
	viewed         [atOnce]*packet.Packet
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
	bypasses, inspects          bool
}

// atOnce is how many packets are looked up together.
const atOnce = 64

func newGate(cfg *config.Config, slots [][]int, ports []string) (_ *gate, err error) {
	g := &gate{last: uint16(len(cfg.Classes) - 1), targets: make([]target, len(cfg.Classes)), ofSubclass: []uint16{0}, closed: cfg.FailsClosed(), firstByDst: math.MaxUint16}
	for slot, members := range slots {
		g.ofSlot = append(g.ofSlot, uint16(members[0]))
		for _, c := range members {
			class, t := &cfg.Classes[c], &g.targets[c]
			*t = target{slot: uint8(slot), protects: class.Protects(), encrypts: class.Encrypt != "", bypasses: class.Bypass, inspects: class.Inspects()}
			g.inspects = g.inspects || t.inspects
			if !class.Drop && slices.ContainsFunc(class.Matches, asksDst) {
				g.firstByDst = min(g.firstByDst, uint16(c))
			}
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

func asksDst(m classify.Match) bool { return len(m.Dst)+len(m.DstPorts) > 0 }

func (g *gate) admit(batch []*packet.Packet, pool *dataplane.Pool) []*packet.Packet {
	if batch = g.reassemble(batch, pool, &g.arrivals); g.classify(batch) {
		return g.fragment(batch, pool)
	}
	return batch
}

// classify is for packets that have just arrived, or have just come out of one of Linux's associations.
func (g *gate) classify(batch []*packet.Packet) (mayCut bool) {
	tracking, tunnelled := g.router.Tracking(), len(g.tunnels.all) > 0
	translated, twice := tracking&forward.Translated != 0, g.inspects || tracking&forward.Tracked != 0
	for part := range slices.Chunk(batch, atOnce) {
		views, ruled, targets := part, g.ruled[:len(part)], g.targets
		if translated && g.inside.reader != nil {
			views = g.insideViews(part)
		}
		if g.rules.Classify(views, ruled); tunnelled {
			g.tunnels.sendersFirst.Classify(views, g.claimed[:len(part)])
		}
		for i, p := range part {
			t := &targets[ruled[i]]
			verdict := t.verdict
			if tunnelled {
				t, verdict = g.judge(views[i], ruled[i], claim(g.claimed[i]))
			}
			if (verdict != packet.Forward || t.encrypts && (translated || p.Trail.From != 0)) && g.isForHost(views[i], p, i, verdict) {
				t, verdict = g.plainFor(ruled[i]), packet.Forward
			}
			if t.encrypts {
				if twice && verdict == packet.Forward && (targets[ruled[i]].inspects || tracking&forward.Tracked != 0) {
					t = g.firstPass(p, ruled[i])
				}
				mayCut = mayCut || esp.MayCut(p)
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
	if g.open != nil {
		g.findAssociations(batch)
	}
	return mayCut
}

// isForHost reports whether a packet that the policy would drop or encrypt is Linux's to
// judge, being addressed to the host. i is its place among those that were looked up together.
func (g *gate) isForHost(view, p *packet.Packet, i int, verdict packet.Verdict) bool {
	if !g.live || p.Verdict != packet.Forward || !g.router.IsLocal(p, view.Dst()) {
		return false
	}
	switch _, _, hasPorts := p.Ports(); verdict {
	case dropCleartext:
		return !g.router.IsUplink(g.router.Ingress(p)) || g.isEndpoint(view.Dst(), claim(g.claimed[i]))
	case dropFilter:
		// Linux may translate and forward it. A rule holds if no translation could get around it.
		return !hasPorts || p.Trail.From != 0 || g.router.Tracking()&forward.Translated == 0 || g.ruled[i] > g.firstByDst || g.ownerOf(p) != nil
	}
	return true
}

func (g *gate) ownerOf(p *packet.Packet) *esp.Shared {
	if p.Trail.From != 0 {
		return nil // one association inside another is left to Linux
	}
	return ipsec.Owner(g.router.IPsec.View().Inbound, p)
}

// findAssociations gives the packets of Linux's inbound associations their class.
func (g *gate) findAssociations(batch []*packet.Packet) {
	for _, p := range batch {
		if p.Verdict != packet.Forward {
			continue
		}
		if s := g.ownerOf(p); s != nil && !g.router.Ingress(p).State().LinuxReceives {
			p.Class, p.Subclass, p.Trail = g.open.slot, 0, trail.Trail{From: s.Slot}
		}
	}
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
	case t.bypasses, t.encrypts && (!t.narrows || ts.all[t.tunnel].Sends(p)):
		return t, packet.Forward
	case c != 0 && ruled != g.last:
		// An earlier class cannot take a tunnel's traffic around it.
		c = claim(ts.inOrder.Class(p))
	}
	switch {
	case c != 0 && !c.receives() && ts.all[c.tunnel()].hasOut:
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
