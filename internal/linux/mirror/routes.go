package mirror

import (
	"cmp"
	"errors"
	"iter"
	"maps"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/gaissmai/bart"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"braid/internal/linux/nlsock"
	"braid/internal/stage/fib"
)

// routes is the part of the mirror that follows routes and nexthop objects.
// One goroutine runs it, and takes Mirror.mu to write the table.
type routes struct {
	*Mirror
	events  *nlsock.Socket
	objects map[uint32]object
	byKey   map[string]*routeSet
	byID    map[fib.ID]*routeSet
	// overflow stands in for the sets that find no ID.
	overflow fib.ID

	// due is when a route that expires needs another look, or zero.
	due time.Time

	parsed route
	list   []route
	key    []byte
}

func (r *routes) follow() {
	for {
		// A resync request sets the deadline after the flag, so it is not missed.
		if err := r.events.File.SetReadDeadline(r.due); err != nil {
			return
		}
		if r.wantResync.Swap(false) || !r.due.IsZero() && time.Now().After(r.due) {
			r.resyncUntilDone()
			r.hooks.Routes()
			continue
		}
		switch err := r.events.Receive(true, r.apply); {
		case err == nil:
			r.hooks.Routes()
		case errors.Is(err, unix.ENOBUFS):
			r.overruns.Add(1)
			r.wantResync.Store(true)
		case !errors.Is(err, os.ErrDeadlineExceeded) && r.pause():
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
		if !errors.Is(err, nlsock.ErrInterrupted) {
			r.hooks.Log.Warn("cannot read the kernel's routes; trying again", "error", err)
		}
	}
}

// resync reads all routes into a table on the side, and then applies the
// difference, so forwarding goes on throughout.
func (r *routes) resync() error {
	r.resyncs.Add(1)
	r.events.Discard()
	// The kernel announces a change to a link before it flushes the routes.
	// Asking for a link waits for the lock that it holds across both.
	if _, err := netlink.LinkByIndex(1); err != nil {
		return err
	}
	objects, err := dumpObjects()
	if err != nil {
		return err
	}
	r.objects, r.due = objects, time.Time{}
	r.resolveAgain(func(route) bool { return true })

	fresh := map[uint32]*bart.Table[fib.ID]{}
	err = dump(unix.RTM_GETROUTE, unix.AF_UNSPEC, unix.SizeofRtMsg, func(m nlsock.Message) {
		prefix, ok := parseRoute(m.Body, &r.parsed)
		if !ok {
			return
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		for number := range r.homes() {
			if fresh[number] == nil {
				fresh[number] = new(bart.Table[fib.ID])
			}
			fresh[number].Modify(prefix, func(old fib.ID, _ bool) (fib.ID, bool) {
				id := r.hold(added(r.copyOf(old), &r.parsed, unix.NLM_F_APPEND, prefix.Addr().Is6()), prefix.Addr().Is6())
				r.release(old)
				return id, false
			})
		}
	})
	r.mu.Lock()
	tables := maps.Clone(r.tables)
	r.mu.Unlock()
	for number, table := range tables {
		// What an incomplete dump leaves out may still exist.
		r.become(number, table, cmp.Or(fresh[number], new(bart.Table[fib.ID])), err == nil)
	}
	return err
}

func dumpObjects() (map[uint32]object, error) {
	objects := map[uint32]object{}
	return objects, dump(unix.RTM_GETNEXTHOP, unix.AF_UNSPEC, sizeofNhmsg, func(m nlsock.Message) {
		id, o := parseObject(m.Body)
		objects[id] = o
	})
}

// become gives a table the sets that were held for it and, if that is all, removes its other prefixes.
func (r *routes) become(number uint32, table *fib.Table, fresh *bart.Table[fib.ID], whole bool) {
	assign := func(prefix netip.Prefix, id fib.ID) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.assign(number, prefix, id)
	}
	for prefix, id := range fresh.All() {
		assign(prefix, id)
	}
	var gone []netip.Prefix
	for prefix := range table.All() {
		if _, ok := fresh.Get(prefix); whole && !ok {
			gone = append(gone, prefix)
		}
	}
	for _, prefix := range gone {
		assign(prefix, 0)
	}
}

// homes yields the tables that the parsed route belongs in. As in Linux, the main one has the local routes too.
func (r *routes) homes() iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		if r.tableOf(r.parsed.table) != nil && yield(r.parsed.table) && r.parsed.local {
			yield(unix.RT_TABLE_MAIN)
		}
	}
}

