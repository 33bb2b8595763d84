package forward

import (
	"net/netip"

	"braid/internal/base/trail"
	"braid/internal/stage/fib"
	"braid/internal/stage/inet"
	"braid/packet"
	"braid/workers"
)

// Linux knows nothing of the config's tunnels. Their cleartext is punted only if whatever
// Linux then sends to the far side leaves by an uplink, where braid captures and encrypts it.

var (
	dropTunnelTTL     = packet.NewDrop("tunnel_ttl_expired")
	dropTunnelMartian = packet.NewDrop("tunnel_martian")
	dropTunnelOff     = packet.NewDrop("tunnel_forwarding_off")
)

// someTunnel stands for the SPI of a packet's tunnel where it does not matter which that is.
const someTunnel = 1

// SetUplinks says on which links braid captures what Linux sends into the config's tunnels.
func (r *Router) SetUplinks(links map[*fib.Link]bool) { r.uplinks.Store(&links) }

// IsUplink reports what SetUplinks has said of a link.
func (r *Router) IsUplink(link *fib.Link) bool {
	links := r.uplinks.Load()
	return links != nil && (*links)[link]
}

// Entrance returns Input for packets that go into one of the config's tunnels. They need no
// route of their own, so this also has the checks that Route makes of where a packet came from.
func (r *Router) Entrance() workers.Stage { return entranceStage{r} }

type entranceStage struct{ *Router }

func (s entranceStage) NewProcessor(worker int) workers.Processor {
	return &entrance{s.Input().NewProcessor(worker), router{Router: s.Router}}
}

type entrance struct {
	input workers.Processor
	router
}

func (e *entrance) Process(batch []*packet.Packet) {
	e.input.Process(batch)
	port := -1
	for _, p := range batch {
		if int(p.In) != port {
			port = int(p.In)
			e.enterPort(p.In)
		}
		if e.portState.Uppers != nil {
			e.enterLinkOf(p)
		}
		v6, in := p.Version() == 6, e.inState
		if p.Verdict == packet.Forward && (!in.Forwards(v6) || in.LinuxReceives || !v6 && in.RPFilter != 0) {
			p.Verdict = e.check(p)
		}
	}
}

func (e *entrance) check(p *packet.Packet) packet.Verdict {
	f := &e.flow
	f.Read(p.Network())
	f.Iif, f.VRF, f.Own = e.in.Iif(f.V6), e.inState.VRF, true
	verdict := packet.Forward
	switch {
	case !e.inState.Forwards(f.V6):
		verdict = dropTunnelOff
	case e.inState.LinuxReceives:
		verdict = inet.Again
	case e.checkSource(f, unknownLink) != packet.Forward && !p.Trail.Decrypted():
		verdict = dropTunnelMartian
	}
	if verdict == packet.Forward || p.Trail.Has(trail.Checked) {
		return packet.Forward
	}
	p.Trail.Flags = trail.Linux
	return verdict
}

// protect has the last word on a packet that Route did not simply forward, if it
// came out of one of the config's tunnels or is for one.
func (r *router) protect(p *packet.Packet, verdict packet.Verdict) packet.Verdict {
	if r.Inner && p.Trail.SPI == 0 {
		p.Trail.SPI = someTunnel
	}
	if !verdict.IsPunt() || verdict == inet.Again || p.Trail.SPI == 0 && !p.Trail.Has(trail.Tunnel) || p.Trail.Has(trail.Sealed|trail.Relayed) {
		return verdict
	}
	f := fib.Flow{Iif: r.in.Iif(p.Version() == 6), VRF: r.inState.VRF}
	if f.Read(p.Network()); p.Trail.Has(trail.Tunnel) && !r.isCaptured(&f) {
		return dropUnroutable
	}
	if p.Trail.SPI == 0 {
		return verdict
	}
	switch verdict {
	case puntTTL:
		return r.report(p, inet.TimeExceeded, 0, dropTunnelTTL)
	case puntNoRoute, puntUnreachable:
		return r.report(p, inet.NoRoute, 0, dropUnroutable)
	case puntTooBig:
		return r.report(p, inet.TooBig, r.longest, dropTunnelMTU)
	case puntNoNeighbour, puntLinkDown:
		return Unresolved
	case puntMartian:
		return dropTunnelMartian
	case puntForwardingOff:
		return dropTunnelOff
	}
	if back := fib.OwnFlow(netip.Addr{}, p.Src()); r.static || !r.isCaptured(&back) {
		return dropUnroutable
	}
	return verdict
}

// isCaptured reports whether a flow's packets cannot leave the host but by an uplink.
func (r *Router) isCaptured(f *fib.Flow) bool {
	route := r.Routing.Lookup(f)
	for i := range route.Hops {
		if !r.IsUplink(route.Hops[i].Link) {
			return false
		}
	}
	return route.Kind != fib.Unmodelled
}

// report turns a packet that came out of a tunnel into the error that goes back through it.
func (r *router) report(p *packet.Packet, problem inet.Problem, mtu int, otherwise packet.Verdict) packet.Verdict {
	if !r.reporter.Report(p, problem, mtu, r.AddressTowards(p.Dst())) {
		return otherwise
	}
	p.Trail = trail.Trail{Flags: trail.Error}
	return inet.Again
}

// AddressTowards returns the host's address on the link to a destination, or the zero Addr.
func (r *Router) AddressTowards(dst netip.Addr) netip.Addr {
	f := fib.OwnFlow(netip.Addr{}, dst)
	if route := r.Routing.Lookup(&f); len(route.Hops) > 0 {
		return route.Hops[0].Link.State().Address(f.V6)
	}
	return netip.Addr{}
}

// Address returns the host's address on the link that a packet came from, or the zero Addr.
func (r *Router) Address(p *packet.Packet) netip.Addr {
	return r.Ingress(p).State().Address(p.Version() == 6)
}

// relay sends a packet that needs no checks: one that braid has encrypted, or one that it need not have captured.
func (r *router) relay(p *packet.Packet) packet.Verdict {
	if p.Trail.Has(trail.Sealed) {
		return r.forwardSealed(p, r.Table.Lookup(p.Dst()))
	}
	frame := p.Bytes()
	own := [6]byte(frame)
	copy(frame, frame[6:macsLen])
	copy(frame[6:], own[:])
	return packet.Forward
}
