// Package esp is IPsec's Encapsulating Security Payload in tunnel mode with
// AES-GCM (RFC 4303, RFC 4106). The cryptography is parallel. Numbering the
// packets, and checking the numbers, are the in-order steps around it.
package esp

import (
	"encoding/binary"
	"net/netip"

	"braid/internal/base/span"
	"braid/packet"
)

const (
	// Protocol is ESP's IP protocol number.
	Protocol = 50

	headerLen, ivLen, trailerLen, icvLen = 8, 8, 2, 16
	ipv4Len, ipv6Len                     = 20, 40
	nextIPv4, nextIPv6, nextNone         = 4, 41, 59
)

var be = binary.BigEndian

var (
	dropAuth       = packet.NewDrop("esp_auth")
	dropReplay     = packet.NewDrop("esp_replay")
	dropMalformed  = packet.NewDrop("esp_malformed")
	dropDummy      = packet.NewDrop("esp_dummy")
	dropExhausted  = packet.NewDrop("esp_exhausted")
	dropUnreserved = packet.NewDrop("esp_unreserved")
	dropTooBig     = packet.NewDrop("esp_too_big")
	dropTTL        = packet.NewDrop("esp_ttl_expired")
	// DropPolicy is for a packet whose addresses are not the tunnel's.
	DropPolicy = packet.NewDrop("esp_policy")
)

// Tunnel is a pair of security associations and the traffic that they carry.
type Tunnel struct {
	Name          string
	Local, Remote netip.Addr
	// The tunnel carries what goes between these two sets of addresses.
	LocalNets, RemoteNets span.Addresses
	// Either may be nil.
	Out, In *SA
	ESN     bool
	// Window is the size of the anti-replay window, in packets.
	Window int
	// MTU is the longest outer packet, if that is less than the route says. It may be 0.
	MTU int
}

// SA is one direction of a tunnel.
type SA struct {
	SPI uint32
	Key Key
}

// ends is what the outer header depends on.
type ends struct {
	local, remote netip.Addr
	mtu           int
}

func (t *ends) outerLen() int {
	if t.local.Is4() {
		return ipv4Len
	}
	return ipv6Len
}

// innerMTU returns the longest packet that fits an outer one of the given length.
func (t *ends) innerMTU(outer int) int {
	if t.mtu != 0 {
		outer = min(outer, t.mtu)
	}
	return (outer-t.outerLen()-headerLen-ivLen-icvLen)&^3 - trailerLen
}

// Sends reports whether a cleartext packet is for the tunnel.
func (t *Tunnel) Sends(p *packet.Packet) bool {
	return t.RemoteNets.Has(p.Dst()) && t.LocalNets.Has(p.Src())
}

// Receives reports whether a cleartext packet is one that the tunnel brings.
func (t *Tunnel) Receives(p *packet.Packet) bool {
	return t.RemoteNets.Has(p.Src()) && t.LocalNets.Has(p.Dst())
}

// SPI returns the security parameter index of an ESP packet that is no fragment.
func SPI(p *packet.Packet) (spi uint32, ok bool) {
	if protocol, known := p.Protocol(); protocol != Protocol || !known || p.IsFragment() || len(p.Transport()) < 4 {
		return 0, false
	}
	return be.Uint32(p.Transport()), true
}

// Group is the tunnels that one stage serves. A packet for the first has the
// Subclass First, and so on. A lone tunnel's is 0.
type Group struct {
	Tunnels []*Tunnel
	First   uint16
}

// trafficClass returns the DSCP and ECN bits of an IP header.
func trafficClass(ip []byte) uint8 {
	if ip[0]>>4 == 4 {
		return ip[1]
	}
	return ip[0]<<4 | ip[1]>>4
}

// writeHeader writes an IP header for a packet that fills ip.
func writeHeader(ip []byte, src, dst netip.Addr, protocol, class uint8) {
	const hopLimit = 64
	if dst.Is6() {
		be.PutUint64(ip, 6<<60|uint64(class)<<52|uint64(len(ip)-ipv6Len)<<16|uint64(protocol)<<8|hopLimit)
		*(*[16]byte)(ip[8:]), *(*[16]byte)(ip[24:]) = src.As16(), dst.As16()
		return
	}
	// With "don't fragment" set, the identification may be 0 (RFC 6864).
	be.PutUint64(ip, 0x45<<56|uint64(class)<<48|uint64(len(ip))<<32|0x4000)
	be.PutUint32(ip[8:], hopLimit<<24|uint32(protocol)<<16)
	*(*[4]byte)(ip[12:]), *(*[4]byte)(ip[16:]) = src.As4(), dst.As4()
	resum(ip)
}

// resum sets an IPv4 header's checksum.
func resum(ip []byte) {
	ip[10], ip[11] = 0, 0
	be.PutUint16(ip[10:], ^packet.Sum(ip[:ip[0]&0x0f*4], 0))
}
