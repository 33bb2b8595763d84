// Package forward has the two stages that make braid a router: Input, which
// comes first in every chain, and Route, which comes last. What they cannot
// finish they leave untouched for Linux, which then answers as it always would.
package forward

import (
	"encoding/binary"
	"sync/atomic"

	"braid/internal/stage/fib"
	"braid/internal/stage/ipsec"
	"braid/internal/stage/track"
	"braid/packet"
	"braid/workers"
)

var (
	dropBadChecksum = packet.NewDrop("bad_checksum")
	dropBlackhole   = packet.NewDrop("blackhole")
	dropNoHeadroom  = packet.NewDrop("no_headroom")

	// Linux will forward or receive these.
	puntLocal        = packet.NewPunt("local")
	puntOptions      = packet.NewPunt("options")
	puntFragment     = packet.NewPunt("fragmentation")
	puntNoNeighbour  = packet.NewPunt("no_neighbour")
	puntOtherEgress  = packet.NewPunt("other_egress")
	puntLinkDown     = packet.NewPunt("link_down")
	puntUnmodelled   = packet.NewPunt("unmodelled_route")
	puntRedirect     = packet.NewPunt("redirect")
	puntUnjudged     = packet.NewPunt("unjudged_rule")
	puntTC           = packet.NewPunt("tc")
	puntOtherIngress = packet.NewPunt("other_ingress")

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
	// Table is the main one of Routing.
	Table   *fib.Table
	Routing *fib.Routing
	IPsec   *ipsec.Host
	// Connections is nil unless the host may have a firewall. Set it before the stages are made.
	Connections *track.Table

	tracking atomic.Uint32
	uplinks  atomic.Pointer[map[*fib.Link]bool]
	seen     [1 << 16]atomic.Uint32
	ports    []atomic.Pointer[fib.Link]
	static   bool
}

// New returns a router whose ports are all down.
func New(table *fib.Table, ports int) *Router {
	r := &Router{Table: table, Routing: fib.NewRouting(table), IPsec: ipsec.NewHost(), ports: make([]atomic.Pointer[fib.Link], ports)}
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
