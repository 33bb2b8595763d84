package mirror

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"braid/internal/linux/hostcheck"
	"braid/internal/stage/fib"
)

const (
	// probeEvery is how often stale neighbours are checked for use.
	probeEvery = 250 * time.Millisecond
	// rereadEvery catches the sysctls whose changes the kernel does not announce.
	rereadEvery = 5 * time.Second

	usable = unix.NUD_REACHABLE | unix.NUD_STALE | unix.NUD_DELAY | unix.NUD_PROBE | unix.NUD_PERMANENT | unix.NUD_NOARP
)

// links is the part of the mirror that follows links, addresses and
// neighbours. It has its own socket and goroutine, so that a long dump of the
// routes does not hold it up.
type links struct {
	*Mirror
	events *socket
	flags  map[int32]uint32 // of each link, as last announced
	stale  map[*fib.Neighbour]struct{}

	linksChanged, lost bool
}

func (l *links) follow() {
	var probed, reread time.Time
	for l.events.file.SetReadDeadline(probed.Add(probeEvery)) == nil {
		// Take all that is queued before acting on it.
		err := l.events.receive(true, l.apply)
		for n := 0; err == nil && n < 1024; n++ {
			err = l.events.receive(false, l.apply)
		}
		switch {
		case errors.Is(err, unix.ENOBUFS):
			l.overruns.Add(1)
			l.lost = true
		case err != nil && !errors.Is(err, unix.EAGAIN) && !errors.Is(err, os.ErrDeadlineExceeded) && l.pause():
			return
		}
		if l.lost {
			l.events.discard()
			l.requestResync()
			l.lost = l.sync() != nil
		} else if l.linksChanged || time.Since(reread) > rereadEvery {
			l.linksChanged, reread = l.readLinks() != nil, time.Now()
		}
		if time.Since(probed) >= probeEvery {
			probed = time.Now()
			l.probe()
		}
	}
}

func (l *links) sync() error {
	if err := l.readLinks(); err != nil {
		return err
	}
	seen := map[*fib.Neighbour]bool{}
	if err := dump(unix.RTM_GETNEIGH, unix.AF_UNSPEC, unix.SizeofNdMsg, func(m message) { seen[l.applyNeighbour(m)] = true }); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for n := range l.neighbours {
		if !seen[n] {
			l.forget(n)
		}
	}
	return nil
}

func (l *links) apply(m message) {
	switch m.kind {
	case unix.RTM_NEWNEIGH, unix.RTM_DELNEIGH:
		l.applyNeighbour(m)
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		if len(m.body) < unix.SizeofIfInfomsg || m.body[0] != unix.AF_UNSPEC {
			return
		}
		// IPv4 routes and nexthop objects go with a link, or revive with it, unannounced.
		index, flags := int32(ne.Uint32(m.body[4:])), ne.Uint32(m.body[8:])&(unix.IFF_UP|unix.IFF_LOWER_UP)
		if l.inUse(int(index)) && (m.kind == unix.RTM_DELLINK || flags != l.flags[index]) {
			l.requestResync()
		}
		if l.flags[index] = flags; m.kind == unix.RTM_DELLINK {
			delete(l.flags, index)
		}
		l.linksChanged = true
	case unix.RTM_DELADDR:
		l.linksChanged = true
		l.requestResync()
	case unix.RTM_NEWADDR:
		l.linksChanged = true
		// A link's first IPv4 address revives its dead hops.
		if len(m.body) >= unix.SizeofIfAddrmsg && l.inUse(int(ne.Uint32(m.body[4:]))) {
			l.requestResync()
		}
	case unix.RTM_NEWNETCONF:
		l.linksChanged = true
	}
}

// inUse reports whether the link was there at the last look, or a route names it.
func (l *links) inUse(index int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.byIndex[index] != nil
}

