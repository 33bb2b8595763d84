// Package forward has the two stages that make braid a router: Input, which
// comes first in every chain, and Route, which comes last. What they cannot
// finish they leave untouched for Linux, which then answers as it always would.
package forward

import (
	"encoding/binary"
	"net/netip"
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
func (r *Router) Input() workers.Stage {
	return workers.Func(func(batch []*packet.Packet) {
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
	_        [100]byte // keeps two workers' states off one cache line
}

func (r *router) Process(batch []*packet.Packet) {
	for _, p := range batch {
		if p.Version() == 4 {
			r.Table.Touch(be.Uint32(p.Network()[16:]))
		}
	}
	port := -1
	for _, p := range batch {
		if int(p.In) != port {
			port = int(p.In)
			r.enter(p.In)
		}
		p.Verdict = r.forward(p)
	}
}

// enter says which port the next packets came from.
func (r *router) enter(port uint8) {
	r.in = r.ports[port].Load()
	r.inState = r.in.State()
}

func (r *router) forward(p *packet.Packet) packet.Verdict {
	if p.Version() == 4 {
		return r.forward4(p)
	}
	return r.forward6(p)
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
	if martian4(src) || martian4(dst) || r.Table.IsLocal4(src) {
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
	hop := route.Pick(p.Hash)
	out := hop.Link.State()
	if out.IsPort && len(ip) > mtu(route, out.MTU4) {
		if header[6]&0x40 != 0 {
			return puntTooBig
		}
		return puntFragment
	}
	return r.leave(p, hop, out)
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

func (r *router) forward6(p *packet.Packet) packet.Verdict {
	ip, dst := p.Network(), p.Dst()
	route := r.Table.Lookup(dst)
	switch {
	case route.Kind == fib.Local:
		return puntLocal
	case martian6(p.Src()) || martian6(dst):
		return puntMartian
	case p.HasOptions():
		return puntOptions
	case route.Kind != fib.Unicast:
		return verdictOf[route.Kind]
	case !r.inState.Forward6:
		return puntForwardingOff
	case ip[7] <= 1:
		return puntTTL
	}
	hop := route.Pick(p.Hash)
	out := hop.Link.State()
	if out.IsPort && len(ip) > max(mtu(route, out.MTU6), 1280) {
		return puntTooBig
	}
	return r.leave(p, hop, out)
}

// martian6 is true of unspecified, loopback, multicast and link-local addresses.
func martian6(addr netip.Addr) bool {
	b := addr.As16()
	hi, lo := be.Uint64(b[:]), be.Uint64(b[8:])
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
		if neighbour = hop.Link.Neighbour(p.Dst()); neighbour == nil {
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

// LastHop reports whether an IP packet's TTL or hop limit ends here.
func LastHop(p *packet.Packet) bool {
	if p.Version() == 4 {
		return p.Network()[8] <= 1
	}
	return p.Network()[7] <= 1
}

// TakeHop lowers an IP packet's TTL or hop limit.
func TakeHop(p *packet.Packet) {
	header := (*[20]byte)(p.Network())
	if p.Version() != 4 {
		header[7]--
		return
	}
	header[8]--
	// RFC 1624, in the form that gives the same bits as Linux.
	sum := uint32(be.Uint16(header[10:])) + 0x100
	if sum >= 0xffff {
		sum++
	}
	be.PutUint16(header[10:], uint16(sum))
}
