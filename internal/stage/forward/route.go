package forward

import (
	"braid/internal/stage/fib"
	"braid/internal/stage/inet"
	"braid/internal/stage/ipsec"
	"braid/internal/stage/track"
	"braid/packet"
	"braid/workers"
)

// Options say what the config has that Route must mind.
type Options struct {
	// Takes reports whether one of the config's tunnels takes a packet. It is nil if there is none.
	Takes func(*packet.Packet) bool
	// Inner says that the packets have just come out of such a tunnel.
	Inner bool
	// Careful says that any packet may have a Trail, and Inside that it may under NAT.
	Careful, Inside bool
}

// Route returns the stage that forwards by RFC 1812 and RFC 8200.
func (r *Router) Route(o Options) workers.Stage { return routeStage{r, o} }

type routeStage struct {
	*Router
	Options
}

func (s routeStage) NewProcessor(int) workers.Processor { return s.newRouter(s.Options) }

func (r *Router) newRouter(o Options) *router {
	w := &router{Router: r, Options: o}
	if r.Connections != nil {
		w.reader = r.Connections.NewReader(fib.Batch)
	}
	return w
}

// router is one worker's state.
type router struct {
	*Router
	Options
	// These hold for a batch. With plain, no packet needs its Trail or an IPsec policy looked at.
	secure         ipsec.Batch
	tracked, plain bool
	reader         *track.Reader
	// at is the place in the batch of the packet at hand.
	at int
	// The port of the packet at hand, and the link on it that the packet came from.
	portLink, in       *fib.Link
	portState, inState *fib.LinkState
	// simple4 and simple6 say that the main table alone decides for packets from that link.
	simple4, simple6 bool

	flow fib.Flow
	// longest is the MTU that finish has last applied, and missing the last hop whose neighbour it lacked.
	longest  int
	missing  *fib.Hop
	way      way
	reporter inet.Reporter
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
	r.begin(batch)
	// alone says that an untagged frame can only be for the link at hand.
	port, alone := -1, false
	for i, p := range batch {
		ip := p.Network()
		if r.at = i; int(p.In) != port || !alone || p.Len()-len(ip) != ethernetLen {
			if int(p.In) != port {
				port = int(p.In)
				r.enterPort(p.In)
			}
			r.enterLinkOf(p)
			alone = r.portState.Uppers == nil && r.in == r.portLink
		}
		switch p.Version() {
		case 4:
			if r.tracked {
				p.Verdict = r.track4(p, ip)
			} else {
				p.Verdict = r.forward4(p, ip)
			}
		case 6:
			p.Verdict = r.forward6(p, ip, r.ahead.route(r.Table, batch[i:]))
		default:
			p.Verdict = puntMartian
			continue
		}
		if p.Verdict != packet.Forward && r.Takes != nil {
			p.Verdict = r.protect(p, p.Verdict)
		}
	}
}

func (r *router) begin(batch []*packet.Packet) {
	tracking := r.Tracking()
	r.run, r.secure, r.tracked = r.run+1, r.IPsec.Begin(), tracking&Tracked != 0
	r.plain = r.secure.View == nil && !r.Careful && (tracking == 0 || r.Takes == nil && !r.Inside)
	if r.tracked {
		r.reader.Begin(batch)
	}
	if r.Inner {
		r.fetch4(batch) // the packets had other destinations at Input
	}
}

func (r *router) forward4(p *packet.Packet, ip []byte) packet.Verdict {
	header := (*[20]byte)(ip)
	src, dst := be.Uint32(header[12:]), be.Uint32(header[16:])
	route := r.Table.Lookup4(dst)
	if !r.simple4 || len(route.Hops) != 1 || header[8] <= 1 || p.HasOptions() || martian4(src) || martian4(dst) || r.doubts(src) && r.refuses(src) {
		return r.judge(p)
	}
	recent := r.recent4.of(route)
	if !recent.takes(route, r.run, r.in, p, len(ip)) {
		return r.finish(p, route, &route.Hops[0], recent)
	}
	recent.address(p)
	inet.TakeHop4(header)
	return packet.Forward
}

// doubts is a cheap test that is true of every source which refuses is true of.
func (r *router) doubts(src uint32) bool { return r.inState.RPFilter != 0 || r.Table.MayBeLocal4(src) }

func (r *router) refuses(src uint32) bool {
	return isLocal4(r.Table, src) || r.inState.RPFilter != 0 && !r.leadsBack(r.Table.Lookup4(src))
}

// track4 is forward4 under a firewall. The table carries no packet that has options.
func (r *router) track4(p *packet.Packet, ip []byte) packet.Verdict {
	if !r.simple4 {
		return r.judge(p)
	}
	conn, verdict := r.reader.Find(r.at, track.Side{Index: int32(r.in.Index)})
	if verdict != packet.Forward {
		return verdict
	}
	header := (*[20]byte)(ip)
	src, dst := be.Uint32(header[12:]), conn.Dst4()
	route := r.Table.Lookup4(dst)
	if len(route.Hops) != 1 || header[8] <= 1 || martian4(src) || martian4(dst) || r.doubts(src) && r.refuses(src) {
		return r.judge(p)
	}
	recent := r.recent4.of(route)
	if !recent.takes(route, r.run, r.in, p, len(ip)) || conn.Egress() != (track.Side{Index: int32(recent.link.Index)}) {
		return r.translated(p, route, &route.Hops[0], conn, recent)
	}
	conn.Translate(p)
	recent.address(p)
	inet.TakeHop4(header)
	return packet.Forward
}

func (r *router) forward6(p *packet.Packet, ip []byte, route *fib.Route) packet.Verdict {
	header := (*[40]byte)(ip)
	if !r.simple6 || r.tracked || len(route.Hops) != 1 || header[7] <= 1 || p.HasOptions() || martian6(header[8:]) || martian6(header[24:]) {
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
	r.longest = mtu(route, out, p.Version() == 6)
	if verdict := r.mayLeave(p, hop, out); verdict != packet.Forward {
		return verdict
	}
	mac, known := neighbourOf(p, hop)
	if !known && !r.static {
		r.missing = hop
		return puntNoNeighbour
	}
	verdict := r.address(p, mac, known, out)
	if inet.TakeHop(p); verdict == packet.Forward && hop.Gateway != nil && !r.static {
		recent.remember(route, r.run, hop.Link, p, r.longest)
	}
	return verdict
}

// mayLeave returns the reason for which Linux must send the packet, or Forward.
func (r *router) mayLeave(p *packet.Packet, hop *fib.Hop, out *fib.LinkState) packet.Verdict {
	switch ip := p.Network(); {
	case !out.IsPort:
		return puntOtherEgress
	case len(ip) > r.longest:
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
