package fib

import (
	"sync/atomic"
)

// Kind is what a route does with a packet.
type Kind uint8

// The kinds of route.
const (
	NoRoute Kind = iota
	Unicast
	Local
	Blackhole
	// Unreachable includes prohibit.
	Unreachable
	// Unmodelled is a route that only Linux can follow. It still hides shorter prefixes.
	Unmodelled
	// Throw sends the search on to the next rule.
	Throw
)

func (k Kind) String() string {
	return [...]string{"none", "unicast", "local", "blackhole", "unreachable", "unmodelled", "throw"}[k]
}

// Route never changes once it is in the table.
type Route struct {
	Kind Kind
	// Serial is the same for few unicast routes, so it can index a small cache.
	Serial uint8
	// MTU is the route's own, or 0.
	MTU  int
	Hops []Hop
	// Group says that the hops are a nexthop group's, which always avoids neighbours that have failed.
	Group bool
}

// Hop is one of a route's next hops.
type Hop struct {
	Link *Link
	// Gateway is nil if the destination is on the link.
	Gateway *Neighbour
	Weight  uint32
	// bound is the greatest 31-bit hash that takes this hop or an earlier one.
	bound uint32
}

var serials atomic.Uint32

// NewUnicast returns a route over the given hops, of which there must be one.
func NewUnicast(mtu int, hops ...Hop) *Route {
	r := &Route{Kind: Unicast, Serial: uint8(serials.Add(1)), MTU: mtu, Hops: hops}
	var total, sum uint64
	for _, h := range hops {
		total += uint64(h.Weight)
	}
	for i := range hops {
		sum += uint64(hops[i].Weight)
		hops[i].bound = uint32((sum<<31+total/2)/total - 1)
	}
	return r
}
