package mirror

import (
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"braid/internal/linux/nlsock"
	"braid/internal/stage/fib"
)

const usable = unix.NUD_REACHABLE | unix.NUD_STALE | unix.NUD_DELAY | unix.NUD_PROBE | unix.NUD_PERMANENT | unix.NUD_NOARP

// neighbourFlags are those of an entry that an update without them would strip.
type neighbourFlags struct{ plain, extended int }

// applyNeighbour returns the entry, if the message leaves one.
func (l *links) applyNeighbour(m nlsock.Message) *fib.Neighbour {
	entry, err := netlink.NeighDeserialize(m.Body)
	if err != nil || entry.Family != unix.AF_INET && entry.Family != unix.AF_INET6 || entry.Flags&unix.NTF_PROXY != 0 {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if m.Kind == unix.RTM_DELNEIGH && l.byIndex[entry.LinkIndex] == nil {
		return nil
	}
	addr, link := address(entry.IP), l.link(entry.LinkIndex)
	n := link.Neighbour(addr)
	_, known := l.neighbours[n]
	if m.Kind == unix.RTM_DELNEIGH || entry.State&usable != 0 && len(entry.HardwareAddr) != 6 || !addr.IsValid() {
		if known {
			l.forget(n)
		}
		return nil
	}
	if !known {
		n = link.Hold(addr)
	}
	l.neighbours[n] = neighbourFlags{entry.Flags & unix.NTF_EXT_LEARNED, entry.FlagsExt}
	if entry.State&usable != 0 {
		n.Set(entry.HardwareAddr, entry.State == unix.NUD_STALE)
	} else {
		n.SetFailed()
	}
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
			l.Use(n.Link.Index, n.Addr)
		}
	}
}

// Use has Linux resolve or probe a neighbour, as it would for a packet of its own.
// If that fails, the next packet asks again.
func (m *Mirror) Use(link int, addr netip.Addr) {
	var flags neighbourFlags
	m.mu.Lock()
	if l := m.byIndex[link]; l != nil {
		flags = m.neighbours[l.Neighbour(addr)]
	}
	m.mu.Unlock()
	_ = netlink.NeighSet(&netlink.Neigh{LinkIndex: link, IP: addr.AsSlice(), Flags: unix.NTF_USE | flags.plain, FlagsExt: flags.extended})

	// Linux does not announce that a search has begun, though multipath routes avoid
	// the neighbour from then on. The answer comes in its place among the notifications.
	request := nl.NewNetlinkRequest(unix.RTM_GETNEIGH, 0)
	request.AddData(&netlink.Ndmsg{Family: uint8(nl.GetIPFamily(addr.AsSlice())), Index: uint32(link)})
	request.AddData(nl.NewRtAttr(netlink.NDA_DST, addr.AsSlice()))
	_, _ = m.linkEvents.File.Write(request.Serialize())
}
