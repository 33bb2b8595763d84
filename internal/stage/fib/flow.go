package fib

import (
	"encoding/binary"
	"net/netip"
)

var be = binary.BigEndian

// These are IP protocol numbers.
const (
	protoHopByHop, protoICMP, protoIPIP, protoTCP, protoUDP, protoDCCP  = 0, 1, 4, 6, 17, 33
	protoIPv6, protoRouting, protoFragment, protoGRE, protoESP, protoAH = 41, 43, 44, 47, 50, 51
	protoICMPv6, protoDstOpts, protoSCTP, protoUDPLite, protoMPLS       = 58, 60, 132, 136, 137
)

// Flow is what Linux routes a packet by.
type Flow struct {
	Src, Dst Bits
	// VRF is the table of the VRF that the packet arrived in, or nil.
	VRF *Table
	// Iif is the index of the interface that rules see the packet arrive on.
	Iif  int
	Mark uint32
	// Label is IPv6's flow label.
	Label uint32
	// The ports are 0 in a fragment. Those of ESP and AH are the halves of the SPI.
	SrcPort, DstPort uint16
	Protocol, TOS    uint8
	V6               bool
	// Vague says that Linux may read another protocol and other ports, as behind an extension header.
	Vague bool
	// Own says that braid has made the packet, so it cannot be left to Linux, and has no mark but Mark.
	Own bool
}

// Loopback is the index of the interface that rules see the host's own packets come from.
const Loopback = 1

// Read sets what the IP packet shows of itself, which must have a whole fixed
// header. It returns the transport header, or nil if the packet is a fragment.
func (f *Flow) Read(ip []byte) (transport []byte) {
	f.SrcPort, f.DstPort, f.Label, f.Vague = 0, 0, 0, false
	if f.V6 = ip[0]>>4 == 6; f.V6 {
		first := be.Uint32(ip)
		f.Src.Load(ip[8:])
		f.Dst.Load(ip[24:])
		f.TOS, f.Label, f.Protocol, transport = uint8(first>>20), first&0xfffff, ip[6], ip[40:]
		if f.Protocol == protoFragment && len(transport) >= 8 {
			f.Protocol, transport = transport[0], nil
		}
		f.Vague = f.Protocol == protoHopByHop || f.Protocol == protoRouting || f.Protocol == protoFragment || f.Protocol == protoDstOpts
	} else {
		f.Src, f.Dst, f.TOS, f.Protocol = bits4(be.Uint32(ip[12:])), bits4(be.Uint32(ip[16:])), ip[1], ip[9]
		if be.Uint16(ip[6:])&0x3fff == 0 {
			transport = ip[min(int(ip[0]&0x0f)*4, len(ip)):]
		}
	}
	ports := transport
	switch f.Protocol {
	case protoTCP, protoUDP, protoDCCP, protoESP, protoSCTP, protoUDPLite:
	case protoAH:
		ports = transport[min(4, len(transport)):]
	default:
		return transport
	}
	if len(ports) >= 4 {
		f.SrcPort, f.DstPort = be.Uint16(ports), be.Uint16(ports[2:])
	}
	return transport
}

// OwnFlow returns the flow of the host's packets between two addresses. src may be the zero Addr.
func OwnFlow(src, dst netip.Addr) Flow {
	f := Flow{Dst: BitsOf(dst), V6: dst.Is6(), Iif: Loopback, Own: true}
	if src.IsValid() {
		f.Src = BitsOf(src)
	}
	return f
}

// Addr returns one of the flow's addresses.
func (f *Flow) Addr(b *Bits) netip.Addr {
	if f.V6 {
		return b.addr6()
	}
	return Addr4(b.Word())
}

// Reversed returns the flow of the answers.
func (f *Flow) Reversed() Flow {
	r := *f
	r.Src, r.Dst, r.SrcPort, r.DstPort = f.Dst, f.Src, f.DstPort, f.SrcPort
	return r
}
