package classify_test

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"net/netip"

	"braid/internal/base/span"
	"braid/internal/lab/frames"
	"braid/internal/lab/rulegen"
	"braid/internal/stage/classify"
	"braid/packet"
)

var ports = []string{"a", "b", "c", "d"}

// drawer makes up rules whose ranges end at awkward values, and packets that lie
// on and beside those ends.
type drawer struct {
	*rand.Rand
	// versions has the IP versions of the rules' addresses.
	versions []int
	// named has, for each field of Match, the percentage of the rules that name it.
	named [7]int
	// narrow keeps ranges short, so that packets get to the late rules.
	narrow bool
}

func oneOf[T any](d *drawer, values ...T) T { return values[d.IntN(len(values))] }

func (d *drawer) word() uint64 {
	if d.IntN(3) == 0 {
		return d.Uint64()
	}
	return oneOf[uint64](d, 0, 1<<8, 1<<15, 1<<16, 1<<31, 1<<32, 1<<63) + uint64(d.IntN(5)-2)
}

func (d *drawer) address(version int) netip.Addr {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:], d.word())
	binary.BigEndian.PutUint64(b[8:], d.word())
	switch four := netip.AddrFrom4([4]byte(b[12:])); {
	case version == 4:
		return four
	case d.IntN(20) == 0:
		return netip.AddrFrom16(four.As16())
	}
	return netip.AddrFrom16(b)
}

func (d *drawer) addresses(named int) span.Addresses {
	var spans span.Addresses
	for more := d.IntN(100) < named; more; more = d.IntN(3) == 0 {
		version := oneOf(d, d.versions...)
		from, to := d.address(version), d.address(version)
		if from.Compare(to) > 0 {
			from, to = to, from
		}
		switch {
		case d.narrow:
			spans = append(spans, span.OfPrefix(netip.PrefixFrom(to, to.BitLen()-d.IntN(4))))
		case d.IntN(2) == 0:
			spans = append(spans, span.OfPrefix(netip.PrefixFrom(to, d.IntN(to.BitLen()+1))))
		default:
			spans = append(spans, span.Span[netip.Addr]{From: from, To: to})
		}
	}
	return span.Union(spans)
}

func (d *drawer) protocol() int {
	return oneOf(d, 6, 6, 17, 17, 33, 132, 136, 0, 1, 44, 50, 255, d.IntN(256))
}
func (d *drawer) port() int { return int(d.word() & math.MaxUint16) }
func (d *drawer) dscp() int { return int(d.word() & 63) }

func (d *drawer) numbers(named int, draw func() int) span.Numbers {
	var spans span.Numbers
	for more := d.IntN(100) < named; more; more = d.IntN(3) == 0 {
		a := draw()
		b := oneOf(d, a, draw())
		spans = append(spans, span.Between(min(a, b), max(a, b))...)
	}
	return span.Union(spans)
}

func (d *drawer) rules(n int) []classify.Rule {
	rules := make([]classify.Rule, n)
	for i := range rules {
		m := classify.Match{
			Src: d.addresses(d.named[0]), Dst: d.addresses(d.named[1]),
			SrcPorts: d.numbers(d.named[2], d.port), DstPorts: d.numbers(d.named[3], d.port),
			Protocols: d.numbers(d.named[4], d.protocol), DSCPs: d.numbers(d.named[5], d.dscp),
			OtherPorts: d.IntN(2) == 0,
		}
		for more := d.IntN(100) < d.named[6]; more; more = d.IntN(3) == 0 {
			m.Ports = append(m.Ports, oneOf(d, "a", "b", "c", "d", "absent"))
		}
		rules[i] = classify.Rule{Match: m, Class: uint16(i), Protective: d.IntN(2) == 0}
	}
	return rules
}

// near returns an end of one of the set's spans, or now and then a value just outside it.
func near[T span.Point[T]](d *drawer, s span.Set[T], otherwise T) T {
	if len(s) == 0 {
		return otherwise
	}
	ends := oneOf(d, s...)
	if d.IntN(8) == 0 {
		return oneOf(d, ends.From.Prev(), ends.To.Next())
	}
	return oneOf(d, ends.From, ends.To)
}

// packet returns a packet near the match, which may be a fragment, cut short or not IP.
func (d *drawer) packet(m *classify.Match) *packet.Packet {
	version := oneOf(d, 4, 6)
	f := rulegen.Flow{
		Src:      near(d, m.Src, d.address(version)),
		Dst:      near(d, m.Dst, d.address(version)),
		SrcPort:  uint16(near(d, m.SrcPorts, span.Number(d.port()))),
		DstPort:  uint16(near(d, m.DstPorts, span.Number(d.port()))),
		Protocol: uint8(near(d, m.Protocols, span.Number(d.protocol()))),
	}
	if f.Src.BitLen() != f.Dst.BitLen() || !f.Src.IsValid() {
		f.Src, f.Dst = d.address(version), d.address(version)
	}
	frame, dscp := f.AppendFrame(nil), byte(near(d, m.DSCPs, span.Number(d.dscp())))
	fragment, offset := d.IntN(5) == 0, oneOf[byte](d, 0, 8)
	if ip := frame[14:]; f.Src.Is4() {
		if ip[1] = dscp<<2 | byte(d.IntN(4)); fragment {
			ip[6], ip[7] = 0x20, offset
		}
	} else if ip[0], ip[1] = 0x60|dscp>>2&15, dscp<<6; fragment {
		copy(ip[48:], ip[40:44])
		copy(ip[40:], []byte{oneOf(d, f.Protocol, f.Protocol, 60), 0, 0, offset | 1})
		ip[6] = 44
	}
	switch d.IntN(20) {
	case 0:
		frame = frame[:d.IntN(len(frame))]
	case 1:
		frame = frame[:len(frame)-28]
	case 2:
		frame[13]++
	}
	p := frames.Packet(frame)
	p.In = uint8(d.IntN(len(ports)))
	return p
}
