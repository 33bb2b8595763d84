package mirror

import (
	"errors"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/gaissmai/bart"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"braid/internal/stage/fib"
)

// routes is the part of the mirror that follows routes and nexthop objects.
// One goroutine runs it, and takes Mirror.mu to write the table.
type routes struct {
	*Mirror
	events  *socket
	objects map[uint32]object
	byKey   map[string]*routeSet
	byID    map[fib.ID]*routeSet
	// overflow stands in for the sets that find no ID.
	overflow fib.ID

	parsed route
	list   []route
	key    []byte
}

func (r *routes) follow() {
	for {
		// A resync request sets the deadline after the flag, so it is not missed.
		if err := r.events.file.SetReadDeadline(time.Time{}); err != nil {
			return
		}
		if r.wantResync.Swap(false) {
			r.resyncUntilDone()
		}
		switch err := r.events.receive(true, r.apply); {
		case errors.Is(err, unix.ENOBUFS):
			r.overruns.Add(1)
			r.wantResync.Store(true)
		case err != nil && !errors.Is(err, os.ErrDeadlineExceeded) && r.pause():
			return
		}
	}
}

func (r *routes) resyncUntilDone() {
	for {
		err := r.resync()
		if err == nil || r.pause() {
			return
		}
		if !errors.Is(err, errInterrupted) {
			r.hooks.Log.Warn("cannot read the kernel's routes; trying again", "error", err)
		}
	}
}

