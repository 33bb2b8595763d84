package track

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"net/netip"

	"braid/packet"
)

const (
	// TCP and UDP are the protocols that the table carries.
	TCP = 6
	UDP = 17

	tcpFIN, tcpSYN, tcpRST, tcpACK, tcpURG = 0x01, 0x02, 0x04, 0x10, 0x20
)

// Words hold a packet's bytes in this order, which costs the usual machines
// nothing. The Internet checksum works in either.
var le = binary.LittleEndian

// Tuple names one direction of a connection.
type Tuple struct {
	Src, Dst netip.AddrPort
	Protocol uint8
}

// Reverse swaps the two ends.
func (t Tuple) Reverse() Tuple { return Tuple{t.Dst, t.Src, t.Protocol} }

func (t Tuple) String() string {
	return fmt.Sprintf("%v > %v (protocol %d)", t.Src, t.Dst, t.Protocol)
}

// Side is where a packet enters or leaves.
type Side struct {
	// Index is that of the interface that Linux routes by, such as a VLAN's.
	Index int32
	// IPsec says that the packet came out of a tunnel, or goes into one.
	IPsec bool
}

func (s Side) word() uint64 {
	if s.IPsec {
		return uint64(s.Index) | 1<<31
	}
	return uint64(s.Index)
}

func sideOf(word uint32) Side { return Side{int32(word &^ (1 << 31)), word>>31 != 0} }

// key is a tuple as it lies in a packet. IPv4 uses the first address word alone.
type key struct {
	rest      uint64 // the ports, then the protocol, then isIPv6
	addresses [4]uint64
}

const isIPv6 = 1 << 40

func (k *key) is6() bool       { return k.rest&isIPv6 != 0 }
func (k *key) protocol() uint8 { return uint8(k.rest >> 32) }

func keyOf(t Tuple) key {
	k := key{rest: uint64(bits.ReverseBytes16(t.Src.Port())) | uint64(bits.ReverseBytes16(t.Dst.Port()))<<16 | uint64(t.Protocol)<<32}
	src, dst := t.Src.Addr().As16(), t.Dst.Addr().As16()
	if t.Src.Addr().Is4() {
		k.addresses[0] = uint64(le.Uint32(src[12:])) | uint64(le.Uint32(dst[12:]))<<32
		return k
	}
	k.rest |= isIPv6
	k.addresses = [4]uint64{le.Uint64(src[:]), le.Uint64(src[8:]), le.Uint64(dst[:]), le.Uint64(dst[8:])}
	return k
}

// end returns the source for 0 and the destination for 1.
func (k *key) end(i int) netip.AddrPort {
	port := bits.ReverseBytes16(uint16(k.rest >> (16 * i)))
	var b [16]byte
	if !k.is6() {
		le.PutUint32(b[:], uint32(k.addresses[0]>>(32*i)))
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(b[:])), port)
	}
	le.PutUint64(b[:], k.addresses[2*i])
	le.PutUint64(b[8:], k.addresses[2*i+1])
	return netip.AddrPortFrom(netip.AddrFrom16(b), port)
}

func (k *key) tuple() Tuple { return Tuple{k.end(0), k.end(1), k.protocol()} }

func (k *key) hash(secret *packet.Key) uint64 {
	a := k.addresses[0]
	if k.is6() {
		a = mix(a^secret[0], k.addresses[1]^secret[1]) ^ mix(k.addresses[2]^secret[2], k.addresses[3]^secret[3])
	}
	return mix(mix(a^secret[0], k.rest^secret[1])^secret[2], 0x9e3779b97f4a7c15)
}

func mix(a, b uint64) uint64 {
	hi, lo := bits.Mul64(a, b)
	return hi ^ lo
}

// read takes the key from a packet, and returns Forward if the packet is plain.
// It leaves rest at 0 for a packet whose ports it did not reach.
func (k *key) read(p *packet.Packet) packet.Verdict {
	ip := p.Network()
	var protocol uint8
	var rest uint64
	var header, total int
	k.rest = 0
	switch version := p.Version(); {
	case version == 4 && len(ip) >= 20:
		if ip[0] != 0x45 || le.Uint16(ip[6:])&0xff3f != 0 {
			return puntUnusual
		}
		protocol, header, total = ip[9], 20, int(binary.BigEndian.Uint16(ip[2:]))
		k.addresses[0] = le.Uint64(ip[12:])
	case version == 6 && len(ip) >= 40:
		protocol, header, total, rest = ip[6], 40, 40+int(binary.BigEndian.Uint16(ip[4:])), isIPv6
		k.addresses = [4]uint64{le.Uint64(ip[8:]), le.Uint64(ip[16:]), le.Uint64(ip[24:]), le.Uint64(ip[32:])}
	default:
		return puntUnusual
	}
	if protocol != TCP && protocol != UDP {
		if last, known := p.Protocol(); !known || last != protocol {
			return puntUnusual
		}
		return puntProtocol
	}
	if total > len(ip) || total < header+8 {
		return puntUnusual
	}
	segment := ip[header:total]
	k.rest = rest | uint64(protocol)<<32 | uint64(le.Uint32(segment))
	if protocol == UDP {
		if length := int(binary.BigEndian.Uint16(segment[4:])); length < 8 || length > len(segment) {
			return puntUnusual
		}
		return packet.Forward
	}
	switch {
	case len(segment) < 20 || segment[12] < 5<<4 || int(segment[12]>>4)*4 > len(segment):
		return puntUnusual
	case segment[13]&(tcpFIN|tcpSYN|tcpRST|tcpACK|tcpURG) == tcpACK:
		return packet.Forward
	case segment[13]&(tcpFIN|tcpSYN|tcpRST) != 0:
		return puntOpenClose
	}
	return puntUnusual
}
