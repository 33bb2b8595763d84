package forward

import (
	"braid/internal/base/trail"
	"braid/internal/stage/fib"
	"braid/internal/stage/inet"
	"braid/internal/stage/track"
	"braid/packet"
)

// judge makes Linux's checks, in Linux's order, on any IP packet.
func (r *router) judge(p *packet.Packet) packet.Verdict {
	if p.Trail.Has(trail.Sealed | trail.Relayed) {
		return r.relay(p)
	}
	if p.Trail.Serial != 0 {
		r.seen[uint16(p.Hash)].Store(uint32(p.Trail.Serial))
	}
	verdict := r.receive(p)
	if verdict != packet.Forward {
		return verdict
	}
	f := &r.flow
	f.Read(p.Network())
	f.Iif, f.VRF = r.in.Iif(f.V6), r.inState.VRF
	var conn *track.Flow
	if r.tracked {
		if conn, verdict = r.connection(p, f); verdict != packet.Forward {
			return verdict
		}
	}
	switch route, hop, verdict := r.decide(p, f); {
	case verdict != packet.Forward:
		return verdict
	case conn != nil:
		return r.translated(p, route, hop, conn, &r.unused)
	default:
		return r.leave(p, route, hop, nil, &r.unused)
	}
}

// receive makes the checks that come before routing. It enters the XFRM interface that a packet arrives on.
func (r *router) receive(p *packet.Packet) packet.Verdict {
	if r.in == unknownLink {
		return puntOtherIngress
	}
	if r.secure.View != nil && !r.inState.LinuxReceives {
		link, verdict := r.secure.Receive(p)
		if verdict != packet.Forward {
			return verdict
		}
		if link != nil {
			r.enter(link)
		}
	}
	if r.inState.LinuxReceives || p.Trail.Has(trail.Linux) {
		return puntTC
	}
	return packet.Forward
}

var verdictOf = [...]packet.Verdict{
	fib.NoRoute:     puntNoRoute,
	fib.Local:       puntLocal,
	fib.Blackhole:   dropBlackhole,
	fib.Unreachable: puntUnreachable,
	fib.Unmodelled:  puntUnmodelled,
}

// decide returns the next hop of a packet that may be forwarded.
func (r *router) decide(p *packet.Packet, f *fib.Flow) (*fib.Route, *fib.Hop, packet.Verdict) {
	route := r.Routing.Lookup(f)
	verdict := packet.Forward
	switch {
	case f.V6 && route.Kind == fib.Local:
		verdict = puntLocal
	case r.isMartian(f):
		verdict = puntMartian
	case f.V6 && p.HasOptions():
		verdict = puntOptions
	case route == fib.Unjudged:
		verdict = puntUnjudged
	case route.Kind != fib.Unicast:
		verdict = verdictOf[route.Kind]
	case !r.inState.Forwards(f.V6):
		verdict = puntForwardingOff
	}
	if verdict != packet.Forward {
		return nil, nil, verdict
	}
	hop := r.Routing.Pick(route, f, p.Network())
	switch {
	case hop == nil:
		return nil, nil, puntUnmodelled
	case !f.V6 && r.inState.RPFilter != 0 && !r.Inner && !p.Trail.Decrypted():
		verdict = r.checkSource(f, hop.Link)
	}
	switch {
	case verdict != packet.Forward:
	case inet.LastHop(p):
		verdict = puntTTL
	case p.HasOptions():
		verdict = puntOptions
	}
	return route, hop, verdict
}

func (r *router) isMartian(f *fib.Flow) bool {
	if f.V6 {
		return martianBits(f.Src[0], f.Src[1]) || martianBits(f.Dst[0], f.Dst[1])
	}
	src := f.Src.Word()
	return martian4(src) || martian4(f.Dst.Word()) || f.VRF == nil && isLocal4(r.Table, src) || f.VRF != nil && isLocal4(f.VRF, src)
}

func isLocal4(table *fib.Table, addr uint32) bool {
	return table.MayBeLocal4(addr) && table.Lookup4(addr).Kind == fib.Local
}

// martian4 is true of unspecified, loopback, multicast and broadcast addresses.
func martian4(addr uint32) bool {
	return addr+1 <= 1 || addr>>24 == 127 || addr>>28 == 0xe
}

// martian6 is true of unspecified, loopback, multicast and link-local addresses.
func martian6(addr []byte) bool { return martianBits(be.Uint64(addr), be.Uint64(addr[8:])) }

func martianBits(hi, lo uint64) bool {
	return hi == 0 && lo <= 1 || hi>>56 == 0xff || hi>>54 == 0xfe80>>6
}

// checkSource applies rp_filter. Linux looks for the way back as for a packet that came from out.
func (r *router) checkSource(f *fib.Flow, out *fib.Link) packet.Verdict {
	back := f.Reversed()
	if back.Iif = out.Index; back.VRF == nil {
		back.VRF = out.State().VRF
	}
	switch route := r.Routing.Lookup(&back); {
	case route == fib.Unjudged:
		return puntUnjudged
	case route.Kind == fib.Unmodelled:
		return puntUnmodelled
	case !r.leadsBack(route):
		return puntMartian
	}
	return packet.Forward
}

// leadsBack reports whether rp_filter accepts a source that has this route.
func (r *router) leadsBack(route *fib.Route) bool {
	for i := range route.Hops {
		link := route.Hops[i].Link
		if link == r.in || r.inState.RPFilter == 2 {
			return true
		}
	}
	return false
}
