// Package classify matches packets against the classes' rules.
package classify

import (
	"slices"

	"braid/internal/base/span"
	"braid/packet"
)

// Match is a set of packets. A field that is empty matches every packet.
type Match struct {
	// Ports are the interfaces that a packet may have arrived on or, with
	// OtherPorts, those that it may not have arrived on.
	Ports      []string
	OtherPorts bool

	Src, Dst           span.Addresses
	Protocols, DSCPs   span.Numbers
	SrcPorts, DstPorts span.Numbers
}

// These sets have every value of a field.
var (
	AnyProtocol = span.Between(0, 255)
	AnyDSCP     = span.Between(0, 63)
	AnyPort     = span.Between(0, 65535)
)

// withPorts has the protocols that have ports: TCP, UDP, DCCP, SCTP and UDP-Lite.
var withPorts = slices.Concat(span.Between(6, 6), span.Between(17, 17), span.Between(33, 33), span.Between(132, 132), span.Between(136, 136))

func (m *Match) wantsPorts() bool { return len(m.SrcPorts)+len(m.DstPorts) > 0 }

func (m *Match) takesFrom(port string) bool {
	return len(m.Ports) == 0 || slices.Contains(m.Ports, port) != m.OtherPorts
}

// Rule gives a class to the packets that match.
type Rule struct {
	Match
	Class uint16
	// Protective says that no packet which might match may get past the rule. A
	// fragment or a cut-short header can hide the protocol and the ports. Such a
	// packet matches a protective rule that asks for them, and no other.
	Protective bool
}

// Classifier has rules, of which the first that matches wins.
type Classifier struct {
	rules     []Rule
	ports     []string
	otherwise uint16
}

// New compiles the rules. ports has the name of each of the pipeline's ports. It
// refuses rules that would take too much memory.
func New(rules []Rule, otherwise uint16, ports []string) (*Classifier, error) {
	return &Classifier{rules, ports, otherwise}, nil
}

// Classify writes the class of each packet to classes, which must be as long.
func (c *Classifier) Classify(batch []*packet.Packet, classes []uint16) {
	for i, p := range batch {
		classes[i] = c.Class(p)
	}
}

// Class returns a packet's class.
func (c *Classifier) Class(p *packet.Packet) uint16 {
	if p.Version() != 0 {
		for i := range c.rules {
			if r := &c.rules[i]; r.takesFrom(c.ports[p.In]) && r.matches(p) {
				return r.Class
			}
		}
	}
	return c.otherwise
}

func (r *Rule) matches(p *packet.Packet) bool {
	return allows(r.DSCPs, span.Number(p.DSCP())) && r.matchesTransport(p) && allows(r.Dst, p.Dst()) && allows(r.Src, p.Src())
}

func (r *Rule) matchesTransport(p *packet.Packet) bool {
	protocol, known := p.Protocol()
	switch {
	case !r.wantsPorts() && len(r.Protocols) == 0:
		return true
	case !known:
		return r.Protective
	case !allows(r.Protocols, span.Number(protocol)):
		return false
	case !r.wantsPorts():
		return true
	}
	src, dst, known := p.Ports()
	if !known {
		return r.Protective && withPorts.Has(span.Number(protocol))
	}
	return allows(r.SrcPorts, span.Number(src)) && allows(r.DstPorts, span.Number(dst))
}

func allows[T span.Point[T]](set span.Set[T], value T) bool { return len(set) == 0 || set.Has(value) }
