package forward

import (
	"braid/internal/stage/fib"
	"braid/packet"
)

// shortcut is how a packet has just left, untagged, by a route with one gateway. Later
// packets of the batch skip the chain of loads from route to hop, link and neighbour.
type shortcut struct {
	route *fib.Route
	link  *fib.Link
	// run is the router's count of batches when the shortcut was made.
	run  uint64
	mtu  int
	macs [macsLen]byte
	port uint8
}

// shortcuts has room for the few routes that one batch uses.
type shortcuts [32]shortcut

func (s *shortcuts) of(route *fib.Route) *shortcut { return &s[route.Serial%uint8(len(s))] }

// takes reports whether the shortcut is good for a packet from a link that has this route and IP length.
func (s *shortcut) takes(route *fib.Route, run uint64, in *fib.Link, p *packet.Packet, length int) bool {
	return s.route == route && s.run == run && length <= s.mtu && s.link != in && p.Len() == ethernetLen+length
}

func (s *shortcut) address(p *packet.Packet) {
	macs := s.macs
	*(*[macsLen]byte)(p.Bytes()) = macs
	p.Out = s.port
}

func (s *shortcut) remember(route *fib.Route, run uint64, link *fib.Link, p *packet.Packet, mtu int) {
	if p.Len() == ethernetLen+len(p.Network()) {
		*s = shortcut{route, link, run, mtu, [macsLen]byte(p.Bytes()), p.Out}
	}
}
