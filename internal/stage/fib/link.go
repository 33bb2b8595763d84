package fib

import (
	"cmp"
	"net/netip"
	"sync/atomic"
)

// Link is a network interface.
type Link struct {
	Index          int
	state          atomic.Pointer[LinkState]
	hosts4, hosts6 neighbours
}

// LinkState is a link at one moment.
type LinkState struct {
	Name string
	// IsPort says that the link is one of braid's ports, or a VLAN or macvlan on
	// one. Port is then that port's number.
	Port       uint8
	IsPort, Up bool
	// Virtual says that senders may leave checksums unfinished.
	Virtual bool
	// Header is how frames for the link begin on the port: its own MAC address and its tags.
	Header
	// Uppers has the links on top of a port, and is nil if there are none.
	Uppers map[Header]*Link
	// LinuxReceives and LinuxSends say that Linux must handle the link's
	// packets in that direction, since tc or the link's own settings act on them.
	LinuxReceives, LinuxSends bool

	// Iif is the index that IPv6 rules go by: the link's own, or its VRF's.
	Iif int
	// VRF is the table of the link's VRF, or nil.
	VRF *Table
	// XFRM is the ID of an XFRM interface, or 0.
	XFRM uint32

	// Addr4 and Addr6 are where ICMP errors come from, if they are valid.
	Addr4, Addr6       netip.Addr
	MTU4, MTU6         int
	Forward4, Forward6 bool
	// RPFilter is the sysctl: 0 off, 1 strict, 2 loose.
	RPFilter  int
	Redirects bool
}

// Forwards reports whether Linux forwards the link's packets of a family.
func (s *LinkState) Forwards(v6 bool) bool { return v6 && s.Forward6 || !v6 && s.Forward4 }

// Address returns the link's address of a family, or the zero Addr.
func (s *LinkState) Address(v6 bool) netip.Addr {
	if v6 {
		return s.Addr6
	}
	return s.Addr4
}

// Header tells apart the links on one port.
type Header struct {
	MAC [6]byte
	// Tags has TagBytes of VLAN tags as on the wire, with no priority.
	Tags     [8]byte
	TagBytes uint16
}

// NewLink returns a link that is down.
func NewLink(index int) *Link {
	l := &Link{Index: index}
	l.state.Store(&LinkState{Iif: index})
	return l
}

// State returns the link's present state, which the caller must not change.
func (l *Link) State() *LinkState { return l.state.Load() }

// Iif returns the index that rules see a packet arrive on. In a VRF, Linux routes
// IPv4 as from the link itself, and IPv6 as from the VRF's device.
func (l *Link) Iif(v6 bool) int {
	if v6 {
		return l.State().Iif
	}
	return l.Index
}

// SetState replaces the state.
func (l *Link) SetState(s LinkState) {
	s.Iif = cmp.Or(s.Iif, l.Index)
	l.state.Store(&s)
}

// Neighbour returns the entry for addr, or nil.
func (l *Link) Neighbour(addr netip.Addr) *Neighbour {
	if !addr.IsValid() {
		return nil
	}
	bits := BitsOf(addr)
	return l.hostsLike(addr).get(&bits)
}

// Neighbour4 is Neighbour for an IPv4 address.
func (l *Link) Neighbour4(addr uint32) *Neighbour {
	bits := bits4(addr)
	return l.hosts4.get(&bits)
}

// Neighbour6 is Neighbour for an IPv6 address.
func (l *Link) Neighbour6(addr *Bits) *Neighbour { return l.hosts6.get(addr) }

func (l *Link) hostsLike(addr netip.Addr) *neighbours {
	if addr.Is4() {
		return &l.hosts4
	}
	return &l.hosts6
}

// Hold returns the entry for addr, creating it if need be. It stays until
// Release was called as often as Hold.
func (l *Link) Hold(addr netip.Addr) *Neighbour {
	n := l.Neighbour(addr)
	if n == nil {
		n = &Neighbour{Link: l, Addr: addr, bits: BitsOf(addr)}
		l.hostsLike(addr).add(n)
	}
	n.holds++
	return n
}
