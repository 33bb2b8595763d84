// Package classify matches packets against the classes' rules.
//
// The rules are compiled to bit vectors, after Lakshman and Stiliadis (SIGCOMM
// 1998). Each field of a packet is looked up on its own, which gives the set of
// the rules that allow its value. The first rule that is in all the sets wins.
package classify

import (
	"slices"

	"braid/internal/base/span"
	"braid/packet"
)

// Match is a set of packets. A field that is empty matches every packet.
type Match struct {
	// Ports are the interfaces that a packet may have arrived on or, with
	// OtherPorts, those that it may not have arrived on. A port includes its
	// VLANs, each of which is named as in eth1.7.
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

func (m *Match) takesFrom(in arrival) bool {
	return len(m.Ports) == 0 || (slices.Contains(m.Ports, in.port) || in.vlan != "" && slices.Contains(m.Ports, in.vlan)) != m.OtherPorts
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

// Classifier has rules, of which the first that matches wins. It never changes,
// so any number of goroutines may use it at once.
type Classifier struct {
	// A table is nil if no rule can match its IP version.
	v4, v6    *table
	otherwise uint16
}

// New compiles the rules. ports has the name of each of the pipeline's ports. It
// refuses rules that would take too much memory.
func New(rules []Rule, otherwise uint16, ports []string) (*Classifier, error) {
	c, memory := &Classifier{otherwise: otherwise}, budget(mostBytes)
	arrivals := newArrivals(rules, ports)
	var err error
	if c.v4, err = compile(rules, 4, otherwise, arrivals, &memory); err != nil {
		return nil, err
	}
	if c.v6, err = compile(rules, 6, otherwise, arrivals, &memory); err != nil {
		return nil, err
	}
	return c, nil
}

// atOnce is how many packets go through each step of the look-up together, so
// that their loads overlap. The assembly keeps a bit for each in a register.
const atOnce = 64

// Classify writes the class of each packet to classes, which must be as long.
func (c *Classifier) Classify(batch []*packet.Packet, classes []uint16) {
	classes = classes[:len(batch)]
	switch {
	case c.v4 == nil && c.v6 == nil:
		for i := range classes {
			classes[i] = c.otherwise
		}
	case len(batch) <= lanes:
		var probes [lanes]probe
		c.lookUp(batch, classes, probes[:])
	default:
		var probes [atOnce]probe
		for len(batch) > 0 {
			n := min(len(batch), atOnce)
			c.lookUp(batch[:n], classes[:n], probes[:])
			batch, classes = batch[n:], classes[n:]
		}
	}
}

// Class returns a packet's class.
func (c *Classifier) Class(p *packet.Packet) uint16 {
	var class [1]uint16
	c.Classify([]*packet.Packet{p}, class[:])
	return class[0]
}

// lookUp needs a probe for each packet, rounded up to a multiple of lanes.
func (c *Classifier) lookUp(batch []*packet.Packet, classes []uint16, probes []probe) {
	if c.v4 != nil && c.v4.lookUp4(batch, classes, probes) == len(batch) {
		return
	}
	for i, p := range batch {
		if c.v4 == nil || p.Version() != 4 {
			classes[i] = c.otherwise
		}
	}
	if c.v6 != nil {
		c.v6.lookUp6(batch, classes, probes)
	}
}
