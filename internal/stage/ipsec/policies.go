package ipsec

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"braid/internal/base/span"
	"braid/internal/stage/classify"
	"braid/internal/stage/esp"
	"braid/internal/stage/fib"
	"braid/packet"
)

var be = binary.BigEndian

// Selector is the packets that a policy is about.
type Selector struct {
	Src, Dst netip.Prefix
	// Protocol is 0 for any. The ports are ranges.
	Protocol           uint8
	SrcPorts, DstPorts [2]uint16
}

func (s *Selector) asksPorts() bool {
	return s.SrcPorts != [2]uint16{0, 0xffff} || s.DstPorts != [2]uint16{0, 0xffff}
}

func (s *Selector) match() classify.Match {
	m := classify.Match{Src: span.Prefixes(s.Src), Dst: span.Prefixes(s.Dst)}
	if s.Protocol != 0 {
		m.Protocols = span.Between(int(s.Protocol), int(s.Protocol))
	}
	if s.asksPorts() {
		m.SrcPorts, m.DstPorts = span.Between(int(s.SrcPorts[0]), int(s.SrcPorts[1])), span.Between(int(s.DstPorts[0]), int(s.DstPorts[1]))
	}
	return m
}

// Action is what a policy does.
type Action uint8

// The actions.
const (
	// Clear lets packets pass that are not encrypted, as does having no policy.
	Clear Action = iota
	// Protect asks for one ESP association in tunnel mode.
	Protect
	// Linux is for a policy that blocks, and for any that braid cannot judge.
	Linux
)

// Policy is one of Linux's.
type Policy struct {
	Selector
	Action   Action
	Template Template
	// Association is the one that an outbound policy uses, if braid has it.
	Association *esp.Shared
}

// Policies are those of one direction and interface.
type Policies struct {
	// all is in Linux's order, and ends with the default.
	all       []Policy
	index     *classify.Classifier
	transport bool // some policy asks for a protocol
}

// NewPolicies takes over policies that are in Linux's order. If only their associations
// differ from old's, which may be nil, it shares that one's index.
func NewPolicies(all []Policy, otherwise Action, old *Policies) *Policies {
	ps := &Policies{all: append(all, Policy{Action: otherwise})}
	ps.transport = slices.ContainsFunc(all, func(p Policy) bool { return p.Protocol != 0 })
	if old != nil && slices.EqualFunc(ps.all, old.all, func(a, b Policy) bool { return a.Selector == b.Selector }) {
		ps.index = old.index
		return ps
	}
	rules := make([]classify.Rule, len(all))
	for i := range all {
		rules[i] = classify.Rule{Match: all[i].match(), Class: uint16(i)}
	}
	if len(all) <= MaxPolicies {
		ps.index, _ = classify.New(rules, uint16(len(all)), nil) // without one, all is left to Linux
	}
	return ps
}

// MaxPolicies is the most of one direction and interface that braid follows.
const MaxPolicies = 32768

// Usable reports whether braid could index the policies.
func (ps *Policies) Usable() bool { return ps.index != nil }

var none, unjudged = Policy{Action: Clear}, Policy{Action: Linux}

func (ps *Policies) find(p *packet.Packet) *Policy {
	if ps == nil {
		return &none
	}
	if ps.index == nil {
		return &unjudged
	}
	// Linux reads a fragment's ports, and what follows an extension header, in its own way.
	if ps.transport && (p.IsFragment() || p.Version() == 6 && len(p.Network())-len(p.Transport()) != 40) {
		return &unjudged
	}
	return &ps.all[ps.index.Class(p)]
}

// Batch is a View for a batch of packets.
type Batch struct {
	*View
	slots   *esp.Slots
	unknown bool
}

func (b *Batch) isPending(p *packet.Packet) bool {
	if b.unknown || len(b.Pending) == 0 {
		return b.unknown
	}
	src, dst := p.Src(), p.Dst()
	return slices.ContainsFunc(b.Pending, func(s Selector) bool { return s.Src.Contains(src) && s.Dst.Contains(dst) })
}

// Receive makes the check of the forward policies, on a packet as it arrived or was
// decrypted. If Linux would see it arrive on an XFRM interface, it returns that too.
func (b *Batch) Receive(p *packet.Packet) (*fib.Link, packet.Verdict) {
	if b.isPending(p) {
		return nil, puntChanging
	}
	if p.Trail.From == 0 {
		if b.Forward[0].find(p).Action != Clear {
			return nil, puntPolicy
		}
		return nil, packet.Forward
	}
	s, about := b.slots[p.Trail.From].Load(), b.About[p.Trail.From]
	if s == nil || about == nil || about.Version != 0 && about.Version != p.Version() {
		return nil, puntLeft
	}
	if policy := b.Forward[about.IfID].find(p); policy.Action != Protect || !policy.Template.takes(&about.Template) {
		return nil, puntPolicy
	}
	if s.TakeSample() {
		return nil, PuntSample
	}
	return about.Interface, packet.Forward
}

// Send returns the association that a packet must go into on its way to a link, or nil if
// it may leave in the clear. ifID is the link's, if that is an XFRM interface. via says
// that the association is that interface's.
func (b *Batch) Send(p *packet.Packet, ifID uint32) (s *esp.Shared, via bool, _ packet.Verdict) {
	policy := b.Out[0].find(p)
	if via = policy.Action == Clear && ifID != 0; via {
		policy = b.Out[ifID].find(p)
	}
	switch s = policy.Association; {
	case b.isPending(p):
		return nil, via, puntChanging
	case policy.Action == Clear && !via:
		return nil, via, packet.Forward
	case policy.Action != Protect:
		return nil, via, puntPolicy
	case s == nil || !s.Carried.Load():
		return nil, via, puntLeft
	}
	return s, via, packet.Forward
}

// Blocks reports whether an outbound policy may drop a packet.
func (b *Batch) Blocks(p *packet.Packet) (verdict packet.Verdict) {
	if b.Out[0].find(p).Action == Linux {
		return puntPolicy
	}
	return packet.Forward
}

// Gateways returns the ends of the tunnel that a policy for no XFRM interface puts a packet into, if there is one.
func (s *State) Gateways(p *packet.Packet) (from, to netip.Addr, protected bool) {
	policy := s.Out[0].find(p)
	return policy.Template.Src, policy.Template.Dst, policy.Action == Protect
}

// Covers reports whether a policy may protect packets between two addresses, in either
// direction. It scans them, so it is not for the packet path.
func (s *State) Covers(a, b netip.Addr) bool {
	for _, ps := range s.Out {
		if slices.ContainsFunc(ps.all, func(p Policy) bool {
			return p.Action != Clear && (p.Src.Contains(a) && p.Dst.Contains(b) || p.Src.Contains(b) && p.Dst.Contains(a))
		}) {
			return true
		}
	}
	return false
}
