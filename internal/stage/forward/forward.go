// Package forward has the two stages that make braid a router: Input, which
// comes first in every chain, and Route, which comes last. What they cannot
// finish they leave untouched for Linux, which then answers as it always would.
package forward

import (
	"encoding/binary"
	"sync/atomic"

	"braid/internal/stage/fib"
	"braid/packet"
	"braid/workers"
)

var (
	dropBadChecksum = packet.NewDrop("bad_checksum")
	dropBlackhole   = packet.NewDrop("blackhole")

	// Linux will forward or receive these.
	puntLocal       = packet.NewPunt("local")
	puntOptions     = packet.NewPunt("options")
	puntFragment    = packet.NewPunt("fragmentation")
	puntNoNeighbour = packet.NewPunt("no_neighbour")
	puntOtherEgress = packet.NewPunt("other_egress")
	puntLinkDown    = packet.NewPunt("link_down")
	puntUnmodelled  = packet.NewPunt("unmodelled_route")
	puntRedirect    = packet.NewPunt("redirect")

	// Linux will drop these, and may send an error.
	puntTTL           = packet.NewPunt("ttl_expired")
	puntNoRoute       = packet.NewPunt("no_route")
	puntUnreachable   = packet.NewPunt("unreachable")
	puntTooBig        = packet.NewPunt("too_big")
	puntMartian       = packet.NewPunt("martian")
	puntForwardingOff = packet.NewPunt("forwarding_off")
)

// ErrorPunts are the reasons for which Linux would not forward the packet.
var ErrorPunts = []packet.Verdict{puntTTL, puntNoRoute, puntUnreachable, puntTooBig, puntMartian, puntForwardingOff}

// redirectEvery is the share of packets that Linux gets to see, and may answer
// with a redirect, of those that leave by the port they came from.
const redirectEvery = 4096

var be = binary.BigEndian

// Router is what the stages read.
type Router struct {
	Table  *fib.Table
	ports  []atomic.Pointer[fib.Link]
	static bool
}

// New returns a router whose ports are all down.
func New(table *fib.Table, ports int) *Router {
	r := &Router{Table: table, ports: make([]atomic.Pointer[fib.Link], ports)}
	for i := range r.ports {
		r.SetPort(i, fib.NewLink(0))
	}
	return r
}

// SetPort says which link a port is.
func (r *Router) SetPort(port int, link *fib.Link) { r.ports[port].Store(link) }

// Input returns the stage that checks the IP header, cuts off padding, and
// finishes the checksums that a virtual port's sender left to its hardware.
// It also has the table's IPv4 entries fetched, which Route will soon need.
func (r *Router) Input() workers.Stage {
	return workers.Func(func(batch []*packet.Packet) {
		r.fetch4(batch)
		port, virtual := -1, false
		for _, p := range batch {
			if int(p.In) != port {
				port, virtual = int(p.In), r.ports[p.In].Load().State().Virtual
			}
			if !p.Validate() {
				p.Verdict = dropBadChecksum
			} else if virtual {
				p.FinishChecksum()
			}
		}
	})
}

// Route returns the stage that forwards by RFC 1812 and RFC 8200.
func (r *Router) Route() workers.Stage { return routeStage{r} }

type routeStage struct{ *Router }

func (s routeStage) NewProcessor(int) workers.Processor { return &router{Router: s.Router} }

// router is one worker's state.
type router struct {
	*Router
	in       *fib.Link // of the packet at hand
	inState  *fib.LinkState
	hairpins uint32
	ahead    lookahead
	// run counts the runs of packets from one port. No run outlasts its batch.
	run              uint64
	recent4, recent6 shortcuts
	_                [64]byte // keeps two workers' states off one cache line
}

func (r *router) Process(batch []*packet.Packet) {
	port := -1
	for i, p := range batch {
		if int(p.In) != port {
			port = int(p.In)
			r.enter(p.In)
		}
		switch p.Version() {
		case 4:
			p.Verdict = r.forward4(p)
		case 6:
			p.Verdict = r.forward6(p, r.ahead.route(r.Table, batch[i:]))
		default:
			p.Verdict = puntMartian
		}
	}
}

// enter says which port the next packets came from.
func (r *router) enter(port uint8) {
	r.in = r.ports[port].Load()
	r.inState = r.in.State()
	r.run++
}

func (r *router) forward(p *packet.Packet) packet.Verdict {
	if p.Version() == 4 {
		return r.forward4(p)
	}
	return r.forward6(p, r.Table.Lookup(p.Dst()))
}

var verdictOf = [...]packet.Verdict{
	fib.NoRoute:     puntNoRoute,
	fib.Local:       puntLocal,
	fib.Blackhole:   dropBlackhole,
	fib.Unreachable: puntUnreachable,
	fib.Unmodelled:  puntUnmodelled,
}

