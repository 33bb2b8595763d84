package forward

import (
	"net"
	"net/netip"

	"braid/internal/stage/fib"
)

// StaticRoute is a route for packets from a capture.
type StaticRoute struct {
	Prefix netip.Prefix
	Kind   fib.Kind
	// MAC becomes the destination of an Ethernet frame. It may be nil.
	MAC net.HardwareAddr
	MTU int
}

// NewStatic returns a router that has one port, no Linux and these routes. It
// leaves source MAC addresses alone.
func NewStatic(routes []StaticRoute) (*Router, error) {
	table, err := fib.New()
	if err != nil {
		return nil, err
	}
	const unlimited = 1 << 30
	r, link := New(table, 1), fib.NewLink(0)
	link.SetState(fib.LinkState{IsPort: true, Up: true, MTU4: unlimited, MTU6: unlimited, Forward4: true, Forward6: true})
	r.static = true
	r.SetPort(0, link)
	for _, s := range routes {
		route := &fib.Route{Kind: s.Kind}
		if s.Kind == fib.Unicast {
			gateway := new(fib.Neighbour)
			gateway.Set(s.MAC, false)
			route = fib.NewUnicast(s.MTU, fib.Hop{Link: link, Gateway: gateway, Weight: 1})
		}
		table.Set(s.Prefix, table.Add(route))
	}
	return r, nil
}
