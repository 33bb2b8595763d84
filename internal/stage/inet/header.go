package inet

import (
	"net/netip"

	"braid/packet"
)

// TrafficClass returns the DSCP and ECN bits of an IP header.
func TrafficClass(ip []byte) uint8 {
	if ip[0]>>4 == 4 {
		return ip[1]
	}
	return ip[0]<<4 | ip[1]>>4
}

// Header is an IP header but for its length and its traffic class.
type Header struct {
	Length    int
	sum       uint32 // of an IPv4 header's other fields
	addresses [32]byte
	protocol  uint8
}

const hopLimit = 64

// NewHeader takes two addresses of one family.
func NewHeader(src, dst netip.Addr, protocol uint8) Header {
	h := Header{Length: IPv6Len, protocol: protocol}
	if dst.Is6() {
		*(*[16]byte)(h.addresses[:]), *(*[16]byte)(h.addresses[16:]) = src.As16(), dst.As16()
		return h
	}
	*(*[4]byte)(h.addresses[:]), *(*[4]byte)(h.addresses[4:]) = src.As4(), dst.As4()
	h.Length, h.sum = IPv4Len, uint32(packet.Sum(h.addresses[:8], 0))+0x4500+DontFragment+hopLimit<<8+uint32(protocol)
	return h
}

// Write writes the header of a packet that fills ip.
func (h *Header) Write(ip []byte, class uint8) {
	if h.Length == IPv6Len {
		be.PutUint64(ip, 6<<60|uint64(class)<<52|uint64(len(ip)-IPv6Len)<<16|uint64(h.protocol)<<8|hopLimit)
		*(*[32]byte)(ip[8:]) = h.addresses
		return
	}
	sum := h.sum + uint32(class) + uint32(len(ip))
	sum = sum>>16 + sum&0xffff
	// With "don't fragment" set, the identification may be 0 (RFC 6864).
	be.PutUint64(ip, 0x45<<56|uint64(class)<<48|uint64(len(ip))<<32|DontFragment)
	be.PutUint32(ip[8:], hopLimit<<24|uint32(h.protocol)<<16|uint32(^uint16(sum>>16+sum)))
	*(*[8]byte)(ip[12:]) = [8]byte(h.addresses[:])
}

// Resum sets an IPv4 header's checksum.
func Resum(ip []byte) {
	ip[10], ip[11] = 0, 0
	be.PutUint16(ip[10:], ^packet.Sum(ip[:ip[0]&0x0f*4], 0))
}

// SetSrc changes the source in a copy of a packet's headers, and mends no checksum.
func SetSrc(p *packet.Packet, addr netip.Addr) { setAddress(p, 0, addr) }

// SetDst is SetSrc for the destination of a TCP or UDP packet.
func SetDst(p *packet.Packet, to netip.AddrPort) {
	be.PutUint16(p.Transport()[2:], to.Port())
	setAddress(p, 1, to.Addr())
}

func setAddress(p *packet.Packet, which int, addr netip.Addr) {
	if bytes := addr.As16(); addr.Is4() {
		copy(p.Network()[12+4*which:], bytes[12:])
	} else {
		copy(p.Network()[8+16*which:], bytes[:])
	}
	p.Reparse()
}
