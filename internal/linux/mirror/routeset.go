package mirror

import (
	"cmp"
	"encoding/binary"
	"slices"

	"golang.org/x/sys/unix"

	"braid/internal/stage/fib"
)

// routeSet is all of the kernel's routes for one prefix, best first. A million
// prefixes share a handful of sets, so a prefix costs no more than an ID.
type routeSet struct {
	routes   []route
	ipv6     bool
	key      string
	id       fib.ID
	prefixes int
}

// rank orders the routes of a prefix. The kernel keeps several of one rank.
func rank(a, b *route) int {
	if a.local != b.local {
		if a.local {
			return -1
		}
		return 1
	}
	return cmp.Or(cmp.Compare(a.tos, b.tos), a.source.Compare(b.source), cmp.Compare(a.metric, b.metric))
}

// matches reports whether two routes of one rank are the same route. IPv6
// keeps each hop as a route of its own, so there one shared hop is enough.
func matches(a, b *route, ipv6 bool) bool {
	switch {
	case rank(a, b) != 0 || a.object != b.object:
		return false
	case a.object != 0:
		return true
	case a.kind != b.kind:
		return false
	case ipv6:
		return slices.ContainsFunc(a.hops, func(h hop) bool { return slices.ContainsFunc(b.hops, h.sameAs) })
	}
	return slices.EqualFunc(a.hops, b.hops, hop.sameAs)
}

// added returns routes with r in it. flags are those of the notification.
// Notifications from during a dump come after it, so r may be there already.
func added(routes []route, r *route, flags uint16, ipv6 bool) []route {
	sameRank := func(o route) bool { return rank(&o, r) == 0 }
	if flags&unix.NLM_F_EXCL != 0 {
		routes = slices.DeleteFunc(routes, sameRank)
	}
	i := slices.IndexFunc(routes, func(o route) bool { return matches(&o, r, ipv6) })
	if i < 0 && flags&unix.NLM_F_REPLACE != 0 {
		i = slices.IndexFunc(routes, sameRank)
	}
	if i >= 0 {
		old := routes[i].hops
		// A hop that joins an IPv6 route is announced first, but Linux puts it last.
		if routes[i] = *r; ipv6 && flags&unix.NLM_F_REPLACE == 0 && len(r.hops) > 1 {
			routes[i].hops = slices.Clone(r.hops)
			slices.SortStableFunc(routes[i].hops, func(a, b hop) int {
				return cmp.Compare(uint(slices.IndexFunc(old, a.sameAs)), uint(slices.IndexFunc(old, b.sameAs)))
			})
		}
		return routes
	}
	last := ipv6 || flags&unix.NLM_F_APPEND != 0
	for i = 0; i < len(routes) && (rank(&routes[i], r) < 0 || last && sameRank(routes[i])); {
		i++
	}
	return slices.Insert(routes, i, *r)
}

// removed returns routes without r.
func removed(routes []route, r *route, ipv6 bool) []route {
	i := slices.IndexFunc(routes, func(o route) bool { return matches(&o, r, ipv6) })
	if i < 0 {
		return routes
	}
	routes[i].hops = slices.DeleteFunc(slices.Clone(routes[i].hops), func(h hop) bool { return slices.ContainsFunc(r.hops, h.sameAs) })
	if len(routes[i].hops) > 0 {
		return routes
	}
	return slices.Delete(routes, i, i+1)
}

// appendKey appends bytes that are equal just for equal sets.
func appendKey(key []byte, routes []route, ipv6 bool) []byte {
	bit := func(b bool) byte {
		if b {
			return 1
		}
		return 0
	}
	key = append(key, bit(ipv6))
	for i := range routes {
		r := &routes[i]
		key = r.source.AppendTo(append(key, bit(r.local), byte(r.kind), r.tos))
		for _, n := range [...]uint32{0, r.metric, r.mtu, r.object, uint32(len(r.hops))} {
			key = binary.AppendUvarint(key, uint64(n))
		}
		key = binary.AppendVarint(key, r.expires)
		for _, h := range r.hops {
			gateway := h.gateway.As16()
			key = binary.AppendUvarint(binary.AppendUvarint(key, uint64(h.link)), uint64(h.weight))
			key = append(append(key, bit(h.dead), byte(h.gateway.BitLen())), gateway[:]...)
		}
	}
	return key
}

// choose returns what Linux would do with a packet for the set's prefix.
// For a unicast route it also returns which of the set's that is.
func (s *routeSet) choose(objects map[uint32]object, now int64) (kind fib.Kind, chosen *route, hops []hop) {
	if s.routes[0].kind == fib.Local {
		return fib.Local, nil, nil
	}
	if slices.ContainsFunc(s.routes, func(r route) bool { return r.tos != 0 || r.source.IsValid() || r.expires != 0 && r.expires <= now }) {
		return fib.Unmodelled, nil, nil
	}
	for i := range s.routes {
		r := &s.routes[i]
		kind, hops = r.kind, r.hops
		if r.object != 0 && kind == fib.Unicast {
			kind, hops = expand(objects, r.object)
		}
		// Among equals IPv6 goes by router preference and reachability.
		if s.ipv6 && i+1 < len(s.routes) && rank(r, &s.routes[i+1]) == 0 {
			break
		}
		if kind != fib.Unicast {
			return kind, nil, nil
		}
		if hops = slices.DeleteFunc(slices.Clone(hops), func(h hop) bool { return h.dead }); len(hops) > 0 {
			return fib.Unicast, r, hops
		}
	}
	return fib.Unmodelled, nil, nil
}

func expand(objects map[uint32]object, id uint32) (fib.Kind, []hop) {
	o, known := objects[id]
	if !known {
		return fib.Unmodelled, nil
	}
	if len(o.members) == 0 || o.kind != fib.Unicast {
		return o.kind, []hop{o.hop}
	}
	var hops []hop
	for _, m := range o.members {
		one, known := objects[m.id]
		if !known {
			return fib.Unmodelled, nil
		}
		if one.kind != fib.Unicast {
			return one.kind, nil
		}
		one.hop.weight = m.weight
		hops = append(hops, one.hop)
	}
	return fib.Unicast, hops
}
