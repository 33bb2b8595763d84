package fib

import (
	"encoding/binary"
	"net"
	"net/netip"
	"sync/atomic"
)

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
	failed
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

// SetFailed says that Linux has an entry for the neighbour, but no address.
func (n *Neighbour) SetFailed() { n.state.Store(failed) }

// Failed reports what SetFailed says.
func (n *Neighbour) Failed() bool { return n.state.Load()&failed != 0 }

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
