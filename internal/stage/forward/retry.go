package forward

import (
	"net/netip"

	"braid/internal/stage/fib"
	"braid/internal/stage/inet"
	"braid/packet"
)

// QueuedPunts are the reasons for which Linux may keep a packet until it has
// found the neighbour. A link that braid takes to be down may just have come up.
var QueuedPunts = []packet.Verdict{puntNoNeighbour, puntLinkDown}

// Wanted is a neighbour for Linux to resolve.
type Wanted struct {
	Link int
	Addr netip.Addr
}

// Retrier routes the packets that wait for a next hop, for one goroutine.
type Retrier struct {
	plain *router
	want  func(Wanted)
	one   [1]*packet.Packet
}

// Retrier returns one that tells want of the neighbours that are still missing.
func (r *Router) Retrier(want func(Wanted)) *Retrier {
	// A packet that has got as far as its next hop is for no tunnel of the config's.
	return &Retrier{plain: r.newRouter(Options{Takes: func(*packet.Packet) bool { return false }, Careful: true}), want: want}
}

// Retry routes a packet again whose verdict is Unresolved or one of QueuedPunts.
func (r *Retrier) Retry(p *packet.Packet) packet.Verdict {
	var hop *fib.Hop
	var verdict packet.Verdict
	dst := p.Dst()
	if p.Verdict == Unresolved && p.Trail.SPI == 0 {
		route := r.plain.Table.Lookup(dst)
		if verdict = r.plain.forwardSealed(p, route); verdict == Unresolved {
			_, hop = r.plain.hopOfSealed(p, route)
		}
	} else {
		r.one[0], r.plain.missing = p, nil
		r.plain.Process(r.one[:])
		hop, dst, verdict = r.plain.missing, r.plain.flow.Addr(&r.plain.flow.Dst), p.Verdict
	}
	if hop != nil {
		if hop.Gateway != nil {
			dst = hop.Gateway.Addr
		}
		r.want(Wanted{hop.Link.Index, dst})
	}
	return verdict
}

// GiveUp returns inet.Again for a packet that it has turned into an error, and otherwise Forward.
func (r *Retrier) GiveUp(p *packet.Packet) packet.Verdict {
	if p.Trail.SPI == 0 {
		return packet.Forward
	}
	return r.plain.report(p, inet.NoHost, 0, packet.Forward)
}