func (l *links) readLinks() error {
	all, err := netlink.LinkList()
	if err != nil {
		return err
	}
	states, ports := map[int]fib.LinkState{}, make([]Port, len(l.ports))
	for _, link := range all {
		a := link.Attrs()
		state := fib.LinkState{Name: a.Name}
		if port := slices.Index(l.ports, a.Name); port >= 0 && len(a.HardwareAddr) == 6 {
			state, ports[port].Device = portState(link, port), link
		}
		states[a.Index] = state
		if _, known := l.flags[int32(a.Index)]; !known {
			l.flags[int32(a.Index)] = a.RawFlags & (unix.IFF_UP | unix.IFF_LOWER_UP)
		}
	}
	l.mu.Lock()
	for index, link := range l.byIndex {
		// One without a name is newer than this list: a route has named it.
		if _, ok := states[index]; !ok && link.State().Name != "" {
			link.SetState(fib.LinkState{})
			delete(l.byIndex, index)
			for n := range l.neighbours {
				if n.Link == link {
					l.forget(n)
				}
			}
		}
	}
	for index, state := range states {
		link := l.link(index)
		if link.SetState(state); state.IsPort {
			ports[state.Port].Link = link
		}
	}
	l.mu.Unlock()
	l.hooks.Ports(ports)
	return nil
}

func portState(link netlink.Link, port int) fib.LinkState {
	a := link.Attrs()
	conf := hostcheck.ReadSysctls(a.Name)
	return fib.LinkState{
		Name: a.Name, Port: uint8(port), IsPort: true,
		Up:      a.Flags&net.FlagUp != 0 && a.RawFlags&unix.IFF_LOWER_UP != 0,
		Virtual: hostcheck.IsVirtual(link),
		MAC:     [6]byte(a.HardwareAddr),
		Addr4:   hostcheck.Address(link, netlink.FAMILY_V4), Addr6: hostcheck.Address(link, netlink.FAMILY_V6),
		MTU4:     a.MTU,
		MTU6:     min(a.MTU, conf.MTU6),
		Forward4: conf.Forward4, Forward6: conf.Forward6,
		RPFilter: conf.RPFilter, Redirects: conf.Redirects,
	}
}

// applyNeighbour returns the entry, if the message leaves one.
func (l *links) applyNeighbour(m message) *fib.Neighbour {
	entry, err := netlink.NeighDeserialize(m.body)
	if err != nil || entry.Family != unix.AF_INET && entry.Family != unix.AF_INET6 || entry.Flags&unix.NTF_PROXY != 0 {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if m.kind == unix.RTM_DELNEIGH && l.byIndex[entry.LinkIndex] == nil {
		return nil
	}
	addr, link := address(entry.IP), l.link(entry.LinkIndex)
	n := link.Neighbour(addr)
	_, known := l.neighbours[n]
	if m.kind == unix.RTM_DELNEIGH || entry.State&usable == 0 || len(entry.HardwareAddr) != 6 || !addr.IsValid() {
		if known {
			l.forget(n)
		}
		return nil
	}
	if !known {
		n = link.Hold(addr)
		l.neighbours[n] = struct{}{}
	}
	n.Set(entry.HardwareAddr, entry.State == unix.NUD_STALE)
	if delete(l.stale, n); entry.State == unix.NUD_STALE {
		l.stale[n] = struct{}{}
	}
	return n
}

func (l *links) forget(n *fib.Neighbour) {
	n.Set(nil, false)
	n.Release()
	delete(l.neighbours, n)
	delete(l.stale, n)
}

// probe tells Linux of the stale neighbours that braid has sent to. It then
// checks them as if it had sent the packets itself.
func (l *links) probe() {
	for n := range l.stale {
		if n.NeedsProbe() {
			Use(n.Link.Index, n.Addr)
		}
	}
}

// Use has Linux resolve or probe a neighbour, as it would for a packet of its own.
func Use(link int, addr netip.Addr) {
	// If this fails, the next packet asks again.
	_ = netlink.NeighSet(&netlink.Neigh{LinkIndex: link, IP: addr.AsSlice(), Flags: unix.NTF_USE})
}
