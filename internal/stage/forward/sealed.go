package forward

import (
	"cmp"
	"math"
	"net/netip"

	"braid/internal/base/trail"
	"braid/internal/stage/fib"
	"braid/packet"
	"braid/workers"
)

// The packets that braid makes cannot be punted, since Linux would refuse its own address.

var (
	// Unresolved is the verdict of a tunnel's packet whose neighbour is not known
	// yet. It waits in the transmitter for a retry.
	Unresolved = packet.NewPunt("unresolved")

	dropUnroutable = packet.NewDrop("tunnel_unroutable")
	dropTunnelMTU  = packet.NewDrop("tunnel_too_big")
)

// Output returns the last stage for packets that braid has made.
func (r *Router) Output() workers.Stage { return sealedStage{r} }

type sealedStage struct{ *Router }

func (s sealedStage) NewProcessor(int) workers.Processor { return &sealedRouter{Router: s.Router} }

// sealedRouter is one worker's state.
type sealedRouter struct {
	*Router
	ahead lookahead
	_     [64]byte // keeps two workers' states off one cache line
}

func (r *sealedRouter) Process(batch []*packet.Packet) {
	r.fetch4(batch) // the packets had other destinations at Input
	for i, p := range batch {
		switch p.Version() {
		case 4:
			p.Verdict = r.forwardSealed(p, r.Table.Lookup4(be.Uint32(p.Network()[16:])))
		case 6:
			p.Verdict = r.forwardSealed(p, r.ahead.route(r.Table, batch[i:]))
		default:
			p.Verdict = dropUnroutable
		}
	}
}

// forwardSealed addresses a packet that braid has made to its next hop. route is the main table's.
func (r *Router) forwardSealed(p *packet.Packet, route *fib.Route) packet.Verdict {
	route, hop := r.hopOfSealed(p, route)
	if route.Kind == fib.Local && p.Trail.Has(trail.Error) {
		p.Trail = trail.Trail{}
		return puntLocal
	}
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
	switch {
	case !known && !r.static:
		p.Trail = trail.Trail{}
		return Unresolved
	case out.LinuxSends:
		p.Trail, p.Scratch = trail.Trail{Flags: trail.Out | trail.Sealed}, uint64(hop.Link.Index)
		return cmp.Or(r.address(p, mac, known, &fib.LinkState{Port: out.Port, Header: fib.Header{MAC: out.MAC}}), puntTC)
	}
	return r.address(p, mac, known, out)
}

// hopOfSealed returns no hop for a packet that has no way on.
func (r *Router) hopOfSealed(p *packet.Packet, route *fib.Route) (*fib.Route, *fib.Hop) {
	if len(route.Hops) == 1 && r.Routing.Rules(fib.Family(p.Version() == 6)).Standard {
		return route, &route.Hops[0]
	}
	f := fib.Flow{Iif: fib.Loopback, Own: true}
	if f.Read(p.Network()); p.Trail.Has(trail.Error) {
		f.VRF = r.Ingress(p).State().VRF
	}
	if route = r.Routing.Lookup(&f); route.Kind != fib.Unicast {
		return route, nil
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

// RouteTo returns the route of the host's own packets between two addresses.
func (r *Router) RouteTo(from, to netip.Addr) *fib.Route {
	if r.Routing.Rules(fib.Family(to.Is6())).Standard {
		if route := r.Table.Lookup(to); route.Kind == fib.Unicast {
			return route
		}
	}
	f := fib.OwnFlow(from, to)
	return r.Routing.Lookup(&f)
}

// LinkTo returns the link by which the host's own packets leave, or nil if that is none of braid's.
func (r *Router) LinkTo(from, to netip.Addr) *fib.Link {
	route, f := r.RouteTo(from, to), fib.OwnFlow(from, to)
	if route.Kind != fib.Unicast {
		return nil
	}
	if link := r.Routing.Pick(route, &f, nil).Link; link.State().IsPort {
		return link
	}
	return nil
}

// PathMTU returns the longest packet that every next hop takes.
func (r *Router) PathMTU(from, to netip.Addr) int {
	route, least := r.RouteTo(from, to), math.MaxUint16
	for i := range route.Hops {
		if out := route.Hops[i].Link.State(); out.IsPort {
			least = min(least, mtu(route, out, to.Is6()))
		}
	}
	return least
}
