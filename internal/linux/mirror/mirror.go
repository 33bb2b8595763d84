// Package mirror keeps a forwarding table equal to the kernel's routes,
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

	"braid/internal/stage/fib"
)

// Port is one of braid's ports as the kernel has it. Both fields are nil while
// no device has the port's name.
type Port struct {
	Device netlink.Link
	Link   *fib.Link
}

// Hooks tell the router of changes. They must not block for long.
type Hooks struct {
	// Local says that an address has become, or is no longer, the host's own.
	Local func(addr netip.Addr, local bool)
	// Ports gets all ports whenever a link may have changed.
	Ports func([]Port)
	Log   *slog.Logger
}

// Mirror follows the kernel until it is closed.
type Mirror struct {
	ports []string
	hooks Hooks

	// mu is held to write the table, its links and its neighbours.
	mu         sync.Mutex
	table      *fib.Table
	byIndex    map[int]*fib.Link
	neighbours map[*fib.Neighbour]struct{} // those that the kernel has resolved

	routeEvents, linkEvents *socket
	wantResync              atomic.Bool
	resyncs, overruns       atomic.Uint64
	closed                  chan struct{}
	running                 sync.WaitGroup
}

// eventBuffer holds some ten thousand notifications.
const eventBuffer = 8 << 20

// Start fills the table, and returns once it is complete.
func Start(table *fib.Table, ports []string, hooks Hooks) (*Mirror, error) {
	m := &Mirror{
		ports: ports, hooks: hooks, table: table,
		byIndex:    map[int]*fib.Link{},
		neighbours: map[*fib.Neighbour]struct{}{},
		closed:     make(chan struct{}),
	}
	var err error
	if m.routeEvents, err = openSocket(eventBuffer, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_NEXTHOP); err != nil {
		return nil, err
	}
	if m.linkEvents, err = openSocket(eventBuffer, unix.RTNLGRP_LINK, unix.RTNLGRP_NEIGH,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV4_NETCONF, unix.RTNLGRP_IPV6_NETCONF); err != nil {
		m.routeEvents.close()
		return nil, err
	}
	l := &links{Mirror: m, events: m.linkEvents, flags: map[int32]uint32{}, stale: map[*fib.Neighbour]struct{}{}}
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

// Close stops following the kernel.
func (m *Mirror) Close() {
	close(m.closed)
	m.routeEvents.close()
	m.linkEvents.close()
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
	_ = m.routeEvents.file.SetReadDeadline(time.Unix(1, 0)) // fails only once closed
}

// link returns the link with an index, which need not be known yet.
func (m *Mirror) link(index int) *fib.Link {
	if m.byIndex[index] == nil {
		m.byIndex[index] = fib.NewLink(index)
	}
	return m.byIndex[index]
}
