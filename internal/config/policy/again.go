package policy

import (
	"net/netip"
	"slices"

	"braid/dataplane"
	"braid/internal/base/trail"
	"braid/internal/stage/esp"
	"braid/internal/stage/forward"
	"braid/internal/stage/inet"
	"braid/internal/stage/ipsec"
	"braid/packet"
)

// This file is the gate for packets that have passed the pipeline before, or that Linux
// was about to send. Their Trail says which.

var dropUnclaimed = packet.NewDrop("tunnel_error_unsent")

func (g *gate) readmit(batch []*packet.Packet, pool *dataplane.Pool) []*packet.Packet {
	for _, p := range batch {
		if p.Trail.Has(trail.Sealed) {
			continue // it keeps the hash of its association
		}
		p.Verdict = p.Parse(&g.key)
	}
	batch, fresh := g.reassemble(batch, pool, &g.captures), g.fresh[:0]
	for _, p := range batch {
		t, verdict := g.relay, p.Verdict
		switch to := &p.Trail; {
		case verdict != packet.Forward, to.Has(trail.Sealed):
		case to.Has(trail.Encrypted):
			t, verdict = g.reopen(p)
		case to.To != 0:
			t, verdict = g.seal, g.ipsecVerdict
		case to.Has(trail.Captured | trail.Error):
			t, verdict = g.fromLinux(p)
		case to.Has(trail.Tunnel):
			if t, verdict = g.tunnelFor(p, g.rules.Class(p)); t == nil {
				t, verdict = g.relay, esp.DropPolicy // translation has taken it out of the tunnel's networks
			}
		case to.From != 0 && !to.Has(trail.Linux):
			p.Confidential, fresh = true, append(fresh, p)
			continue
		default:
			t, verdict = g.onwards(p)
		}
		p.Class, p.Subclass, p.Verdict = t.slot, t.subclass, verdict
	}
	g.classify(fresh)
	return g.fragment(batch, pool)
}

// reopen takes a packet that Linux has encrypted back to the start of its encryption.
func (g *gate) reopen(p *packet.Packet) (*target, packet.Verdict) {
	s := ipsec.Owner(g.router.IPsec.View().Outbound, p)
	if s == nil {
		p.Trail.Flags = trail.Relayed
		return g.relay, packet.Forward
	}
	verdict := s.Reopen(p)
	if verdict == packet.Forward {
		p.Parse(&g.key)
		p.Trail, p.Confidential, verdict = trail.Trail{To: s.Slot, Flags: trail.Encrypted | trail.Hopped}, true, g.ipsecVerdict
	}
	return g.seal, verdict
}

// fromLinux finds the tunnel for cleartext that Linux was about to send, or for an error of braid's.
func (g *gate) fromLinux(p *packet.Packet) (*target, packet.Verdict) {
	was := p.Trail.Flags
	p.Trail.Flags |= trail.Checked | trail.Hopped
	t, verdict := g.tunnelFor(p, g.rules.Class(p))
	if t == nil && verdict == packet.Forward {
		t, verdict = g.tunnelForError(p)
	}
	switch {
	case t != nil:
		p.Confidential = true
		return t, verdict
	case was&trail.Tunnel != 0:
		return g.relay, esp.DropPolicy
	case was&trail.Error != 0:
		return g.relay, dropUnclaimed
	}
	p.Trail.Flags = trail.Relayed
	return g.relay, packet.Forward
}

// tunnelForError is for an ICMP error that quotes what came out of a tunnel, but whose source
// is outside the tunnel's networks. It gives the error a source that the peer accepts.
func (g *gate) tunnelForError(p *packet.Packet) (*target, packet.Verdict) {
	src, dst, ok := inet.QuoteOf(p)
	if !ok || src != p.Dst() || len(g.tunnels.all) == 0 {
		return nil, packet.Forward
	}
	// The quoted destination is in the tunnel's networks if any address is.
	view := g.view(0, p)
	inet.SetSrc(view, dst)
	ruled := g.rules.Class(view)
	t, verdict := g.tunnelFor(view, ruled)
	if t == nil || verdict != packet.Forward {
		return t, verdict
	}
	if own := g.router.AddressTowards(dst); g.tunnels.all[t.tunnel].LocalNets.Has(own) {
		dst = own
	}
	inet.Readdress(p, dst)
	return t, packet.Forward
}

