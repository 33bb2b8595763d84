package forward

import (
	"braid/internal/stage/fib"
	"braid/packet"
)

// shortcut is how a packet has just left by a route. Later packets of the batch
// from the same port skip the chain of loads from route to hop, link and neighbour.
type shortcut struct {
	route *fib.Route
	// run is the router's count of runs when the shortcut was made.
	run  uint64
	mtu  int
	macs [12]byte
	port uint8
}

// shortcuts has room for the few routes that one batch uses.
type shortcuts [32]shortcut

func (s *shortcuts) of(route *fib.Route) *shortcut { return &s[route.Serial%uint8(len(s))] }

// takes reports whether the shortcut is good for a packet that has this route and length.
func (s *shortcut) takes(route *fib.Route, run uint64, length int) bool {
	return s.route == route && s.run == run && length <= s.mtu
}

func (s *shortcut) address(p *packet.Packet) {
	macs := s.macs
	*(*[12]byte)(p.Bytes()) = macs
	p.Out = s.port
}

// remember makes a shortcut of a packet that was forwarded, unless the next
// packet on its route could leave in another way.
func (r *router) remember(s *shortcut, p *packet.Packet, route *fib.Route, mtu int) {
	if hop := &route.Hops[0]; len(route.Hops) == 1 && hop.Gateway != nil && hop.Link != r.in && !r.static {
		s.route, s.run, s.mtu, s.macs, s.port = route, r.run, mtu, [12]byte(p.Bytes()), p.Out
	}
}
