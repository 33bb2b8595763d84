package esp

import (
	"net/netip"
	"slices"

	"braid/internal/stage/inet"
	"braid/packet"
)

// Reveals reports whether a packet's payload may have bytes that a tunnel is
// meant to protect, whatever becomes of the packet. covers says that of two addresses.
func Reveals(p *packet.Packet, covers func(a, b netip.Addr, protocol uint8) bool) bool {
	protocol, known := p.Protocol()
	message, isICMP := p.Transport(), protocol == inet.ICMP || protocol == inet.ICMPv6
	switch {
	case !known, p.IsSourceRouted(), isICMP && p.IsFragment():
		return true // there is no telling whose it is
	case covers(p.Src(), p.Dst(), protocol):
		return true
	case !isICMP || len(message) <= inet.ICMPLen || !quotes(protocol, message[0]):
		return false
	}
	q, ok := parseQuote(message[inet.ICMPLen:])
	return !ok || covers(q.src, q.dst, q.protocol)
}

// quotes reports whether an ICMP message of a type carries part of another packet.
func quotes(protocol, kind uint8) bool {
	const redirect6 = 137
	if protocol == inet.ICMPv6 {
		return kind < 128 || kind == redirect6
	}
	return kind != 0 && kind != 8
}

// Covers reports whether a packet is between a tunnel's networks, and is not its ESP.
// It scans them, so it is not for the packet path.
func Covers(tunnels []*Tunnel, a, b netip.Addr, protocol uint8) bool {
	return slices.ContainsFunc(tunnels, func(t *Tunnel) bool {
		if protocol == Protocol && (a == t.Local && b == t.Remote || a == t.Remote && b == t.Local) {
			return false
		}
		return t.RemoteNets.Has(a) && t.LocalNets.Has(b) || t.RemoteNets.Has(b) && t.LocalNets.Has(a)
	})
}