// onwards is for a packet out of one of the config's tunnels that has a class's stages or
// another tunnel ahead of it, and for one that its ingress must have Linux look at first.
func (g *gate) onwards(p *packet.Packet) (*target, packet.Verdict) {
	ruled := g.rules.Class(p)
	p.Confidential = true
	t, verdict := g.tunnelFor(p, ruled)
	switch {
	case verdict != packet.Forward:
	case t == nil:
		t = g.plainFor(ruled)
	case g.router.Tracking()&forward.Tracked != 0 || g.targets[ruled].inspects || p.Trail.Has(trail.Linux):
		t = g.firstPass(p, ruled)
	}
	return t, verdict
}

// tunnelFor returns the class that encrypts a packet which the drop rules have already seen,
// or nil if it may leave in the clear. Any goroutine may call it.
func (g *gate) tunnelFor(p *packet.Packet, ruled uint16) (*target, packet.Verdict) {
	ts, t := &g.tunnels, &g.targets[ruled]
	if len(ts.all) == 0 || t.bypasses {
		return nil, packet.Forward
	}
	c := claim(ts.sendersFirst.Class(p))
	if own := ts.bySPI[p.Trail.SPI]; own != nil {
		switch other := ts.otherSender(p, c, own); {
		case other == nil:
			return nil, packet.Forward
		case other.Out == nil:
			return g.relay, esp.DropPolicy
		case t.encrypts && &ts.all[t.tunnel] == other:
			return t, packet.Forward
		default:
			return &g.targets[other.outClass], packet.Forward
		}
	}
	// The packet is leaving, so it does not matter that an earlier tunnel would have brought it.
	if t.verdict == dropFilter || c != 0 && !c.receives() && (!t.encrypts || !ts.all[t.tunnel].Sends(p)) {
		ruled = g.last
	}
	switch t, verdict := g.judge(p, ruled, c); {
	case verdict == esp.DropPolicy:
		return g.relay, verdict
	case t.encrypts && verdict == packet.Forward:
		return t, verdict
	}
	return nil, packet.Forward
}

// takes reports whether a packet must not leave in the clear.
func (g *gate) takes(p *packet.Packet) bool {
	t, _ := g.tunnelFor(p, g.rules.Class(p))
	return t != nil
}

// firstPass returns the class that a packet for a tunnel passes before the tunnel's own:
// for the stages of the class that matches it, or for the firewall.
func (g *gate) firstPass(p *packet.Packet, ruled uint16) *target {
	if g.router.Tracking()&forward.Tracked == 0 && !p.Trail.Has(trail.Linux) {
		p.Trail.Flags |= trail.Staged
	}
	p.Trail.Flags |= trail.Tunnel
	p.Confidential = true
	if p.Trail.Has(trail.Linux) {
		return g.relay
	}
	return g.plainFor(ruled)
}

// plainFor returns the class that a rule gives, unless that drops or encrypts.
func (g *gate) plainFor(ruled uint16) *target {
	if t := &g.targets[ruled]; t.verdict == packet.Forward && !t.encrypts {
		return t
	}
	return g.relay
}

const turnStage = "turn"

// turn is the stage after which a packet that only came for the class's stages goes to its tunnel.
func turn(batch []*packet.Packet) {
	for _, p := range batch {
		if p.Trail.Has(trail.Staged) {
			p.Verdict = inet.Again
		}
	}
}

// filterInner applies the drop rules to packets from tunnels, on a worker, and turns back those
// that need another class. A last class that drops the rest does not count: the tunnel itself
// allows the packets.
func (g *gate) filterInner(batch []*packet.Packet) {
	var passed [atOnce]*packet.Packet
	var ruled, claimed [atOnce]uint16
	tracked := g.router.Tracking() != 0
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
			t, own := &g.targets[ruled[i]], &g.tunnels.all[g.targetOf(p).tunnel]
			switch {
			case p.IsSourceRouted():
				p.Verdict = dropSourceRoute
			case t.verdict == dropFilter && ruled[i] != g.last:
				p.Verdict = dropFilter
			case t.inspects || !t.bypasses && g.tunnels.otherSender(p, claim(claimed[i]), own) != nil && !g.router.IsLocal(p, p.Dst()):
				p.Verdict, p.Trail = inet.Again, trail.Trail{SPI: own.In.SPI}
			case tracked:
				p.Trail = trail.Trail{SPI: own.In.SPI} // the Serial was the outer packet's
			}
		}
	}
}

// isEndpoint reports whether an address is the near end of the tunnel that has a claim.
func (g *gate) isEndpoint(addr netip.Addr, c claim) bool {
	return c != 0 && g.tunnels.all[c.tunnel()].Local == addr
}
