package fib

import (
	"encoding/binary"
	"net"
	"net/netip"
	"sync/atomic"
)

// Kind is what a route does with a packet.
type Kind uint8

// The kinds of route.
const (
	NoRoute Kind = iota
	Unicast
	Local
	Blackhole
	// Unreachable includes prohibit.
	Unreachable
	// Unmodelled is a route that only Linux can follow. It still hides shorter prefixes.
	Unmodelled
)

func (k Kind) String() string {
	return [...]string{"none", "unicast", "local", "blackhole", "unreachable", "unmodelled"}[k]
}

// Route never changes once it is in the table.
type Route struct {
	Kind Kind
	// Serial is the same for few unicast routes, so it can index a small cache.
	Serial uint8
	// MTU is the route's own, or 0.
	MTU  int
	Hops []Hop
	// weight is the sum over the hops.
	weight uint32
}

// Hop is one of a route's next hops.
type Hop struct {
	Link *Link
	// Gateway is nil if the destination is on the link.
	Gateway *Neighbour
	Weight  uint32
}

var serials atomic.Uint32

// NewUnicast returns a route over the given hops, of which there must be one.
func NewUnicast(mtu int, hops ...Hop) *Route {
	r := &Route{Kind: Unicast, Serial: uint8(serials.Add(1)), MTU: mtu, Hops: hops}
	for _, h := range hops {
		r.weight += h.Weight
	}
	return r
}

// Pick returns the hop for a flow.
func (r *Route) Pick(hash uint32) *Hop {
	if len(r.Hops) == 1 {
		return &r.Hops[0]
	}
	// Mixed again, since the hash's top bits may have picked the worker.
	at, i := uint32(uint64(hash*0x9e3779b1)*uint64(r.weight)>>32), 0
	for ; at >= r.Hops[i].Weight; i++ {
		at -= r.Hops[i].Weight
	}
	return &r.Hops[i]
}

// Link is a network interface.
type Link struct {
	Index          int
	state          atomic.Pointer[LinkState]
	hosts4, hosts6 neighbours
}

// LinkState is a link at one moment.
type LinkState struct {
	Name string
	// Port is the link's number among braid's ports, if IsPort.
	Port       uint8
	IsPort, Up bool
	// Virtual says that senders may leave checksums unfinished.
	Virtual bool
	MAC     [6]byte
	// Addr4 and Addr6 are where ICMP errors come from, if they are valid.
	Addr4, Addr6       netip.Addr
	MTU4, MTU6         int
	Forward4, Forward6 bool
	// RPFilter is the sysctl: 0 off, 1 strict, 2 loose.
	RPFilter  int
	Redirects bool
}

// NewLink returns a link that is down.
func NewLink(index int) *Link {
	l := &Link{Index: index}
	l.state.Store(&LinkState{})
	return l
}

// State returns the link's present state, which the caller must not change.
func (l *Link) State() *LinkState { return l.state.Load() }

// SetState replaces the state.
func (l *Link) SetState(s LinkState) { l.state.Store(&s) }

// Neighbour returns the entry for addr, or nil.
func (l *Link) Neighbour(addr netip.Addr) *Neighbour {
	if !addr.IsValid() {
		return nil
	}
	bits := bitsOf(addr)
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
		n = &Neighbour{Link: l, Addr: addr, bits: bitsOf(addr)}
		l.hostsLike(addr).add(n)
	}
	n.holds++
	return n
}

// Neighbour is a host on a link.
type Neighbour struct {
	Link *Link
	Addr netip.Addr
	bits Bits
	// state has the MAC address in its low six bytes, and the bits below.
	state atomic.Uint64
	holds int // the writer's
}

const (
	resolved = 1 << (48 + iota)
	stale
	used // since it became stale
)

// Release undoes a Hold.
func (n *Neighbour) Release() {
	if n.holds--; n.holds == 0 {
		n.Link.hostsLike(n.Addr).remove(n)
	}
}

// Set gives the neighbour its address, or with nil takes it away.
func (n *Neighbour) Set(mac []byte, isStale bool) {
	var state uint64
	for i, b := range mac {
		state |= uint64(b)<<(8*i) | resolved
	}
	if isStale {
		state |= stale
	}
	n.state.Store(state)
}

// Use returns the MAC address, first byte lowest, for a packet to be sent.
// Linux never sees that packet, so the use of a stale entry is noted here.
func (n *Neighbour) Use() (mac uint64, ok bool) {
	state := n.state.Load()
	if state&(stale|used) == stale {
		n.state.CompareAndSwap(state, state|used)
	}
	return state & (resolved - 1), state&resolved != 0
}

// NeedsProbe reports whether the entry was used while stale since the last call.
func (n *Neighbour) NeedsProbe() bool { return n.state.And(^uint64(used))&used != 0 }

// MAC returns the address, or nil, without counting as a use.
func (n *Neighbour) MAC() net.HardwareAddr {
	state := n.state.Load()
	if state&resolved == 0 {
		return nil
	}
	return binary.LittleEndian.AppendUint64(nil, state)[:6]
}
