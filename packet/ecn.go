package packet

// MarkCongested sets the ECN field to "congestion experienced" (RFC 3168), and
// reports whether it could. It cannot if the packet's sender does not use ECN, and
// the caller should then drop the packet.
func (p *Packet) MarkCongested() bool {
	const congested = 3
	if p.flags&isIPv6 != 0 {
		ip := p.Network()
		if ip[1]>>4&congested == 0 {
			return false
		}
		ip[1] |= congested << 4
		return true
	}
	if p.flags&isIPv4 == 0 || p.Network()[1]&congested == 0 {
		return false
	}
	// The checksum is adjusted (RFC 1624) and not made anew, so a wrong one stays wrong.
	ip := p.Network()
	added := congested - ip[1]&congested
	ip[1] |= congested
	be.PutUint16(ip[10:], ^fold(uint64(^be.Uint16(ip[10:]))+uint64(added)))
	return true
}
