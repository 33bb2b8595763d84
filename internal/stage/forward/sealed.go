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
func (r *Router) Output() workers.Stage {
	return workers.Func(func(batch []*packet.Packet) {
		for _, p := range batch {
			p.Verdict = r.forwardSealed(p)
		}
	})
}

// Inner returns the last stage for packets that came out of a tunnel.
func (r *Router) Inner() workers.Stage {
	return workers.Func(func(batch []*packet.Packet) {
		for _, p := range batch {
			if p.Verdict = dropTunnelTTL; !LastHop(p) {
				TakeHop(p)
				p.Verdict = r.forwardSealed(p)
			}
		}
	})
}

// forwardSealed addresses a tunnel's packet to its next hop.
func (r *Router) forwardSealed(p *packet.Packet) packet.Verdict {
	dst := p.Dst()
	route := r.Table.Lookup(dst)
	if route.Kind != fib.Unicast || !dst.IsGlobalUnicast() {
		return dropUnroutable
	}
	hop := route.Pick(p.Hash)
	out := hop.Link.State()
	switch {
	case !out.IsPort || !out.Up:
		return dropUnroutable
	case len(p.Network()) > mtu(route, linkMTU(out, dst)):
		return dropTunnelMTU
	case r.address(p, hop, out):
		return packet.Forward
	}
	return Unresolved
}

func linkMTU(link *fib.LinkState, dst netip.Addr) int {
	if dst.Is4() {
		return link.MTU4
	}
	return link.MTU6
}

// PathMTU returns the longest packet that every next hop to addr takes.
func (r *Router) PathMTU(addr netip.Addr) int {
	route, least := r.Table.Lookup(addr), math.MaxUint16
	for _, hop := range route.Hops {
		if out := hop.Link.State(); out.IsPort {
			least = min(least, mtu(route, linkMTU(out, addr)))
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
