// Package mirror keeps a forwarding table equal to the kernel's routes, rules,
// neighbours and links.
//
// It subscribes before it dumps, so no change is missed, and it dumps again
// after lost notifications and after the changes that the kernel keeps quiet about.
package mirror

import (
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"braid/internal/base/steering"
	"braid/internal/linux/hostcheck"
	"braid/internal/linux/nlsock"
	"braid/internal/stage/fib"
)

// Port is one of braid's ports as the kernel has it. Both fields are nil while
// no device has the port's name.
type Port struct {
	Device netlink.Link
	Link   *fib.Link
}

// Interface is one of the host's, with its place in the tables.
type Interface struct {
	hostcheck.Interface
	Routed *fib.Link
	Addrs  []netip.Addr
}

// Hooks tell the router of changes. They must not block for long.
type Hooks struct {
	// Local says that an address has become, or is no longer, the host's own,
	// in the VRF with that table or, with 0, outside all.
	Local func(vrf uint32, addr netip.Addr, local bool)
	// Ports gets all ports whenever a link may have changed.
	Ports func([]Port)
	// Links gets all interfaces at the same times, and those whose frames braid routes.
	Links func([]Interface, steering.Links)
	// Routes, if it is set, is called after a change of the routes or the rules.
	Routes func()
	Log    *slog.Logger
}

// Mirror follows the kernel until it is closed.
type Mirror struct {
	ports   []string
	hooks   Hooks
	routing *fib.Routing
	// bypass says that braid skips the host's firewall and tc, and so knows no packet's mark.
	bypass atomic.Bool

	// mu is held to write the tables, their links and their neighbours.
	mu         sync.Mutex
	table      *fib.Table            // the main one
	tables     map[uint32]*fib.Table // by number
	byIndex    map[int]*fib.Link
	neighbours map[*fib.Neighbour]neighbourFlags // those that the kernel has an entry for

	routeEvents, linkEvents *nlsock.Socket
	wantResync              atomic.Bool
	resyncs, overruns       atomic.Uint64
	closed                  chan struct{}
	running                 sync.WaitGroup
}

// eventBuffer holds some ten thousand notifications.
const eventBuffer = 8 << 20

// maxTables bounds the routing tables. What Linux looks up in further ones is left to it.
const maxTables = 1024

// Start fills the tables, and returns once they are complete.
func Start(routing *fib.Routing, ports []string, bypass bool, hooks Hooks) (*Mirror, error) {
	table := routing.Main
	m := &Mirror{
		ports: ports, hooks: hooks, routing: routing, table: table,
		tables:     map[uint32]*fib.Table{unix.RT_TABLE_MAIN: table},
		byIndex:    map[int]*fib.Link{},
		neighbours: map[*fib.Neighbour]neighbourFlags{},
		closed:     make(chan struct{}),
	}
	if m.SetBypass(bypass); hooks.Routes == nil {
		m.hooks.Routes = func() {}
	}
	var err error
	if m.routeEvents, err = nlsock.Open(unix.NETLINK_ROUTE, eventBuffer, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_NEXTHOP); err != nil {
		return nil, err
	}
	if m.linkEvents, err = nlsock.Open(unix.NETLINK_ROUTE, eventBuffer, unix.RTNLGRP_LINK, unix.RTNLGRP_NEIGH, unix.RTNLGRP_TC, unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV6_RULE,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV4_NETCONF, unix.RTNLGRP_IPV6_NETCONF); err != nil {
		m.routeEvents.Close()
		return nil, err
	}
	l := &links{Mirror: m, events: m.linkEvents, flags: map[int32]uint32{}, stale: map[*fib.Neighbour]struct{}{}, indexes: map[string]int{}}
	r := &routes{
		Mirror: m, events: m.routeEvents,
		byKey: map[string]*routeSet{}, byID: map[fib.ID]*routeSet{},
		overflow: table.Add(&fib.Route{Kind: fib.Unmodelled}),
	}
	for _, step := range []func() error{l.sync, r.resync} {
		// A busy table interrupts dumps, but not many in a row.
		for try := 0; try == 0 || err != nil && try < 20 && !m.pause(); try++ {
			err = step()
		}
		if err != nil {
			m.Close()
			return nil, fmt.Errorf("read the kernel's tables: %w", err)
		}
	}
	m.running.Go(l.follow)
	m.running.Go(r.follow)
	return m, nil
}

// SetBypass says whether braid skips the host's firewall and tc. A change holds within seconds.
func (m *Mirror) SetBypass(bypass bool) { m.bypass.Store(bypass) }

// tableOf returns the table with a number, which it makes if need be. It is nil if there are too many.
func (m *Mirror) tableOf(number uint32) *fib.Table {
	if m.tables[number] == nil && len(m.tables) < maxTables {
		if t, err := m.table.Sibling(); err == nil {
			m.tables[number] = t
		}
	}
	return m.tables[number]
}

// Close stops following the kernel.
func (m *Mirror) Close() {
	close(m.closed)
	m.routeEvents.Close()
	m.linkEvents.Close()
	m.running.Wait()
}

// pause waits a little before another try, and reports whether to stop instead.
func (m *Mirror) pause() (closed bool) {
	select {
	case <-m.closed:
		return true
	case <-time.After(50 * time.Millisecond):
		return false
	}
}

func (m *Mirror) requestResync() {
	m.wantResync.Store(true)
	_ = m.routeEvents.File.SetReadDeadline(time.Unix(1, 0)) // fails only once closed
}

// link returns the link with an index, which need not be known yet.
func (m *Mirror) link(index int) *fib.Link {
	if m.byIndex[index] == nil {
		m.byIndex[index] = fib.NewLink(index)
	}
	return m.byIndex[index]
}
