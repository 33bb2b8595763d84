package forward

import (
	"braid/internal/stage/fib"
	"braid/packet"
	"braid/workers"
)

// Route returns the stage that forwards by RFC 1812 and RFC 8200.
func (r *Router) Route() workers.Stage { return routeStage{r} }

type routeStage struct{ *Router }

func (s routeStage) NewProcessor(int) workers.Processor { return &router{Router: s.Router} }

// router is one worker's state.
type router struct {
	*Router
	// The port of the packet at hand, and the link on it that the packet came from.
	portLink, in       *fib.Link
	portState, inState *fib.LinkState
	// simple4 and simple6 say that the main table alone decides for packets from that link.
	simple4, simple6 bool

	flow     fib.Flow
	hairpins uint32
	ahead    lookahead
	// run counts the batches.
	run              uint64
	recent4, recent6 shortcuts
	unused           shortcut // for the packets that the next ones cannot follow
	_                [64]byte // keeps two workers' states off one cache line
}

// Process sends the packets that have nothing unusual about them straight to
// finish. All others go to judge, which has the last word.
func (r *router) Process(batch []*packet.Packet) {
	r.run++
	port := -1
	for i, p := range batch {
		if int(p.In) != port {
			port = int(p.In)
			r.enterPort(p.In)
		}
		ip := p.Network()
		if r.portState.Uppers != nil || p.Len()-len(ip) != ethernetLen || r.in != r.portLink {
			r.enterLinkOf(p)
		}
		switch p.Version() {
		case 4:
			p.Verdict = r.forward4(p, ip)
		case 6:
			p.Verdict = r.forward6(p, ip, r.ahead.route(r.Table, batch[i:]))
		default:
			p.Verdict = puntMartian
		}
	}
}

func (r *router) forward4(p *packet.Packet, ip []byte) packet.Verdict {
	header := (*[20]byte)(ip)
	src, dst := be.Uint32(header[12:]), be.Uint32(header[16:])
	route := r.Table.Lookup4(dst)
	if !r.simple4 || len(route.Hops) != 1 || header[8] <= 1 || p.HasOptions() || martian4(src) || martian4(dst) || isLocal4(r.Table, src) ||
		r.inState.RPFilter != 0 && !r.leadsBack(r.Table.Lookup4(src)) {
		return r.judge(p)
	}
	recent := r.recent4.of(route)
	if !recent.takes(route, r.run, r.in, p, len(ip)) {
		return r.finish(p, route, &route.Hops[0], recent)
	}
	recent.address(p)
	takeHop4(header)
	return packet.Forward
}

func (r *router) forward6(p *packet.Packet, ip []byte, route *fib.Route) packet.Verdict {
	header := (*[40]byte)(ip)
	if !r.simple6 || len(route.Hops) != 1 || header[7] <= 1 || p.HasOptions() || martian6(header[8:]) || martian6(header[24:]) {
		return r.judge(p)
	}
	recent := r.recent6.of(route)
	if !recent.takes(route, r.run, r.in, p, len(ip)) {
		return r.finish(p, route, &route.Hops[0], recent)
	}
	recent.address(p)
	header[7]--
	return packet.Forward
}

// finish sends a packet on to the next hop, and makes a shortcut of that.
func (r *router) finish(p *packet.Packet, route *fib.Route, hop *fib.Hop, recent *shortcut) packet.Verdict {
	out := hop.Link.State()
	longest := mtu(route, out, p.Version() == 6)
	if verdict := r.mayLeave(p, hop, out, longest); verdict != packet.Forward {
		return verdict
	}
	mac, known := neighbourOf(p, hop)
	if !known && !r.static {
		return puntNoNeighbour
	}
	verdict := r.address(p, mac, known, out)
	if TakeHop(p); verdict == packet.Forward && hop.Gateway != nil && !r.static {
		recent.remember(route, r.run, hop.Link, p, longest)
	}
	return verdict
}

// mayLeave returns the reason for which Linux must send the packet, or Forward.
func (r *router) mayLeave(p *packet.Packet, hop *fib.Hop, out *fib.LinkState, longest int) packet.Verdict {
	switch ip := p.Network(); {
	case !out.IsPort:
		return puntOtherEgress
	case len(ip) > longest:
		return tooLong(ip)
	case !out.Up:
		return puntLinkDown
	case out.LinuxSends:
		return puntTC
	case hop.Link == r.in && out.Redirects:
		if r.hairpins++; r.hairpins%redirectEvery == 1 {
			return puntRedirect
		}
	}
	return packet.Forward
}

func tooLong(ip []byte) packet.Verdict {
	if ip[0]>>4 == 4 && ip[6]&0x40 == 0 {
		return puntFragment
	}
	return puntTooBig
}

// mtu returns the longest packet that a route takes over a link.
func mtu(route *fib.Route, link *fib.LinkState, v6 bool) int {
	longest, least := link.MTU4, 0
	if v6 {
		longest, least = link.MTU6, 1280
	}
	if route.MTU != 0 {
		longest = min(longest, route.MTU)
	}
	return max(longest, least)
}
