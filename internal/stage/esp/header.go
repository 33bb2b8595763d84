package esp

import (
	"net/netip"

	"braid/packet"
)

// trafficClass returns the DSCP and ECN bits of an IP header.
func trafficClass(ip []byte) uint8 {
	if ip[0]>>4 == 4 {
		return ip[1]
	}
	return ip[0]<<4 | ip[1]>>4
}

// header is an IP header but for its length and its traffic class.
type header struct {
	length    int
	sum       uint32 // of an IPv4 header's other fields
	addresses [32]byte
	protocol  uint8
}

const hopLimit = 64

func newHeader(src, dst netip.Addr, protocol uint8) header {
	h := header{length: ipv6Len, protocol: protocol}
	if dst.Is6() {
		*(*[16]byte)(h.addresses[:]), *(*[16]byte)(h.addresses[16:]) = src.As16(), dst.As16()
		return h
	}
	*(*[4]byte)(h.addresses[:]), *(*[4]byte)(h.addresses[4:]) = src.As4(), dst.As4()
	h.length, h.sum = ipv4Len, uint32(packet.Sum(h.addresses[:8], 0))+0x4500+dontFragment+hopLimit<<8+uint32(protocol)
	return h
}

// write writes the header of a packet that fills ip.
func (h *header) write(ip []byte, class uint8) {
	if h.length == ipv6Len {
		be.PutUint64(ip, 6<<60|uint64(class)<<52|uint64(len(ip)-ipv6Len)<<16|uint64(h.protocol)<<8|hopLimit)
		*(*[32]byte)(ip[8:]) = h.addresses
		return
	}
	sum := h.sum + uint32(class) + uint32(len(ip))
	sum = sum>>16 + sum&0xffff
	// With "don't fragment" set, the identification may be 0 (RFC 6864).
	be.PutUint64(ip, 0x45<<56|uint64(class)<<48|uint64(len(ip))<<32|dontFragment)
	be.PutUint32(ip[8:], hopLimit<<24|uint32(h.protocol)<<16|uint32(^uint16(sum>>16+sum)))
	*(*[8]byte)(ip[12:]) = [8]byte(h.addresses[:])
}

// resum sets an IPv4 header's checksum.
func resum(ip []byte) {
	ip[10], ip[11] = 0, 0
	be.PutUint16(ip[10:], ^packet.Sum(ip[:ip[0]&0x0f*4], 0))
}