func (r *routes) apply(m nlsock.Message) {
	switch m.Kind {
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		if prefix, ok := parseRoute(m.Body, &r.parsed); ok {
			r.mu.Lock()
			for number := range r.homes() {
				r.applyRoute(m, number, prefix)
			}
			r.mu.Unlock()
		}
	case unix.RTM_NEWNEXTHOP:
		id, o := parseObject(m.Body)
		old, known := r.objects[id]
		if known && old.kind != o.kind {
			r.wantResync.Store(true) // the routes' own type changes with it, unannounced
		}
		r.objects[id] = o
		r.resolveAgain(hasObject)
	case unix.RTM_DELNEXTHOP:
		id, _ := parseObject(m.Body)
		delete(r.objects, id)
		if r.resolveAgain(hasObject); r.uses(id) {
			r.wantResync.Store(true) // IPv4 routes go with it, unannounced
		}
	}
}

func (r *routes) applyRoute(m nlsock.Message, table uint32, prefix netip.Prefix) {
	old, ipv6 := r.tables[table].Get(prefix), prefix.Addr().Is6()
	list := r.copyOf(old)
	switch {
	case old == r.overflow:
		return // its other routes are not known, so it stays with Linux until a resync
	case m.Kind == unix.RTM_NEWROUTE:
		list = added(list, &r.parsed, m.Flags, ipv6)
	default:
		list = removed(list, &r.parsed, ipv6)
	}
	r.assign(table, prefix, r.hold(list, ipv6))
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
func (r *routes) assign(number uint32, prefix netip.Prefix, id fib.ID) {
	table := r.tables[number]
	old := table.Get(prefix)
	defer r.release(old)
	if old == id {
		return
	}
	table.Set(prefix, id)
	if local := table.Route(id).Kind == fib.Local; prefix.IsSingleIP() && local != (table.Route(old).Kind == fib.Local) {
		if number == unix.RT_TABLE_MAIN {
			r.hooks.Local(0, prefix.Addr(), local)
		} else if number != unix.RT_TABLE_LOCAL {
			r.hooks.Local(number, prefix.Addr(), local)
		}
	}
}

func (r *routes) resolve(set *routeSet) *fib.Route {
	now := time.Now()
	for i := range set.routes {
		if expires := set.routes[i].expires; expires != 0 {
			r.lookAgainFor(time.UnixMilli(expires), now)
		}
	}
	kind, chosen, hops := set.choose(r.objects, now.UnixMilli())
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
	route := fib.NewUnicast(int(chosen.mtu), resolved...)
	route.Group = chosen.object != 0
	return route
}

// lookAgainFor plans a resync for a route that expires. Linux announces neither the end of
// a lifetime nor its renewal, so the routes are read shortly before the end, and at it.
// An expired route punts its packets until Linux has removed or renewed it.
func (r *routes) lookAgainFor(expiry, now time.Time) {
	const early, least, afterwards = 2 * time.Second, 200 * time.Millisecond, 10 * time.Second
	at := expiry
	switch left := expiry.Sub(now); {
	case left > 2*early:
		at = expiry.Add(-early)
	case left <= 0:
		at = now.Add(afterwards)
	case left < least:
		at = now.Add(least)
	}
	if r.due.IsZero() || at.Before(r.due) {
		r.due = at
	}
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
