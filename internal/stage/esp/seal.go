package esp

import (
	"net/netip"

	"braid/internal/stage/inet"
	"braid/packet"
)

// shortest is the length of an ESP packet with nothing in it.
const shortest = headerLen + ivLen + trailerLen + icvLen

// outer is the headers before ESP's.
type outer struct {
	ip     inet.Header
	length int
	// ports is the start of the UDP header, or 0 if there is none.
	ports uint32
}

func newOuter(src, dst netip.Addr, srcPort, dstPort uint16) outer {
	if dstPort == 0 {
		ip := inet.NewHeader(src, dst, Protocol)
		return outer{ip: ip, length: ip.Length}
	}
	ip := inet.NewHeader(src, dst, inet.UDP)
	return outer{ip, ip.Length + inet.UDPLen, uint32(srcPort)<<16 | uint32(dstPort)}
}

// seal encrypts an IP packet, and puts the outer headers before it.
func (c *cipher) seal(p *packet.Packet, o *outer, seq, iv uint64) packet.Verdict {
	inner := p.Network()
	length, class, next := len(inner), inet.TrafficClass(inner), byte(nextIPv4)
	if p.Version() == 6 {
		next = nextIPv6
	}
	padding := -(length + trailerLen) & 3
	if !p.Resize(o.length+headerLen+ivLen, padding+trailerLen+icvLen) {
		return dropTooBig
	}
	o.ip.Write(p.Network(), class)
	esp := p.Network()[o.length:]
	be.PutUint64(esp, uint64(c.spi)<<32|seq&0xffffffff)
	be.PutUint64(esp[headerLen:], iv)
	plain := esp[headerLen+ivLen : len(esp)-icvLen]
	copy(plain[length:length+4], "\x01\x02\x03\x04") // the trailer and the tag overwrite what is not padding
	plain[len(plain)-2], plain[len(plain)-1] = byte(padding), next
	var in inputs
	c.key.Seal(&in.nonce, in.fill(c, esp[headerLen:], seq), esp[headerLen+ivLen:])
	if o.ports == 0 {
		return p.Reparse()
	}
	udp := p.Network()[o.ip.Length:]
	be.PutUint64(udp, uint64(o.ports)<<32|uint64(len(udp))<<16)
	verdict := p.Reparse()
	// Only IPv4 may go without a checksum.
	if p.Version() == 6 {
		be.PutUint16(udp[6:], p.PseudoSum())
		p.FinishChecksum()
	}
	return verdict
}

// numberNear returns an ESP packet's number. With ESN the high half is not sent, and
// the number is taken to be the one nearest to the latest.
func (c *cipher) numberNear(esp []byte, latest uint64) uint64 {
	seq := be.Uint32(esp[4:])
	if distance := int64(int32(seq - uint32(latest))); c.esn && (distance >= 0 || uint64(-distance) <= latest) {
		return latest + uint64(distance)
	}
	return uint64(seq)
}

// open authenticates and decrypts an ESP packet in place.
func (c *cipher) open(esp []byte, seq uint64) bool {
	var in inputs
	return c.key.Open(&in.nonce, in.fill(c, esp[headerLen:], seq), esp[headerLen+ivLen:])
}

// strip leaves the inner packet of one that was opened.
func strip(p *packet.Packet, esp []byte) packet.Verdict {
	sealed := esp[headerLen+ivLen:]
	plain := sealed[:len(sealed)-icvLen]
	padding, next := int(plain[len(plain)-2]), plain[len(plain)-1]
	length := len(plain) - trailerLen - padding
	switch {
	case next == nextNone:
		return dropDummy
	case length < ipv4Len || (next != nextIPv4 || plain[0]>>4 != 4) && (next != nextIPv6 || plain[0]>>4 != 6):
		return dropMalformed
	}
	for i, b := range plain[length:][:padding] {
		if int(b) != i+1 {
			return dropMalformed
		}
	}
	outer := inet.TrafficClass(p.Network()) & ecnMask
	p.Resize(len(sealed)-len(p.Network()), length-len(sealed))
	if p.Reparse() != packet.Forward || !p.Validate() {
		return dropMalformed
	}
	return carryECN(p, outer)
}

// Find returns the ESP packet in one that is no fragment, whether that is plain or in UDP. It
// returns nil for anything else, such as IKE and NAT keepalives on the same port (RFC 3948).
func Find(p *packet.Packet) []byte {
	protocol, known := p.Protocol()
	esp := p.Transport()
	switch {
	case !known || p.IsFragment():
		return nil
	case protocol == inet.UDP && len(esp) >= inet.UDPLen:
		esp = esp[inet.UDPLen:]
	case protocol != Protocol:
		return nil
	}
	if len(esp) < shortest || be.Uint32(esp) == 0 {
		return nil
	}
	return esp
}