func (r *router) forward4(p *packet.Packet) packet.Verdict {
	ip := p.Network()
	header := (*[20]byte)(ip)
	src, dst := be.Uint32(header[12:]), be.Uint32(header[16:])
	if martian4(src) || martian4(dst) || r.Table.MayBeLocal4(src) && r.Table.Lookup4(src).Kind == fib.Local {
		return puntMartian
	}
	route := r.Table.Lookup4(dst)
	switch {
	case route.Kind != fib.Unicast:
		return verdictOf[route.Kind]
	case !r.inState.Forward4:
		return puntForwardingOff
	case r.inState.RPFilter != 0 && !r.reversePath(src):
		return puntMartian
	case header[8] <= 1:
		return puntTTL
	case p.HasOptions():
		return puntOptions
	}
	recent := r.recent4.of(route)
	if recent.takes(route, r.run, len(ip)) {
		recent.address(p)
		takeHop4(header)
		return packet.Forward
	}
	hop := route.Pick(p.Hash)
	out := hop.Link.State()
	longest := mtu(route, out.MTU4)
	if out.IsPort && len(ip) > longest {
		if header[6]&0x40 != 0 {
			return puntTooBig
		}
		return puntFragment
	}
	verdict := r.leave(p, hop, out)
	if verdict == packet.Forward {
		r.remember(recent, p, route, longest)
	}
	return verdict
}

// martian4 is true of unspecified, loopback, multicast and broadcast addresses.
func martian4(addr uint32) bool {
	return addr+1 <= 1 || addr>>24 == 127 || addr>>28 == 0xe
}

// reversePath is false if rp_filter refuses the source.
func (r *router) reversePath(src uint32) bool {
	route := r.Table.Lookup4(src)
	for i := range route.Hops {
		if r.inState.RPFilter == 2 || route.Hops[i].Link == r.in {
			return true
		}
	}
	return route.Kind == fib.Unmodelled
}

func (r *router) forward6(p *packet.Packet, route *fib.Route) packet.Verdict {
	ip := p.Network()
	header := (*[40]byte)(ip)
	switch {
	case route.Kind == fib.Local:
		return puntLocal
	case martian6(header[8:]) || martian6(header[24:]):
		return puntMartian
	case p.HasOptions():
		return puntOptions
	case route.Kind != fib.Unicast:
		return verdictOf[route.Kind]
	case !r.inState.Forward6:
		return puntForwardingOff
	case header[7] <= 1:
		return puntTTL
	}
	recent := r.recent6.of(route)
	if recent.takes(route, r.run, len(ip)) {
		recent.address(p)
		header[7]--
		return packet.Forward
	}
	hop := route.Pick(p.Hash)
	out := hop.Link.State()
	longest := max(mtu(route, out.MTU6), 1280)
	if out.IsPort && len(ip) > longest {
		return puntTooBig
	}
	verdict := r.leave(p, hop, out)
	if verdict == packet.Forward {
		r.remember(recent, p, route, longest)
	}
	return verdict
}

// martian6 is true of unspecified, loopback, multicast and link-local addresses.
func martian6(addr []byte) bool {
	hi, lo := be.Uint64(addr), be.Uint64(addr[8:])
	return hi == 0 && lo <= 1 || hi>>56 == 0xff || hi>>54 == 0xfe80>>6
}

func mtu(route *fib.Route, link int) int {
	if route.MTU != 0 {
		return min(route.MTU, link)
	}
	return link
}

// leave sends the packet on to the next hop.
func (r *router) leave(p *packet.Packet, hop *fib.Hop, out *fib.LinkState) packet.Verdict {
	switch {
	case !out.IsPort:
		return puntOtherEgress
	case !out.Up:
		return puntLinkDown
	case hop.Link == r.in && out.Redirects:
		if r.hairpins++; r.hairpins%redirectEvery == 1 {
			return puntRedirect
		}
	}
	if !r.address(p, hop, out) {
		return puntNoNeighbour
	}
	TakeHop(p)
	return packet.Forward
}

// address writes the frame's MAC addresses, and reports whether the next hop's is known.
func (r *Router) address(p *packet.Packet, hop *fib.Hop, out *fib.LinkState) bool {
	neighbour := hop.Gateway
	if neighbour == nil {
		if neighbour = onLink(p, hop.Link); neighbour == nil {
			return false
		}
	}
	mac, ok := neighbour.Use()
	switch {
	case r.static:
		if frame := p.Bytes(); ok && p.IsEthernet() {
			binary.LittleEndian.PutUint64(frame, mac|uint64(binary.LittleEndian.Uint16(frame[6:]))<<48)
		}
		return true
	case ok:
		frame := (*[12]byte)(p.Bytes())
		binary.LittleEndian.PutUint64(frame[:], mac)
		*(*[6]byte)(frame[6:]) = out.MAC
		p.Out = out.Port
	}
	return ok
}

// onLink returns the neighbour that is the packet's destination, or nil.
func onLink(p *packet.Packet, link *fib.Link) *fib.Neighbour {
	if p.Version() == 4 {
		return link.Neighbour4(be.Uint32(p.Network()[16:]))
	}
	var dst fib.Bits
	dst.Load(p.Network()[24:])
	return link.Neighbour6(&dst)
}

// LastHop reports whether an IP packet's TTL or hop limit ends here.
func LastHop(p *packet.Packet) bool {
	if p.Version() == 4 {
		return p.Network()[8] <= 1
	}
	return p.Network()[7] <= 1
}

// TakeHop lowers an IP packet's TTL or hop limit.
func TakeHop(p *packet.Packet) {
	if header := (*[20]byte)(p.Network()); p.Version() == 4 {
		takeHop4(header)
	} else {
		header[7]--
	}
}

func takeHop4(header *[20]byte) {
	header[8]--
	// RFC 1624, in the form that gives the same bits as Linux.
	sum := uint32(be.Uint16(header[10:])) + 0x100
	if sum >= 0xffff {
		sum++
	}
	be.PutUint16(header[10:], uint16(sum))
}
