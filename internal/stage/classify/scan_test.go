package classify

import (
	"braid/internal/base/span"
	"braid/packet"
)

// Scan tries the rules one by one. It defines what a Classifier must answer.
func Scan(rules []Rule, otherwise uint16, ports []string, p *packet.Packet) uint16 {
	if p.Version() != 0 {
		for i := range rules {
			if r := &rules[i]; r.takesFrom(arrival{port: ports[p.In]}) && r.matches(p) {
				return r.Class
			}
		}
	}
	return otherwise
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
