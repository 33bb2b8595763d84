package forward

import (
	"net/netip"

	"braid/internal/stage/fib"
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

// Retrier returns a function, for one goroutine, that routes a packet again
// whose verdict is Unresolved or one of QueuedPunts. It tells want of the
// neighbours that are still missing.
func (r *Router) Retrier(want func(Wanted)) func(*packet.Packet) packet.Verdict {
	plain := &router{Router: r}
	return func(p *packet.Packet) (verdict packet.Verdict) {
		if p.Verdict == Unresolved {
			verdict = r.forwardSealed(p, r.Table.Lookup(p.Dst()))
		} else {
			plain.enterPort(p.In)
			plain.enterLinkOf(p)
			verdict = plain.judge(p)
		}
		var hop *fib.Hop
		if verdict == Unresolved {
			_, hop = r.hopOfSealed(p, r.Table.Lookup(p.Dst()))
		} else if verdict == puntNoNeighbour {
			_, hop, _ = plain.decide(p, &plain.flow)
		}
		if hop != nil {
			addr := p.Dst()
			if hop.Gateway != nil {
				addr = hop.Gateway.Addr
			}
			want(Wanted{hop.Link.Index, addr})
		}
		return verdict
	}
}
