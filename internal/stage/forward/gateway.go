package forward

import (
	"cmp"
	"net/netip"

	"braid/internal/base/trail"
	"braid/internal/stage/esp"
	"braid/internal/stage/fib"
	"braid/internal/stage/inet"
	"braid/internal/stage/ipsec"
	"braid/internal/stage/track"
	"braid/packet"
)

// This file has what a firewall, NAT and Linux's IPsec add to routing.

// Tracking says whether packets need the leave of the table of connections.
type Tracking uint32

const (
	// Tracked says that they do, and Translated that the host has NAT too.
	Tracked Tracking = 1 << iota
	Translated
	// everTracked stays set, since packets from that time may still be queued.
	everTracked
)

// Track starts or stops asking Connections, which must be set. It is for one goroutine.
func (r *Router) Track(t Tracking) {
	if t != 0 || r.Tracking() != 0 {
		r.tracking.Store(uint32(t | everTracked))
	}
}

// Tracking returns what Track has said last, and is 0 only if that has never been anything else.
func (r *Router) Tracking() Tracking { return Tracking(r.tracking.Load()) }

// Seen returns the serial of the last packet with a hash like this one that a worker has judged.
func (r *Router) Seen(hash uint32) uint16 { return uint16(r.seen[uint16(hash)].Load()) }

// side returns where the firewall sees the packet at hand come from.
func (r *router) side(p *packet.Packet) track.Side {
	return track.Side{Index: int32(r.in.Index), IPsec: r.secure.View != nil && p.Trail.From != 0}
}

// connection returns the flow of the packet at hand, and gives f its destination.
func (r *router) connection(p *packet.Packet, f *fib.Flow) (*track.Flow, packet.Verdict) {
	conn, verdict := r.reader.Find(r.at, r.side(p))
	if verdict != packet.Forward {
		return nil, verdict
	}
	if p.Trail.Serial != 0 {
		return nil, track.PuntNew
	}
	dst := conn.Dst()
	f.Dst, f.DstPort = fib.BitsOf(dst.Addr()), dst.Port()
	if r.secure.View != nil {
		verdict = r.secure.Blocks(p)
	}
	return conn, verdict
}

// translated sends a packet of a connection on, and leaves it as it came if Linux must have it after all.
func (r *router) translated(p *packet.Packet, route *fib.Route, hop *fib.Hop, conn *track.Flow, recent *shortcut) packet.Verdict {
	looksAgain := r.secure.View != nil || r.Takes != nil
	if conn.Translate(p); looksAgain {
		p.Reparse()
	}
	verdict := r.leave(p, route, hop, conn, recent)
	if verdict.IsPunt() && verdict != inet.Again {
		conn.Restore(p)
		p.Reparse()
	}
	return verdict
}

// leave sends a packet that may be forwarded into its tunnel, or else to the next hop. conn may be nil.
func (r *router) leave(p *packet.Packet, route *fib.Route, hop *fib.Hop, conn *track.Flow, recent *shortcut) packet.Verdict {
	side, tunnelled := track.Side{Index: int32(hop.Link.Index)}, r.Takes != nil && (p.Trail.Has(trail.Tunnel) || conn != nil && r.Takes(p))
	var sa *esp.Shared
	if r.secure.View != nil && !tunnelled {
		var via bool
		var verdict packet.Verdict
		if sa, via, verdict = r.secure.Send(p, hop.Link.State().XFRM); verdict == packet.Forward && sa != nil {
			verdict = r.mayEnter(p, sa, route, hop, via)
		}
		if verdict != packet.Forward {
			return verdict
		}
		if sa != nil && !via {
			side = track.Side{Index: int32(r.way.link.Index), IPsec: true}
		}
	}
	switch {
	case conn != nil && conn.Egress() != side:
		return r.reader.Rerouted(r.at)
	case tunnelled && conn != nil && p.Trail.Has(trail.Tunnel) && !isResolved(hop, p.Dst()):
		r.missing = hop
		return puntNoNeighbour
	case tunnelled:
		p.Trail.Flags |= trail.Tunnel | trail.Checked
	case sa == nil:
		return r.finish(p, route, hop, recent)
	case (p.Version() == 4 || len(p.Network()) <= r.way.mtu) && sa.TakeSample(): // Linux refuses a longer one
		return ipsec.PuntSample
	default:
		p.Trail = trail.Trail{To: sa.Slot}
	}
	p.Confidential = true
	return inet.Again
}

