// Package esp is IPsec's Encapsulating Security Payload in tunnel mode with
// AES-GCM (RFC 4303, RFC 4106). The cryptography is parallel. Numbering the
// packets, and checking the numbers, are the in-order steps around it.
package esp

import (
	"encoding/binary"
	"net/netip"

	"braid/internal/base/span"
	"braid/internal/stage/inet"
	"braid/packet"
)

const (
	// Protocol is ESP's IP protocol number.
	Protocol = inet.ESP

	headerLen, ivLen, trailerLen, icvLen = 8, 8, 2, 16
	ipv4Len, ipv6Len                     = inet.IPv4Len, inet.IPv6Len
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

func (t *Tunnel) outbound() Association {
	return Association{Local: t.Local, Remote: t.Remote, SPI: t.Out.SPI, ESN: t.ESN, MTU: t.MTU}
}

func (t *Tunnel) inbound() Association {
	return Association{Local: t.Local, Remote: t.Remote, SPI: t.In.SPI, ESN: t.ESN, Window: t.Window}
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
