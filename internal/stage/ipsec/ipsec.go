// Package ipsec is braid's copy of Linux's IPsec policies and security associations,
// as the packet path reads it. It answers only what it is sure of: every other packet is
// for Linux, which also makes all the errors and drops.
package ipsec

import (
	"net/netip"
	"sync/atomic"

	"braid/internal/stage/esp"
	"braid/internal/stage/fib"
	"braid/packet"
)

var (
	puntPolicy   = packet.NewPunt("ipsec_policy")
	puntLeft     = packet.NewPunt("ipsec_left_to_linux")
	puntChanging = packet.NewPunt("ipsec_changing")
	// PuntSample is for the packet that keeps Linux's record of an association's use.
	PuntSample = packet.NewPunt("ipsec_sample")
)

// Host is the state that one follower writes and any goroutine reads.
type Host struct {
	Slots esp.Slots
	// Changes counts the changes of policy. The kernel adds to it before it acknowledges one.
	Changes *atomic.Uint64
	view    atomic.Pointer[View]
}

// NewHost returns a host without IPsec.
func NewHost() *Host {
	h := &Host{Changes: new(atomic.Uint64)}
	h.Publish(View{State: &State{}})
	return h
}

// View is what is known at one moment.
type View struct {
	*State
	// Seen is how many of the Changes are in State or in Pending.
	Seen uint64
	// Pending has the addresses of the policies that have changed since State was read.
	// With Unknown, any policy may have.
	Pending []Selector
	Unknown bool
}

// Publish replaces the view.
func (h *Host) Publish(v View) { h.view.Store(&v) }

// View returns the present view, which must not be changed.
func (h *Host) View() *View { return h.view.Load() }

// Begin returns what holds for a batch of packets. Its View is nil if they need not ask about IPsec at all.
func (h *Host) Begin() Batch {
	changes, v := h.Changes.Load(), h.view.Load()
	unknown := v.Unknown || changes > v.Seen
	if !unknown && len(v.Pending) == 0 && !v.InUse {
		return Batch{}
	}
	return Batch{v, &h.Slots, unknown}
}

// State is Linux's policies and associations.
type State struct {
	// InUse says that there is a policy, or that a packet may still name an association.
	InUse bool
	// Forward and Out have the policies of those directions, by the ID of an XFRM interface or 0.
	Forward, Out map[uint32]*Policies
	// Inbound and Outbound have the associations whose packets braid decrypts, and captures.
	Inbound, Outbound map[ID]*esp.Shared
	// About says more of each association, by its slot.
	About map[uint16]*About
}

// ID names an association on the wire.
type ID struct {
	Dst netip.Addr
	SPI uint32
}

// About is what policies ask of an association.
type About struct {
	Template
	// Interface is the XFRM interface that an inbound association's packets arrive on, if it has an IfID.
	Interface *fib.Link
	// Version is the only IP version that it carries, or 0 for both.
	Version int
}

// Template describes an association. In a policy, a field that is zero takes any.
type Template struct {
	Src, Dst         netip.Addr
	SPI, ReqID, IfID uint32
}

func (t *Template) takes(sa *Template) bool {
	return (t.SPI == 0 || t.SPI == sa.SPI) && (t.ReqID == 0 || t.ReqID == sa.ReqID) && t.IfID == sa.IfID &&
		(t.Src.IsUnspecified() || t.Src == sa.Src) && (t.Dst.IsUnspecified() || t.Dst == sa.Dst)
}

// Owner returns the association in a map that a packet belongs to, or nil.
func Owner(associations map[ID]*esp.Shared, p *packet.Packet) *esp.Shared {
	found := esp.Find(p)
	if found == nil {
		return nil
	}
	s := associations[ID{p.Dst(), be.Uint32(found)}]
	if s == nil {
		return nil
	}
	src, dst, inUDP := p.Ports()
	switch {
	case inUDP != (s.RemotePort != 0):
		return nil
	case !inUDP, s.Out != nil && src == s.LocalPort && dst == s.RemotePort:
		return s
	case s.In != nil && src == s.RemotePort && dst == s.LocalPort && p.Src() == s.Remote:
		return s // a packet from elsewhere is for Linux, which tells the daemon of the new mapping
	}
	return nil
}
