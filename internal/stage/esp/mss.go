package esp

import (
	"math/bits"

	"braid/internal/stage/inet"
	"braid/packet"
)

const (
	tcpLen = 20
	// leastMSS keeps an absurd MTU from making the option useless.
	leastMSS = 256
)

// isSYN reports whether a packet has a TCP header with SYN set.
func isSYN(p *packet.Packet) bool {
	const syn = 2
	if protocol, _ := p.Protocol(); protocol != inet.TCP {
		return false
	}
	_, _, hasHeader := p.Ports()
	tcp := p.Transport()
	return hasHeader && len(tcp) >= tcpLen && tcp[13]&syn != 0
}

// clampMSS lowers the maximum segment size that a SYN offers, so that the segments fit
// mtu. The checksum must be finished.
func clampMSS(p *packet.Packet, mtu int) {
	tcp, most := p.Transport(), mtu-ipv4Len-tcpLen
	if p.Version() == 6 {
		most = mtu - ipv6Len - tcpLen
	}
	at := findMSS(tcp[:min(int(tcp[12]>>4)*4, len(tcp))])
	if most = max(most, leastMSS); at == 0 || int(be.Uint16(tcp[at:])) <= most {
		return
	}
	from, to := be.Uint16(tcp[at:]), uint16(most)
	if be.PutUint16(tcp[at:], to); at%2 == 1 {
		from, to = bits.ReverseBytes16(from), bits.ReverseBytes16(to)
	}
	sum := uint32(^be.Uint16(tcp[16:])) + uint32(^from) + uint32(to) // RFC 1624, equation 3
	sum = sum>>16 + sum&0xffff
	be.PutUint16(tcp[16:], ^uint16(sum>>16+sum))
}

// findMSS returns the place of the option's value in a TCP header, or 0 if there is
// none or the options are signed (RFC 5925).
func findMSS(header []byte) (found int) {
	const end, noOp, mss, authentication = 0, 1, 2, 29
	for at := tcpLen; at+1 < len(header) && header[at] != end; {
		switch kind, length := header[at], int(header[at+1]); {
		case kind == noOp:
			at++
		case kind == authentication:
			return 0
		case length < 2 || at+length > len(header):
			return found
		case kind == mss && length == 4:
			found, at = at+2, at+length
		default:
			at += length
		}
	}
	return found
}
