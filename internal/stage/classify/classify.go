// Package classify matches packets against the classes' rules.
package classify

import (
	"net/netip"
	"slices"

	"github.com/gaissmai/bart"

	"braid/packet"
)

// Range is the numbers from From to To, both included.
type Range struct{ From, To int }

// Match is a set of packets. A field that is empty matches all, and one that
// lists values matches any of them.
type Match struct {
	Ports              []string
	Src, Dst           []netip.Prefix
	Protocols, DSCPs   []Range
	SrcPorts, DstPorts []Range
}

// Rule gives a class to the packets that match.
type Rule struct {
	Match
	Class uint8
	// Protective says that no packet which might match may get past the rule. A
	// fragment or a cut-short header can hide the protocol and the ports. Such a
	// packet matches a protective rule that asks for them, and no other.
	Protective bool
}

// Classifier has rules, of which the first that matches wins.
type Classifier struct {
	rules     []rule
	otherwise uint8
}

type rule struct {
	Rule
	ports    uint64
	src, dst *bart.Lite
}

// New compiles the rules. ports has the name of each of the pipeline's ports.
func New(rules []Rule, otherwise uint8, ports []string) *Classifier {
	c := &Classifier{otherwise: otherwise}
	for _, from := range rules {
		r := rule{Rule: from, src: trie(from.Src), dst: trie(from.Dst)}
		for i, name := range ports {
			if len(from.Ports) == 0 || slices.Contains(from.Ports, name) {
				r.ports |= 1 << i
			}
		}
		c.rules = append(c.rules, r)
	}
	return c
}

func trie(prefixes []netip.Prefix) *bart.Lite {
	if len(prefixes) == 0 {
		return nil
	}
	t := new(bart.Lite)
	for _, p := range prefixes {
		t.Insert(p)
	}
	return t
}

// Class returns a packet's class.
func (c *Classifier) Class(p *packet.Packet) uint8 {
	if p.Version() != 0 {
		for i := range c.rules {
			if r := &c.rules[i]; r.matches(p) {
				return r.Class
			}
		}
	}
	return c.otherwise
}

func (r *rule) matches(p *packet.Packet) bool {
	if r.ports&(1<<p.In) == 0 || len(r.DSCPs) > 0 && !within(r.DSCPs, int(p.DSCP())) {
		return false
	}
	return r.matchesTransport(p) && (r.dst == nil || r.dst.Contains(p.Dst())) && (r.src == nil || r.src.Contains(p.Src()))
}

func (r *rule) matchesTransport(p *packet.Packet) bool {
	wantsPorts := len(r.SrcPorts)+len(r.DstPorts) > 0
	protocol, known := p.Protocol()
	switch {
	case !wantsPorts && len(r.Protocols) == 0:
		return true
	case !known:
		return r.Protective
	case !within(r.Protocols, int(protocol)):
		return false
	case !wantsPorts:
		return true
	}
	src, dst, known := p.Ports()
	if !known {
		return r.Protective && hasPorts[protocol]
	}
	return within(r.SrcPorts, int(src)) && within(r.DstPorts, int(dst))
}

// hasPorts is true of TCP, UDP, DCCP, SCTP and UDP-Lite.
var hasPorts = [256]bool{6: true, 17: true, 33: true, 132: true, 136: true}

func within(ranges []Range, n int) bool {
	for _, r := range ranges {
		if r.From <= n && n <= r.To {
			return true
		}
	}
	return len(ranges) == 0
}
