package esp

import (
	"net/netip"
	"slices"

	"braid/packet"
)

// Reveals reports whether a packet's payload may have bytes that one of the tunnels is
// meant to protect, whatever becomes of the packet. It scans them, so it is not for the
// packet path.
func Reveals(tunnels []*Tunnel, p *packet.Packet) bool {
	protocol, known := p.Protocol()
	message, isICMP := p.Transport(), protocol == protoICMP || protocol == protoICMPv6
	switch {
	case !known, p.IsSourceRouted(), isICMP && p.IsFragment():
		return true // there is no telling whose it is
	case covers(tunnels, p.Src(), p.Dst(), protocol):
		return true
	case !isICMP || len(message) <= icmpLen || !quotes(protocol, message[0]):
		return false
	}
	q, ok := parseQuote(message[icmpLen:])
	return !ok || covers(tunnels, q.src, q.dst, q.protocol)
}

// quotes reports whether an ICMP message of a type carries part of another packet.
func quotes(protocol, kind uint8) bool {
	const redirect6 = 137
	if protocol == protoICMPv6 {
		return kind < 128 || kind == redirect6
	}
	return kind != 0 && kind != 8
}

// covers reports whether a packet is between a tunnel's networks, and is not its ESP.
func covers(tunnels []*Tunnel, a, b netip.Addr, protocol uint8) bool {
	return slices.ContainsFunc(tunnels, func(t *Tunnel) bool {
		if protocol == Protocol && (a == t.Local && b == t.Remote || a == t.Remote && b == t.Local) {
			return false
		}
		return t.RemoteNets.Has(a) && t.LocalNets.Has(b) || t.RemoteNets.Has(b) && t.LocalNets.Has(a)
	})
}