// isResolved reports whether Linux has the neighbour for a destination. Until then it keeps the
// punts that braid is to capture, and a packet that went straight into its tunnel would pass them.
func isResolved(hop *fib.Hop, dst netip.Addr) (known bool) {
	if n := cmp.Or(hop.Gateway, hop.Link.Neighbour(dst)); n != nil {
		_, known = n.Use()
	}
	return known
}

// way is how an association's packets leave during one batch.
type way struct {
	sa   *esp.Shared
	run  uint64
	link *fib.Link
	mtu  int
}

// mayEnter returns the reason for which Linux must put a packet into an association, or Forward.
func (r *router) mayEnter(p *packet.Packet, sa *esp.Shared, route *fib.Route, hop *fib.Hop, via bool) packet.Verdict {
	if r.way.sa != sa || r.way.run != r.run {
		r.way = way{sa, r.run, r.LinkTo(sa.Local, sa.Remote), sa.Out.MTU(r.Router)}
	}
	v6, longest := p.Version() == 6, r.way.mtu
	if route.MTU != 0 {
		longest = min(longest, route.MTU)
	}
	out := hop.Link.State()
	if via {
		longest = min(longest, mtu(route, out, v6))
	}
	switch ip := p.Network(); {
	case r.way.link == nil || via && !out.Up:
		return puntOtherEgress
	case via && out.LinuxSends:
		return puntTC
	case len(ip) <= longest || v6 && len(ip) <= 1280:
	case longest < r.way.mtu || tooLong(ip) == puntTooBig:
		return tooLong(ip)
	}
	return packet.Forward
}

// Egress says where the firewall sees a connection's packets leave, if braid can send them there.
func (r *Router) Egress(in *fib.Link, arrives, leaves track.Tuple) (track.Side, bool) {
	src, dst := arrives.Src, leaves.Dst
	f := fib.Flow{
		Src: fib.BitsOf(src.Addr()), Dst: fib.BitsOf(dst.Addr()), SrcPort: src.Port(), DstPort: dst.Port(),
		Protocol: arrives.Protocol, V6: dst.Addr().Is6(), Iif: in.Iif(dst.Addr().Is6()), VRF: in.State().VRF,
	}
	route := r.Routing.Lookup(&f)
	if route.Kind != fib.Unicast {
		return track.Side{}, false
	}
	hop := r.Routing.Pick(route, &f, nil)
	if hop == nil {
		return track.Side{}, false
	}
	if v := r.IPsec.View(); v.InUse {
		if from, to, protected := v.Gateways(example(leaves)); protected {
			if link := r.LinkTo(from, to); link != nil {
				return track.Side{Index: int32(link.Index), IPsec: true}, true
			}
			return track.Side{}, false
		}
	}
	out := hop.Link.State()
	return track.Side{Index: int32(hop.Link.Index)}, out.IsPort || out.XFRM != 0
}

// example returns a packet that has a tuple.
func example(t track.Tuple) *packet.Packet {
	p, header := new(packet.Packet), inet.NewHeader(t.Src.Addr(), t.Dst.Addr(), t.Protocol)
	p.Init(0, make([]byte, header.Length+inet.UDPLen))
	ip := p.Reset(0, header.Length+inet.UDPLen)
	header.Write(ip, 0)
	be.PutUint32(ip[header.Length:], uint32(t.Src.Port())<<16|uint32(t.Dst.Port()))
	p.SetNetworkOffset(0)
	p.Reparse()
	return p
}

// IsLocal reports whether an address is the host's for a packet that came in like p.
func (r *Router) IsLocal(p *packet.Packet, addr netip.Addr) bool {
	table := r.Table
	if vrf := r.Ingress(p).State().VRF; vrf != nil {
		table = vrf
	}
	if addr.Is4() {
		bytes := addr.As4()
		return isLocal4(table, be.Uint32(bytes[:]))
	}
	return table.Lookup(addr).Kind == fib.Local
}
