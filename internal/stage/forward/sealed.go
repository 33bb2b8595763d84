package forward

import (
	"math"
	"net/netip"

	"braid/internal/stage/fib"
	"braid/packet"
	"braid/workers"
)

// A tunnel's packets are never punted. Linux would refuse the outer ones, which
// have its own address, and would quote the inner ones in cleartext errors.

var (
	// Unresolved is the verdict of such a packet whose neighbour is not known
	// yet. It waits in the transmitter for a retry.
	Unresolved = packet.NewPunt("unresolved")

	dropUnroutable = packet.NewDrop("tunnel_unroutable")
	dropTunnelTTL  = packet.NewDrop("tunnel_ttl_expired")
	dropTunnelMTU  = packet.NewDrop("tunnel_too_big")
)

// Output returns the last stage for packets that braid has made.
func (r *Router) Output() workers.Stage { return sealedStage{Router: r} }

// Inner returns the last stage for packets that came out of a tunnel.
func (r *Router) Inner() workers.Stage { return sealedStage{Router: r, takesHop: true} }

type sealedStage struct {
	*Router
	takesHop bool
}

func (s sealedStage) NewProcessor(int) workers.Processor { return &sealedRouter{sealedStage: s} }

// sealedRouter is one worker's state.
type sealedRouter struct {
	sealedStage
	ahead lookahead
	_     [64]byte // keeps two workers' states off one cache line
}

func (r *sealedRouter) Process(batch []*packet.Packet) {
	r.fetch4(batch) // the packets had other destinations at Input
	for i, p := range batch {
		var route *fib.Route
		switch p.Version() {
		case 4:
			route = r.Table.Lookup4(be.Uint32(p.Network()[16:]))
		case 6:
			route = r.ahead.route(r.Table, batch[i:])
		default:
			route = r.Table.Route(0)
		}
		if r.takesHop {
			if LastHop(p) {
				p.Verdict = dropTunnelTTL
				continue
			}
			TakeHop(p)
		}
		p.Verdict = r.forwardSealed(p, route)
	}
}

// forwardSealed addresses a tunnel's packet to its next hop. route is the main table's.
func (r *Router) forwardSealed(p *packet.Packet, route *fib.Route) packet.Verdict {
	route, hop := r.hopOfSealed(p, route)
	if hop == nil || !toGlobalUnicast(p) {
		return dropUnroutable
	}
	out := hop.Link.State()
	switch {
	case !out.IsPort || !out.Up:
		return dropUnroutable
	case len(p.Network()) > mtu(route, out, p.Version() == 6):
		return dropTunnelMTU
	}
	mac, known := neighbourOf(p, hop)
	if !known && !r.static {
		return Unresolved
	}
	return r.address(p, mac, known, out)
}

// hopOfSealed returns nil for a packet that has no way on.
func (r *Router) hopOfSealed(p *packet.Packet, route *fib.Route) (*fib.Route, *fib.Hop) {
	if p.Version() == 0 {
		return nil, nil
	}
	if len(route.Hops) == 1 && r.Routing.Rules(fib.Family(p.Version() == 6)).Standard {
		return route, &route.Hops[0]
	}
	f := fib.Flow{Iif: fib.Loopback, Own: true}
	if f.Read(p.Network()); r.Table.Lookup(p.Src()).Kind != fib.Local {
		in := r.Ingress(p).State()
		f.Iif, f.VRF = in.Iif, in.VRF
	}
	if route = r.Routing.Lookup(&f); route.Kind != fib.Unicast {
		return nil, nil
	}
	return route, r.Routing.Pick(route, &f, p.Network())
}

// toGlobalUnicast is p.Dst().IsGlobalUnicast(), at a fraction of the cost.
func toGlobalUnicast(p *packet.Packet) bool {
	if p.Version() == 4 {
		return global4(be.Uint32(p.Network()[16:]))
	}
	dst := p.Network()[24:40]
	if isMapped := be.Uint64(dst) == 0 && be.Uint32(dst[8:]) == 0xffff; isMapped {
		return global4(be.Uint32(dst[12:]))
	}
	return !martian6(dst)
}

func global4(addr uint32) bool { return !martian4(addr) && addr>>16 != 169<<8|254 }

// PathMTU returns the longest packet that every next hop to addr takes.
func (r *Router) PathMTU(addr netip.Addr) int {
	f := fib.OwnFlow(netip.Addr{}, addr)
	route, least := r.Routing.Lookup(&f), math.MaxUint16
	for _, hop := range route.Hops {
		if out := hop.Link.State(); out.IsPort {
			least = min(least, mtu(route, out, addr.Is6()))
		}
	}
	return least
}

// Address returns one of a port's addresses, or the zero Addr.
func (r *Router) Address(port uint8, ipv6 bool) netip.Addr {
	state := r.ports[port].Load().State()
	if ipv6 {
		return state.Addr6
	}
	return state.Addr4
}
