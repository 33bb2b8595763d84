package inet

import "braid/packet"

// LastHop reports whether an IP packet's TTL or hop limit ends here.
func LastHop(p *packet.Packet) bool {
	if p.Version() == 4 {
		return p.Network()[8] <= 1
	}
	return p.Network()[7] <= 1
}

// TakeHop lowers an IP packet's TTL or hop limit.
func TakeHop(p *packet.Packet) {
	if header := (*[20]byte)(p.Network()); p.Version() == 4 {
		TakeHop4(header)
	} else {
		header[7]--
	}
}

// TakeHop4 is TakeHop for an IPv4 header.
func TakeHop4(header *[20]byte) {
	header[8]--
	// RFC 1624, in the form that gives the same bits as Linux.
	sum := uint32(be.Uint16(header[10:])) + 0x100
	if sum >= 0xffff {
		sum++
	}
	be.PutUint16(header[10:], uint16(sum))
}
