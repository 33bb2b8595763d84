package rulegen

import (
	"encoding/binary"
	"errors"
	"net/netip"

	"braid/internal/base/span"
	"braid/internal/stage/classify"
	"braid/packet"
)

// Flow is a five-tuple. Its ports are 0 unless it is TCP or UDP.
type Flow struct {
	Src, Dst         netip.Addr
	SrcPort, DstPort uint16
	Protocol         uint8
}

// Flows returns n flows for rules that Rules or Rules6 has made. Each is, with the
// chance that matching gives, drawn from within a random rule. The others match no
// rule, but most are near misses, made of the fields of one or two rules.
func Flows(rules []classify.Match, n int, matching float64, seed uint64) ([]Flow, error) {
	all := make([]classify.Rule, len(rules))
	for i, m := range rules {
		all[i] = classify.Rule{Match: m, Class: 1}
	}
	matcher, err := classify.New(all, 0, []string{""})
	if err != nil {
		return nil, err
	}
	g := newGenerator(seed, 1, rules[0].Src.Or(rules[0].Dst)[0].From.Is6())
	rule := func() *classify.Match { return &rules[g.IntN(len(rules))] }
	flows, buf := make([]Flow, n), make([]byte, FrameLen6)
	var p packet.Packet
	p.Init(0, buf)
	for i := range flows {
		if g.Float64() < matching {
			flows[i] = g.flow(rule())
			continue
		}
		for tries := 0; tries == 0 || matcher.Class(&p) != 0; tries++ {
			m := *rule()
			switch kind := g.IntN(3); {
			case tries == 1000:
				return nil, errors.New("the rules match nearly every flow")
			case tries > 20:
				m = classify.Match{}
			case kind == 0:
				m.Src = rule().Src
			case kind == 1:
				m.Dst = rule().Dst
			default:
				m.Protocols, m.SrcPorts, m.DstPorts = nil, nil, nil
			}
			flows[i] = g.flow(&m)
			p.Reset(0, len(flows[i].AppendFrame(buf[:0])))
			p.Parse(&packet.Key{})
		}
	}
	return flows, nil
}

// flow returns a flow that has the match.
func (g generator) flow(m *classify.Match) Flow {
	protocol := g.number(m.Protocols, g.choose(protocols[:len(protocols)-1]))
	f := Flow{Src: g.address(m.Src), Dst: g.address(m.Dst), Protocol: uint8(protocol)}
	if hasPorts(protocol) {
		f.SrcPort, f.DstPort = uint16(g.number(m.SrcPorts, 1024+g.IntN(64512))), uint16(g.number(m.DstPorts, g.service()))
	}
	return f
}

func (g generator) address(s span.Addresses) netip.Addr {
	if len(s) == 0 {
		return g.unicast()
	}
	p, _ := span.AsPrefix(s[0])
	return g.within(p)
}

func (g generator) number(s span.Numbers, otherwise int) int {
	if len(s) == 0 {
		return otherwise
	}
	return int(s[0].From) + g.IntN(int(s[0].To-s[0].From)+1)
}

// These are the lengths of a flow's frames.
const (
	FrameLen4 = 64
	FrameLen6 = FrameLen4 + 20
)

// AppendFrame appends an Ethernet frame of the flow. The MAC addresses, and all
// of the transport header but the ports, are zero.
func (f Flow) AppendFrame(b []byte) []byte {
	const payload = FrameLen4 - 14 - 20
	be := binary.BigEndian
	b = append(b, make([]byte, 12)...)
	if f.Src.Is4() {
		b = append(b, 0x08, 0x00, 0x45, 0, 0, 20+payload, 0, 0, 0x40, 0, 64, f.Protocol, 0, 0)
	} else {
		b = append(b, 0x86, 0xdd, 0x60, 0, 0, 0, 0, payload, f.Protocol, 64)
	}
	if b = append(append(b, f.Src.AsSlice()...), f.Dst.AsSlice()...); f.Src.Is4() {
		ip := b[len(b)-20:]
		be.PutUint16(ip[10:], ^packet.Sum(ip, 0))
	}
	b = be.AppendUint16(be.AppendUint16(b, f.SrcPort), f.DstPort)
	return append(b, make([]byte, payload-4)...)
}