// resync reads all routes into a table on the side, and then applies the
// difference, so forwarding goes on throughout.
func (r *routes) resync() error {
	r.resyncs.Add(1)
	r.events.discard()
	// The kernel announces a change to a link before it flushes the routes.
	// Asking for a link waits for the lock that it holds across both.
	if _, err := netlink.LinkByIndex(1); err != nil {
		return err
	}
	objects := map[uint32]object{}
	if err := dump(unix.RTM_GETNEXTHOP, unix.AF_UNSPEC, sizeofNhmsg, func(m message) {
		id, o := parseObject(m.body)
		objects[id] = o
	}); err != nil {
		return err
	}
	r.objects = objects
	r.resolveAgain(func(route) bool { return true })

	var fresh bart.Table[fib.ID]
	err := dump(unix.RTM_GETROUTE, unix.AF_UNSPEC, unix.SizeofRtMsg, func(m message) {
		prefix, ok := parseRoute(m.body, &r.parsed)
		if !ok {
			return
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		fresh.Modify(prefix, func(old fib.ID, _ bool) (fib.ID, bool) {
			id := r.hold(added(r.copyOf(old), &r.parsed, unix.NLM_F_APPEND, prefix.Addr().Is6()), prefix.Addr().Is6())
			r.release(old)
			return id, false
		})
	})
	for prefix, id := range fresh.All() {
		r.mu.Lock()
		r.assign(prefix, id)
		r.mu.Unlock()
	}
	if err != nil {
		return err // what an incomplete dump leaves out may still exist
	}
	var gone []netip.Prefix
	for prefix := range r.table.All() {
		if _, ok := fresh.Get(prefix); !ok {
			gone = append(gone, prefix)
		}
	}
	for _, prefix := range gone {
		r.mu.Lock()
		r.assign(prefix, 0)
		r.mu.Unlock()
	}
	return nil
}

func (r *routes) apply(m message) {
	switch m.kind {
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		if prefix, ok := parseRoute(m.body, &r.parsed); ok {
			r.applyRoute(m, prefix)
		}
	case unix.RTM_NEWNEXTHOP:
		id, o := parseObject(m.body)
		old, known := r.objects[id]
		if known && old.kind != o.kind {
			r.wantResync.Store(true) // the routes' own type changes with it, unannounced
		}
		r.objects[id] = o
		r.resolveAgain(hasObject)
	case unix.RTM_DELNEXTHOP:
		id, _ := parseObject(m.body)
		delete(r.objects, id)
		if r.resolveAgain(hasObject); r.uses(id) {
			r.wantResync.Store(true) // IPv4 routes go with it, unannounced
		}
	}
}

func (r *routes) applyRoute(m message, prefix netip.Prefix) {
	r.mu.Lock()
	defer r.mu.Unlock()
	old, ipv6 := r.table.Get(prefix), prefix.Addr().Is6()
	list := r.copyOf(old)
	switch {
	case old == r.overflow:
		return // its other routes are not known, so it stays with Linux until a resync
	case m.kind == unix.RTM_NEWROUTE:
		list = added(list, &r.parsed, m.flags, ipv6)
	default:
		list = removed(list, &r.parsed, ipv6)
	}
	r.assign(prefix, r.hold(list, ipv6))
}

func (r *routes) copyOf(id fib.ID) []route {
	r.list = r.list[:0]
	if set := r.byID[id]; set != nil {
		r.list = append(r.list, set.routes...)
	}
	return r.list[:len(r.list):cap(r.list)]
}

// hold returns the ID of the set with these routes, for one more prefix.
func (r *routes) hold(list []route, ipv6 bool) fib.ID {
	if r.list = list; len(list) == 0 {
		return 0
	}
	r.key = appendKey(r.key[:0], list, ipv6)
	set := r.byKey[string(r.key)]
	if set == nil {
		set = &routeSet{routes: slices.Clone(list), ipv6: ipv6, key: string(r.key)}
		for i := range set.routes {
			set.routes[i].hops = slices.Clone(set.routes[i].hops)
		}
		route := r.resolve(set)
		if set.id = r.table.Add(route); set.id == 0 {
			releaseGateways(route)
			return r.overflow
		}
		r.byKey[set.key], r.byID[set.id] = set, set
	}
	set.prefixes++
	return set.id
}

func (r *routes) release(id fib.ID) {
	set := r.byID[id]
	if set == nil {
		return
	}
	if set.prefixes--; set.prefixes == 0 {
		releaseGateways(r.table.Route(id))
		delete(r.byKey, set.key)
		delete(r.byID, id)
		r.table.Release(id)
	}
}

// assign gives a prefix a set that was held for it.
func (r *routes) assign(prefix netip.Prefix, id fib.ID) {
	old := r.table.Get(prefix)
	if old != id {
		r.table.Set(prefix, id)
		if local := r.table.Route(id).Kind == fib.Local; prefix.IsSingleIP() && local != (r.table.Route(old).Kind == fib.Local) {
			r.hooks.Local(prefix.Addr(), local)
		}
	}
	r.release(old)
}

func (r *routes) resolve(set *routeSet) *fib.Route {
	kind, mtu, hops := set.choose(r.objects)
	if kind != fib.Unicast {
		return &fib.Route{Kind: kind}
	}
	resolved := make([]fib.Hop, len(hops))
	for i, h := range hops {
		resolved[i] = fib.Hop{Link: r.link(int(h.link)), Weight: h.weight}
		if h.gateway.IsValid() {
			resolved[i].Gateway = resolved[i].Link.Hold(h.gateway)
		}
	}
	return fib.NewUnicast(mtu, resolved...)
}

func releaseGateways(route *fib.Route) {
	for _, h := range route.Hops {
		if h.Gateway != nil {
			h.Gateway.Release()
		}
	}
}

func hasObject(r route) bool { return r.object != 0 }

// resolveAgain renews the sets that have an affected route.
func (r *routes) resolveAgain(affected func(route) bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for id, set := range r.byID {
		if slices.ContainsFunc(set.routes, affected) {
			old := r.table.Route(id)
			r.table.Replace(id, r.resolve(set))
			releaseGateways(old)
		}
	}
}

func (r *routes) uses(object uint32) bool {
	for _, set := range r.byID {
		if slices.ContainsFunc(set.routes, func(rt route) bool { return rt.object == object }) {
			return true
		}
	}
	return false
}
