package forward

import (
	"sync/atomic"

	"braid/internal/base/prefetch"
	"braid/internal/stage/fib"
	"braid/packet"
)

// fetch4 prefetches the table's entries for a batch's IPv4 packets. Asking for
// all at once measured faster than asking for a few at a time.
func (r *Router) fetch4(batch []*packet.Packet) {
	var entries [fib.Batch]*atomic.Uint32
	table, n := r.Table, 0
	for _, p := range batch {
		if p.Version() == 4 {
			entries[n] = table.Entry4(be.Uint32(p.Network()[16:20]))
			if n++; n == len(entries) {
				prefetch.Read(entries[:])
				n = 0
			}
		}
	}
	prefetch.Read(entries[:n])
}

// lookahead finds the routes of a batch's IPv6 packets together, when the first
// of them is reached. The caller must ask for each such packet once, in order.
type lookahead struct {
	next, found int
	fib.Lookups
}

// route returns the route of the first of the packets that are left, which is IPv6.
func (a *lookahead) route(table *fib.Table, left []*packet.Packet) *fib.Route {
	if a.next == a.found {
		a.fill(table, left)
	}
	a.next++
	return a.Routes[a.next-1]
}

func (a *lookahead) fill(table *fib.Table, left []*packet.Packet) {
	n := 0
	for _, p := range left {
		if p.Version() == 6 && n < fib.Batch {
			a.Addr(n).Load(p.Network()[24:])
			n++
		}
	}
	table.LookupAll6(&a.Lookups, n)
	a.next, a.found = 0, n
}
